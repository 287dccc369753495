"""Choose how a batch is run, also under the caller's own `vmap`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from asm_jax._control import over_batch, when
from asm_jax._search.kernel import on_one_cpu
from asm_jax._search.sequential import Job, in_sequence
from asm_jax._status import Status


def dispatch(job: Job, problem: Any) -> Any:
    """Solve one problem, in a way that sees the whole batch under any number of `vmap`s."""
    return _collecting(job, 0)(problem)


def _collecting(job: Job, rank: int) -> Callable[[Any], Any]:
    """The job for leaves with `rank` batch axes, each of the batch's size or of size 1."""
    run = custom_vmap(partial(_run, job, rank))

    @run.def_vmap
    def _(size: int, batched: list[Any], problems: Any) -> tuple[Any, Any]:
        problems = jax.tree.map(lambda x, mapped: x if mapped else x[None], problems, batched[0])
        answers = _collecting(job, rank + 1)(problems)
        return answers, jax.tree.map(lambda _: True, answers)

    return run


def _run(job: Job, rank: int, problems: Any) -> Any:
    leaves, structure = jax.tree.flatten(problems)
    if any(any(jax.typeof(x).sharding.spec) for x in leaves):
        return _on_each_shard(job, rank, problems)
    batch = np.broadcast_shapes(*(x.shape[:rank] for x in leaves))
    if on_one_cpu() and math.prod(batch) > 0:
        return in_sequence(job, batch, problems)

    def solve(*leaves: Any) -> Any:
        problem = jax.tree.unflatten(structure, leaves)
        answer = job.solve.function(problem)
        if job.mend is None:
            return answer
        return when(
            answer.status != Status.SUCCESS.value, partial(job.mend.function, problem), answer
        )

    return over_batch(solve, leaves, [x.ndim - rank for x in leaves])


def _on_each_shard(job: Job, rank: int, problems: Any) -> Any:
    """On an explicit mesh the batch's sharding is known, so each device can run its own share."""
    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(problems)]
    mesh = next(x.mesh for x in shardings if any(x.spec))
    names = [next((x.spec[i] for x in shardings if x.spec[i]), None) for i in range(rank)]

    def spec(leaf: Any) -> PartitionSpec:
        return PartitionSpec(*(None if leaf.shape[i] == 1 else x for i, x in enumerate(names)))

    with jax.sharding.use_abstract_mesh(mesh):
        specs = jax.tree.map(spec, problems)
        run = partial(_run, job, rank)
        mapped = jax.shard_map(run, in_specs=(specs,), out_specs=PartitionSpec(*names))
        return mapped(jax.reshard(problems, specs))
