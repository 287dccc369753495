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

from asm_jax._arrays import argmax, dot, length, matmul, positions, take, total
from asm_jax._batching.dispatch import in_lock_step
from asm_jax._contact.derivative import Separation, Witnesses, by_envelope
from asm_jax._contact.pairs import Contact
from asm_jax._control import select, varying
from asm_jax._derivative import is_solved, nan_if_used, unknown
from asm_jax._implicit import Linear, deferred, linear_solve, root, when_differentiated
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._method.oracle import unit_direction
from asm_jax._sets import expansions, system
from asm_jax._sets.expansions import Model, Pieces, Scales
from asm_jax._sets.finish import Place, Places, Shapes, by_side, forms_of, in_float64
from asm_jax._sets.smoothed import PerWeight, Sum
from asm_jax._sets.source import ReadyMade, Sets, supports
from asm_jax._shapes import Flag, PerRow, PerSlot, Points, Scalar, SlotMask, Vector
from asm_jax._status import Status

# The zones' angle in a derivative's solve, unless an oracle's rounding error is larger.
ANGLE = 2.0**-40

Solved = tuple[Sets, Contact]


class Settings(NamedTuple):
    limits: Limits
    signed: bool
    listed: tuple[bool, bool] = (
        False,
        False,
    )  # Whether each side is a `Hull` whose rows get weights.


class _Face(NamedTuple):
    """The whole face of the answer, which is where the conditions are linearised."""

    places: Places
    models: tuple[Model | None, Model | None]  # Of the sides that are a caller's oracles.
    angle: Scalar


class _Moving(NamedTuple):
    normal: Vector
    weights: tuple[PerWeight, PerWeight]
    points: tuple[Vector, Vector]  # Of a and of −b.


def witnesses(solved: Solved, settings: Settings) -> Witnesses:
    sets, contact = lax.stop_gradient(solved)
    (labels, shares), valid = contact.basis, is_solved(contact.status)
    held = (shares > 0) & valid
    points = [matmul(jnp.where(held, shares, 0), _kept(held, labels[:, i])) for i in (1, 2)]
    weights = [_of_rows(sets, contact, side, x) for side, x in enumerate(settings.listed)]
    known = Witnesses(*points, *weights, jnp.where(valid, contact.normal, 0))
    return deferred(known, partial(_moving_witnesses, settings), solved)


def distance(solved: Solved, settings: Settings) -> Scalar:
    def face_of(whole: bool, solved: Solved) -> _Face:
        """Only a second derivative moves the pieces that have no weight."""
        return (_whole_face if whole else _bare_face)(settings, solved)

    def separation(solved: Solved) -> Separation:
        face, contact = when_differentiated(face_of, solved), lax.stop_gradient(solved[1])
        rest = _normal(contact), tuple(x.weights for x in _form_places(face))
        normal, weights = deferred(rest, lambda x: _moving(settings, x)[:2], solved)

        def held(sets: Sets) -> Scalar:
            a, b = _forms((sets, contact), face, normal - rest[0])
            apart = -dot(normal, a.point(weights[0]) + b.point(weights[1]))
            lost = jnp.any(rest[0] != 0) & ~_is_repeatable((sets, contact), face)
            return apart if sets.ready_made else nan_if_used(lost, apart)

        return held

    return by_envelope(solved, separation)


def _kept(held: Array, rows: Array) -> Array:
    return jnp.where(held[:, None], rows, 0)


def _of_rows(sets: Sets, contact: Contact, side: int, listed: bool) -> PerRow:
    """A `Hull`'s weights: its form's, or where the method gave the answer, those of its vertices."""
    (labels, shares), hull = contact.basis, sets[side]
    if not listed:
        return shares[:0]
    (simplex,), first = (form := hull.form()).terms, form.offset  # pyright: ignore
    offsets = (labels[:, 1 + side] - first[None])[:, :, None]
    misses = jnp.sum(jnp.abs(simplex.columns[None] - offsets), 1)
    rows = jax.vmap(argmax)(jnp.where(simplex.kept[None], -misses, -jnp.inf))
    by_method = jnp.sum(
        jnp.where(positions(simplex.kept)[None] == rows[:, None], shares[:, None], 0), 0
    )
    by_newton = (contact.status == Status.SUCCESS.value) & jnp.any(contact.normal != 0)
    weights = jnp.where(by_newton, contact.face[side].weights, by_method)
    return jnp.where(is_solved(contact.status), weights, 0)


def _normal(contact: Contact) -> Vector:
    return jnp.where(is_solved(contact.status), lax.stop_gradient(contact.normal), 0)


def _bare_face(_: Settings, solved: Solved) -> _Face:
    """An oracle's side has its pieces, empty slots for the rest of the face, and no curvature."""
    contact, n = solved[1], len(solved[1].normal)

    def side(place: Place | Pieces) -> tuple[Place | Pieces, Model | None]:
        place = jax.tree.map(
            lambda x: jnp.where(is_solved(contact.status), x, x.dtype.type(0)), place
        )
        if isinstance(place, Place):
            return place, None
        pieces = expansions.padded(place._replace(held=place.weights > 0), 2 * n)
        return pieces, Model(pieces.points, pieces.held, jnp.zeros((n + 1, n), contact.unit.dtype))

    places, models = zip(*map(side, contact.face), strict=True)
    return _Face(places, models, jnp.full_like(contact.unit, ANGLE))


def _whole_face(settings: Settings, solved: Solved) -> _Face:
    solved = lax.stop_gradient(solved)
    if solved[0].ready_made:
        return _completed(settings, solved)
    return in_lock_step(partial(_completed, settings), solved)


def _completed(settings: Settings, solved: Solved) -> _Face:
    (sets, contact), bare, normal = solved, _bare_face(settings, solved), _normal(solved[1])
    solved_well = contact.status == Status.SUCCESS.value
    source = None if sets.ready_made else supports(sets, normal)

    def side(index: int, place: Place | Pieces) -> tuple[Place | Pieces, Model | None]:
        if isinstance(place, Pieces):
            assert source is not None
            furthest, scales = partial(sets.furthest, index), Scales(source.size, source.noise, tolerance.half_digits(normal), expansions.DJ * jnp.abs(contact.distance) / tolerance.eps(normal) ** (1 / 3))
            pieces = expansions.brought_to(
                furthest, contact.face[index], normal, scales, solved_well & jnp.any(normal != 0)
            )
            model = expansions.model(furthest, pieces, normal, scales)
            pieces = expansions.completed(furthest, pieces, model.curvature(), normal, scales, solved_well)
            found = pieces, Model(pieces.points, pieces.held, model.axes)
            return select(solved_well, found, (place, bare.models[index]))
        if settings.signed:
            return place, None
        # In the direction 0, every weight is within its zone.
        zeros, form = jnp.zeros_like(place.weights), sets.without_nan()[index].form()
        centre = form.support(0 * normal, zeros, zeros + 1)
        return select(jnp.any(normal != 0), place, Place(centre.weights, centre.slacks)), None

    places, models = zip(*map(side, (0, 1), bare.places), strict=True)
    rounding = 0 if source is None else jnp.where(solved_well, 8 * source.noise / source.size, 0)
    return _Face(places, models, jnp.maximum(bare.angle, rounding))


def _form_places(face: _Face) -> tuple[Place, ...]:
    each = zip(face.places, face.models, strict=True)
    return tuple(x if model is None else Place(*model.face(x.weights)) for x, model in each)


def _asked(solved: Solved, side: int, pieces: Pieces, turn: Vector, rough: bool = False, flat=None) -> Points:
    """The pieces' points, as functions of the oracle's arrays and of the normal's turn.

    A `rough` point is the oracle's own, in the piece's direction. It is not brought to the normal.
    """
    furthest, normal = partial(solved[0].without_nan().furthest, side), _normal(solved[1])
    directions = _answerable(pieces.directions, pieces.weights, pieces.held)
    turn, moves = (jnp.where(jnp.any(normal != 0), x, 0) for x in (turn, normal[None] - directions))
    if rough:
        return jax.vmap(furthest)(directions + turn[None])
    beside = directions + (turn if flat is None else turn - matmul(flat, matmul(flat, turn)))[None]
    return jax.vmap(partial(expansions.extrapolated, furthest))(beside, moves)[:, 0] - jax.vmap(furthest)(beside) + jax.vmap(furthest)(directions + turn[None])


def _answerable(directions: Points, weights: PerSlot, held: SlotMask) -> Points:
    """An empty slot gets a direction that the oracle is known to answer."""
    spare = unit_direction(take(directions, argmax(weights)))
    return jnp.where(held[:, None], directions, spare[None])


def _mixture(solved: Solved, side: int) -> Vector:
    """The method's point of that side, as a function of its arrays."""
    sets, (labels, weights) = solved[0].without_nan(), lax.stop_gradient(solved[1].basis)
    directions = _answerable(labels[:, 0], weights, weights > 0)
    return matmul(weights, jax.vmap(partial(sets.furthest, side))(directions))


def _forms(solved: Solved, face: _Face, turn: Vector, rough: bool = False) -> tuple[Sum, Sum]:
    """An oracle's own points bring its curvature, so its model's ellipsoid is left out."""

    def shape(side: int, model: Model | None) -> ReadyMade | Model:
        if model is None:
            return solved[0].without_nan()[side]
        return Model(_asked(solved, side, face.places[side], turn, rough, expansions.flat(model.curvature(), expansions.DAMP)), model.held, 0 * model.axes)

    return forms_of((shape(0, face.models[0]), shape(1, face.models[1])))


def _is_repeatable(solved: Solved, face: _Face) -> Flag:
    """Asked again in a direction that ties, an oracle may round its way to another vertex."""
    solved, repeated = lax.stop_gradient(solved), jnp.bool_(True)
    for side, place in enumerate(face.places):
        if isinstance(place, Pieces):
            again = _asked(solved, side, place, 0 * _normal(solved[1]))
            repeated &= jnp.all(_agree(again, place.points, solved[1].unit) | ~place.held)
    return repeated


def _agree(again: Array, before: Array, unit: Scalar) -> Array:
    allowed = tolerance.half_digits(unit) ** 0.5 * unit
    allowed += tolerance.ACCEPTED * tolerance.eps(unit) * length(before)
    return length(again - before) <= allowed


def _moved(settings: Settings, rough: bool, data: tuple[Solved, _Face], x: Array, asked_at: Array) -> _Moving:
    """The answer at the unknowns `x`. The oracles are asked at the normal of `asked_at`."""
    (solved, face), rest = data, _normal(data[0][1])
    n, outside = len(rest), jnp.any(rest != 0)

    def turned(x: Array) -> Vector:
        normal = rest + x[:n] - dot(x[:n], rest) * rest
        return normal * lax.rsqrt(jnp.where(outside, dot(normal, normal), 1))

    forms = _forms(solved, face, turned(asked_at) - lax.stop_gradient(turned(0 * asked_at)), rough)

    def side(index: int, form: Sum, place: Place, change: PerWeight) -> tuple[PerWeight, Vector]:
        weights = form.moved(*place, change)
        point = form.point(weights)
        if face.models[index] is None and not settings.signed:
            # Within the set, the method's vertices carry the point, and the form only its change.
            point += jnp.where(outside, 0, _mixture(solved, index) - form.point(place.weights))
        return weights, point

    sides = map(side, (0, 1), forms, _form_places(face), by_side(forms, x[n:]))
    return _Moving(turned(x), *zip(*sides, strict=True))


def _conditions(settings: Settings, rough: bool, data: tuple[Solved, _Face], unknowns: Array) -> Array:
    """The gradient of u·p. An oracle's point moves across u, which does not change u·p."""

    def height(x: Array) -> Scalar:
        normal, _, points = _moved(settings, rough, data, x, unknowns)
        return dot(normal, points[0] + points[1])

    return jax.grad(height)(unknowns)


def _inverse(settings: Settings, data: tuple[Solved, _Face]) -> Linear:
    solved, face = data
    (sets, contact), normal = solved, _normal(solved[1])
    shapes = _shapes(sets, face)
    weights, slacks = map(jnp.concatenate, zip(*_form_places(face), strict=True))
    eps = jnp.full_like(face.angle, tolerance.eps(normal))
    at = system.Stationary(normal, contact.distance, weights, slacks, face.angle, eps)

    repeated, (labels, shares) = _is_repeatable(solved, face), contact.basis
    if not settings.signed:
        before = matmul(shares, _kept(shares > 0, labels[:, 1] - labels[:, 2]))
        again = _mixture(solved, 0) + _mixture(solved, 1)
        repeated &= jnp.any(normal != 0) | _agree(again, before, contact.unit)
    # Within a solid simplex, it does not matter which vertices carry the point.
    known = (contact.status == Status.SUCCESS.value) & (
        repeated | (total(shares > 0) > len(normal))
    )
    for model in face.models:
        known &= True if model is None else model.is_clear_of_rounding(face.angle)

    def solve(side: Array) -> Array:
        found = in_float64(_solution, (shapes, at, side), side, settings.limits.batch_size)
        return jnp.where(known, found, unknown(contact.status != Status.EMPTY.value, side))

    return solve


def _solution(given: tuple[Shapes, system.Stationary, Array]) -> Array:
    a, b = forms_of(given[0])
    return system.solve(a + b, *given[1:])


def _moving(settings: Settings, solved: Solved) -> _Moving:
    face = _whole_face(settings, solved)
    count = len(solved[1].normal) + sum(len(x.weights) for x in _form_places(face))
    # Under `shard_map`, a caller's oracle takes its arrays only as they were when it was traced.
    sets = varying(solved[0], solved) if solved[0].ready_made else solved[0]
    contact, face = varying((lax.stop_gradient(solved[1]), face), solved)
    data, zeros = ((sets, contact), face), jnp.zeros(count, contact.unit.dtype)
    x = root(zeros, data, partial(_conditions, settings, True), partial(_inverse, settings))
    if sets.ready_made:
        return _moved(settings, False, data, x, x)
    return _corrected(settings, data, x)


def _corrected(settings: Settings, data: tuple[Solved, _Face], x: Array) -> _Moving:
    """One linear step from `x`, the root of the rough conditions, to that of the true ones.

    Beside a flat round face the curvature grows as one over the lean, so it cannot be extrapolated
    to the normal. The answer can be.
    """
    solved, face = frozen = lax.stop_gradient(data)
    forms, places = forms_of(_shapes(solved[0], face)), _form_places(face)
    normal, weights, points = _moved(settings, False, data, x, x)

    # All that the rough points miss the normal by is the oracle's rounding error. That is large
    # across a crease near contact, where the normal turns fast. The model is free of it.
    noise, n = jnp.add(*_moved(settings, True, data, x, x).points), len(normal)
    noise -= dot(noise, normal) * normal
    side = jnp.pad(noise, (0, len(x) - n)) - _conditions(settings, False, data, x)
    noisy = 1 if face.models[0] is None else 0

    def step(given: tuple[Array, tuple[Solved, _Face]]) -> Array:
        return linear_solve(lambda x: x, _inverse(settings, given[1]), given[0])

    more = deferred(jnp.zeros_like(side), step, (side, frozen))

    def side_of(index: int, form: Sum, place: Place, change: PerWeight) -> tuple[PerWeight, Vector]:
        moved = form.moved(*place, change)
        slide = form.point(moved) - form.point(place.weights) - (noise if index == noisy else 0)
        return weights[index] + moved - place.weights, points[index] + slide

    sides = map(side_of, (0, 1), forms, places, by_side(forms, more[n:]))
    return _Moving(normal + more[:n], *zip(*sides, strict=True))


def _shapes(sets: Sets, face: _Face) -> Shapes:
    return tuple(sets.without_nan()[i] if x is None else x for i, x in enumerate(face.models))


def _moving_witnesses(settings: Settings, solved: Solved) -> Witnesses:
    normal, weights, (a, minus_b) = _moving(settings, solved)
    listed = (x if own else x[:0] for x, own in zip(weights, settings.listed, strict=True))
    outside = jnp.any(_normal(solved[1]) != 0)
    return Witnesses(a, -minus_b, *listed, jnp.where(outside, normal, 0))
