"""The smooth pieces of a caller's oracle near a normal, such as the two rims of a cylinder's side.

At the normal itself the pieces tie, and a flat round face is singular. So each piece is asked in a
direction of its own, at a small offset from the normal. With J for the oracle's Jacobian there, its
point is extrapolated to the normal by the shift −J @ offset.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import (
    argmax,
    dot,
    hashed,
    length,
    matmul,
    nonzero,
    outer,
    positions,
    put,
    take,
    total,
    unit,
)
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._shapes import Flag, Integer, PerSlot, Points, Scalar, SlotMask, Vector

T = TypeVar("T")

# From a direction to the set's point that is furthest along it.
Furthest = Callable[[Vector], Vector]

# A piece counts as flat where its radius of curvature is below this share of the set's size.
CREASE = 1 / 16

# An extrapolation whose error is this share of the set's size is of no use.
USELESS = 1 / 32

MOVES = 40  # Of one direction, which is enough to bring any offset down to rounding error.


class Pieces(NamedTuple):
    """One in each slot that is `held`. Without that axis, it is a single piece."""

    directions: Points
    points: Points  # At the normal.
    errors: PerSlot  # How far each point may be from one that is exact at the normal.
    weights: PerSlot
    held: SlotMask

    @property
    def middle(self) -> Vector:
        return matmul(self.weights, self.points)

    @property
    def corners(self) -> Integer:
        """Of a simplex in a completed face, whose weightless pieces add a dimension in pairs."""
        return (total(self.held) + total(self.weights > 0)) // 2

    def at(self, slot: Integer) -> "Pieces":
        return jax.tree.map(lambda x: take(x, slot), self)

    def with_slot(self, slot: Integer, piece: "Pieces", wanted: Flag) -> "Pieces":
        piece = select(wanted, piece, self.at(slot))
        return jax.tree.map(lambda x, new: put(x, slot, new), self, piece)

    def padded(self, count: int) -> "Pieces":
        return jax.tree.map(lambda x: jnp.pad(x, [(0, count)] + [(0, 0)] * (x.ndim - 1)), self)


class Scales(NamedTuple):
    """A point's uncertainty is the `resolution` of a direction, times the excess of its radius of
    curvature over `radius`."""

    size: Scalar
    noise: Scalar  # One rounding error of a point.
    resolution: float
    radius: Scalar | float = 0.0

    @property
    def tied(self) -> Scalar:
        return tolerance.TIED * self.noise

    @property
    def angle(self) -> Scalar:
        """An extrapolation over this angle is wrong by about the noise."""
        return jnp.sqrt(self.noise / self.size)


class _Expansion(NamedTuple):
    direction: Vector
    base: Vector  # The oracle's own point there.
    point: Vector
    error: Scalar
    uncertainty: Scalar


def of_vertices(directions: Points, points: Points, weights: PerSlot) -> Pieces:
    """The method's basis, and a slot for one more."""
    held = weights > 0
    directions, points = (jnp.where(held[:, None], x, 0) for x in (directions, points))
    return Pieces(directions, points, 0 * weights, weights, held).padded(1)


def weightless(direction: Vector, point: Vector) -> Pieces:
    zero = jnp.zeros_like(point[0])
    return Pieces(direction, point, zero, zero, jnp.bool_(True))


def extrapolated(furthest: Furthest, direction: Vector, move: Vector) -> Vector:
    """The point along `direction + move`. The shift alone would rise twice as much as the set."""
    point, shift = jax.jvp(furthest, (direction,), (move,))
    return point + shift - dot(shift, move) / 2 * direction


def move_to(normal: Vector, direction: Vector) -> Vector:
    """A normal of 0 stands for the whole set, whose pieces stay where they were asked."""
    return jnp.where(jnp.any(normal != 0), normal - direction, 0)


def below(curvature: Array, radius: Scalar | float) -> Array:
    """Nearly the projector onto the directions whose radius of curvature is below that one.

    It is (I + curvature / radius)⁻¹, by Gauss and Jordan's elimination, which needs no pivoting.
    """

    def sweep(index: Integer, matrix: Array) -> Array:
        here, row = positions(matrix) == index, take(matrix, index)
        pivot, row = take(row, index), jnp.where(here, -1, row)
        return jnp.where(here[:, None] | here[None], 0, matrix) - outer(row, row / pivot)

    matrix = jnp.eye(len(curvature), dtype=curvature.dtype) + (curvature + curvature.T) / 2 / radius
    return -lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), sweep, matrix)


def brought_to(
    furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """The distinct pieces at a new normal, with the oracle's own answer there if it is new."""
    # Each piece may be asked away from this point of the set, even a lone one.
    inner = pieces.middle + scales.angle * (furthest(-normal) - pieces.middle)

    def follow(slot: Integer, wanted: Flag, pieces: Pieces) -> Pieces:
        new = followed(furthest, pieces.at(slot), normal, inner, scales, wanted)
        earlier = pieces._replace(held=pieces.held & (positions(pieces.held) < slot))
        other, same = twin(furthest, earlier, new, normal, scales)
        old = pieces.at(other)
        both = select(new.weights > old.weights, new, old)
        both = both._replace(weights=new.weights + old.weights)
        pieces = pieces.with_slot(
            slot, select(same, jax.tree.map(jnp.zeros_like, new), new), wanted
        )
        return pieces.with_slot(other, both, wanted & same)

    point, spare = furthest(normal), argmax(jnp.where(pieces.held, -pieces.weights, 1))
    leads = matmul(point[None] - pieces.points, normal)
    beyond = wanted & jnp.all(leads > scales.tied / 4, where=pieces.held)
    pieces = pieces.with_slot(spare, weightless(normal, point), beyond)
    return over_slots(pieces.held & wanted, follow, pieces)


def twin(
    furthest: Furthest, pieces: Pieces, new: Pieces, normal: Vector, scales: Scales
) -> tuple[Integer, Flag]:
    """The slot of the held piece that is nearest to a new one, and whether the two are the same.

    They are if a turn as long as the new one's offset moves it to the other, as along a rim.
    """
    slot = argmax(jnp.where(pieces.held, -length(pieces.points - new.points[None]), -jnp.inf))
    other, offset = pieces.at(slot), new.directions - normal
    chord, alike = other.points - new.points, dot(offset, other.directions - normal) > 0
    extent = jnp.where(
        alike, length(offset) * length(_velocity(furthest, new.directions, chord)), 0
    )
    errors = jnp.minimum(other.errors + new.errors, scales.angle * scales.size)
    return slot, other.held & (length(chord) <= extent + scales.tied + errors)


def followed(
    furthest: Furthest, piece: Pieces, normal: Vector, inner: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """Search for a direction near the normal in which the oracle gives the piece's point.

    On a rim the normal does not tell which point is meant, but the offset does. Near the normal of
    a flat round face the point is uncertain, so the search may also lengthen the offset.
    """

    def expansion(direction: Vector) -> _Expansion:
        base, move = furthest(direction), move_to(normal, direction)
        point = extrapolated(furthest, direction, move)
        error = length(point - base) * (length(point - base) / scales.size + length(move)) / 2
        stiffest = _velocity(furthest, direction, hashed(len(normal), 0, normal))
        excess = jnp.maximum(length(_velocity(furthest, direction, stiffest)) - scales.radius, 0)
        return _Expansion(direction, base, point, error, scales.resolution * excess)

    def cost(x: _Expansion) -> Scalar:
        """Some offset is wanted. Without one, rounding would decide between tied pieces."""
        offset, way = length(x.direction - normal), length(x.base - piece.points) / scales.size
        offset = jnp.maximum(offset, jnp.maximum(scales.angle, 2 * scales.angle - 16 * offset))
        return offset + way + x.uncertainty / scales.size

    def improve(carry: tuple[_Expansion, Flag, Integer]) -> tuple[_Expansion, Flag, Integer]:
        old, running, count = carry
        offsets = _offsets(furthest, old, piece.points, normal, inner, scales)
        new = jax.vmap(expansion)(normal[None] + offsets)
        gains = 1 - jax.vmap(cost)(new) / cost(old)
        # A point that is further away than shifts and rounding explain is on another piece.
        spread = sum(length(x.point - x.base) + x.uncertainty for x in (old, new))
        same = length(new.point - old.point[None]) <= 2 * spread + scales.tied
        gains = jnp.where(running & same & (gains > 0), gains, 0)
        best = jax.tree.map(lambda x: take(x, argmax(gains)), new)
        going = jnp.any(gains > 1 / 16) & (count < MOVES)
        return select(jnp.any(gains > 0), best, old), going, count + 1

    start = expansion(piece.directions), wanted, jnp.int32(0)
    found = repeat(lambda carry: anywhere(carry[1]), improve, start, (scales, inner))[0]
    # A long shift would leave the set. The oracle's own point is at least within it.
    point = jnp.where(found.error < USELESS * scales.size, found.point, found.base)
    return piece._replace(directions=found.direction, points=point, errors=found.error)


def _offsets(
    furthest: Furthest, at: _Expansion, goal: Vector, normal: Vector, inner: Vector, scales: Scales
) -> Points:
    """Those to try next. Newton's step approaches the `goal` where the piece curves.

    Where it is flat, the offset is free. That part is halved, or is balanced against the
    uncertainty. Too near the normal, the curvature is noise. The whole offset then grows, or is
    taken from the spoke, which runs from the `inner` point to the piece.
    """
    offset, spoke = (x - dot(x, normal) * normal for x in (at.direction - normal, at.point - inner))
    flat, way = below(jax.jacfwd(furthest)(at.direction), CREASE * scales.size), goal - at.base
    onward = matmul(flat, way - matmul(flat, way)) / (CREASE * scales.size)
    free, free_spoke = (matmul(flat, matmul(flat, x)) for x in (offset, spoke))
    balanced = jnp.clip(jnp.sqrt(at.uncertainty / scales.size / nonzero(length(free))), 1 / 64, 64)
    moves = jnp.stack([onward, -free / 2, (balanced - 1) * free, 15 * offset])
    spokes = scales.angle * jax.vmap(unit)(jnp.stack([spoke, free_spoke]))
    return jnp.concatenate([offset[None] + moves, spokes])


def _velocity(furthest: Furthest, direction: Vector, toward: Vector) -> Vector:
    return jax.jvp(furthest, (direction,), (unit(toward),))[1]


def over_slots(slots: SlotMask, change: Callable[[Integer, Flag, T], T], value: T) -> T:
    """`change(slot, wanted, value)` for each of those slots in order."""

    def advance(carry: tuple[T, SlotMask]) -> tuple[T, SlotMask]:
        value, waiting = carry
        slot = argmax(waiting)
        return change(slot, jnp.any(waiting), value), waiting & (positions(waiting) != slot)

    return repeat(lambda carry: anywhere(jnp.any(carry[1])), advance, (value, slots))[0]
