"""The answer for two sets, as a function of their arrays.

The normal, the weights and the distance move so as to keep the conditions of `system.py`. Each
vertex is asked in its own direction, which turns with the normal. By the envelope theorem, the
distance alone needs no face and no solve.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from asm_jax._arrays import argmax, dot, length, matmul, positions, take, total
from asm_jax._contact.pairs import Contact
from asm_jax._control import varying
from asm_jax._derivative import is_solved, nan_if_used, unknown
from asm_jax._implicit import (
    Differential,
    carrying,
    deferred,
    linear_solve,
    when_differentiated,
    with_rule,
)
from asm_jax._linear import tolerance
from asm_jax._method.oracle import unit_direction
from asm_jax._oracles.run import Settings, with_whole_face
from asm_jax._oracles.source import Sets
from asm_jax._oracles.system import Linearised, Unknowns
from asm_jax._oracles.vertices import extrapolated
from asm_jax._shapes import Flag, PerSlot, Scalar, SlotMask, Vector
from asm_jax._status import Status

T = TypeVar("T")

Solved = tuple[Sets, Contact]
SlotParts = Float[Array, "slots 2 n"]


class Moving(NamedTuple):
    """The answer, which is 0 where there was nothing to solve."""

    weights: PerSlot  # In the slots that only complete the face they are 0, but they move.
    parts: SlotParts
    normal: Vector
    separation: Vector  # From the first set's point to the second's.
    held: SlotMask  # The slots that have weight.


def differentiable(solved: Solved, settings: Settings, fields: Callable[[Sets, Moving], T]) -> T:
    """Those `fields` of the answer. The function may not close over a tracer."""

    def on_face(solved: Solved) -> T:
        return fields(solved[0], _on_face(settings, solved))

    sets, contact = lax.stop_gradient(solved)
    return deferred(fields(sets, _at_rest(contact)), on_face, solved)


def distance(solved: Solved, settings: Settings) -> Scalar:
    def face(whole: bool, solved: Solved) -> Contact:
        return with_whole_face(*solved, settings)[0] if whole else solved[1]

    def rule(_: Scalar, solved: Solved, along: Differential) -> tuple[Scalar, Scalar]:
        weights, normal = differentiable(solved, settings, lambda _, x: (x.weights, x.normal))
        contact = when_differentiated(face, solved)

        def separation(moved: Solved) -> Scalar:
            asked = _asked(moved[0], contact, normal)[0]
            return dot(normal, matmul(weights, asked[:, 1] - asked[:, 0]))

        value, failed = distance(solved, settings), contact.status == Status.NONFINITE.value
        failed |= jnp.any(normal != 0) & ~_is_repeatable(solved[0], contact)
        return value, nan_if_used(failed, varying(along(separation), value))

    return with_rule(jnp.where(is_solved(solved[1].status), solved[1].distance, 0), solved, rule)


def _at_rest(contact: Contact) -> Moving:
    (labels, weights), valid = contact.basis, is_solved(contact.status)
    weights, normal, distance = (
        jnp.where(valid, x, 0) for x in (weights, contact.normal, contact.distance)
    )
    parts = jnp.where((contact.face.mask & valid)[:, None, None], labels[:, 1:], 0)
    return Moving(weights, parts, normal, distance * normal, weights > 0)


def _asked(sets: Sets, contact: Contact, normal: Vector) -> tuple[SlotParts, SlotParts]:
    """Each slot's parts in its own direction, and at the `normal`, which that direction follows."""
    (labels, weights), rest = contact.basis, _at_rest(contact).normal
    spare = unit_direction(take(labels, argmax(weights))[0])
    directions = jnp.where(
        (contact.face.mask & is_solved(contact.status))[:, None], labels[:, 0], spare[None]
    )
    moves, turn = (
        jnp.where(jnp.any(rest != 0), x, 0) for x in (rest[None] - directions, normal - rest)
    )
    parts, slides = jax.vmap(partial(extrapolated, sets.without_nan()))(
        directions + turn[None], moves
    )
    return parts, parts + slides


def _is_repeatable(sets: Sets, contact: Contact) -> Flag:
    """Asked again in a direction that ties, an oracle may round its way to another vertex."""
    rest = _at_rest(contact)
    missed = length(_asked(lax.stop_gradient(sets), contact, rest.normal)[1] - rest.parts)
    allowed = tolerance.half_digits(missed) ** 0.5 * contact.unit
    allowed += tolerance.ACCEPTED * tolerance.eps(missed) * length(rest.parts)
    return jnp.all((missed <= allowed) | ~contact.face.mask[:, None])


class _Model(NamedTuple):
    sets: Sets
    contact: Contact  # With its whole face.
    system: Linearised


def _on_face(settings: Settings, solved: Solved) -> Moving:
    contact, system = with_whole_face(*solved, settings)
    size, distance = (
        jnp.where(is_solved(contact.status), x, 1) for x in (system.size, system.distance)
    )
    system = system._replace(size=size, distance=distance)
    # Under `shard_map`, a caller's oracle takes its arrays only as they were when it was traced.
    sets = varying(solved[0], solved) if settings.own else solved[0]
    model, rest = _Model(sets, *varying((contact, system), solved)), _at_rest(contact)
    normal, weights, distance, _ = _unpacked(_unknowns(model), len(rest.normal))
    parts = carrying(rest.parts, _asked(model.sets, contact, normal)[1])
    parts = jnp.where(contact.face.mask[:, None, None], parts, 0)
    return Moving(weights, parts, normal, distance * system.size * normal, rest.held)


def _packed(unknowns: Unknowns) -> Array:
    return jnp.concatenate([jnp.atleast_1d(x) for x in unknowns])


def _unpacked(vector: Array, n: int) -> Unknowns:
    return Unknowns(vector[:n], vector[n:-2], vector[-2], vector[-1])


def _conditions(model: _Model, unknowns: Array) -> Array:
    sets, contact, system = model
    rest, face = _at_rest(contact), contact.face.mask
    normal, weights, distance, height = _unpacked(unknowns, len(rest.normal))
    centre = jnp.stack([matmul(rest.weights, rest.parts[:, i]) for i in (0, 1)])

    parts, known = _asked(sets, contact, normal)[1], face & is_solved(contact.status)
    parts = jnp.where(known[:, None, None], parts, carrying(0 * rest.parts, parts))
    parts = (parts - centre[None]) / system.size
    vertices = parts[:, 0] - parts[:, 1]
    weights = jnp.where(face | (positions(face) == 0) & ~jnp.any(face), weights, 0)
    sides = Unknowns(
        matmul(weights, vertices) + distance * normal,
        jnp.where(face, matmul(vertices, normal) - height, 0),
        jnp.where(jnp.any(rest.normal != 0), dot(normal, normal) / 2, distance),
        -total(weights),
    )
    return _packed(sides)


def _unknowns(model: _Model) -> Array:
    """The solution of `_conditions`, with derivatives of every order in either mode."""

    def rule(_: Array, model: _Model, along: Differential) -> tuple[Array, Array]:
        unknowns, (sets, contact, system) = _unknowns(model), lax.stop_gradient(model)
        n = len(contact.normal)
        inside = total(contact.face.mask) > n
        found = contact.face.fits & (inside | _is_repeatable(sets, contact))

        def apply(change: Array) -> Array:
            return jax.jvp(partial(_conditions, model), (unknowns,), (change,))[1]

        def solve(side: Array) -> Array:
            change = _packed(system.solve(_unpacked(side, n)))
            return jnp.where(found, change, unknown(contact.status != Status.EMPTY.value, side))

        moved = varying(along(lambda model: -_conditions(model, unknowns)), unknowns)
        rough = _unpacked(linear_solve(apply, solve, moved), n)
        # On a rim the data and the normal each move a vertex far, and their sum only a little. A
        # step of refinement moves both at once, which removes an error of eps·H². It leaves out the
        # turn about a crease, which moves no vertex, but would add an error of eps·H/δ.
        about_crease = matmul(jnp.where(found, system.creases, 0), rough.normal)
        change = _packed(rough._replace(normal=rough.normal - about_crease))
        left = varying(along(_conditions, (unknowns, change)), unknowns)
        return unknowns, change - linear_solve(apply, solve, left)

    rest, distance = _at_rest(model.contact), model.system.distance
    return with_rule(
        _packed(Unknowns(rest.normal, rest.weights, distance, 0 * distance)), model, rule
    )
