"""Solve one problem, or under `vmap` its whole batch, by the plan for it. It has no derivative."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from asm_jax._arrays import matmul, narrowed, peak, widened
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch, in_lock_step
from asm_jax._batching.schedule import Attempt, Machine, Pass, Solve, Stage, run, traced_once
from asm_jax._control import stored
from asm_jax._linear.cholesky import with_own_factor
from asm_jax._linear.wide import gram_of
from asm_jax._method import points, pricing, system, tied_face
from asm_jax._method.loop import Limits
from asm_jax._method.ties import candidates, face_without_ties, screened
from asm_jax._problem import Answer, Change, Problem, System, Ties
from asm_jax._search import crash, plan, shared, small
from asm_jax._search.certify import certify, certify_change
from asm_jax._search.gram import quadratic
from asm_jax._search.plan import Crash, Sizes
from asm_jax._shapes import Flag, PerRow, RowMask
from asm_jax._status import Status, demoted

# A crash that takes more pivots than this for each slot has lost its way. Flat hulls need about 8.
PIVOTS = 12

Found = TypeVar("Found", Answer, Change)

# A problem with any warm start, or a system with any ties of its face.
Given = tuple[Problem | System, PyTree]


class _Prepared(NamedTuple):
    objective: Problem | System
    hint: PyTree
    gram: Array | None = None
    linear: Array | None = None  # The points' products with the query.


def search(problem: Problem, warm_start: Array | None, limits: Limits) -> Answer:
    weights, vector, count = problem.points[:, 0], problem.points[0], jnp.int32(0)
    point = None if problem.query is None else vector
    like = Answer(weights, point, vector, vector[0], count, count)
    return _dispatch((problem, warm_start), like, limits)


def ties_of(problem: Problem, answer: Answer) -> Ties:
    if problem.is_plain_hull and plan.is_small(*problem.points.shape):
        suspects = candidates(problem, answer)  # Its first stage screens them itself.
    else:
        suspects = in_lock_step(screened, (problem, answer))
    return Ties(suspects, answer.residual, answer.unit)


def solve_system(linear: System, ties: Ties | None, limits: Limits) -> Change:
    """Solve the linear system of one face, which any `ties` may enlarge."""
    like = Change(linear.base, linear.target, jnp.int32(0), jnp.bool_(True))
    # A face may need more slots than its basis did, but no more numbers than the points.
    slots = max(limits.capacity, min(len(linear.base), linear.full_face))
    return _dispatch((linear, ties), like, limits._replace(capacity=slots))


def whole_face(problem: Problem, answer: Answer, limits: Limits) -> RowMask:
    """The points that span the answer's face, for a caller with a system of its own."""
    m, n = problem.points.shape

    def run_faces(batch: Batch, machine: Machine) -> RowMask:
        how = plan.for_method(Sizes(m, n, min(m, n + 1)), machine)
        return run(batch, machine, Stage(how, traced_once(_whole_face)))

    return dispatch(run_faces, (problem, answer), problem.kept, limits.batch_size)


def face_anew(problem: Problem, weights: PerRow, tied: Flag, limits: Limits) -> RowMask:
    """The points that span the face of these weights. If it may be `tied`, they are solved anew."""
    m, n = problem.points.shape
    sizes = Sizes(m, n, limits.capacity, ridge=problem.ridge is not None)

    def run_faces(batch: Batch, machine: Machine) -> RowMask:
        basis = Stage(Pass(), lambda given: Attempt(given[1] > 0, ~given[2]))
        how = plan.for_method(sizes, machine, plan.FALLBACK_NUMBERS)
        return run(
            batch, machine, basis, Stage(how, traced_once(_face_anew, limits), itemgetter(0))
        )

    return dispatch(run_faces, (problem, weights, tied), problem.kept, limits.batch_size)


def _dispatch(given: Given, like: Found, limits: Limits) -> Found:
    ridged = given[0].ridge is not None
    return dispatch(partial(_run_points, limits), given, like, limits.batch_size, x64=ridged)


def _run_points(limits: Limits, batch: Batch, machine: Machine) -> Answer | Change:
    objective = batch.problems[0]
    counts = limits.capacity, batch.size, batch.sharers(objective.points)
    ridged, (m, n) = objective.ridge is not None, objective.points.shape[-2:]
    sizes = Sizes(
        m, n, *counts, ridged, limits.capacity_limited, limits.crash, objective.is_plain_hull
    )
    linear = isinstance(objective, System)
    first, start, fallback, priced, written_out = plan.for_points(sizes, machine, linear)
    if priced is not None:
        return run(batch, machine, Stage(first, traced_once(_priced, limits, priced)))
    if fallback is None:
        return run(batch, machine, Stage(first, traced_once(_method, limits)))
    if written_out:
        stage = Stage(first, traced_once(_written_out, limits))
        if (first.chunk or batch.size) < batch.size:  # Or each operation would cut its own chunk.
            stage = stage._replace(prepare=stored)
        afresh = Stage(fallback, traced_once(_method, limits), itemgetter(0))
        return run(batch, machine, stage, afresh)
    assert start is not None
    solve = partial(_by_crash, limits, first, start)
    stage = Stage(Pass(chunk=first.chunk), partial(_in_float64, solve) if start.float64 else solve)
    return run(batch, machine, stage, Stage(fallback, traced_once(_finish, limits), _restart))


def _by_crash(limits: Limits, how: Pass, start: Crash, given: Given) -> Attempt:
    """Products of matrices come before the crash and after it, where they serve a whole chunk."""
    crashed, (objective, hint) = Stage(how, traced_once(_crashed, limits, start)), given

    def with_products(objective: Problem | System) -> Attempt:
        rows, query = objective.points, objective.query
        linear = matmul(rows, query) if start.gram == "shared" and query is not None else None
        return crashed(_Prepared(objective, hint, gram_of(rows, rows.dtype), linear))

    if start.gram == "on demand":
        return crashed(_Prepared(objective, hint))
    if start.gram == "shared":
        solve = partial(shared.in_span, with_products) if start.in_span else with_products
        return shared.centred(solve, objective)
    return with_products(objective)


def _in_float64(solve: Solve, given: Given) -> Attempt:
    found, done = narrowed(solve(widened(given)), given[0].points.dtype)
    return Attempt(found, done & jnp.isfinite(peak(found.weights) + peak(found.residual)))


def _crashed(limits: Limits, start: Crash, given: _Prepared) -> Attempt:
    objective, hint, gram, linear = given
    form, rtol = quadratic(objective, gram, linear), limits.rtol
    fits = objective.factored and objective.factored.fits
    fits = jnp.bool_(True) if fits is None else fits
    if isinstance(objective, System):
        tableau = crash.loaded(objective, form, start.layout)
        change = certify_change(objective, form, tableau, rtol)
        return Attempt(change, change.found & fits & (hint is None or ~jnp.any(hint.suspects)))
    max_steps = min(limits.max_steps, PIVOTS * limits.capacity)
    basis = crash.for_points(objective, hint, form, max_steps, start.layout)
    answer = certify(objective, form, basis.tableau, basis.steps, rtol)
    return Attempt(answer, (answer.status == Status.SUCCESS.value) & fits)


def _written_out(limits: Limits, given: Given) -> Attempt:
    objective, hint = given
    if isinstance(objective, Problem):
        return small.solve(objective, hint, limits.max_steps)
    return small.solve_system(objective, hint)


def _method(limits: Limits, given: Given, steps: Array | int = 0) -> Answer | Change:
    (objective, fits), hint = with_own_factor(given[0]), given[1]
    if isinstance(objective, System):
        return system.solve(objective, hint, limits.capacity)
    answer = points.solve(objective, hint, limits, steps)
    return answer._replace(status=demoted(answer.status, fits))


def _restart(unfinished: tuple[Given, Answer | Change]) -> tuple[Given, Array]:
    """The method starts a problem from the crash's weights, and goes on counting its steps.

    It is shown no more of the crash's answer, so that XLA can leave out what no caller uses.
    """
    given, failed = unfinished
    if isinstance(failed, Change):
        return given, jnp.int32(0)
    return (given[0], failed.weights), failed.steps


def _finish(limits: Limits, restart: tuple[Given, Array]) -> Answer | Change:
    return _method(limits, *restart)


def _priced(limits: Limits, size: int, given: tuple[Problem, Array | None]) -> Answer:
    problem, fits = with_own_factor(given[0])
    answer = pricing.solve(problem, given[1], limits, size)
    return answer._replace(status=demoted(answer.status, fits))


def _face_anew(limits: Limits, given: tuple[Problem, PerRow, Flag]) -> RowMask:
    problem, weights, _ = given
    solved = problem, points.solve(problem, weights, limits)
    return (weights > 0) | face_without_ties(*solved) | _whole_face(solved)


def _whole_face(solved: tuple[Problem, Answer]) -> RowMask:
    """The screen passes over a simplex that holds the query, but all its vertices are tied."""
    problem, answer = solved
    suspects = screened(solved) | face_without_ties(*solved) & (answer.weights == 0)
    ties = Ties(suspects, answer.residual, answer.unit)
    return tied_face.whole_face(problem, answer.weights, ties)
