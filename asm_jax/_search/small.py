"""The first stage for segments, triangles and tetrahedra. No loop's length depends on the data.

1. Johnson's determinants propose the face.
2. Gram–Schmidt factorises its edges, and two passes solve on it.
3. The conditions of `certify.py` are tested on the edges. The method takes what fails them.

A derivative's linear system has its face already, and takes steps 2 and 3.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from asm_jax._batching.schedule import Attempt
from asm_jax._control import stored
from asm_jax._linear import tolerance
from asm_jax._linear.scalars import (
    Edges,
    Numbers,
    count,
    dot,
    edges_of,
    every,
    least,
    least_squares,
    less,
    mixed,
    norm,
    swapped,
    total,
)
from asm_jax._problem import Answer, Change, Problem, System, Ties
from asm_jax._shapes import Flag, Integer, PerRow, Scalar
from asm_jax._status import Status, demoted


def solve(problem: Problem, warm_start: PerRow | None, max_steps: int) -> Attempt:
    points, query, mask = _written_out((problem.points, problem.target, problem.mask))
    kept, eps = mask or [jnp.bool_(True)] * len(points), tolerance.eps(query[0])
    held, nearest = _proposed(points, query, kept)
    # Seen from the face's nearest vertex, each point is rounded by eps of its own distance.
    edges = edges_of(points, held, nearest)
    target = less(query, edges.origin)
    shares, residual = least_squares(edges, target, [jnp.zeros_like(x) for x in edges.lengths])

    terms, distance = norm(target) + dot(map(jnp.abs, shares), edges.lengths), norm(residual)
    vanished = distance <= tolerance.NEGLIGIBLE * eps * terms
    rounding = eps * (distance + tolerance.ACCEPTED * eps * terms)

    def is_optimal(edge: Numbers, length: Scalar, on_face: Flag, share: Scalar) -> Flag:
        cost = dot(edge, residual)
        stationary = jnp.abs(cost) <= tolerance.NEGLIGIBLE * length * rounding
        optimal = jnp.where(on_face, stationary, cost <= tolerance.VIOLATION * length * rounding)
        # On the face's boundary, rounding may leave a weight just below 0.
        return (optimal | vanished) & (share * length >= -eps * terms) & (length < jnp.inf)

    optimal = map(is_optimal, edges.vectors, edges.lengths, edges.held, shares)
    others = swapped(nearest, kept)[1:]
    done = every(~own | x for own, x in zip(others, optimal, strict=True)) & (total(shares) < 1)
    on_vertex = every(x == 0 for x in target)
    unit = jnp.where(on_vertex, reduce(jnp.maximum, edges.lengths), terms)
    steps = _steps(held, warm_start)
    done &= (count(held) > 0) & edges.thick & tolerance.has_squares(unit) & (steps <= max_steps)

    done = stored(done)
    weights = swapped(nearest, [1 - total(shares), *(jnp.maximum(x, 0) for x in shares)])
    point = None if problem.query is None else jnp.stack(mixed(weights, points))
    residual = jnp.stack([jnp.where(vanished, 0, x) for x in residual])
    status = demoted(jnp.int32(Status.SUCCESS), done)
    return Attempt(Answer(jnp.stack(weights), point, residual, unit, status, steps), done)


def solve_system(system: System, ties: Ties | None) -> Attempt:
    given = system.points, system.target, system.cost, system.base, ties
    points, target, costs, base, ties = _written_out(given)
    held, heaviest, eps = [x > 0 for x in base], least([-x for x in base]), tolerance.eps(base[0])
    edges, (first, *costs) = edges_of(points, held, heaviest), swapped(heaviest, costs)
    costs = [x - first for x in costs]
    shares, residual = least_squares(edges, target, costs)

    terms = norm(target) + dot(map(jnp.abs, shares), edges.lengths)
    size = norm(residual) + tolerance.ACCEPTED * eps * terms

    def is_stationary(edge: Numbers, length: Scalar, on_face: Flag, cost: Scalar) -> Flag:
        allowed = tolerance.NEGLIGIBLE * eps * (length * size + jnp.abs(cost))
        return ~on_face | (jnp.abs(dot(edge, residual) - cost) <= allowed)

    found = every(map(is_stationary, edges.vectors, edges.lengths, edges.held, costs))
    found = stored(
        found & edges.thick & (size < jnp.inf) & (ties is None or _tied(edges, ties) < 2)
    )
    weights = swapped(heaviest, [-total(shares), *shares])
    return Attempt(Change(jnp.stack(weights), jnp.stack(residual), count(held), found), found)


def _written_out(arrays: PyTree) -> PyTree:
    """Each array as lists of its numbers."""

    def numbers(x: Array) -> Array | list:
        return [numbers(y) for y in x] if x.ndim else x

    return jax.tree.map(numbers, arrays)


def _proposed(
    points: Sequence[Numbers], query: Numbers, kept: Sequence[Flag]
) -> tuple[list[Flag], list[Flag]]:
    """Which vertices span the face, and which of those is nearest the query.

    With j for a vertex beyond a set S, and k for any in it, j's weight on S ∪ {j} is a positive
    multiple of Σᵢ (i's weight on S)·(xₖ − xⱼ)·(xᵢ − query). The face is the set whose own weights
    are all positive, and which would give none to a further vertex.
    """
    m, offsets = len(points), [less(x, query) for x in points]
    squares = [jnp.where(own, dot(x, x), 0) for x, own in zip(offsets, kept, strict=True)]
    scale = 1 / reduce(jnp.maximum, squares)  # So that no determinant overflows.
    weights: dict[tuple, dict] = {(i,): {i: jnp.ones_like(scale)} for i in range(m)}
    face = jnp.int32(0)  # One bit for each vertex.
    for size in range(1, min(m, len(query) + 1) + 1):
        for held in combinations(range(m), size):
            own, further = weights[held], [j for j in range(m) if j not in held]
            optimal = every(kept[i] & (own[i] > 0) for i in held)
            for j in further if size <= len(query) else ():
                edge = less(points[held[0]], points[j])
                weight = total(own[i] * (dot(edge, offsets[i]) * scale) for i in held)
                weights.setdefault(tuple(sorted((*held, j))), {})[j] = weight
                optimal &= ~kept[j] | (weight <= 0)
            face = jnp.where(optimal, sum(1 << i for i in held), face)

    nearest = least([jnp.where(face & 1 << i > 0, x, jnp.inf) for i, x in enumerate(squares)])
    bits = stored(face + total(x.astype(jnp.int32) << m + i for i, x in enumerate(nearest)))
    flags = [bits & 1 << i > 0 for i in range(2 * m)]
    return flags[:m], flags[m:]


def _steps(held: list[Flag], warm_start: PerRow | None) -> Integer:
    """The fewest changes that lead to the face, from one of its vertices or the warm start."""
    cold = count(held) - 1
    if warm_start is None:
        return cold
    return jnp.minimum(cold, count(x != (y > 0) for x, y in zip(held, warm_start, strict=True)))


def _tied(edges: Edges, ties: Ties) -> Integer:
    """How many of the suspects may be tied. It takes two to enlarge a face."""
    normal, eps = [x / ties.unit for x in ties.residual], tolerance.eps(ties.unit)
    rounding = tolerance.TIED * eps * (norm(normal) + tolerance.ACCEPTED * eps)
    each = swapped(edges.first, list(ties.suspects))[1:], edges.vectors, edges.lengths
    return count(
        suspect & ~(jnp.abs(dot(edge, normal)) > rounding * (length + ties.unit))
        for suspect, edge, length in zip(*each, strict=True)
    )
