"""Solve one program or its KKT system, or under `vmap` the whole batch, by the plan for it.

The crash computes in the data's dtype. All else computes in float64, also with x64 off.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import narrowed, nonzero, norm, peak, widened
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.schedule import Attempt, Machine, Pass, Stage, run, traced_once
from asm_jax._constraints import barrier, crash, kkt, rounds
from asm_jax._constraints.barrier import Answer, Centre
from asm_jax._constraints.correction import Settings
from asm_jax._constraints.program import Optimum, Program, Start, joined
from asm_jax._constraints.reduction import (
    Factors,
    Metric,
    Reduced,
    Reduction,
    factorise,
    factors_of,
    metric_of,
    reduced,
)
from asm_jax._constraints.rounds import Task
from asm_jax._constraints.statement import masked
from asm_jax._linear import tolerance
from asm_jax._linear.wide import gram_of
from asm_jax._masking import unless_nonfinite
from asm_jax._method.loop import Limits
from asm_jax._search import plan
from asm_jax._search.tableau import Layout
from asm_jax._status import Status, demoted

T = TypeVar("T")

# The rows of a growing factor that a kernel reads at a time. Anywhere else, a short loop costs more
# than the products with zeros that it saves.
BLOCK = 4


class _Prepared(NamedTuple):
    task: Task
    whitened: Reduced
    gram: Array | None


def search(task: Task, limits: Limits) -> Optimum:
    program, _, status, steps = task
    like = Optimum(program.q, program.limits, program.q[0], program.q[0], status, steps)
    return dispatch(partial(_run_programs, limits), task, like, limits.batch_size, x64=True)


def solve_kkt(system: kkt.System, side: Array, limits: Limits) -> Array:
    runner = partial(_run_derivatives, kkt.solve, limits)
    return dispatch(runner, (system, side), side, limits.batch_size, x64=True)


def centre(answer: Answer, like: Centre, limits: Limits) -> Centre:
    runner = partial(_run_derivatives, barrier.centre, limits)
    return dispatch(runner, (answer,), like, limits.batch_size, x64=True)


def _run_programs(limits: Limits, batch: Batch, machine: Machine) -> Optimum:
    program = batch.problems.program
    sizes = _sizes(batch, program, limits.capacity, limits)
    first, start, fallback, *_ = plan.for_program(sizes, program.equalities, machine)
    # The rounds put their own parts into kernels. A single kernel would compile twice as slowly.
    how = fallback or first
    by_rounds = Stage(Pass(chunk=1) if how.kernel else how, partial(_by_rounds, how, limits))
    if start is None:
        return run(batch, machine, by_rounds._replace(prepare=lambda task: (task, None)))

    def prepare(task: Task) -> _Prepared:
        eps = tolerance.eps(task.program.q)
        factors = factors_of(task.program, Stage(first, traced_once(factorise, eps)))
        task, whitened = _whitened(task, factors)
        rows = whitened.unit_rows()
        gram = gram_of(rows, rows.dtype) if start.gram == "shared" else None
        return _Prepared(task, whitened, gram)

    by_crash = Stage(first, traced_once(_crashed, limits, start.layout), prepare)
    return run(batch, machine, by_crash, by_rounds)


def _masked(task: Task) -> Task:
    program, hidden = masked(task.program)
    return task._replace(program=program, status=unless_nonfinite(task.status, hidden))


def _whitened(task: Task, factors: Factors) -> tuple[Task, Reduced]:
    """In coordinates where a definite P is the identity. They need no units from G.

    Rows whose squares overflow or vanish make the crash fail its test, which only costs time.
    """
    program = (task := _masked(task)).program
    stretch = None if program.P is None else 1 / jnp.sqrt(nonzero(factors.curvatures))
    return task, reduced(program, factors).stretched(
        program, stretch, tolerance.eps(program.q), norm
    )


def _crashed(limits: Limits, layout: Layout, prepared: _Prepared) -> Attempt:
    task, whitened, gram = prepared
    program, start, status, _ = task
    optimum = crash.solve(program, whitened, start, gram, limits, layout)
    sound = (status == Status.SUCCESS.value) & whitened.factors.convex
    status = demoted(optimum.status, sound)
    optimum = narrowed(_with_value(*widened((program, optimum))), program.q.dtype)
    return Attempt(optimum._replace(status=status), status == Status.SUCCESS.value)


def _by_rounds(how: Pass, limits: Limits, failure: tuple[Task, Optimum | None]) -> Optimum:
    (task, failed), dtype = widened(failure), failure[0].program.q.dtype
    task = _masked(task)
    if failed is not None:
        task = task._replace(start=Start(failed.point, failed.multipliers), steps=failed.steps)
    settings = _settings(how, limits, failure[0].program)
    analysed = _analysed(how, task.program, settings.eps)
    found = rounds.solve(task, *analysed, settings, how)
    found = narrowed(_with_value(task.program, found), dtype)
    representable = jnp.isfinite(peak(joined(found.point, found.multipliers)))
    return found._replace(status=demoted(found.status, representable))


def _with_value(program: Program, optimum: Optimum) -> Optimum:
    """A projection reports its distance instead."""
    if program.P is None:
        return optimum
    return optimum._replace(value=program.objective(optimum.point, optimum.multipliers))


def _run_derivatives(solve: Callable[..., T], limits: Limits, batch: Batch, machine: Machine) -> T:
    """A problem is the first arguments of `solve`, and the very first holds its `program`."""
    program = batch.problems[0].program
    sizes = _sizes(batch, program, kkt.capacity(program, limits), limits)
    how = plan.for_rounds(sizes, program.equalities, machine)
    settings = _settings(how, limits, program)

    def prepare(problem: tuple) -> tuple[tuple, Reduction, Metric]:
        own = masked(problem[0].program)[0]
        problem = problem[0]._replace(program=own), *problem[1:]
        return problem, *_analysed(how, widened(own), settings.eps)

    stage = Stage(how, traced_once(_in_float64, solve, settings, program.q.dtype), prepare)
    return run(batch, machine, stage)


def _in_float64(
    solve: Callable[..., T],
    settings: Settings,
    dtype: jnp.dtype,
    given: tuple[tuple, Reduction, Metric],
) -> T:
    return narrowed(solve(*widened(given[0]), *given[1:], settings), dtype)


def _analysed(how: Pass, program: Program, eps: float) -> tuple[Reduction, Metric]:
    """Each part reads only the matrices that it needs, so it runs once if a batch shares those."""
    q, limits = (jnp.zeros(x.shape, x.dtype) for x in (program.q, program.limits))
    program = program._replace(q=q, limits=limits, inverse_penalty=None)
    reduction = reduced(program, factors_of(program, Stage(how, traced_once(factorise, eps))))
    return reduction, Stage(how, traced_once(metric_of, eps))((program, reduction.factors))


def _sizes(batch: Batch, program: Program, slots: int, limits: Limits) -> plan.Sizes:
    n, matrices = program.q.shape[-1], (program.P, program.G, program.A)
    versions = Batch(matrices, batch.rank).size
    counts = slots, batch.size, batch.size // versions
    return plan.Sizes(
        program.rows_of_G + n * program.bounded, n, *counts, True, limits.capacity_limited
    )


def _settings(how: Pass, limits: Limits, program: Program) -> Settings:
    return Settings(limits._replace(block=BLOCK if how.kernel else None), tolerance.eps(program.q))
