"""A caller's oracle has no form, so a model of it near the normal stands in.

Near a normal, the oracle's point is one of a few smooth pieces, such as the two rims of a cylinder's
side. The model is the hull of those pieces' points at the normal, plus an ellipsoid that has their
mean curvature. It agrees with the set to second order, as in sequential quadratic programming.

At the normal itself the pieces tie, and a flat round face is singular. So each piece is asked in a
direction of its own beside the normal, and is extrapolated from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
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
    norm,
    outer,
    positions,
    put,
    take,
    total,
    unit,
)
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._linear.cholesky import cholesky
from asm_jax._sets.smoothed import PerWeight, Sum, ellipsoid, hull
from asm_jax._shapes import Flag, Integer, PerSlot, Points, Scalar, SlotMask, Vector

# From a direction to the set's point that is furthest along it.
Furthest = Callable[[Vector], Vector]

# The angle from which a probe for a tied piece starts.
PROBE = 2.0**-6

MOVES = 40  # Of one direction. Fewer than 30 quarter it to rounding error.


class Pieces(NamedTuple):
    """One in each slot that is `held`. Without that axis, it is a single piece."""

    directions: Points
    points: Points  # At the normal.
    errors: PerSlot  # How far each point may be from one that is exact at the normal.
    weights: PerSlot
    held: SlotMask


class Scales(NamedTuple):
    size: Scalar
    noise: Scalar  # One rounding error of a point.

    @property
    def tied(self) -> Scalar:
        return tolerance.TIED * self.noise


class Model(eqx.Module):
    points: Points
    held: SlotMask
    axes: Points  # The ellipsoid's. The last is along the normal, and ends at the origin.

    def form(self) -> Sum:
        return hull(self.points, self.held) + ellipsoid(-self.axes[-1], self.axes)

    def is_clear_of_rounding(self, angle: Scalar) -> Flag:
        """Whether a direction's rounding error moves the point by little, which fails near a rim."""
        across, along = length(self.axes[:-1].ravel()), nonzero(length(self.axes[-1]))
        return across / along * angle <= 2.0**-6

    def face(self, weights: PerSlot) -> tuple[PerWeight, PerWeight]:
        """The weights and slacks of its form at the normal, if all its pieces tie there."""
        tip = (positions(self.axes) == len(self.axes) - 1).astype(weights.dtype)
        slack = length(self.axes[-1]) / nonzero(length(self.axes.ravel()))
        slacks = [(~self.held).astype(weights.dtype), jnp.broadcast_to(slack, len(tip))]
        return jnp.concatenate([weights, tip]), jnp.concatenate(slacks)


def of_vertices(directions: Points, points: Points, weights: PerSlot) -> Pieces:
    """The method's basis, and a slot for one more."""
    held = weights > 0
    directions, points = (jnp.where(held[:, None], x, 0) for x in (directions, points))
    return padded(Pieces(directions, points, 0 * weights, weights, held), 1)


def padded(pieces: Pieces, count: int) -> Pieces:
    return jax.tree.map(lambda x: jnp.pad(x, [(0, count)] + [(0, 0)] * (x.ndim - 1)), pieces)


def point_of(furthest: Furthest, piece: Pieces, normal: Vector, turn: Vector) -> Vector:
    """The piece's point when the normal has turned. Its direction turns along."""
    return _expanded(furthest, piece.directions, normal, turn)[0]


def model(furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales) -> Model:
    def add(slot: Integer, wanted: Flag, so_far: Array) -> Array:
        piece = _in_slot(pieces, slot)
        own = jax.jacfwd(lambda turn: point_of(furthest, piece, normal, turn))(0 * normal)
        return so_far + jnp.where(wanted, piece.weights * own / scales.size, 0)

    tangent = jnp.eye(len(normal), dtype=normal.dtype) - outer(normal, normal)
    weighted = (pieces.weights > 0) & jnp.any(normal != 0)
    curvature = matmul(tangent, matmul(_over_slots(weighted, add, 0 * tangent), tangent))
    # Any thickness would give that curvature. This one keeps the ellipsoid within the set's size.
    thickness = 1 / jnp.maximum(jnp.max(jnp.abs(curvature)), 1)
    factor = cholesky(thickness * (curvature + curvature.T) / 2)
    axes = jnp.concatenate([factor.T, thickness * normal[None]])
    return Model(pieces.points, pieces.held, scales.size * axes)


def brought_to(
    furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """The distinct pieces at a new normal, with the one that the oracle gives there if it is new."""

    middle = matmul(pieces.weights, pieces.points)

    def follow(slot: Integer, wanted: Flag, pieces: Pieces) -> Pieces:
        old, slots = _in_slot(pieces, slot), positions(pieces.held)
        new = _followed(furthest, old, normal, middle, scales, -jnp.inf, wanted)
        # A piece that is held already takes over the weight.
        same = pieces.held & (slots < slot) & wanted
        same &= length(pieces.points - new.points[None]) <= scales.tied + 2 * (
            pieces.errors + new.errors
        )
        pieces = _with_slot(pieces, slot, select(jnp.any(same), _blank(new), new), wanted)
        gains = jnp.where(same & (slots == argmax(same)), old.weights, 0)
        return pieces._replace(weights=pieces.weights + gains)

    pieces = _over_slots(pieces.held & wanted, follow, pieces)
    point, spare = furthest(normal), argmax(jnp.where(pieces.held, -pieces.weights, 1))
    leads = matmul(point[None] - pieces.points, normal)
    beyond = jnp.all(leads > scales.tied / 4, where=pieces.held)
    new = _blank(_in_slot(pieces, spare))._replace(directions=normal, points=point, held=beyond)
    return _with_slot(pieces, spare, new, wanted & beyond)


def completed(
    furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """The weighted pieces, and in 2n more slots enough tied ones to span their face.

    Each pair of probes looks to both sides of the span so far. A normal of 0 stands for the whole set.
    """
    n, outside = len(normal), jnp.any(normal != 0)
    pieces = pieces._replace(held=pieces.weights > 0)
    middle = matmul(pieces.weights, pieces.points)
    lowest = dot(middle, normal) - scales.tied / 2

    def extend(carry: tuple[Pieces, Array, Integer, Flag]) -> tuple:
        found, complement, count, running = carry
        probe = matmul(complement, hashed(n, count, normal))
        probe *= PROBE / nonzero(norm(probe))

        def end(probe: Vector) -> Pieces:
            start = _blank(_in_slot(pieces, jnp.int32(0)))._replace(directions=normal + probe)
            return _followed(furthest, start, normal, middle, scales, lowest, running & outside)

        ends = jax.vmap(end)(jnp.stack([probe, -probe]))
        chord = matmul(complement, matmul(complement, ends.points[0] - ends.points[1]))
        running &= jnp.all(matmul(ends.points, normal) >= lowest)
        running &= length(chord) > scales.tied + 2 * total(ends.errors)
        ends = ends._replace(held=jnp.broadcast_to(running, 2))
        found = jax.tree.map(lambda x, y: put(x, count, y), found, ends)
        chord /= nonzero(length(chord))
        return found, complement - outer(chord, chord), count + 1, running

    def going(carry: tuple[Pieces, Array, Integer, Flag]) -> Flag:
        return anywhere(carry[3] & (carry[2] < n - outside.astype(jnp.int32)))

    blank = jax.tree.map(lambda x: jnp.zeros((n, 2, *x.shape[1:]), x.dtype), pieces)
    start = blank, jnp.eye(n, dtype=normal.dtype) - outer(normal, normal), jnp.int32(0), wanted
    found = repeat(going, extend, start, (pieces, scales))[0]
    return jax.tree.map(lambda x, y: jnp.concatenate([x, lax.collapse(y, 0, 2)]), pieces, found)


class _Expansion(NamedTuple):
    direction: Vector
    point: Vector
    slide: Vector  # The first-order term, from that direction to the normal.
    travel: Scalar
    reach: Scalar  # The slide over the set's size, plus the angle. The error is about its square.


def _expanded(furthest: Furthest, direction: Vector, normal: Vector, turn: Vector) -> Points:
    """The point at the normal, and its slide. The slide alone would rise twice as much as the set."""
    move = jnp.where(jnp.any(normal != 0), normal - direction, 0)
    point, slide = jax.jvp(furthest, (direction + turn,), (move,))
    return jnp.stack([point + slide - dot(slide, move) / 2 * normal, slide])


def _followed(
    furthest: Furthest,
    piece: Pieces,
    normal: Vector,
    middle: Vector,
    scales: Scales,
    lowest: Scalar | float,
    wanted: Flag,
) -> Pieces:
    """Search for the direction from which a piece's expansion has the least reach.

    That is usually nearer to the normal. On a flat round face it may be further, and beside a rim it
    lies along the slide. The point must not jump to another piece, unless it is below `lowest`.
    """

    rounding = 8 * tolerance.eps(normal) * unit(hashed(len(normal), 0, normal))

    def expansion(direction: Vector) -> _Expansion:
        point, slide = _expanded(furthest, direction, normal, 0 * normal)
        blur = length(jax.jvp(furthest, (direction,), (rounding,))[1])
        reach = (length(slide) + blur) / scales.size + length(direction - normal)
        return _Expansion(direction, point, slide, length(slide) + blur, reach)

    def improve(carry: tuple[_Expansion, Flag, Integer]) -> tuple[_Expansion, Flag, Integer]:
        old, running, count = carry
        offset, along = old.direction - normal, unit(old.slide)
        spoke = old.point - middle
        spoke = unit(spoke - dot(spoke, normal) * normal) * jnp.sqrt(scales.noise / scales.size)
        offsets = jnp.stack([offset / 4, 4 * offset, offset - dot(offset, along) * along, spoke])
        new = jax.vmap(expansion)(normal[None] + offsets)
        slides = old.travel + new.travel
        smooth = length(new.point - old.point[None]) <= 2 * slides + scales.tied
        smooth &= matmul(new.point, normal) >= lowest
        gains = jnp.where(smooth & (new.reach < old.reach), old.reach - new.reach, 0)
        low = dot(old.point, normal) < lowest
        new = _in_slot(new, jnp.where(low, 0, argmax(gains)))
        taken = running & (low | jnp.any(gains > 0))
        going = low | (new.reach < 0.75 * old.reach) & (new.reach**2 * scales.size > scales.noise)
        going &= (length(new.direction - normal) > tolerance.eps(normal)) & (count < MOVES)
        return select(taken, new, old), taken & going, count + 1

    first = expansion(piece.directions)
    wanted &= (first.reach**2 * scales.size > scales.noise) | (dot(first.point, normal) < lowest)
    found = repeat(
        lambda carry: anywhere(carry[1]), improve, (first, wanted, jnp.int32(0)), scales
    )[0]
    error = length(found.slide) * found.reach / 2
    return Pieces(found.direction, found.point, error, piece.weights, piece.held)


def _over_slots(slots: SlotMask, change: Callable, value: Array | Pieces) -> Array | Pieces:
    """`change(slot, wanted, value)` for each of those slots in order."""

    def advance(carry: tuple) -> tuple:
        value, waiting = carry
        slot = argmax(waiting)
        return change(slot, jnp.any(waiting), value), waiting & (positions(waiting) != slot)

    return repeat(lambda carry: anywhere(total(carry[1]) > 0), advance, (value, slots))[0]


def _blank(piece: Pieces) -> Pieces:
    return jax.tree.map(jnp.zeros_like, piece)


def _in_slot(pieces: Pieces, slot: Integer) -> Pieces:
    return jax.tree.map(lambda x: take(x, slot), pieces)


def _with_slot(pieces: Pieces, slot: Integer, piece: Pieces, wanted: Flag) -> Pieces:
    piece = select(wanted, piece, _in_slot(pieces, slot))
    return jax.tree.map(lambda x, new: put(x, slot, new), pieces, piece)
