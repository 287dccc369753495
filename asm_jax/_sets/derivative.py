"""The answer for two sets, as a function of their arrays.

With p the point of A − B, the normal u and the forms' weights are a stationary point of u·p. The
unknowns are a turn of u and a change of the weights within their face, and every derivative is the
implicit one of that condition. `system.py` solves for them in float64.

Where the sets are only known to meet, u is a free multiplier at 0, and every weight is free.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, dot, length, matmul, positions, stacked, total
from asm_jax._contact.derivative import Separation, Witnesses, by_separation
from asm_jax._contact.pairs import Contact
from asm_jax._control import varying
from asm_jax._derivative import is_solved, nan_if_used, unknown
from asm_jax._implicit import Linear, by_jacobian, deferred, linear_solve, root, when_differentiated
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._method.oracle import answerable
from asm_jax._sets import system
from asm_jax._sets.face import Face, Solved, bare_face, normal_of, whole_face
from asm_jax._sets.finish import Place, Shapes, by_side, forms_of, in_float64
from asm_jax._sets.model import Model
from asm_jax._sets.pieces import CREASE, Pieces, below, extrapolated, move_to
from asm_jax._sets.smoothed import PerWeight, Sum
from asm_jax._sets.source import ReadyMade, Sets
from asm_jax._shapes import Flag, PerRow, Points, Scalar, Vector
from asm_jax._status import Status

# A derivative is NaN if rounding a direction moves an oracle's point by this share of its size.
UNCERTAIN = 2.0**-10

Data = tuple[Solved, Face]


class Settings(NamedTuple):
    limits: Limits
    signed: bool
    listed: tuple[bool, bool] = False, False  # Whether each side is a `Hull` of weighted rows.
    looping: bool = False  # Whether an oracle holds a `while_loop`.


class _Moving(NamedTuple):
    normal: Vector
    weights: tuple[PerWeight, PerWeight]
    points: tuple[Vector, Vector]  # Of a and of −b.


def witnesses(solved: Solved, settings: Settings) -> Witnesses:
    sets, contact = lax.stop_gradient(solved)
    labels, shares = contact.basis
    held = (shares > 0) & is_solved(contact.status)
    a, b = (matmul(jnp.where(held, shares, 0), _kept(held, labels[:, i])) for i in (1, 2))
    of_a, of_b = (_of_rows(sets, contact, side, x) for side, x in enumerate(settings.listed))

    def moving(solved: Solved) -> Witnesses:
        normal, weights, (a, minus_b) = _moving(settings, solved)
        of_a, of_b = (x if own else x[:0] for x, own in zip(weights, settings.listed, strict=True))
        outside = jnp.any(normal_of(solved[1]) != 0)
        return Witnesses(a, -minus_b, of_a, of_b, jnp.where(outside, normal, 0))

    return deferred(Witnesses(a, b, of_a, of_b, normal_of(contact)), moving, solved)


def distance(solved: Solved, settings: Settings) -> Scalar:
    def face_of(whole: bool, solved: Solved) -> Face:
        """Only a second derivative moves the pieces that have no weight."""
        return whole_face(settings.signed, solved) if whole else bare_face(solved[1])

    def separation(solved: Solved) -> Separation:
        face, contact = when_differentiated(face_of, solved), lax.stop_gradient(solved[1])
        rest = normal_of(contact), tuple(x.weights for x in face.in_forms())
        normal, weights = deferred(rest, lambda x: _moving(settings, x)[:2], solved)

        def held(sets: Sets) -> Scalar:
            a, b = _forms(settings, ((sets, contact), face), normal - rest[0], False)
            apart = -dot(normal, a.point(weights[0]) + b.point(weights[1]))
            lost = jnp.any(rest[0] != 0) & ~_is_repeatable(((sets, contact), face))
            return apart if sets.ready_made else nan_if_used(lost, apart)

        return held

    return by_separation(solved, separation)


def _kept(held: Array, rows: Array) -> Array:
    return jnp.where(held[:, None], rows, 0)


def _of_rows(sets: Sets, contact: Contact, side: int, listed: bool) -> PerRow:
    """A `Hull`'s weights: its form's, or where the method gave the answer, its vertices'."""
    labels, shares = contact.basis
    if not listed:
        return shares[:0]
    (simplex,), first = (form := sets[side].form()).terms, form.offset  # pyright: ignore
    offsets = (labels[:, 1 + side] - first[None])[:, :, None]
    misses = jnp.sum(jnp.abs(simplex.columns[None] - offsets), 1)
    rows = jax.vmap(argmax)(jnp.where(simplex.kept[None], -misses, -jnp.inf))
    spread = jnp.where(positions(simplex.kept)[None] == rows[:, None], shares[:, None], 0)
    by_newton = (contact.status == Status.SUCCESS.value) & jnp.any(contact.normal != 0)
    weights = jnp.where(by_newton, contact.face[side].weights, jnp.sum(spread, 0))
    return jnp.where(is_solved(contact.status), weights, 0)


def _moving(settings: Settings, solved: Solved) -> _Moving:
    face = whole_face(settings.signed, solved)
    count = len(solved[1].normal) + sum(len(x.weights) for x in face.in_forms())
    # Under `shard_map`, a caller's oracle takes its arrays only as they were when it was traced.
    sets = varying(solved[0], solved) if solved[0].ready_made else solved[0]
    contact, face = varying((lax.stop_gradient(solved[1]), face), solved)
    data, zeros = ((sets, contact), face), jnp.zeros(count, contact.unit.dtype)
    x = root(zeros, data, partial(_conditions, settings, True), partial(_inverse, settings))
    return _moved(settings, True, data, x, x) if sets.ready_made else _corrected(settings, data, x)


def _moved(settings: Settings, rough: bool, data: Data, x: Array, asked_at: Array) -> _Moving:
    """The answer at the unknowns `x`. The oracles are asked at the normal of `asked_at`."""
    (solved, face), rest = data, normal_of(data[0][1])
    n, outside = len(rest), jnp.any(rest != 0)

    def turned(x: Array) -> Vector:
        normal = rest + x[:n] - dot(x[:n], rest) * rest
        return normal * lax.rsqrt(jnp.where(outside, dot(normal, normal), 1))

    def side(index: int, form: Sum, place: Place, change: PerWeight) -> tuple[PerWeight, Vector]:
        weights = form.moved(*place, change)
        point = form.point(weights)
        if face.models[index] is None and not settings.signed:
            # Within the set, the method's vertices carry the point, and the form only its change.
            point += jnp.where(outside, 0, _mixture(solved, index) - form.point(place.weights))
        return weights, point

    forms = _forms(
        settings, data, turned(asked_at) - lax.stop_gradient(turned(0 * asked_at)), rough
    )
    sides = map(side, (0, 1), forms, face.in_forms(), by_side(forms, x[n:]))
    return _Moving(turned(x), *zip(*sides, strict=True))


def _conditions(settings: Settings, rough: bool, data: Data, unknowns: Array) -> Array:
    """The gradient of u·p. An oracle's point moves across u, which does not change u·p."""

    def height(x: Array) -> Scalar:
        normal, _, points = _moved(settings, rough, data, x, unknowns)
        return dot(normal, points[0] + points[1])

    return jax.grad(height)(unknowns)


def _inverse(settings: Settings, data: Data) -> Linear:
    solved, face = data
    (sets, contact), normal = solved, normal_of(solved[1])
    weights, slacks = map(jnp.concatenate, zip(*face.in_forms(), strict=True))
    eps = jnp.full_like(face.angle, tolerance.eps(normal))
    at = system.Stationary(normal, contact.distance, weights, slacks, face.angle, eps)

    repeated, (labels, shares) = _is_repeatable(data), contact.basis
    if not settings.signed:
        before = matmul(shares, _kept(shares > 0, labels[:, 1] - labels[:, 2]))
        again = _mixture(solved, 0) + _mixture(solved, 1)
        repeated &= jnp.any(normal != 0) | _agree(again, before, contact.unit)
    # Within a solid simplex, it does not matter which vertices carry the point.
    corners = [x.corners for x in face.places if isinstance(x, Pieces)]
    solid = jnp.all(normal == 0) & (jnp.max(stacked([total(shares > 0), *corners])) > len(normal))
    known = (repeated | solid) & (contact.status == Status.SUCCESS.value)
    for model in filter(None, face.models):
        known &= jnp.trace(model.curvature()) * eps <= UNCERTAIN

    def solve(side: Array) -> Array:
        given = face.shapes(sets), at, side
        found = in_float64(_solution, given, side, settings.limits.batch_size)
        return jnp.where(known, found, unknown(contact.status != Status.EMPTY.value, side))

    return solve


def _solution(given: tuple[Shapes, system.Stationary, Array]) -> Array:
    a, b = forms_of(given[0])
    return system.solve(a + b, *given[1:])


def _corrected(settings: Settings, data: Data, x: Array) -> _Moving:
    """One linear step from `x`, the root of the rough conditions, to that of the true ones.

    Beside a flat round face the curvature grows as one over the offset, so it cannot be
    extrapolated to the normal. The answer can be.
    """
    solved, face = frozen = lax.stop_gradient(data)
    forms = forms_of(face.shapes(solved[0]))
    normal, weights, points = _moved(settings, False, data, x, x)

    # All that the rough points miss the normal by is the oracle's rounding error. That is large
    # across a crease near contact, where the normal turns fast. The model is free of it.
    noise, n = jnp.add(*_moved(settings, True, data, x, x).points), len(normal)
    for along in normal, lax.stop_gradient(normal):
        noise -= dot(noise, along) * along
    noisy = 1 if face.models[0] is None else 0
    side = jnp.pad(noise, (0, len(x) - n)) - _conditions(settings, False, data, x)

    def step(given: tuple[Array, Data]) -> Array:
        return linear_solve(lambda x: x, _inverse(settings, given[1]), given[0])

    def side_of(index: int, form: Sum, place: Place, change: PerWeight) -> tuple[PerWeight, Vector]:
        moved = form.moved(*place, change)
        shift = form.point(moved) - form.point(place.weights) - (noise if index == noisy else 0)
        return weights[index] + moved - place.weights, points[index] + shift

    more = deferred(jnp.zeros_like(side), step, (side, frozen))
    sides = map(side_of, (0, 1), forms, face.in_forms(), by_side(forms, more[n:]))
    return _Moving(normal + more[:n], *zip(*sides, strict=True))


def _forms(settings: Settings, data: Data, turn: Vector, rough: bool) -> tuple[Sum, Sum]:
    """An oracle's own points bring its curvature, so its model's ellipsoid is left out."""

    def shape(side: int, model: Model | None) -> ReadyMade | Model:
        if model is None:
            return data[0][0].without_nan()[side]  # pyright: ignore
        asked = partial(_asked, side, rough)
        points = by_jacobian(asked, data, turn) if settings.looping else asked(data, turn)
        return Model(points, model.held, 0 * model.axes)

    return forms_of((shape(0, data[1].models[0]), shape(1, data[1].models[1])))


def _asked(side: int, rough: bool, data: Data, turn: Vector) -> Points:
    """The pieces' points, as functions of the oracle's arrays and of the normal's turn.

    A `rough` point is the oracle's own, in the piece's direction. It is not brought to the normal.
    """
    (sets, contact), pieces, model = data[0], data[1].places[side], data[1].models[side]
    furthest, normal = partial(sets.without_nan().furthest, side), normal_of(contact)
    assert isinstance(pieces, Pieces) and model is not None
    turn, flat = jnp.where(jnp.any(normal != 0), turn, 0), below(model.curvature(), CREASE**2)

    def point(direction: Vector) -> Vector:
        if rough:
            return furthest(direction + turn)
        # A turn across a crease changes no shift, and would only magnify its rounding error.
        beside = direction + turn - matmul(flat, matmul(flat, turn))
        shift = extrapolated(furthest, beside, move_to(normal, direction)) - furthest(beside)
        return furthest(direction + turn) + shift

    return jax.vmap(point)(answerable(pieces.directions, pieces.weights, pieces.held))


def _mixture(solved: Solved, side: int) -> Vector:
    """The method's point of that side, as a function of its arrays."""
    sets, (labels, weights) = solved[0].without_nan(), lax.stop_gradient(solved[1].basis)
    directions = answerable(labels[:, 0], weights, weights > 0)
    return matmul(weights, jax.vmap(partial(sets.furthest, side))(directions))


def _is_repeatable(data: Data) -> Flag:
    """Asked again in a direction that ties, an oracle may round its way to another vertex."""
    ((_, contact), face), repeated = (data := lax.stop_gradient(data)), jnp.bool_(True)
    for side, model in enumerate(face.models):
        if model is not None:
            again = _asked(side, False, data, 0 * normal_of(contact))
            repeated &= jnp.all(_agree(again, model.points, contact.unit) | ~model.held)
    return repeated


def _agree(again: Array, before: Array, unit: Scalar) -> Array:
    allowed = tolerance.half_digits(unit) ** 0.5 * unit
    allowed += tolerance.ACCEPTED * tolerance.eps(unit) * length(before)
    return length(again - before) <= allowed
