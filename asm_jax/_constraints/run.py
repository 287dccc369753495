"""Solve one program or its KKT system, or under `vmap` the whole batch, by the plan for it.

The crash computes in the data's dtype. All else computes in float64, also with x64 off.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import flushed, nonzero, peak
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.schedule import Machine, Pass, Stage, run, traced_once
from asm_jax._constraints import barrier, crash, kkt, phases
from asm_jax._constraints.barrier import Centre
from asm_jax._constraints.correction import Given
from asm_jax._constraints.lineality import straightened
from asm_jax._constraints.program import Optimum, Program, Start, joined
from asm_jax._constraints.reduction import (
    Metric,
    Reduced,
    Reduction,
    factorise,
    metric_of,
    of_unit_curvature,
    reduced,
)
from asm_jax._constraints.statement import screened
from asm_jax._linear.wide import gram_of
from asm_jax._method import tolerance
from asm_jax._method.loop import Limits
from asm_jax._search import plan
from asm_jax._search.plan import Crash
from asm_jax._shapes import Integer, PerRow, Scalar, Vector
from asm_jax._status import Status, demoted

T = TypeVar("T")

# The rows of a growing factor that a kernel reads at a time. Anywhere else, a short loop costs more
# than the products with zeros that it saves.
BLOCK = 4


class Task(NamedTuple):
    program: Program
    warm_start: Start | None
    status: Integer  # It is final unless it is `SUCCESS`.


def search(task: Task, limits: Limits) -> Optimum:
    program, _, status = task
    like = Optimum(program.q, program.limits, program.q[0], status, status)
    return dispatch(partial(_run_programs, limits), task, like, limits.batch_size, x64=True)


def solve_kkt(system: kkt.System, side: Array, limits: Limits) -> Array:
    def run_systems(batch: Batch, machine: Machine) -> Array:
        return _run_wide(_kkt, limits, batch.problems[0].program, batch, machine)

    return dispatch(run_systems, (system, side), side, limits.batch_size, x64=True)


def centre(given: tuple[Program, Vector, PerRow, Scalar], like: Centre, limits: Limits) -> Centre:
    def run_walks(batch: Batch, machine: Machine) -> Centre:
        return _run_wide(_centre, limits, batch.problems[0], batch, machine)

    return dispatch(run_walks, given, like, limits.batch_size, x64=True)


def _sizes(batch: Batch, program: Program, slots: int, limits: Limits) -> plan.Sizes:
    n, matrices = (
        program.q.shape[-1],
        [x for x in (program.P, program.G, program.A) if x is not None],
    )
    shape = jnp.broadcast_shapes((1,) * batch.rank, *(x.shape[: batch.rank] for x in matrices))
    sharers = batch.sharers(jax.ShapeDtypeStruct(shape, bool))  # pyright: ignore
    m = program.rows_of_G + n * program.bounded
    return plan.Sizes(m, n, slots, batch.size, sharers, True, limits.capacity_limited)


def _reduced(how: Pass, program: Program, eps: float) -> Reduction:
    """Its factorisations get a kernel of their own, which runs once if the batch shares P and A."""
    return reduced(program, Stage(how, traced_once(factorise, eps)))


def _run_programs(limits: Limits, batch: Batch, machine: Machine) -> Optimum:
    program = batch.problems.program
    sizes, equalities = (
        _sizes(batch, program, limits.capacity, limits),
        program.limits.shape[-1] - program.inequalities,
    )
    first, start, fallback, _ = plan.for_program(sizes, equalities, machine)
    by_phases = traced_once(_phases, _for(fallback or first, limits))
    if start is None or fallback is None:
        return run(batch, machine, Stage(first, by_phases, lambda task: (task, None)))

    def prepare(task: Task) -> tuple[Task, Reduction | Reduced, Array | None]:
        reduction = _reduced(first, task.program, tolerance.eps(task.program.q))
        if start.gram != "shared":
            return task, reduction, None
        whitened = _whitened(task.program, reduction)
        return task, whitened, gram_of(whitened.unit_rows(), task.program.q.dtype, False)

    stage = Stage(first, traced_once(_crashed, limits, start), prepare)
    return run(batch, machine, stage, Stage(fallback, by_phases))


def _whitened(program: Program, reduction: Reduction) -> Reduced:
    """In coordinates where a definite P is the identity. They need no units from G."""
    curvatures = reduction.factors.curvatures
    stretch = None if program.P is None else 1 / jnp.sqrt(nonzero(curvatures))
    return reduction.stretched(program, stretch, tolerance.eps(curvatures))


def _crashed(
    limits: Limits, start: Crash, given: tuple[Task, Reduction | Reduced, Array | None]
) -> Optimum:
    (program, warm_start, status), reduction, gram = given
    whitened = reduction if isinstance(reduction, Reduced) else _whitened(program, reduction)
    optimum = crash.solve(program, whitened, warm_start, gram, limits, start.layout)
    sound = (status == Status.SUCCESS.value) & whitened.factors.convex
    return optimum._replace(status=demoted(optimum.status, sound))


def _phases(limits: Limits, failure: tuple[Task, Optimum | None]) -> Optimum:
    dtype, eps = failure[0].program.q.dtype, tolerance.eps(failure[0].program.q)
    (program, start, status), failed = _widened(failure)
    start, steps = (start, jnp.int32(0)) if failed is None else (Start(*failed[:2]), failed.steps)
    program, status = screened(program, status, eps)
    reduction = reduced(program, partial(factorise, eps))
    stands = (status == Status.NONFINITE.value) | reduction.factors.convex
    status = demoted(jnp.where(stands, status, Status.NOT_DEFINITE.value), jnp.bool_(False))
    zeros = jnp.zeros_like(program.q), jnp.zeros_like(program.limits), jnp.zeros_like(program.q[0])
    metric = metric_of(program, reduction.factors, eps)
    given = Given(program, *straightened(program, reduction, metric, eps), metric)
    found = _narrowed(
        phases.solve(given, start, Optimum(*zeros, status, steps), limits, eps), dtype
    )
    return found._replace(status=demoted(found.status, jnp.isfinite(peak(joined(*found[:2])))))


def _run_wide(
    solve: Callable[..., T], limits: Limits, program: Program, batch: Batch, machine: Machine
) -> T:
    """`solve` for each problem of a derivative, with the reduction of its program in float64."""
    sizes, eps = (
        _sizes(batch, program, kkt.capacity(program, limits), limits),
        tolerance.eps(program.q),
    )
    how = plan.for_rounds(sizes, program.limits.shape[-1] - program.inequalities, machine)

    def prepare(problem: tuple) -> tuple:
        own = problem[0] if isinstance(problem[0], Program) else problem[0].program
        reduction = _reduced(how, own := _widened(own), eps)
        if sizes.sharers < plan.SHARERS:
            return problem, reduction, None
        return problem, reduction, metric_of(own, reduction.factors, eps)

    return run(batch, machine, Stage(how, traced_once(solve, _for(how, limits), eps), prepare))


def _coordinates(
    program: Program, reduction: Reduction, metric: Metric | None, multipliers: PerRow, eps: float
) -> tuple[Reduced, Metric]:
    """A row with a multiplier acts, though it may be within the data's rounding of A's span."""
    metric = metric or metric_of(program, reduction.factors, eps)
    stretch = None if program.P is None else of_unit_curvature(reduction.factors, metric)
    acting = multipliers[: program.rows_of_G] > 0 if program.G is not None else None
    if program.bounded:
        acting = joined(acting, jnp.maximum(*program.at_bounds(multipliers)) > 0)
    resolution = jnp.where(acting, tolerance.eps(multipliers), eps)
    return reduction.stretched(program, stretch, resolution), metric


def _kkt(limits: Limits, eps: float, given: tuple) -> Array:
    (system, side), dtype = _widened(given[0]), given[0][1].dtype
    exact = system.multipliers
    if system.barrier is not None:
        exact = jnp.where(jnp.any(system.barrier > 0), 0, exact)
    coordinates = _coordinates(system.program, *given[1:], exact, eps)
    return kkt.solve(system, *coordinates, side, limits, eps).astype(dtype)


def _centre(limits: Limits, eps: float, given: tuple) -> Centre:
    (program, x, multipliers, weight), dtype = _widened(given[0]), given[0][1].dtype
    coordinates = _coordinates(program, *given[1:], jnp.zeros_like(multipliers), eps)[0]
    found = barrier.centre(program, coordinates, x, multipliers, weight, eps)
    limits_of = jnp.finfo(dtype)
    yielding = jnp.clip(found.yielding, float(limits_of.tiny), float(limits_of.max))
    return _narrowed(found._replace(yielding=jnp.where(found.yielding > 0, yielding, 0)), dtype)


def _for(how: Pass, limits: Limits) -> Limits:
    return limits._replace(block=BLOCK if how.kernel else None)


def _widened(tree: T) -> T:
    return _floats(lambda x: x if x.dtype == jnp.float64 else flushed(x).astype(jnp.float64), tree)


def _narrowed(tree: T, dtype: jnp.dtype) -> T:
    return _floats(lambda x: x.astype(dtype), tree)


def _floats(function: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda x: function(x) if x.dtype.kind == "f" else x, tree)
