"""The answer for two hulls, as a function of their vertices.

By the envelope theorem, the distance moves by normal · (weights_b @ db − weights_a @ da), on either
side of contact. That needs no face and no system. The weights, the points and the normal move as
those of the nearest point of the face's differences do, and so give the second derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._arrays import dot, length, matmul, positions, total
from asm_jax._contact.pairs import Contact, Hull
from asm_jax._contact.run import Hulls, with_whole_face
from asm_jax._control import varying
from asm_jax._derivative import by_envelope, differentiable, is_solved, smooth_norm
from asm_jax._implicit import carrying, deferred
from asm_jax._method.loop import Limits
from asm_jax._problem import Answer, Problem
from asm_jax._shapes import PerRow, PerSlot, Points, Scalar, Vector
from asm_jax._status import Status

T = TypeVar("T")

Solved = tuple[Hulls, Contact]

# normal · (point_b − point_a) as a function of two hulls or sets, at given normal and weights.
Separation = Callable[[PyTree], Scalar]


class Witnesses(NamedTuple):
    """They are 0 where there was nothing to solve."""

    point_a: Vector
    point_b: Vector
    weights_a: PerRow
    weights_b: PerRow
    normal: Vector


class Found(NamedTuple):
    """What a result is made from, for two hulls or for two sets."""

    contact: Contact
    witnesses: Witnesses
    distance: Scalar
    depth: Scalar  # Along the normal.
    vertices: Points | None = None  # Of the first set, for each slot of the basis.

    def gap(self, signed: bool) -> Scalar:
        """How far a difference lies beyond the answer, or in overlap the points off the normal."""
        (a, b, _, _, normal), distance = self.witnesses, self.contact.distance
        misalignment, beyond = length(b - a - distance * normal), self.depth + distance
        return jnp.where(self.contact.meeting & signed, misalignment, beyond) * jnp.abs(distance)


def witnesses(solved: Solved, limits: Limits) -> Witnesses:
    hulls, contact = lax.stop_gradient(solved)
    valid = is_solved(contact.status)
    weights, normal = (jnp.where(valid, x, 0) for x in (contact.basis.weights, contact.normal))
    known = _witnesses(hulls, contact, weights, normal)
    return deferred(known, partial(_on_face, limits), solved)


def distance(solved: Solved, limits: Limits) -> Scalar:
    def separation(solved: Solved) -> Separation:
        *_, weights_a, weights_b, normal = witnesses(solved, limits)
        return lambda x: dot(normal, matmul(weights_b, x[1].rows) - matmul(weights_a, x[0].rows))

    return by_separation(solved, separation)


def by_separation(
    solved: tuple[T, Contact], separation: Callable[[tuple[T, Contact]], Separation]
) -> Scalar:
    """The distance, with the derivative of its `separation`, which may not close over a tracer."""

    def objective(solved: tuple[T, Contact]) -> Callable[[tuple[T, Contact]], Scalar]:
        held = separation(solved)
        return lambda moved: held(moved[0])

    status = solved[1].status
    value = jnp.where(is_solved(status), solved[1].distance, 0)
    return by_envelope(value, solved, objective, status == Status.NONFINITE.value)


def _on_face(limits: Limits, solved: Solved) -> Witnesses:
    hulls, contact = solved[0], with_whole_face(*solved, limits)
    (_, weights), face, normal, distance, unit, status, steps = contact
    differences = jnp.subtract(*(_face_rows(hulls, contact, side) for side in (0, 1)))

    def nearest(query: Vector | None, residual: Vector) -> tuple[PerSlot, Vector]:
        answer = Answer(weights, None, residual, unit, status, steps)
        problem = Problem(differences, query, mask=face.mask)
        moving = differentiable(problem, answer, limits, "forward", face=face)
        return moving.weights, carrying(residual, -moving.point)

    # A facet's normal is the same from any query, and its derivatives are best taken from one that
    # stands well clear. Hulls that touch on a smaller face are at a kink, where that is one piece.
    clear = contact.meeting | (total(face.mask) >= len(normal))
    shift = jnp.where(clear, jnp.maximum(unit - distance, 0), 0)
    valid = is_solved(status)
    shift, normal, distance = (jnp.where(valid, x, 0) for x in (shift, normal, distance))
    turning = smooth_norm(nearest(shift * normal, (shift + distance) * normal)[1])[1]
    # On either side of contact, the points are the origin's foot on the face's affine hull.
    return _witnesses(hulls, contact, nearest(None, distance * normal)[0], turning)


def _witnesses(hulls: Hulls, contact: Contact, weights: PerSlot, normal: Vector) -> Witnesses:
    def spread(labels: Array, hull: Hull) -> PerRow:
        shares = jnp.where(positions(hull.points)[None] == labels[:, None], weights[:, None], 0)
        return jnp.sum(shares, 0)

    point_a, point_b = (matmul(weights, _face_rows(hulls, contact, side)) for side in (0, 1))
    weights_a, weights_b = (spread(contact.basis.labels[:, i], x) for i, x in enumerate(hulls))
    return Witnesses(point_a, point_b, weights_a, weights_b, normal)


def _face_rows(hulls: Hulls, contact: Contact, side: int) -> Array:
    """For each slot, its vertex of the hull on that `side`."""
    held, labels = contact.face.mask, contact.basis.labels[:, side]
    # An explicit mesh cannot gather from a shared hull unless that is typed as part of the batch.
    return jnp.where(held[:, None], varying(hulls[side].points, held)[labels], 0)
