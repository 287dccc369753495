"""Better coordinates for a hull that many queries share. Under `vmap`, they are found once."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from asm_jax._arrays import argmax, dot, length, matmul, norm, take
from asm_jax._batching.schedule import Attempt
from asm_jax._linear import tolerance
from asm_jax._linear.qr import spanning_any
from asm_jax._problem import Answer, Problem, System
from asm_jax._shapes import Points, Vector

# A face whose points are this many times as long as it is wide, or far from the query, is solved in
# the caller's coordinates. The change of axes would round away too much of their differences.
ELONGATED = 32

Solve = Callable[[Problem | System], Attempt]


def origin_of(rows: Points) -> Vector:
    """A vertex if the hull is far from the origin, and else the origin."""
    lengths = length(rows)
    vertex = take(rows, argmax(lengths))
    # Zero rows may be masked ones, so they get no say.
    near = (2 * length(rows - vertex[None]) <= lengths) | (lengths == 0)
    return jnp.where(jnp.all(near), vertex, 0)


def centred(solve: Solve, objective: Problem | System) -> Attempt:
    """Solve about a vertex, if the hull is far from the origin.

    A Gram matrix about a distant origin has lost the differences between the points.
    """
    rows, query = objective.points, objective.query
    if objective.cone or query is None:
        return solve(objective)
    origin = origin_of(rows)
    objective = dataclasses.replace(objective, points=rows - origin[None])
    if isinstance(objective, System):  # Its weights sum to 0, so no origin enters.
        return solve(objective)
    answer, done = solve(dataclasses.replace(objective, query=query - origin))
    # Near a zero row that is kept, the shift would have rounded the query too coarsely.
    coarse = jnp.any(origin != 0) & jnp.any(objective.kept & (length(rows) == 0))
    return Attempt(answer._replace(point=answer.point + origin), done & ~coarse)


def in_span(solve: Solve, objective: Problem | System) -> Attempt:
    """Solve in orthonormal coordinates of the points' span, which has m dimensions and not n.

    With Q for those axes, the points and the query become points @ Qᵀ and Q @ query. The rest of
    the query is orthogonal to every point, so it only adds to the residual. The change of axes
    moves each point by a few rounding errors of its own length.
    """
    rows, query, eps = objective.points, objective.target, tolerance.eps(objective.points)
    # An axis that is mere rounding error does no harm, so only a row with no height is left out.
    Q = spanning_any(rows, eps * eps)[0].Q
    coordinates, along = matmul(rows, Q.T), matmul(Q, query)
    found, done = solve(dataclasses.replace(objective, points=coordinates, query=along))
    # Gram–Schmidt's second pass makes the rest orthogonal to its own rounding error.
    rest = query - matmul(along, Q)
    residual = rest + matmul(found.residual - matmul(Q, rest), Q)
    if not isinstance(found, Answer):
        return Attempt(found._replace(residual=residual), done)

    weights, height = found.weights, jnp.sqrt(jnp.abs(dot(query, query) - dot(along, along)))
    widths = take(norm(coordinates[:, None] - coordinates[None]), argmax(weights))
    unit, lengths = jnp.maximum(found.unit, height), dot(weights, norm(coordinates))
    done &= objective.cone | (lengths <= ELONGATED * (dot(weights, widths) + unit))
    vanished = norm(residual) <= tolerance.NEGLIGIBLE * eps * (lengths + found.unit)
    point = None if objective.query is None else matmul(weights, rows)
    answer = found._replace(point=point, residual=jnp.where(vanished, 0, residual), unit=unit)
    return Attempt(answer, done & jnp.isfinite(unit))
