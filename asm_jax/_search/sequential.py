"""Run a batch on one CPU, one problem after another.

A vectorised loop selects over its whole carry at every step, and waits for the slowest problem.
It is several times faster to finish each problem while it is in the cache.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import put, take
from asm_jax._control import repeat, varying
from asm_jax._search.kernel import as_one_kernel
from asm_jax._status import Status


class Stage(NamedTuple):
    function: Callable[..., Any]
    fits_kernel: bool


class Job(NamedTuple):
    """How to solve one problem, a pytree of arrays."""

    solve: Stage  # From the problem to its answer.
    mend: Stage | None = None  # From both, if the answer's `status` is not `SUCCESS`, to a new one.
    trim: Callable[[Any, int], Any] | None = None  # Adapts a whole batch, given its size.


def in_sequence(job: Job, batch: tuple[int, ...], problems: Any) -> Any:
    """The job for leaves whose first axes are each of the batch's size or of size 1."""
    if job.trim is not None:
        problems = job.trim(problems, math.prod(batch))
    answers = _run(job.solve, _solve_all, batch, problems)
    if job.mend is not None:
        # A kernel of its own compiles much sooner than one that holds both stages.
        mend = partial(_run, job.mend, _mend_all, batch, problems)
        answers = varying(answers, problems)
        failed = jnp.any(answers.status != Status.SUCCESS.value)
        answers = lax.cond(failed, mend, lambda answers: answers, answers)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), answers)


def _run(stage: Stage, loop: Callable[..., Any], batch: tuple[int, ...], *arrays: Any) -> Any:
    def whole(arrays: Any) -> Any:
        return loop(stage.function, batch, *arrays)

    return as_one_kernel(whole, arrays) if stage.fits_kernel else whole(arrays)


def _solve_all(solve: Callable[..., Any], batch: tuple[int, ...], problems: Any) -> Any:
    if math.prod(batch) == 1:
        return jax.tree.map(lambda x: x[None], solve(_pick(problems, batch, jnp.int32(0))))
    return lax.map(
        lambda i: solve(_pick(problems, batch, i)), lax.iota(jnp.int32, math.prod(batch))
    )


def _mend_all(mend: Callable[..., Any], batch: tuple[int, ...], problems: Any, answers: Any) -> Any:
    """Visit only the failures, so that one of them costs the others nothing."""
    count, statuses = math.prod(batch), answers.status

    def next_failure(index: Array) -> Array:
        def passed(i: Array) -> Array:
            return (i < count) & (take(statuses, i) == Status.SUCCESS.value)

        return repeat(passed, lambda i: i + 1, index, statuses)

    def mend_one(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        index, answers = carry
        better = mend(
            _pick(problems, batch, index), jax.tree.map(lambda x: take(x, index), answers)
        )
        return next_failure(index + 1), jax.tree.map(lambda x, y: put(x, index, y), answers, better)

    carry = next_failure(jnp.int32(0)), answers
    return lax.while_loop(lambda carry: carry[0] < count, mend_one, carry)[1]


def _pick(problems: Any, batch: tuple[int, ...], index: Array) -> Any:
    """One problem of the batch, by its flat index. Shared leaves are never broadcast."""

    def pick(leaf: Array) -> Array:
        own, shape = leaf.shape[: len(batch)], leaf.shape[len(batch) :]
        if math.prod(own) == 1:
            return leaf.reshape(shape)
        flat = index
        if own != batch:
            flat = jnp.int32(0)
            for axis, size in enumerate(own):
                flat = flat * size + index // math.prod(batch[axis + 1 :]) % size
        return take(leaf.reshape(math.prod(own), *shape), flat)

    return jax.tree.map(pick, problems)
