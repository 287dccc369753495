"""The vertices of a curved set's face, from oracle calls beside its normal.

Near the normal u, the support point is piecewise smooth in the direction, and the face is the hull
of the pieces' values at u. The oracle gives only one of them there. So each piece is asked in a
direction of its own, about √eps from u, and is extrapolated to u by its derivative. How far that
moves the vertex is its *slide*, and the error that is left is second order in that. The offset of
the direction from u is its *lean*.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from asm_jax._arrays import argmax, dot, hashed, length, nonzero, positions, take
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._oracles.source import Label, Parts, Sets, Supports
from asm_jax._shapes import Flag, Integer, Scalar, SlotMask, Vector

T = TypeVar("T")

# A piece is asked at most this many of the source's angles from the normal. Much nearer, rounding
# would spoil the derivative at the rim of a flat face, which grows as one over that distance.
OFFSET = 8

# On the curved rim of a flat face, reflections may never settle. After so many, the lean of the
# direction that gave the vertex is tried.
REFLECTIONS = 3

# A vertex should slide no more than the source's angle times its size. While the normal is still
# rough, one that slides this many times as far will serve.
LOOSE = 32

# A vertex whose error is above this many rounding errors is asked for again. The final test allows
# the square of that.
EXCESS = 2


class Piece(NamedTuple):
    """One smooth piece, or one for each slot."""

    label: Label  # Its parts are extrapolated to the normal.
    move: Vector  # From the label's direction to the normal, with finer rounding than either.
    slide: Parts

    @property
    def travel(self) -> Scalar:
        return length(self.slide[..., 0, :] - self.slide[..., 1, :])


def blur(source: Supports, piece: Piece) -> Scalar:
    """A bound on the vertex's error. An edge that is shorter is no edge."""
    return piece.travel / 8 + 2 * tolerance.DEPENDENT * source.noise


def radius_of(jitter: Scalar) -> Scalar:
    """The radius of curvature at which rounding a direction moves its vertex by `jitter`."""
    return jitter / (tolerance.DEPENDENT * tolerance.eps(jitter))


def extrapolated(sets: Sets, direction: Vector, move: Vector) -> tuple[Parts, Parts]:
    """The parts in that `direction`, and their slide along `move`."""
    parts, slide = jax.jvp(sets.parts, (direction,), (move,))
    # Of the second-order term, the component along the normal is known: the surface falls away.
    return parts, slide - dot(slide, move[None])[:, None] / 2 * direction[None]


def asked(sets: Sets, direction: Vector, normal: Vector) -> Piece:
    parts, slide = extrapolated(sets, direction, normal - direction)
    return Piece(jnp.concatenate([direction[None], parts + slide]), normal - direction, slide)


def followed(source: Supports, piece: Piece) -> Piece:
    """With the slide of its present `move`. Its parts stay as they were if that is not finite."""
    slide = extrapolated(source.sets, piece.label[0], piece.move)[1]
    change = jnp.where(length(slide.ravel()) < source.size, slide - piece.slide, 0)
    return Piece(piece.label + jnp.pad(change, ((1, 0), (0, 0))), piece.move, piece.slide + change)


def excess(source: Supports, piece: Piece) -> Scalar:
    """About how many rounding errors the vertex is off by. Both terms are second order."""
    return (
        jnp.maximum(piece.travel / source.size, length(piece.move) / OFFSET)
        * piece.travel
        / source.noise
    )


def is_near(source: Supports, piece: Piece) -> Flag:
    return (length(piece.move) <= 2 * OFFSET * source.angle) & (excess(source, piece) <= EXCESS)


def asked_again(
    source: Supports, piece: Piece, trusted: Flag, aim: tuple[Vector, Vector, Integer], wanted: Flag
) -> tuple[Piece, Flag]:
    """The same vertex, from a direction near the normal and clear of ties, and if it is `trusted`.

    The `aim` is the normal, a point of the face and a seed. The first try leans from that point
    toward the vertex. If another vertex answers, the lean is reflected in the plane between the
    two, as in Motzkin's relaxation method. If the vertex slides too far, the lean is lessened.
    """
    (normal, point, seed), vertex = aim, source.offset_of(piece.label)
    allowed, noise = source.angle * source.size, tolerance.ACCEPTED * source.noise
    # Asked along the normal itself, an oracle may give any point of the face, and no derivative.
    arbitrary = ~trusted & (length(piece.move) * source.size <= noise)

    def across(vector: Vector) -> Vector:
        vector -= dot(vector, normal) * normal
        return vector / nonzero(length(vector))

    def attempt(carry: tuple[Piece, Flag, Vector, Flag, Integer]) -> tuple:
        best, found, lean, running, tries = carry
        new = asked(source.sets, normal + lean, normal)
        jump = source.offset_of(new.label) - vertex
        rounding = noise + jnp.where(new.travel > 0, allowed, 0)
        same = running & (length(jump) <= piece.travel + 2 * new.travel + rounding)
        better = same & (
            new.travel <= jnp.maximum(best.travel, jnp.where(found, 1, LOOSE) * allowed)
        )
        best = select(better | running & arbitrary & (tries == 0), new, best)
        jump = jnp.where(same, 0, across(jump))
        far = new.travel > jnp.where(same | (tries > REFLECTIONS), 1, LOOSE) * allowed
        lean -= 2 * dot(lean, jump) * jump
        lean *= jnp.where(far, allowed / nonzero(2 * new.travel), 1)
        lean = jnp.where((tries == REFLECTIONS) & ~same & (piece.travel > 0), own, lean)
        return best, found | better, lean, running & ~(same & (new.travel <= allowed)), tries + 1

    lean = across(across(vertex - point) + across(hashed(len(normal), seed, normal)) / 16)
    own = -across(piece.move) * OFFSET * source.angle
    start = piece, trusted, OFFSET * source.angle * lean, wanted, jnp.int32(0)
    most = 8 + 2 * len(normal)
    best, found, *_ = repeat(lambda x: anywhere(x[3]) & (x[4] < most), attempt, start, source)
    return best, found | wanted & arbitrary


def turn_for(source: Supports, direction: Vector, shift: Vector) -> Vector:
    """The turn of `direction` that moves its vertex by about `shift`.

    It is damped, so that it is short where the vertex hardly follows the direction.
    """
    along = shift / nonzero(length(shift))
    velocity = jnp.subtract(*jax.jvp(source.sets.parts, (direction,), (along,))[1]) / source.size
    return dot(shift / source.size, velocity) / (dot(velocity, velocity) + 1) * along


def caught_up(source: Supports, piece: Piece, normal: Vector, wanted: Flag) -> Piece:
    """If it still slides too far, ask where the oracle gives the vertex that it has slid to.

    On the rim of a flat face, the normal does not say which point is meant, but the lean does.
    """
    wanted &= excess(source, piece) > EXCESS

    def follow(piece: Piece) -> Piece:
        direction, slide = piece.label[0], piece.slide[0] - piece.slide[1]
        new = asked(source.sets, direction + turn_for(source, direction, slide), normal)
        missed = source.offset_of(new.label[1:] - new.slide) - source.offset_of(piece.label)
        return select(wanted & (length(missed) < piece.travel), new, piece)

    return when(anywhere(wanted), follow, piece)


def over_slots(
    slots: SlotMask, visit: Callable[[Integer, Flag, T], T], value: T, data: object
) -> T:
    """`visit(slot, wanted, value)` for those `slots` in turn, so that free ones cost nothing."""

    def advance(carry: tuple[SlotMask, T]) -> tuple[SlotMask, T]:
        waiting, value = carry
        slot = argmax(waiting)
        return waiting & (positions(waiting) != slot), visit(slot, take(waiting, slot), value)

    return repeat(lambda x: anywhere(jnp.any(x[0])), advance, (slots, value), data)[1]
