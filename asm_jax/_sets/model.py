"""A caller's oracle has no form, so a model of it near the normal stands in.

The model is the hull of the oracle's pieces, plus an ellipsoid that has their mean curvature. It
agrees with the set to second order, as in sequential quadratic programming.
"""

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
    outer,
    positions,
    put,
    unit,
)
from asm_jax._control import anywhere, repeat
from asm_jax._linear import tolerance
from asm_jax._linear.cholesky import cholesky
from asm_jax._sets.pieces import (
    Furthest,
    Pieces,
    Scales,
    below,
    extrapolated,
    followed,
    move_to,
    over_slots,
    twin,
    weightless,
)
from asm_jax._sets.smoothed import PerWeight, Sum, ellipsoid, hull
from asm_jax._shapes import Flag, Integer, PerSlot, Points, Scalar, SlotMask, Vector

# The angle from which a probe for a tied piece starts.
PROBE = 2.0**-6

# The least radius of curvature, over the set's size, that may be a flat round face's.
STIFF = 16


class Model(eqx.Module):
    points: Points
    held: SlotMask
    axes: Points  # The ellipsoid's. The last is along the normal, and ends at the origin.

    def form(self) -> Sum:
        return hull(self.points, self.held) + ellipsoid(-self.axes[-1], self.axes)

    def curvature(self) -> Array:
        """Its radii of curvature, over the ellipsoid's own size."""
        across, along = self.axes[:-1], nonzero(length(self.axes[-1]))
        return matmul((across / along).T, across / nonzero(length(self.axes.ravel())))

    def face(self, weights: PerSlot) -> tuple[PerWeight, PerWeight]:
        """The weights and slacks of its form at the normal, if all its pieces tie there."""
        tip = (positions(self.axes) == len(self.axes) - 1).astype(weights.dtype)
        slack = length(self.axes[-1]) / nonzero(length(self.axes.ravel()))
        slacks = [(~self.held).astype(weights.dtype), jnp.broadcast_to(slack, len(tip))]
        return jnp.concatenate([weights, tip]), jnp.concatenate(slacks)


def modelled(furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales) -> Model:
    def add(slot: Integer, wanted: Flag, so_far: Array) -> Array:
        piece = pieces.at(slot)
        own = jax.jacfwd(furthest)(piece.directions)
        return so_far + jnp.where(wanted, piece.weights * own / scales.size, 0)

    tangent, weighted = _tangent(normal), (pieces.weights > 0) & jnp.any(normal != 0)
    curvature = matmul(tangent, matmul(over_slots(weighted, add, 0 * tangent), tangent))
    # Any thickness would give that curvature. This one keeps the ellipsoid within the set's size.
    thickness = 1 / jnp.maximum(jnp.max(jnp.abs(curvature)), 1)
    factor = cholesky(thickness * (curvature + curvature.T) / 2)
    axes = jnp.concatenate([matmul(factor.T, tangent), thickness * normal[None]])
    return Model(pieces.points, pieces.held, scales.size * axes)


def completed(
    furthest: Furthest, pieces: Pieces, normal: Vector, scales: Scales, wanted: Flag
) -> tuple[Pieces, Model]:
    """The weighted pieces, enough tied ones in 2n more slots to span their face, and its model.

    Each pair of probes looks to both sides of the span so far. None looks along a rim, whose
    curvature already acts as a flat direction does. A normal of 0 stands for the whole set.
    """
    n, outside, model = (
        len(normal),
        jnp.any(normal != 0),
        modelled(furthest, pieces, normal, scales),
    )
    soft = below(model.curvature(), jnp.maximum(STIFF, scales.radius / scales.size / 4))
    pieces, heaviest = pieces._replace(held=pieces.weights > 0), pieces.at(argmax(pieces.weights))
    lowest = dot(pieces.middle, normal) - scales.tied

    def without(complement: Array, edge: Vector, error: Scalar) -> Array:
        edge = matmul(complement, matmul(complement, edge))
        edge = jnp.where(length(edge) > scales.tied + 2 * error, unit(edge), 0)
        return complement - outer(edge, edge)

    def span(slot: Integer, _: Flag, complement: Array) -> Array:
        piece = pieces.at(slot)
        edge = jnp.where(piece.held, piece.points - heaviest.points, 0)
        return without(complement, edge, piece.errors + heaviest.errors)

    def end(probe: Vector, running: Flag) -> Pieces:
        """It is held if it ties, lies to that side, and is a new piece."""
        # A little of a known offset keeps the probe clear of the singular normal of a round face.
        offset = PROBE * probe - move_to(normal, heaviest.directions) / 16
        direction = normal + _shortened(furthest, normal, offset, lowest, running & outside)
        new = weightless(direction, extrapolated(furthest, direction, move_to(normal, direction)))
        new = followed(furthest, new, normal, pieces.middle, scales, running & outside)
        aside = dot(new.points - pieces.middle, probe) > scales.tied + 16 * new.errors
        known = outside & twin(furthest, pieces, new, normal, scales)[1]
        return new._replace(held=(dot(new.points, normal) >= lowest) & aside & ~known)

    def extend(carry: tuple[Pieces, Array, Integer, Flag]) -> tuple:
        found, complement, count, running = carry
        probe = matmul(complement, hashed(n, count, normal))
        for _ in range(2):
            probe = unit(matmul(complement, matmul(soft, probe)))
        running &= (dot(probe, matmul(soft, probe)) > 1 / 2) & (jnp.trace(complement) > 1 / 2)
        ends = jax.vmap(end, (0, None))(jnp.stack([probe, -probe]), running)
        running &= jnp.all(ends.held)
        ends = ends._replace(held=ends.held & running)
        found = jax.tree.map(lambda x, y: put(x, count, y), found, ends)
        complement = without(complement, ends.points[0] - ends.points[1], 0 * lowest)
        return found, complement, count + 1, running

    blank = jax.tree.map(lambda x: jnp.zeros((n, 2, *x.shape[1:]), x.dtype), pieces)
    start = blank, over_slots(pieces.held & wanted, span, _tangent(normal)), jnp.int32(0), wanted
    found = repeat(lambda x: anywhere(x[3] & (x[2] < n)), extend, start, (pieces, scales))[0]
    whole = jax.tree.map(lambda x, y: jnp.concatenate([x, lax.collapse(y, 0, 2)]), pieces, found)
    return whole, Model(whole.points, whole.held, model.axes)


def _shortened(
    furthest: Furthest, normal: Vector, offset: Vector, lowest: Scalar, wanted: Flag
) -> Vector:
    """The offset, quartered until its piece is no lower at the normal than `lowest`."""

    def shorten(carry: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
        offset, low = carry
        low &= dot(extrapolated(furthest, normal + offset, -offset), normal) < lowest
        low &= length(offset) > tolerance.eps(offset)
        return jnp.where(low, offset / 4, offset), low

    return repeat(lambda carry: anywhere(carry[1]), shorten, (offset, wanted), lowest)[0]


def _tangent(normal: Vector) -> Array:
    return jnp.eye(len(normal), dtype=normal.dtype) - outer(normal, normal)
