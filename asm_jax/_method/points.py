"""A list of points as a source of vertices, for their hull or their cone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import (
    LONG_REDUCTION,
    argmax,
    every,
    largest,
    length,
    matmul,
    nonzero,
    positions,
    put,
    some,
    take,
    total,
)
from asm_jax._control import varying
from asm_jax._method import basis as bases
from asm_jax._method import loop, tolerance
from asm_jax._method.source import Frame, Mixture, Vertex, prepend, usable
from asm_jax._problem import Answer, Problem
from asm_jax._status import Status


class PointList(NamedTuple):
    """The `Source` whose labels are row numbers."""

    frame: Frame
    status: Array
    rows: Array  # (m, n): the unit rows, but for their first coordinate,
    heads: Array  # which is this.
    lengths: Array
    costs: Array | None
    kept: Array
    centre: Array

    def vertex(self, label: Array) -> Vertex:
        row = prepend(take(self.heads, label), take(self.rows, label))
        cost = None if self.costs is None else take(self.costs, label)
        return Vertex(label, row, take(self.lengths, label), cost)

    def slopes(self, residual: Array, held: Mixture | None = None) -> Array:
        slopes = matmul(self.rows, residual[1:]) + self.heads * residual[0]
        candidates = self.kept
        if held is not None and self.frame.root_ridge is not None:
            # Its ridge coordinate would make a second copy of a held vertex look like a new one.
            candidates &= self.record(held).weights == 0
        return jnp.where(
            candidates, slopes if self.costs is None else slopes - self.costs, -jnp.inf
        )

    def entering(self, residual: Array, held: Mixture) -> Vertex:
        slopes = self.slopes(residual, held)
        label = argmax(slopes)
        vertex = self.vertex(label)
        return vertex._replace(row=jnp.where(take(slopes, label) > -jnp.inf, vertex.row, 0))

    def record(self, held: Mixture) -> Mixture:
        return Mixture(positions(self.lengths), scatter(held, len(self.lengths)))

    def start(self, hint: Array | None) -> Mixture:
        """The hinted points if there are any, and else the centre."""
        labels = positions(self.lengths)
        cold = ((labels == self.centre) & (self.frame.lift is not None)).astype(self.rows.dtype)
        if hint is None:
            return Mixture(labels, cold)
        # The rounding error of a much longer vertex could hide that the centre is nearer.
        near = (self.lengths * tolerance.eps(hint) < 1) | (self.frame.lift is None)
        if self.costs is None and self.frame.root_ridge is None:
            # A query that is the centre has an exact answer, which other weights only approach.
            near &= some(self.frame.target != 0)
        warm = jnp.where(self.kept & near, usable(hint), 0)
        if self.frame.lift is None:
            # Rows that start far longer than the query would leave their rounding in the residual.
            warm /= nonzero(self.lengths) * nonzero(total(warm))
            warm = jnp.where(jnp.isfinite(warm) & some(self.frame.target != 0), warm, 0)
        return Mixture(labels, jnp.where(some(warm > 0), warm, cold))


def scatter(mixture: Mixture, size: int) -> Array:
    """The total weight on each of `size` labels."""

    def deposit(slot: Array, totals: Array) -> Array:
        label = take(mixture.labels, slot)
        return put(totals, label, take(totals, label) + take(mixture.weights, slot))

    totals = varying(jnp.zeros(size, mixture.weights.dtype), mixture)
    if size >= LONG_REDUCTION:  # A shorter list may be in a kernel, which cannot hold a scatter.
        return totals.at[mixture.labels].add(mixture.weights)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(mixture.labels)), deposit, totals)


def point_list(problem: Problem) -> PointList:
    """Lift and scale the points."""
    points, query, kept, cost = problem.rows, problem.target, problem.kept, problem.cost
    root_ridge = None if problem.ridge is None else jnp.sqrt(problem.ridge)

    def with_ridge(size: Array) -> Array:
        return size if root_ridge is None else jnp.hypot(size, root_ridge)

    centre = jnp.int32(0)
    if not problem.cone:
        centre = _centre(problem)
        origin = take(points, centre)
        points = points - origin[None]
        query = query if problem.tangent else query - origin
        cost = None if cost is None else cost - take(cost, centre)
    radii, reach = jnp.where(kept, with_ridge(length(points)), 0), length(query)
    lift = jnp.zeros_like(reach) if problem.cone else _lift(problem, radii, with_ridge(reach), cost)

    lengths = jnp.hypot(radii, lift)
    unit = jnp.ones_like(lift) if problem.tangent else nonzero(jnp.maximum(reach, lift))
    frame = Frame(
        target=prepend(jnp.zeros_like(lift), query / unit),
        lift=None if problem.cone else lift / unit,
        unit=unit,
        root_ridge=None if root_ridge is None else root_ridge / unit,
    )
    scales = 1 / nonzero(lengths)
    costs = None if cost is None else jnp.where(kept, cost * scales / unit, 0)

    # NaN and infinity in the points, the query or the ridge all end up in these two.
    finite = every(jnp.isfinite(lengths)) & jnp.isfinite(with_ridge(reach))
    status = jnp.where(some(kept) | problem.cone, Status.SUCCESS.value, jnp.int32(Status.EMPTY))
    status = jnp.where(finite, status, Status.NONFINITE.value)
    rows = points * scales[:, None]
    return PointList(frame, status, rows, lift * scales, lengths / unit, costs, kept, centre)


def _centre(problem: Problem) -> Array:
    """The best single vertex. No point is more than twice as far from it as from the query."""
    if problem.tangent:
        assert problem.hint is not None
        return argmax(problem.hint)
    loss = length(problem.rows - problem.target[None])
    if problem.cost is not None:
        loss = loss * loss / 2 + problem.cost
    return argmax(jnp.where(problem.kept, -loss, -jnp.inf))


def _lift(problem: Problem, radii: Array, reach: Array, cost: Array | None) -> Array:
    """The finest scale that matters: a larger lift would make short rows parallel."""
    width = largest(radii)
    if problem.tangent:
        reach = jnp.min(jnp.where(radii > 0, radii, width))
    elif cost is not None:
        # How far the costs alone would pull the point toward each vertex.
        reach = jnp.maximum(reach, largest(jnp.where(radii > 0, -cost / nonzero(radii), 0)))
    lift = jnp.minimum(width, reach)
    return nonzero(jnp.where(lift > 0, lift, jnp.maximum(width, reach)))


def solve(problem: Problem, limits: loop.Limits, steps: Array | int = 0) -> Answer:
    """Solve by the method alone, after `steps` spent on the hint."""
    source = point_list(problem)
    if problem.tangent:
        assert problem.hint is not None
        outcome = _tangent(source, problem.hint, limits.capacity)
    else:
        outcome = loop.run(source, source.start(problem.hint), limits, steps)
    return answer_of(problem, source, outcome)


def answer_of(problem: Problem, source: PointList, outcome: loop.Outcome) -> Answer:
    (_, weights), residual, status, steps = outcome
    point = matmul(weights, problem.rows) if problem.needs_point else None
    return Answer(weights, point, residual, source.frame.unit, status, steps)


def _tangent(source: PointList, face: Array, capacity: int) -> loop.Outcome:
    """One projection onto the directions within the face."""
    basis, weights = bases.factorise(source, Mixture(positions(face), face), capacity)
    goal = bases.target(basis, source.frame)
    weights, residual, _ = bases.project(basis, source.frame, jnp.zeros_like(weights), goal)
    change = source.record(Mixture(basis.vertices.label, weights / nonzero(basis.vertices.length)))
    return loop.Outcome(change, residual[1 : len(source.frame.target)], source.status, jnp.int32(0))
