"""A caller's oracle has no form, so a model of it near the normal stands in.

Near a normal, the oracle's point is one of a few smooth pieces, such as the two rims of a cylinder's
side. The model is the hull of those pieces' points at the normal, plus an ellipsoid that has their
mean curvature. It agrees with the set to second order, as in sequential quadratic programming.

At the normal itself the pieces tie, and a flat round face is singular. So each piece is asked in a
direction of its own beside the normal, and is extrapolated from there.
"""

from collections.abc import Callable
from functools import partial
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

import os
STIFF=float(os.environ.get('STIFF',16))
DAMP=float(os.environ.get('DAMP',1/16))
OUT=float(os.environ.get('OUT',2));DJ=float(os.environ.get('DJ',1))
EXT=float(os.environ.get('EXT',1)); BLUR=float(os.environ.get('BLUR',8)); HOLD=float(os.environ.get('HOLD',8)); CLEAR=float(os.environ.get('CLEAR',2**-6))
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
    jitter: float
    radius: Scalar | float = 0.0

    @property
    def tied(self) -> Scalar:
        return tolerance.TIED * self.noise

    @property
    def angle(self) -> Scalar:
        """An extrapolation over this angle is wrong by about the noise."""
        return jnp.sqrt(self.noise / self.size)


class Model(eqx.Module):
    points: Points
    held: SlotMask
    axes: Points  # The ellipsoid's. The last is along the normal, and ends at the origin.

    def form(self) -> Sum:
        return hull(self.points, self.held) + ellipsoid(-self.axes[-1], self.axes)

    def is_clear_of_rounding(self, angle: Scalar) -> Flag:
        """Whether a direction's rounding error moves the point by little, which fails near a rim."""
        across, along = length(self.axes[:-1].ravel()), nonzero(length(self.axes[-1]))
        return across / along * angle <= CLEAR

    def curvature(self) -> Array:
        """Over the ellipsoid's own size."""
        across, along = self.axes[:-1], nonzero(length(self.axes[-1]))
        return matmul((across / along).T, across / nonzero(length(self.axes.ravel())))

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


def extrapolated(furthest: Furthest, direction: Vector, move: Vector) -> Points:
    """The point along `direction + move`, and its first-order term, which is its slide.

    The slide alone would rise twice as much as the set does.
    """
    point, slide = jax.jvp(furthest, (direction,), (move,))
    return jnp.stack([point + slide - dot(slide, move) / 2 * direction, slide])


def model(furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales) -> Model:
    def add(slot: Integer, wanted: Flag, so_far: Array) -> Array:
        piece = _in_slot(pieces, slot)
        own = jax.jacfwd(furthest)(piece.directions)
        return so_far + jnp.where(wanted, piece.weights * own / scales.size, 0)

    tangent = jnp.eye(len(normal), dtype=normal.dtype) - outer(normal, normal)
    weighted = (pieces.weights > 0) & jnp.any(normal != 0)
    curvature = matmul(tangent, matmul(_over_slots(weighted, add, 0 * tangent), tangent))
    # Any thickness would give that curvature. This one keeps the ellipsoid within the set's size.
    thickness = 1 / jnp.maximum(jnp.max(jnp.abs(curvature)), 1)
    factor = cholesky(thickness * (curvature + curvature.T) / 2)
    axes = jnp.concatenate([matmul(factor.T, tangent), thickness * normal[None]])
    return Model(pieces.points, pieces.held, scales.size * axes)


def brought_to(
    furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """The distinct pieces at a new normal, with the one that the oracle gives there if it is new."""

    middle, slots = matmul(pieces.weights, pieces.points), positions(pieces.held)
    middle += scales.angle * (furthest(-normal) - middle)

    def follow(slot: Integer, wanted: Flag, pieces: Pieces) -> Pieces:
        old = _in_slot(pieces, slot)
        new = _followed(furthest, old, normal, middle, scales, wanted)
        earlier = pieces._replace(held=pieces.held & (slots < slot))
        other, same = _nearest(furthest, earlier, new, normal, scales)
        twin = _in_slot(pieces, other)
        both = select(new.weights > twin.weights, new, twin)
        both = both._replace(weights=new.weights + twin.weights)
        pieces = _with_slot(pieces, slot, select(same, _blank(new), new), wanted)
        return _with_slot(pieces, other, both, wanted & same)

    point, spare = furthest(normal), argmax(jnp.where(pieces.held, -pieces.weights, 1))
    leads = matmul(point[None] - pieces.points, normal)
    beyond = wanted & jnp.all(leads > scales.tied / 4, where=pieces.held)
    new = _blank(_in_slot(pieces, spare))._replace(directions=normal, points=point, held=beyond)
    pieces = _with_slot(pieces, spare, new, beyond)
    return _over_slots(pieces.held & wanted, follow, pieces)


def completed(
    furthest: Furthest, pieces: Pieces, curvature: Array, normal: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """The weighted pieces, and in 2n more slots enough tied ones to span their face.

    Each pair of probes looks to both sides of the span so far. None looks along a rim, whose
    `curvature` already acts as a flat direction does. A normal of 0 stands for the whole set.
    """
    n, outside = len(normal), jnp.any(normal != 0)
    pieces, soft = pieces._replace(held=pieces.weights > 0), flat(curvature, STIFF)
    middle, heaviest = matmul(pieces.weights, pieces.points), _in_slot(pieces, argmax(pieces.weights))
    lowest = dot(middle, normal) - scales.tied / 2

    def beyond(complement: Array, offset: Vector, error: Scalar) -> tuple[Vector, Flag]:
        offset = matmul(complement, matmul(complement, offset))
        return unit(offset), length(offset) > scales.tied + 2 * error

    def span(slot: Integer, wanted: Flag, complement: Array) -> Array:
        piece = _in_slot(pieces, slot)
        edge, new = beyond(complement, piece.points - heaviest.points, piece.errors + heaviest.errors)
        return complement - jnp.where(wanted & new, outer(edge, edge), 0)

    def end(probe: Vector, running: Flag) -> Pieces:
        # A little of a known lean keeps the probe clear of the singular normal of a round face.
        lean = PROBE * probe + jnp.where(outside, heaviest.directions - normal, 0) / 16
        direction = _tied(furthest, normal, lean, lowest, running & outside)
        point = extrapolated(furthest, direction, jnp.where(outside, normal - direction, 0))[0]
        start = _blank(heaviest)._replace(directions=direction, points=point)
        new = _followed(furthest, start, normal, middle, scales, running & outside)
        return new._replace(held=~(outside & _nearest(furthest, pieces, new, normal, scales)[1]))

    def extend(carry: tuple[Pieces, Array, Integer, Flag]) -> tuple:
        found, complement, count, running = carry
        probe = matmul(complement, hashed(n, count, normal))
        for _ in range(2):
            probe = unit(matmul(complement, matmul(soft, probe)))
        running &= (dot(probe, matmul(soft, probe)) > 1 / 2) & (jnp.trace(complement) > 1 / 2)
        probes = jnp.stack([probe, -probe])
        ends = jax.vmap(end, (0, None))(probes, running)
        sides = dot(ends.points - middle[None], probes) > scales.tied + 2 * ends.errors
        running &= jnp.all(ends.held & sides & (matmul(ends.points, normal) >= lowest))
        ends = ends._replace(held=jnp.broadcast_to(running, 2))
        found = jax.tree.map(lambda x, y: put(x, count, y), found, ends)
        edge = beyond(complement, ends.points[0] - ends.points[1], total(ends.errors))[0]
        return found, complement - outer(edge, edge), count + 1, running

    blank = jax.tree.map(lambda x: jnp.zeros((n, 2, *x.shape[1:]), x.dtype), pieces)
    tangent = jnp.eye(n, dtype=normal.dtype) - outer(normal, normal)
    start = blank, _over_slots(pieces.held & wanted, span, tangent), jnp.int32(0), wanted
    found = repeat(lambda x: anywhere(x[3] & (x[2] < n)), extend, start, (pieces, scales))[0]
    return jax.tree.map(lambda x, y: jnp.concatenate([x, lax.collapse(y, 0, 2)]), pieces, found)


def _nearest(
    furthest: Furthest, pieces: Pieces, new: Pieces, normal: Vector, scales: Scales
) -> tuple[Integer, Flag]:
    """The slot of the held piece that is nearest to a new one, and whether the two are the same.

    They are if a turn as long as the new one's lean slides it to the other, as along a rim.
    """
    slot = argmax(jnp.where(pieces.held, -length(pieces.points - new.points[None]), -jnp.inf))
    other = _in_slot(pieces, slot)
    chord = other.points - new.points
    lean = new.directions - normal
    turn = jnp.where(dot(lean, other.directions - normal) > 0, length(lean), 0)
    extent = length(jax.jvp(furthest, (new.directions,), (EXT * turn * unit(chord),))[1])
    errors = jnp.minimum(other.errors + new.errors, scales.angle * scales.size)
    return slot, other.held & (length(chord) <= extent + scales.tied + errors)


class _Expansion(NamedTuple):
    direction: Vector
    base: Vector  # The oracle's own point there.
    point: Vector
    error: Scalar
    blur: Scalar  # How far a few rounding errors of the direction would slide it.


def _tied(furthest: Furthest, normal: Vector, lean: Vector, lowest: Scalar, wanted: Flag) -> Vector:
    """A direction toward `lean` whose piece is no lower at the normal than `lowest`."""

    def is_low(lean: Vector) -> Flag:
        height = dot(extrapolated(furthest, normal + lean, -lean)[0], normal)
        return wanted & (height < lowest) & (length(lean) > tolerance.eps(lean))

    def shorten(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        low = carry[1] & is_low(carry[0])
        return jnp.where(low, carry[0] / 4, carry[0]), low

    return normal + repeat(lambda carry: anywhere(carry[1]), shorten, (lean, wanted), lowest)[0]


def _followed(
    furthest: Furthest, piece: Pieces, normal: Vector, middle: Vector, scales: Scales, wanted: Flag
) -> Pieces:
    """Search for a direction near the normal in which the oracle gives the piece's point there.

    On a rim the normal does not tell which point is meant, but the lean does. Near the normal of a
    flat round face, rounding blurs the point, so the search may also lengthen the lean.
    """

    def velocity(direction: Vector, turn: Vector) -> Vector:
        return jax.jvp(furthest, (direction,), (unit(turn),))[1]

    def expansion(direction: Vector) -> _Expansion:
        move = jnp.where(jnp.any(normal != 0), normal - direction, 0)
        point, slide = extrapolated(furthest, direction, move)
        radius = length(velocity(direction, velocity(direction, hashed(len(normal), 0, normal))))
        error = length(slide) * (length(slide) / scales.size + length(move)) / 2
        return _Expansion(direction, furthest(direction), point, error, scales.jitter * jnp.maximum(radius - scales.radius, 0))

    def reach(x: _Expansion) -> Scalar:
        return (length(x.base - piece.points) + x.blur) / scales.size + jnp.maximum(length(x.direction - normal), scales.angle)

    def improve(carry: tuple[_Expansion, Flag, Integer]) -> tuple[_Expansion, Flag, Integer]:
        old, running, count = carry

        lean, spoke = (_across(x, normal) for x in (old.direction - normal, old.point - middle))
        # Newton's step catches up where the piece curves. Where it is flat, the lean is free.
        damping, way = DAMP * scales.size, piece.points - old.base
        soft = flat(jax.jacfwd(furthest)(old.direction), damping)
        onward = matmul(soft, way - matmul(soft, way)) / damping
        free = matmul(soft, matmul(soft, lean))
        best = jnp.sqrt(old.blur / scales.size / nonzero(length(free)))
        moves = jnp.stack([onward, -free / 2, (jnp.clip(best, 1 / 64, 64) - 1) * free])
        spokes = jax.vmap(unit)(jnp.stack([spoke, matmul(soft, matmul(soft, spoke))]))
        leans = jnp.concatenate([lean[None] + moves, scales.angle * spokes])
        new = jax.vmap(expansion)(normal[None] + leans)
        gains = 1 - jax.vmap(reach)(new) / reach(old)
        # A point that is further away than slides and rounding explain is on another piece.
        travels = sum(length(x.point - x.base) + x.blur for x in (old, new))
        same = length(new.point - old.point[None]) <= 2 * travels + scales.tied
        gains = jnp.where(running & same & (gains > 0), gains, 0)
        new = select(jnp.any(gains > 0), _in_slot(new, argmax(gains)), old)
        going = jnp.any(gains > 1 / 16) & (count < MOVES)
        return new, going, count + 1

    first = expansion(piece.directions)
    start = first, wanted, jnp.int32(0)
    found = repeat(lambda carry: anywhere(carry[1]), improve, start, scales)[0]
    point = jnp.where(found.error < scales.size / 32, found.point, found.base)
    return Pieces(found.direction, point, found.error, piece.weights, piece.held)


def flat(curvature: Array, damping: Scalar) -> Array:
    """Nearly the projector onto the directions whose curvature is less than the `damping`."""
    return jnp.linalg.inv(jnp.eye(len(curvature), dtype=curvature.dtype) + curvature / damping)


def _across(vector: Vector, normal: Vector) -> Vector:
    return vector - dot(vector, normal) * normal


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
