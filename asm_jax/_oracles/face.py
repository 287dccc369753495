"""The flat directions of a curved set's face: an affinely independent set of its vertices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from asm_jax._arrays import (
    argmax,
    dot,
    hashed,
    matmul,
    nonzero,
    norm,
    positions,
    put,
    take,
    total,
)
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor
from asm_jax._method.source import prepend
from asm_jax._oracles.source import Supports
from asm_jax._oracles.vertices import LOOSE, OFFSET, Piece, asked, blur, radius_of
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot, Scalar, SlotMask, Vector

# A probe that finds a vertex off the face is tried again at a third of its angle, up to so often.
PROBES = 8


class Flat(NamedTuple):
    """The factor's rows are (1, vertex − point), across the normal and over the source's size."""

    factor: Factor
    blurs: PerSlot  # In that unit too.
    point: Vector  # An offset from the source's centre.
    normal: Vector  # It is 0 for a point inside the set.

    def row(self, source: Supports, piece: Piece) -> Lifted:
        edge = (source.offset_of(piece.label) - self.point) / source.size
        return prepend(jnp.ones_like(source.size), edge - dot(edge, self.normal) * self.normal)

    def split(self, row: Lifted, error: Scalar) -> tuple[PerSlot, Lifted, Flag]:
        """As the factor's, and whether a row with that `error` is independent of those held."""
        combination, remainder = self.factor.split(row)
        return (
            combination,
            remainder,
            norm(remainder) > error + dot(jnp.abs(combination), self.blurs),
        )

    def joined(
        self, slot: Integer, row: Lifted, error: Scalar, wanted: Flag
    ) -> tuple["Flat", PerSlot, Flag]:
        """With that row, if it is `wanted`. Also its combination, and whether it is independent."""
        combination, remainder, independent = self.split(row, error)
        joining = wanted & independent
        row = jnp.where(joining, row, take(self.factor.rows, slot))
        here = positions(combination) == slot
        factor = self.factor.with_row(slot, slot, (row, None))
        factor = factor.inserted(
            slot, remainder, jnp.where(here, 1, -combination), norm(remainder), joining
        )
        blurs = jnp.where(here & joining, error, self.blurs)
        return self._replace(factor=factor, blurs=blurs), combination, independent

    def curving(self, vector: Vector) -> Vector:
        """The part of `vector` that lies neither along the normal nor along the face."""
        vector = self.factor.across(prepend(0 * vector[0], vector))[1:]
        return vector - dot(vector, self.normal) * self.normal


def slot_of(pieces: Piece, slot: Integer) -> Piece:
    return jax.tree.map(lambda x: take(x, slot), pieces)


def with_slot(pieces: Piece, slot: Integer, piece: Piece, wanted: Flag) -> Piece:
    piece = select(wanted, piece, slot_of(pieces, slot))
    return jax.tree.map(lambda x, new: put(x, slot, new), pieces, piece)


def spanned(
    source: Supports,
    pieces: Piece,
    weights: PerSlot,
    held: SlotMask,
    normal: Vector,
    jitter: Scalar,
) -> tuple[Flat, PerSlot]:
    """An independent subset of the `held` vertices, and weights that give it the same point.

    As in the proof of Carathéodory's theorem, a dependent vertex hands its weight to the others,
    until it or one of them has none left. `jitter` is an error that all the vertices have.
    """

    def load(carry: tuple[Flat, PerSlot, SlotMask]) -> tuple[Flat, PerSlot, SlotMask]:
        flat, weights, waiting = carry
        slot, wanted = argmax(jnp.where(waiting, weights, -1)), jnp.any(waiting)
        piece, here = slot_of(pieces, slot), positions(weights) == slot
        error = (blur(source, piece) + jitter) / source.size
        flat, shares, independent = flat.joined(slot, flat.row(source, piece), error, wanted)

        own, giving = take(weights, slot), wanted & ~independent
        limits = jnp.where(shares < -error, weights / nonzero(-shares), 2)
        blocker = argmax(-limits)
        blocked = giving & (take(limits, blocker) < own)
        given = jnp.where(giving, jnp.minimum(own, take(limits, blocker)), 0)
        weights = jnp.maximum(weights + given * jnp.where(here, -1, shares), 0)
        weights = jnp.where(blocked & (positions(weights) == blocker), 0, weights)
        factor = when(anywhere(blocked), lambda x: x.without(blocker, blocked), flat.factor)
        return flat._replace(factor=factor), weights, waiting & (~here | blocked)

    point = matmul(weights, jnp.where(held[:, None], source.offset_of(pieces.label), 0))
    empty = Factor.empty(positions(weights), len(normal) + 1, weights.dtype)
    start = Flat(empty, 0 * weights, point, normal), weights, held
    flat, weights, _ = repeat(
        lambda x: anywhere(jnp.any(x[2])), load, start, (source, pieces, jitter)
    )
    return flat, weights / nonzero(total(weights))


def completed(
    source: Supports, pieces: Piece, flat: Flat, jitter: Scalar, wanted: Flag
) -> tuple[Piece, Flat, Flag]:
    """The whole face, and whether it fits in the slots. It probes as `_method/face.py` does."""
    normal, outside = flat.normal, jnp.any(flat.normal != 0)

    # Beside a rim, a probe can slide along the piece that is held, and seem to find another. A lone
    # vertex ties with others only at a kink, so all that a probe can slide over counts as its own.
    lone = total(flat.factor.held) == 1
    extent = jnp.where(lone, 4 * OFFSET * source.angle * radius_of(jitter), 0)

    def is_open(flat: Flat) -> Flag:
        return total(flat.factor.held) + outside.astype(jnp.int32) <= len(normal)

    def probed(flat: Flat, direction: Vector) -> tuple[Piece, Lifted, Scalar, Flag]:
        piece = asked(source.sets, direction, jnp.where(outside, normal, direction))
        height = dot(source.offset_of(piece.label) - flat.point, normal)
        error = (blur(source, piece) + jitter) / source.size
        tied = jnp.abs(height) <= tolerance.TIED * source.noise
        tied &= piece.travel <= LOOSE * source.angle * source.size
        row = flat.row(source, piece)
        return piece, row, error, tied & (norm(row[1:]) * source.size >= extent)

    def extend(carry: tuple[Piece, Flat, Flag, Flag, Integer]) -> tuple:
        pieces, flat, fits, running, misses = carry
        held = flat.factor.held
        probe = flat.curving(hashed(len(normal), total(held) * PROBES + misses, normal))
        offset = OFFSET * source.angle / 3 ** misses.astype(probe.dtype)
        probe *= jnp.where(outside, offset, 1) / nonzero(norm(probe))
        both = jax.vmap(probed, (None, 0))(flat, jnp.stack([normal - probe, normal + probe]))
        (_, row, error, tied), new = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        running &= flat.split(row, error)[2]
        joining, slot = running & tied & new[3], argmax(~held)
        flat, _, independent = flat.joined(slot, new[1], new[2], joining & ~jnp.all(held))
        joining &= independent
        fits &= ~(joining & jnp.all(held))
        pieces = with_slot(pieces, slot, new[0], joining & fits)
        misses = jnp.where(joining, 0, misses + 1)
        return (
            pieces,
            flat,
            fits,
            running & independent & fits & is_open(flat) & (misses < PROBES),
            misses,
        )

    start = pieces, flat, jnp.bool_(True), wanted & is_open(flat), jnp.int32(0)
    return repeat(lambda x: anywhere(x[3]), extend, start, (source, jitter))[:3]
