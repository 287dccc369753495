"""Measure one solver on one set of problems: its value, and its value with a gradient."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import asm_jax
from benchmarks import peers
from benchmarks.timing import timed
from benchmarks.workloads import WORKLOADS, Problems

# Errors are measured on this many problems, and cvxpylayers is timed on them alone.
SLICE = 32


class Measured(NamedTuple):
    seconds: float
    startup: float
    error: float
    memory: float = float("nan")  # Temporary bytes, less 32 MB, over those of inputs and outputs.


def ours(points: jax.Array, query: jax.Array | None) -> tuple[jax.Array, jax.Array, jax.Array]:
    solution = asm_jax.min_norm_point(points) if query is None else asm_jax.project(query, points)
    return solution.point, solution.weights, solution.status


def ours_with_gradient(points: jax.Array, query: jax.Array | None) -> Any:
    """Of half the squared distance, but through `point`, so that the KKT system is solved."""

    def loss(points: jax.Array, query: jax.Array | None) -> jax.Array:
        point = ours(points, query)[0]
        return jnp.sum((point if query is None else point - query) ** 2) / 2

    return jax.value_and_grad(loss, (0, 1))(points, query)


def reference(name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """SciPy's answers to the first problems, seen from their queries."""
    yield peers.nnls(WORKLOADS[name].make().shifted(SLICE))


def measure(
    name: str, solver: str, dtype: str, expected: tuple[np.ndarray, np.ndarray]
) -> Iterator[Measured]:
    problems = WORKLOADS[name].make()
    point, weights = expected
    count, largest = len(point), np.abs(problems.shifted(SLICE)).max()

    def error(actual: np.ndarray, truth: np.ndarray) -> float:
        return float(np.abs(actual.reshape(-1, *truth.shape[1:])[:count] - truth).max() / largest)

    # The true gradient is weights·pointᵀ for the points, and minus the point for the query.
    true_gradient = weights[:, :, None] * point[:, None]
    if solver == "asm_jax":
        yield from _measure_ours(
            problems, dtype, lambda x: error(x, point), lambda x: error(x, true_gradient)
        )
        return
    points = problems.shifted(SLICE if solver == "cvxpylayers" else None).astype(dtype)
    share = np.prod(problems.batch) / len(points)
    if solver in ("nnls", "daqp"):
        timing = timed(getattr(peers, solver), points)
        yield Measured(timing.seconds, float("nan"), error(timing.result[0], point))
        return

    def layer(points: jax.Array, target_kappa: float | None = None) -> tuple[jax.Array, jax.Array]:
        return peers.qpax(target_kappa)(points)

    solve, wrap = layer, jax.jit
    if solver == "cvxpylayers":
        solve, wrap = peers.cvxpylayers(*points.shape[1:]), lambda function: function
    points = jnp.asarray(points)
    timing = timed(wrap(solve), points)
    yield Measured(timing.seconds * share, timing.startup, error(timing.result[0], point))
    for options in [(), (1e-9,)] if solver == "qpax" and dtype == "float64" else [()]:
        gradient = jax.value_and_grad(lambda x, o=options: jnp.sum(solve(x, *o)[0] ** 2) / 2)
        timing = timed(wrap(gradient), points)
        yield Measured(
            timing.seconds * share, timing.startup, error(timing.result[1], true_gradient)
        )


def _measure_ours(
    problems: Problems,
    dtype: str,
    point_error: Callable[..., float],
    gradient_error: Callable[..., float],
) -> Iterator[Measured]:
    points, query = jax.tree.map(lambda x: jnp.asarray(x, dtype), tuple(problems))
    timing = timed(function := jax.jit(ours), points, query)
    point, _, status = timing.result
    error = point_error(point if query is None else point - problems.query)
    memory = temporary_memory(function, points, query)
    yield Measured(timing.seconds, timing.startup, np.inf if status.any() else error, memory)

    jax.clear_caches()
    timing = timed(function := jax.jit(ours_with_gradient), points, query)
    of_points, of_query = timing.result[1]
    if query is None:
        error = gradient_error(of_points)
    else:  # A shared input's gradient is a sum, so the envelope theorem is checked on the whole.
        residuals = (problems.query - point).reshape(len(of_query), -1, of_query.shape[-1])
        error = np.abs(of_query.reshape(residuals[:, 0].shape) - residuals.sum(1)).max()
        error /= np.abs(problems.points).max()
    yield Measured(timing.seconds, timing.startup, error, temporary_memory(function, points, query))


def temporary_memory(function: Any, *args: Any) -> float:
    sizes = function.lower(*args).compile().memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return max(sizes.temp_size_in_bytes - 32e6, 0) / held
