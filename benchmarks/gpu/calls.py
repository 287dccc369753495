"""The batched workloads in float32, as calls of ours and of qpax's, each with its gradient."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import asm_jax
from benchmarks import layers, measure
from benchmarks.workloads import WORKLOADS, Problems, Programs

PAIRS = {"pairs apart": 8.0, "pairs overlapping": 0.0}  # By how far their hulls are shifted.
NAMES = [name for name, workload in WORKLOADS.items() if workload.chunks] + list(PAIRS)

# qpax is left out if each of its matrices would hold more numbers than this.
QPAX_NUMBERS = 2**30


class Call(NamedTuple):
    function: Callable[..., Any]
    arrays: tuple[Any, ...]


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def available() -> list[str]:
    return [name for name in NAMES if name != "digits" or is_installed("sklearn")]


def _problems(name: str, copies: int) -> Problems | Programs:
    """The batch, so many times over. What its problems share is not copied."""
    problems = WORKLOADS[name].make(0)
    ranks, axes = (2, 1, 2, 1), len(problems.batch)
    own = (
        x is not None and x.ndim - rank == axes for x, rank in zip(problems, ranks, strict=False)
    )
    return type(problems)(
        *(np.concatenate([x] * copies) if y else x for x, y in zip(problems, own, strict=False))
    )


def _call(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Call:
    return Call(measure.with_gradient(function), jax.tree.map(np.float32, tuple(arrays)))


def ours(name: str, copies: int = 1) -> Call:
    """Its results begin with the points and end with the statuses."""
    if name in PAIRS:
        a, b = np.random.default_rng(0).standard_normal((2, 1024 * copies, 20, 3))
        return _call(_contacts, (a, b + PAIRS[name]))
    problems = _problems(name, copies)
    function = measure.our_program if isinstance(problems, Programs) else measure.ours
    return _call(partial(function, batch_size=None), problems)


def _contacts(a: jax.Array, b: jax.Array) -> tuple[jax.Array, ...]:
    contact = asm_jax.signed_distance(a, b)
    return contact.distance, contact.normal, contact.status


def qpax(name: str, copies: int = 1, first: int | None = None) -> Call | None:
    """For the `first` so many problems, or all. None if qpax is missing, or cannot take them."""
    if name in PAIRS or not is_installed("qpax"):
        return None
    problems = _problems(name, copies)
    side = max(x.shape[-2] for x in problems[::2] if x is not None)
    if (first or np.prod(problems.batch)) * side**2 > QPAX_NUMBERS:
        return None
    if isinstance(problems, Problems):
        points = problems.shifted(first)
        layer = jax.vmap(layers.qpax_hull(*points.shape))
        return _precise(layer, (points,))
    (m, n), axes = problems.G.shape[-2:], (0, 0, 0 if problems.G.ndim == 3 else None, 0)
    layer = jax.vmap(layers.qpax_program(0, m, n, problems.P is None), axes)
    arrays = (
        x if x is None or axis is None else x[:first]
        for x, axis in zip(problems, axes, strict=True)
    )
    return _precise(layer, tuple(arrays))


def _precise(layer: layers.Layer, arrays: tuple[Any, ...]) -> Call:
    """By default a GPU would round the factors of qpax's products to ten bits."""
    function, arrays = _call(lambda *x: (layer(*x),), arrays)

    def precisely(*arrays: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arrays)

    return Call(precisely, arrays)
