"""A list of points as a source of vertices, for their hull or their cone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, length, matmul, nonzero, positions, take, total
from asm_jax._control import varying
from asm_jax._linear import tolerance
from asm_jax._method import loop
from asm_jax._method.source import Frame, Mixture, Vertex, prepend, usable
from asm_jax._problem import Answer, Objective, Problem
from asm_jax._shapes import Integer, Lifted, PerRow, Points, RowMask, Scalar, Vector
from asm_jax._status import Status

# With costs, the lift is at least this many rounding errors of a vertex that they favour.
BALANCE = 256


class PointList(NamedTuple):
    """The `Source` whose labels are row numbers."""

    frame: Frame
    status: Integer
    rows: Points  # The unit rows, but for their first coordinate,
    heads: PerRow  # which is this.
    lengths: PerRow
    costs: PerRow | None
    kept: RowMask
    centre: Integer

    def vertex(self, label: Array) -> Vertex:
        row = prepend(take(self.heads, label), take(self.rows, label))
        cost = None if self.costs is None else take(self.costs, label)
        return Vertex(label, row, take(self.lengths, label), cost)

    def reduced_costs(self, residual: Lifted, held: Mixture | None = None) -> Array:
        products = matmul(self.rows, residual[1:]) + self.heads * residual[0]
        candidates = self.kept
        if held is not None and self.frame.root_ridge is not None:
            # Its ridge coordinate would make a second copy of a held vertex look like a new one.
            candidates &= self.record(held).weights == 0
        reduced_costs = products if self.costs is None else products - self.costs
        return jnp.where(candidates, reduced_costs, -jnp.inf)

    def entering(self, residual: Lifted, held: Mixture) -> Vertex:
        reduced_costs = self.reduced_costs(residual, held)
        label = argmax(reduced_costs)
        vertex = self.vertex(label)
        return vertex._replace(row=jnp.where(take(reduced_costs, label) > -jnp.inf, vertex.row, 0))

    def record(self, held: Mixture) -> Mixture:
        weights = varying(jnp.zeros(len(self.lengths), held.weights.dtype), held)
        return Mixture(positions(self.lengths), weights.at[held.labels].add(held.weights))

    def start(self, warm_start: PerRow | None) -> Mixture:
        """The warm start's points if there are any, and else the centre."""
        labels = positions(self.lengths)
        cold = ((labels == self.centre) & (self.frame.lift is not None)).astype(self.rows.dtype)
        if warm_start is None:
            return Mixture(labels, cold)
        # The rounding error of a much longer vertex could hide that the centre is nearer.
        near = (self.lengths * tolerance.eps(warm_start) < 1) | (self.frame.lift is None)
        if self.costs is None and self.frame.root_ridge is None:
            # A query that is the centre has an exact answer, which other weights only approach.
            near &= jnp.any(self.frame.target != 0)
        warm = jnp.where(self.kept & near, usable(warm_start), 0)
        if self.frame.lift is None:
            # Rows that start far longer than the query would leave their rounding in the residual.
            warm /= nonzero(self.lengths) * nonzero(total(warm))
            warm = jnp.where(jnp.isfinite(warm) & jnp.any(self.frame.target != 0), warm, 0)
        return Mixture(labels, jnp.where(jnp.any(warm > 0), warm, cold))


def point_list(problem: Problem) -> PointList:
    """Lift and scale the points."""
    if problem.cone:
        return _lifted_list(problem, problem.kept, jnp.int32(0), None)
    # The centre is the best single vertex. No point is over twice as far from it as from the query.
    loss = length(problem.points - problem.target[None])
    if problem.cost is not None:
        loss = loss * loss / 2 + problem.cost
    centre = argmax(jnp.where(problem.kept, -loss, -jnp.inf))
    seen = _seen_from(problem, centre, problem.target - take(problem.points, centre))
    radii, reach = _radii(seen, problem.kept), _with_ridge(seen, length(seen.target))
    if seen.cost is not None:
        # How far the costs alone would move the point toward each vertex.
        moves = jnp.where(radii > 0, -seen.cost / nonzero(radii), 0)
        # Two such vertices may balance, and must then be told from rows that cancel.
        moves = jnp.where(moves > 0, moves + BALANCE * tolerance.eps(radii) * radii, 0)
        reach = jnp.maximum(reach, jnp.max(moves))
    return _lifted_list(seen, problem.kept, centre, _lift(radii, reach))


def _seen_from(objective: Objective, centre: Integer, query: Vector) -> Objective:
    """With the vertex `centre` as the origin of space and of the costs."""
    points, cost = objective.points, objective.cost
    cost = None if cost is None else cost - take(cost, centre)
    return Objective(points - take(points, centre)[None], query, objective.ridge, cost)


def from_heaviest(objective: Objective, weights: PerRow) -> Objective:
    """A hull is seen from its heaviest vertex. Changes of weight sum to 0, so the query stays."""
    return objective if objective.cone else _seen_from(objective, argmax(weights), objective.target)


def of_face(seen: Objective, weights: PerRow, kept: RowMask) -> PointList:
    """Unit rows for the directions within the face of these weights, `seen` from its heaviest."""
    radii = _radii(seen, kept)
    lift = None if seen.cone else _lift(radii, dot(weights, radii))
    return _lifted_list(seen, kept, argmax(weights), lift, jnp.ones_like(weights[0]))


def _with_ridge(objective: Objective, size: Array) -> Array:
    return size if objective.ridge is None else jnp.hypot(size, jnp.sqrt(objective.ridge))


def _radii(objective: Objective, kept: RowMask) -> Array:
    return jnp.where(kept, _with_ridge(objective, length(objective.points)), 0)


def _lift(radii: Array, reach: Scalar) -> Array:
    """The finest scale that matters: a larger lift would make short rows parallel."""
    width = jnp.max(radii)
    lift = jnp.minimum(width, reach)
    return nonzero(jnp.where(lift > 0, lift, jnp.maximum(width, reach)))


def _lifted_list(
    objective: Objective,
    kept: RowMask,
    centre: Integer,
    lift: Scalar | None,
    unit: Scalar | None = None,
) -> PointList:
    """A cone has no `lift`."""
    query, ridge, cost = objective.target, objective.ridge, objective.cost
    reach = length(query)
    head = jnp.zeros_like(reach) if lift is None else lift
    lengths = jnp.hypot(_radii(objective, kept), head)
    unit = nonzero(jnp.maximum(reach, head)) if unit is None else unit
    frame = Frame(
        target=prepend(jnp.zeros_like(head), query / unit),
        lift=None if lift is None else lift / unit,
        unit=unit,
        root_ridge=None if ridge is None else jnp.sqrt(ridge) / unit,
    )
    scales = 1 / nonzero(lengths)
    costs = None if cost is None else jnp.where(kept, cost * scales / unit, 0)

    # NaN and infinity in the points, the query or the ridge all end up in these two.
    finite = jnp.all(jnp.isfinite(lengths)) & jnp.all(jnp.isfinite(_with_ridge(objective, reach)))
    solvable = jnp.any(kept) | (lift is None)
    status = jnp.where(solvable, Status.SUCCESS.value, jnp.int32(Status.EMPTY))
    status = jnp.where(finite, status, Status.NONFINITE.value)
    rows = objective.points * scales[:, None]
    return PointList(frame, status, rows, head * scales, lengths / unit, costs, kept, centre)


def solve(
    problem: Problem, warm_start: PerRow | None, limits: loop.Limits, steps: Integer | int = 0
) -> Answer:
    """Solve by the method alone, after `steps` spent on the `warm_start`."""
    source = point_list(problem)
    return answer_of(problem, source, loop.run(source, source.start(warm_start), limits, steps))


def answer_of(problem: Problem, source: PointList, outcome: loop.Outcome) -> Answer:
    (_, weights), residual, status, steps = outcome
    point = None if problem.query is None else matmul(weights, problem.points)
    return Answer(weights, point, residual, source.frame.unit, status, steps)
