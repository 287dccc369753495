"""Solve one problem, or under `vmap` its whole batch, by the plan for it. It has no derivative."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, length, matmul, take
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.kernel import one_by_one
from asm_jax._batching.schedule import Machine, Pass, Stage, run, traced_once
from asm_jax._linear.cholesky import with_own_factor
from asm_jax._linear.wide import gram_of
from asm_jax._method import points, pricing, ties
from asm_jax._method.loop import Limits
from asm_jax._problem import Answer, Change, Face, Problem, System, Ties
from asm_jax._search import crash, plan
from asm_jax._search.certify import certify, certify_change
from asm_jax._search.gram import quadratic
from asm_jax._search.plan import Crash, Sizes
from asm_jax._status import demoted

# A crash that takes more pivots than this for each slot has lost its way. Flat hulls need about 8.
PIVOTS = 12

Given = tuple[Problem | System, Array | None]  # With a warm start.


class _Prepared(NamedTuple):
    objective: Problem | System
    warm_start: Array | None
    gram: Array | None = None
    origin: Array | None = None  # What has been subtracted from the points, but not from the query.
    linear: Array | None = None  # The points' products with the query, both less that.


def search(problem: Problem, warm_start: Array | None, limits: Limits) -> Answer:
    weights, vector, count = problem.points[:, 0], problem.points[0], jnp.int32(0)
    point = None if problem.query is None else vector
    like = Answer(weights, point, vector, vector[0], count, count)
    return dispatch(partial(_run_points, limits), (problem, warm_start), like, limits.batch_size)


def solve_system(system: System, limits: Limits) -> Change:
    """Solve the linear system of one face."""
    like = Change(system.base, system.target, jnp.int32(0))
    return dispatch(partial(_run_points, limits), (system, None), like, limits.batch_size)


def whole_face(solved: Ties, limits: Limits) -> Face:
    """The face of a list of points. Only the problems that may have ties are looked into."""
    m, n = solved.problem.points.shape

    def run_faces(batch: Batch, machine: Machine) -> Face:
        how = plan.for_method(Sizes(m, n, min(m, n + 1)), machine)
        screen = Stage(Pass(), traced_once(ties.screened))
        return run(batch, machine, screen, Stage(how, traced_once(_whole_face)))

    return dispatch(run_faces, solved, Face(solved.weights > 0, jnp.int32(0)), limits.batch_size)


def sizes_of(batch: Batch, rows: Array, ridge: bool, limits: Limits) -> Sizes:
    m, n = rows.shape[-2:]
    counts = limits.capacity, batch.size, batch.sharers(rows)
    return Sizes(m, n, *counts, ridge, limits.capacity_limited, limits.crash)


def _run_points(limits: Limits, batch: Batch, machine: Machine) -> Answer | Change:
    objective = batch.problems[0]
    sizes = sizes_of(batch, objective.points, objective.ridge is not None, limits)
    first, start, fallback, priced = plan.for_points(sizes, machine, isinstance(objective, System))
    if priced is not None:
        stage = Stage(first, traced_once(_priced, limits, priced))
    elif start is None:
        stage = Stage(first, traced_once(_method, limits))
        limits = limits._replace(capacity=max(sizes.slots, min(sizes.m, objective.full_face)))
    else:
        prepare = partial(_prepared, start, machine.has_kernel(sizes.m) and not start.layout.flush)
        stage = Stage(first, traced_once(_crashed, limits, start), prepare)
    return run(batch, machine, stage, fallback and Stage(fallback, traced_once(_finish, limits)))


def _prepared(start: Crash, kernel: bool, given: Given) -> _Prepared:
    (objective, warm_start), rows, origin = given, given[0].points, None
    if start.gram in ("on demand", "turn"):
        return _Prepared(objective, warm_start)
    if start.gram == "shared" and not objective.cone and objective.query is not None:
        # A Gram matrix about a distant origin has lost the differences between the points. Zero
        # rows may be masked ones, so they get no say.
        lengths = length(rows)
        origin = take(rows, argmax(lengths))
        near = (2 * length(rows - origin[None]) <= lengths) | (lengths == 0)
        origin = jnp.where(jnp.all(near), origin, 0)
        rows -= origin[None]
    objective, linear = dataclasses.replace(objective, points=rows), None
    if start.gram == "shared" and objective.query is not None:
        # Outside a kernel, this is one product of matrices for all the queries.
        linear = matmul(rows, objective.query if origin is None else objective.query - origin)
    return _Prepared(objective, warm_start, gram_of(rows, rows.dtype, kernel), origin, linear)


def _crashed(limits: Limits, start: Crash, given: _Prepared) -> Answer | Change:
    objective, warm_start, gram, origin, linear = given
    query, rtol = objective.target, limits.rtol
    if origin is not None and isinstance(objective, Problem):
        objective = dataclasses.replace(objective, query=query - origin)
    if start.gram == "turn":
        gram = gram_of(objective.points, query.dtype, False)
    form = quadratic(objective, gram, linear)
    wrap = one_by_one if start.pivots_in_kernel else lambda pivots: pivots
    if isinstance(objective, System):
        found = certify_change(
            objective, form, crash.loaded(objective, form, start.layout, wrap), rtol
        )
    else:
        max_steps = min(limits.max_steps, PIVOTS * limits.capacity)
        basis = crash.for_points(objective, warm_start, form, max_steps, start.layout, wrap)
        found = certify(objective, form, basis.tableau, basis.steps, rtol)
        if origin is not None and found.point is not None:
            # Near a zero row that is kept, the shift would have rounded the query too coarsely.
            square = matmul(origin, origin)
            coarse = (square > 0) & jnp.any(form.kept & (2 * form.diagonal > square))
            point = jnp.where(jnp.all(found.residual == 0), query, found.point + origin)
            found = found._replace(point=point, status=demoted(found.status, ~coarse))
    fits = objective.factored and objective.factored.fits
    return found if fits is None else found._replace(status=demoted(found.status, fits))


def _method(limits: Limits, given: Given, steps: Array | int = 0) -> Answer | Change:
    (objective, fits), warm_start = with_own_factor(given[0]), given[1]
    if isinstance(objective, System):
        return points.solve_system(objective, limits.capacity)
    answer = points.solve(objective, warm_start, limits, steps)
    return answer._replace(status=demoted(answer.status, fits))


def _finish(limits: Limits, failure: tuple[Given, Answer | Change]) -> Answer | Change:
    (objective, _), failed = failure
    steps = failed.steps if isinstance(failed, Answer) else 0
    return _method(limits, (objective, failed.weights), steps)


def _priced(limits: Limits, size: int, given: tuple[Problem, Array | None]) -> Answer:
    problem, fits = with_own_factor(given[0])
    answer = pricing.solve(problem, given[1], limits, size)
    return answer._replace(status=demoted(answer.status, fits))


def _whole_face(failure: tuple[Ties, Face]) -> Face:
    solved, suspects = failure
    return ties.whole_face(solved._replace(problem=with_own_factor(solved.problem)[0]), suspects)
