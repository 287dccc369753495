"""The expanding polytope algorithm in 2-D and 3-D, which proposes the normal of the least depth.

A polytope inside the set grows by the support point beyond its facet nearest the origin, until
there is none. Rounding can spoil its topology, so `depth.py` takes the result only as a start.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from asm_jax._arrays import (
    argmax,
    dot,
    hashed,
    length,
    matmul,
    nonzero,
    norm,
    positions,
    put,
    take,
    total,
)
from asm_jax._control import anywhere, repeat, varying
from asm_jax._linear import tolerance
from asm_jax._shapes import Flag, Integer, Points, Scalar, Vector

# The slots for triangles. The last is always free, and takes the writes that do not count.
FACETS = 192
VERTICES = FACETS // 2

# From a direction to the point of the set that is furthest along it.
Support = Callable[[Vector], Vector]


class _Facets(NamedTuple):
    """One column each, so that a pass over them is vectorised."""

    corners: Int[Array, "3 facets"]  # Anticlockwise from outside.
    normals: Float[Array, "3 facets"]
    distances: Float[Array, " facets"]  # Of their planes. It is infinite in a free slot.

    def added(self, corners: Array, normal: Vector, distance: Scalar, wanted: Flag) -> "_Facets":
        slot = jnp.where(wanted, argmax(self.distances == jnp.inf), FACETS - 1)
        column = partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return _Facets(
            column(self.corners, corners, slot, 1),
            column(self.normals, normal, slot, 1),
            put(self.distances, slot, jnp.where(slot < FACETS - 1, distance, jnp.inf)),
        )


_Growing = tuple[_Facets, Points, Integer, Flag]  # With its vertices, their count, and if it runs.


def nearest_facets(
    support: Support, noise: Scalar, resolution: float, wanted: Flag, at_once: bool
) -> tuple[Points, Array]:
    """The facets' normals and distances. No depth is below the least of those.

    It stops once the depth along the nearest facet's normal exceeds that by no more than the share
    `resolution`.
    """
    eps, coned = tolerance.eps(noise), _coned_at_once if at_once else _coned_in_turn
    scale = noise / eps  # In this unit, cross products neither overflow nor vanish.

    def furthest(direction: Vector) -> Vector:
        return support(direction) / scale

    def grow(carry: _Growing) -> _Growing:
        facets, vertices, count, running = carry
        index = argmax(-facets.distances)
        apex = furthest(lax.dynamic_index_in_dim(facets.normals, index, 1, False))
        heights = matmul(apex, facets.normals) - facets.distances
        visible = heights > eps / 8
        slack = resolution * jnp.abs(take(facets.distances, index))
        running &= take(heights, index) > eps / 8 + slack
        vertices = put(vertices, count, apex)
        return coned(facets, vertices, count, visible & running), vertices, count + 1, running

    # It starts as the two sides of a triangle, and need not hold the origin.
    axis, other = (hashed(3, seed, noise) for seed in (0, 1))
    first, second = furthest(axis), furthest(-axis)
    along = _unit(second - first, axis / norm(axis), eps / 8)
    across = _unit(jnp.cross(along, other), along, 0)
    left, right = furthest(across), furthest(-across)
    third = jnp.where(dot(left + right - 2 * first, across) > 0, left, right)
    normal = _unit(jnp.cross(along, third - first), across, eps / 8)

    zeros, order = jnp.zeros((3, FACETS), noise.dtype), jnp.arange(3, dtype=jnp.int32)
    facets = _Facets(zeros.astype(jnp.int32), zeros, zeros[0] + jnp.inf)
    for corners, outward in (order, normal), (2 - order, -normal):
        facets = facets.added(corners, outward, dot(outward, first), jnp.bool_(True))
    vertices = jnp.pad(jnp.stack([first, second, third]), ((0, VERTICES - 3), (0, 0)))
    start = facets, vertices, jnp.int32(3), wanted
    facets = repeat(lambda carry: anywhere(carry[3] & (carry[2] < VERTICES)), grow, start)[0]
    return facets.normals.T, facets.distances * scale


def _coned_at_once(facets: _Facets, vertices: Points, apex: Integer, visible: Array) -> _Facets:
    """Replace the `visible` facets by the triangles from their horizon to the vertex `apex`.

    The horizon holds each of their edges that none of them has backward.
    """
    tails, heads = (facets.corners[jnp.array(x)].T.ravel() for x in ([1, 0, 2], [2, 1, 0]))
    seen, blank = jnp.repeat(visible, 3), varying(jnp.zeros((VERTICES, VERTICES), bool), visible)
    edges = blank.at[jnp.where(seen, tails, VERTICES), heads].set(True, mode="drop")
    horizon = seen & ~edges[heads, tails]

    # The k-th free slot takes the k-th edge of the horizon.
    distances = jnp.where(visible, jnp.inf, facets.distances)
    free = (distances == jnp.inf) & (positions(distances) < FACETS - 1)
    turn, counts = (jnp.cumsum(x, dtype=jnp.int32) for x in (free, horizon))
    places = jnp.where(horizon, counts, FACETS)
    listed = (0 * turn).at[places].set(positions(horizon), mode="drop")
    tail, head, taken = tails[listed[turn]], heads[listed[turn]], free & (turn <= counts[-1])
    normals, beyond = jax.vmap(partial(_plane, vertices, apex))(tail, head)
    corners = jnp.stack([tail, head, jnp.full_like(tail, apex)])
    return _Facets(
        jnp.where(taken[None], corners, facets.corners),
        jnp.where(taken[None], normals.T, facets.normals),
        jnp.where(taken, beyond, distances),
    )


def _coned_in_turn(facets: _Facets, vertices: Points, apex: Integer, visible: Array) -> _Facets:
    """The same, an edge at a time. On a CPU that is faster than a scatter."""
    corners = facets.corners
    edges = [jnp.where(visible, corners[i - 1] * VERTICES + corners[i], -1) for i in range(3)]

    def join(carry: tuple[_Facets, Array, Integer]) -> tuple[_Facets, Array, Integer]:
        facets, waiting, left = carry
        index = argmax(waiting)
        edge = take(jnp.stack([take(x, index) for x in edges]), take(waiting, index) - 1)
        tail, head = (f(jnp.maximum(edge, 0), jnp.int32(VERTICES)) for f in (lax.div, lax.rem))
        shared = reduce(jnp.logical_or, (x == head * VERTICES + tail for x in edges))
        on_horizon = (left > 0) & ~jnp.any(shared)
        plane = _plane(vertices, apex, tail, head)
        facets = facets.added(jnp.stack([tail, head, apex]), *plane, on_horizon)
        return facets, jnp.where(positions(waiting) == index, waiting - 1, waiting), left - 1

    kept = facets._replace(distances=jnp.where(visible, jnp.inf, facets.distances))
    waiting = 3 * visible.astype(jnp.int32)  # The edges that each facet has left.
    start = kept, waiting, total(waiting)
    return repeat(lambda carry: anywhere(carry[2] > 0), join, start, vertices)[0]


def _plane(vertices: Points, apex: Integer, tail: Integer, head: Integer) -> tuple[Vector, Scalar]:
    """The triangle's unit normal, and the distance of its plane."""
    top, base = take(vertices, apex), take(vertices, tail)
    normal = jnp.cross(take(vertices, head) - base, top - base)
    normal /= nonzero(norm(normal))
    return normal, dot(normal, top)


def _unit(vector: Vector, otherwise: Vector, least: float) -> Vector:
    size = norm(vector)
    return jnp.where(size > least, vector / nonzero(size), otherwise)


def nearest_edge(support: Support, most: int, noise: Scalar, wanted: Flag) -> Array:
    """Its normal, by the expanding polygon: split the nearest edge until none lies beyond it."""
    axis = jnp.stack([jnp.ones_like(noise), jnp.zeros_like(noise)])

    def normal(edge: Array) -> Array:
        along = edge[1] - edge[0]
        size = length(along)
        return jnp.where(size > 0, jnp.stack([along[1], -along[0]]) / nonzero(size), axis)

    def split(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        edges, distances, best, count, running = carry
        index = argmax(-distances)
        edge = take(edges, index)
        best = jnp.where(running, normal(edge), best)
        vertex = support(best)
        running &= dot(vertex - edge[0], best) > noise / 8
        for slot, half in (
            (index, jnp.stack([edge[0], vertex])),
            (count, jnp.stack([vertex, edge[1]])),
        ):
            edges, distances = (
                put(edges, slot, half),
                put(distances, slot, dot(normal(half), vertex)),
            )
        return edges, distances, best, count + 1, running

    first = jnp.stack([support(axis), support(-axis)])
    edges = jnp.concatenate([jnp.stack([first, first[::-1]]), jnp.zeros((most, 2, 2), axis.dtype)])
    distance, slots = dot(normal(first), first[0]), positions(edges)
    distances = jnp.where(slots == 0, distance, jnp.where(slots == 1, -distance, jnp.inf))
    start = edges, distances, axis, jnp.int32(2), wanted
    return repeat(lambda carry: anywhere(carry[4]) & (carry[3] < len(edges)), split, start)[2]
