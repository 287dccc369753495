"""Run a batch one problem after another, also under the caller's own `vmap`.

A vectorised loop selects over its whole carry at every step, and waits for the slowest problem.
On one CPU it is several times faster to finish each problem while it is in the cache.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from asm_jax._arrays import take
from asm_jax._search.kernel import as_one_kernel


class Job(NamedTuple):
    """How to solve one problem, a pytree of arrays."""

    solve: Callable[[Any], Any]
    fits_kernel: bool
    # Stands in for `solve` where that may not be vectorised.
    vectorisable: Callable[[Any], Any] | None = None


def on_one_cpu() -> bool:
    """Whether the code being traced is sure to run on a single CPU device.

    Elsewhere a sequential map would leave an accelerator idle or gather a sharded batch. An array
    need not show its sharding while it is traced, so any second device counts, except inside a
    `shard_map` over the whole mesh.
    """
    mesh = jax.sharding.get_abstract_mesh()
    alone = jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual
    return jax.default_backend() == "cpu" and alone


def dispatch(job: Job, problem: Any) -> Any:
    """Solve one problem, in a way that stays fast under any number of `vmap`s."""
    if on_one_cpu():
        return _sequential(job, 0)(problem)
    if job.vectorisable is None:
        return job.solve(problem)
    vectorisable = job.vectorisable
    alone = custom_vmap(job.solve)

    @alone.def_vmap
    def _(size: int, batched: list[Any], problem: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched)
        answer = jax.vmap(vectorisable, tuple(axes))(problem)
        return answer, jax.tree.map(lambda _: True, answer)

    return alone(problem)


def _sequential(job: Job, rank: int) -> Callable[[Any], Any]:
    """The job for leaves with `rank` batch axes, each of the batch's size or of size 1."""

    @custom_vmap
    def run(problems: Any) -> Any:
        batch = jnp.broadcast_shapes(*(x.shape[:rank] for x in jax.tree.leaves(problems)))

        def solve_all(problems: Any) -> Any:
            if math.prod(batch) == 1:
                return job.solve(jax.tree.map(lambda x: x.reshape(x.shape[rank:]), problems))
            indices = lax.iota(jnp.int32, math.prod(batch))
            return lax.map(lambda i: job.solve(_pick(problems, batch, i)), indices)

        if math.prod(batch) == 0:
            one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rank:], x.dtype), problems)
            return jax.tree.map(
                lambda x: jnp.zeros(batch + x.shape, x.dtype), jax.eval_shape(job.solve, one)
            )
        answers = as_one_kernel(solve_all, problems) if job.fits_kernel else solve_all(problems)
        lead = int(math.prod(batch) > 1)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[lead:]), answers)

    @run.def_vmap
    def _(size: int, batched: list[Any], problems: Any) -> tuple[Any, Any]:
        problems = jax.tree.map(lambda x, mapped: x if mapped else x[None], problems, batched[0])
        answers = _sequential(job, rank + 1)(problems)
        return answers, jax.tree.map(lambda _: True, answers)

    return run


def _pick(problems: Any, batch: tuple[int, ...], index: Array) -> Any:
    """One problem of the batch, by its flat index. Shared leaves are never broadcast."""

    def pick(leaf: Array) -> Array:
        own, shape = leaf.shape[: len(batch)], leaf.shape[len(batch) :]
        flat = index
        if own != batch:
            flat = jnp.int32(0)
            for axis, size in enumerate(own):
                flat = flat * size + index // math.prod(batch[axis + 1 :]) % size
        return take(leaf.reshape(math.prod(own), *shape), flat)

    return jax.tree.map(pick, problems)
