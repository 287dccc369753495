"""The optimality conditions on a curved face, linearised. Newton's step and derivatives solve them.

With the face's vertices x(u), their weights w, the normal u and the signed distance δ,

    w @ x(u) + δ·u = 0,    x(u) @ u = a constant,    u·u = 1,    Σw = 1.

The curvature H is the derivative of w @ x(u). Along the face, the second equation fixes the change
in u. Across it, that change solves a system in H + δI, which is positive definite at a nearest
point and at a strict local minimum of the depth. For a polytope H is 0.

A point inside the set has no normal. There u is the residual, which is 0, and δ stays at 1.
Lengths are in units of the source's size.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import (
    argmax,
    diagonal_of,
    dot,
    length,
    matmul,
    nonzero,
    outer,
    peak,
    positions,
    put,
    take,
    total,
)
from asm_jax._contact.pairs import Contact
from asm_jax._control import repeat, varying
from asm_jax._linear import tolerance
from asm_jax._linear.subspaces import null_space
from asm_jax._method.source import Mixture, prepend
from asm_jax._oracles import face, vertices
from asm_jax._oracles.face import Flat
from asm_jax._oracles.source import Supports
from asm_jax._oracles.vertices import Piece, over_slots
from asm_jax._problem import Face
from asm_jax._shapes import Flag, Integer, PerSlot, Scalar, SlotMask, Vector


class Unknowns(NamedTuple):
    """Also the four equations' sides, each under the name of its multiplier."""

    normal: Vector
    weights: PerSlot
    distance: Scalar
    height: Scalar  # The constant.


class Linearised(NamedTuple):
    flat: Flat
    hessian: Array  # H + δI.
    free: Array  # The projector onto the directions in which the set curves,
    inverse: Array  # and the inverse of H + δI there.
    creases: Array  # The projector onto the directions in which H is 0,
    reciprocal: Scalar  # and the inverse of δI there.
    distance: Scalar
    definite: Flag  # To rounding error.
    size: Scalar

    def solve(self, side: Unknowns) -> Unknowns:
        factor, normal = self.flat.factor, self.flat.normal
        along = matmul(matmul(factor.T, side.weights), factor.Q)
        across = side.normal - matmul(self.hessian, along[1:])
        bent = matmul(self.free, matmul(self.inverse, matmul(self.free, across)))
        turn = along[1:] + bent + self.reciprocal * matmul(self.creases, across)
        left = side.normal - matmul(self.hessian, turn)
        weights = factor.combination(prepend(-side.height, left - dot(left, normal) * normal))
        distance = dot(across, normal) - self.distance * side.distance
        distance = jnp.where(jnp.any(normal != 0), distance, side.distance)
        return Unknowns(turn + side.distance * normal, weights, distance, -along[0])


def curvature(
    source: Supports, parts: Callable[[Integer, Vector], Array], weights: PerSlot
) -> tuple[Array, SlotMask]:
    """H, and which pieces add to it.

    `parts(slot, turn)` are that piece's at the normal plus `turn`. With leading axes, they
    give one H each.
    """
    zero = jnp.zeros_like(source.origin)

    def own(slot: Integer) -> Array:
        jacobians = jax.jacfwd(partial(parts, slot))(zero) / source.size
        return jacobians[..., 0, :, :] - jacobians[..., 1, :, :]

    def add(slot: Integer, wanted: Flag, carry: tuple[Array, SlotMask]) -> tuple[Array, SlotMask]:
        bend = own(slot)
        curved = wanted & (positions(weights) == slot) & jnp.any(bend != 0)
        return carry[0] + jnp.where(wanted, take(weights, slot) * bend, 0), carry[1] | curved

    like = jax.eval_shape(own, jnp.int32(0))
    return over_slots(weights > 0, add, (jnp.zeros(like.shape, like.dtype), weights < 0), source)


def jitter_of(source: Supports, bend: Array) -> Scalar:
    """How far the rounding of a direction moves a vertex, where the curvature is `bend`."""
    return tolerance.DEPENDENT * tolerance.eps(bend) * peak(diagonal_of(bend)) * source.size


def linearised(
    source: Supports, flat: Flat, bend: Array, distance: Scalar, correction: Array | None = None
) -> Linearised:
    """The system for the curvature `bend`.

    At a crease, such as a rim, H is 0 in some directions, and its error would swamp a small δ
    there. That only slows Newton's method, but a derivative must solve for those directions apart.
    It gives the `correction` that extrapolation has made to H, in which the error is second order.
    """
    identity, spanned = jnp.eye(len(bend), dtype=bend.dtype), flat.factor.Q[:, 1:]
    fixed = matmul(spanned.T, spanned) + outer(flat.normal, flat.normal)
    least, creases = tolerance.ACCEPTED * source.noise / source.size, 0 * identity
    if correction is not None:
        curved, correction = (_within(identity - fixed, x) for x in (bend, correction))
        largest = nonzero(peak(diagonal_of(curved)))
        curved, correction = curved / largest, correction / largest
        # Only the part of the correction that turns H can move its null space.
        scaling = total(dot(correction, curved)) / nonzero(total(dot(curved, curved)))
        error = jnp.square(peak(correction - scaling * curved))
        error = jnp.minimum(error, source.angle / jnp.maximum(largest, 1))
        basis = null_space(fixed + curved, tolerance.DEPENDENT * tolerance.eps(bend) + error).basis
        creases = matmul(basis.T, basis)
    hessian, free = bend + distance * identity, identity - fixed - creases
    reduced = _within(free, hessian)
    # The other directions get a curvature of their own, so that the matrix can be inverted whole.
    inverse, definite = _inverse(
        reduced + (1 + peak(diagonal_of(reduced))) * (identity - free), least
    )
    definite &= (distance >= -least) | (total(diagonal_of(creases)) < 0.5)
    reciprocal = 1 / jnp.maximum(jnp.abs(distance), least)
    return Linearised(
        flat, hessian, free, inverse, creases, reciprocal, distance, definite, source.size
    )


def _within(projector: Array, matrix: Array) -> Array:
    return matmul(projector, matmul(matrix, projector))


def _inverse(matrix: Array, least: Scalar) -> tuple[Array, Flag]:
    """By Gauss–Jordan elimination, and whether the symmetric `matrix` is positive semidefinite.

    Each pivot is made at least `least` and positive, so that a Newton step always descends.
    """

    def eliminate(carry: tuple[Array, Array, Flag]) -> tuple[Array, Array, Flag]:
        matrix, waiting, definite = carry
        index = argmax(jnp.where(waiting, diagonal_of(matrix), -jnp.inf))
        row, here = take(matrix, index), positions(matrix) == index
        pivot = jnp.maximum(jnp.abs(take(row, index)), least)
        definite &= take(row, index) >= -least
        row = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None], 0, matrix)
        return rest - outer(row, row / pivot), waiting & ~here, definite

    def advance(carry: tuple[Integer, tuple]) -> tuple[Integer, tuple]:
        return carry[0] + 1, eliminate(carry[1])

    start = jnp.int32(0), (matrix, jnp.ones(len(matrix), bool), jnp.bool_(True))
    swept, _, definite = repeat(lambda x: x[0] < len(matrix), advance, start, least)[1]
    return -swept, definite


def on_whole_face(source: Supports, contact: Contact, wanted: Flag) -> tuple[Contact, Linearised]:
    """The answer with its face completed, and the system there. `face.fits` if that is sure."""
    contact = _asked_nearer(source, contact)
    (labels, weights), normal = contact.basis, contact.normal
    outside = jnp.any(normal != 0)
    moves = jnp.where(outside, normal[None] - labels[:, 0], 0)

    def parts(slot: Integer, turn: Vector) -> Array:
        direction = take(labels, slot)[0] + turn
        return jnp.stack(vertices.extrapolated(source.sets, direction, take(moves, slot)))

    (bend, correction), curved = curvature(source, parts, jnp.where(wanted & outside, weights, 0))
    bend += correction
    # A piece that was asked far from the normal may have another curvature there.
    nearby = jnp.maximum(jnp.sqrt(source.angle), 2 * vertices.OFFSET * source.angle)
    sure = wanted & contact.face.fits & jnp.all(~curved | (length(moves) <= nearby))

    # These vertices are known to be independent. Their usual errors count only against new ones.
    pieces = varying(Piece(labels, moves, jnp.zeros_like(labels[:, 1:])), contact)
    zero = 0 * source.size
    flat, _ = face.spanned(source, pieces, weights, contact.face.mask & wanted, normal, zero)
    sure &= jnp.all(flat.factor.held | (weights == 0)) | ~outside
    flat = flat._replace(blurs=flat.blurs + jnp.where(jnp.any(curved), source.angle / 4, 0))
    pieces, flat, fits = face.completed(source, pieces, flat, jitter_of(source, bend), wanted)

    distance = jnp.where(outside, contact.distance / source.size, 1)
    system = linearised(source, flat, bend, distance, correction)
    sure &= fits & (_doubt(system, correction) <= source.angle)
    whole = Face(flat.factor.held | (weights > 0), sure)
    return contact._replace(basis=Mixture(pieces.label, weights), face=whole), system


def _asked_nearer(source: Supports, contact: Contact) -> Contact:
    """A lone vertex needs little lean to avoid ties, and less gives a truer H.

    On a rim, the lean says which vertex is meant. So before it is shortened, both its ends move
    until the vertex has no slide. The normal moves by no more than its own error.
    """
    (labels, weights), normal = contact.basis, contact.normal
    label = take(labels, slot := argmax(weights))

    def missed(direction: Vector, normal: Vector) -> Vector:
        found = vertices.asked(source.sets, direction, normal).label
        return source.offset_of(label) - source.offset_of(found)

    direction = label[0] + vertices.turn_for(source, label[0], missed(label[0], label[0]))
    normal += vertices.turn_for(source, direction, missed(direction, normal))
    lean = direction - normal
    direction = normal + lean * jnp.minimum(1, source.angle / nonzero(length(lean)))
    same = length(missed(direction, normal)) <= source.angle * source.size
    same &= (total(weights > 0) == 1) & jnp.any(contact.normal != 0)
    label = jnp.where(same & (positions(label) == 0)[:, None], direction[None], label)
    basis = Mixture(put(labels, slot, label), weights)
    return contact._replace(basis=basis, normal=jnp.where(same, normal, contact.normal))


def _doubt(system: Linearised, correction: Array) -> Scalar:
    """About half a derivative's error, from the extrapolation of H and from rounding.

    Both are large just beside the rim of a flat face, where H grows as one over the lean. The first
    is second order in the correction, and acts through δ(H + δI)⁻¹. It counts four times, because
    the correction may have doubled H. It is left out in overlap, where concentric sets make
    H + δI singular, and any derivative will do. The second is about eps·H along the normal, and a
    few times that in any direction in which the set is not stiff enough to damp it.
    """
    inverse, apart = _within(system.free, system.inverse), jnp.maximum(system.distance, 0)
    change = matmul(inverse, correction)
    undamped = jnp.minimum(total(diagonal_of(system.creases + apart * inverse)), 1)
    rounding = tolerance.eps(inverse) * peak(_within(system.free, system.hessian))
    rounding *= jnp.maximum(tolerance.DEPENDENT * undamped, 1)
    return 4 * apart * peak(matmul(change, matmul(change, inverse))) + rounding
