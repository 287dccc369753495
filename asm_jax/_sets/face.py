"""The face of the answer for two sets, which is where its conditions are linearised."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asm_jax._batching.dispatch import in_lock_step
from asm_jax._contact.pairs import Contact
from asm_jax._control import select
from asm_jax._derivative import is_solved
from asm_jax._linear import tolerance
from asm_jax._sets.finish import Place, Places, Shapes
from asm_jax._sets.model import Model, completed
from asm_jax._sets.pieces import Pieces, Scales, brought_to
from asm_jax._sets.source import Sets, Supports, supports
from asm_jax._shapes import Scalar, Vector
from asm_jax._status import Status

# The zones' angle in a derivative's solve, unless the error of an oracle's points is larger.
ANGLE = 2.0**-40

Solved = tuple[Sets, Contact]


class Face(NamedTuple):
    places: Places
    models: tuple[Model | None, Model | None]  # Of the sides that are a caller's oracles.
    angle: Scalar

    def shapes(self, sets: Sets) -> Shapes:
        a, b = (sets.without_nan()[i] if x is None else x for i, x in enumerate(self.models))
        return a, b  # pyright: ignore

    def in_forms(self) -> list[Place]:
        each = zip(self.places, self.models, strict=True)
        return [Place(*(x if model is None else model.face(x.weights))) for x, model in each]


def normal_of(contact: Contact) -> Vector:
    """It is 0 where the sets are only known to meet, and where there is no answer."""
    return jnp.where(is_solved(contact.status), lax.stop_gradient(contact.normal), 0)


def bare_face(contact: Contact) -> Face:
    """An oracle's side has its pieces, empty slots for the rest of the face, and no curvature."""
    n, valid = len(contact.normal), is_solved(contact.status)

    def side(place: Place | Pieces) -> tuple[Place | Pieces, Model | None]:
        place = select(valid, place, jax.tree.map(jnp.zeros_like, place))
        if isinstance(place, Place):
            return place, None
        pieces = place._replace(held=place.weights > 0).padded(2 * n)
        return pieces, Model(pieces.points, pieces.held, jnp.zeros((n + 1, n), contact.unit.dtype))

    places, models = zip(*map(side, contact.face), strict=True)
    return Face(places, models, jnp.full_like(contact.unit, ANGLE))


def whole_face(signed: bool, solved: Solved) -> Face:
    if solved[0].ready_made:
        return _whole_face(signed, lax.stop_gradient(solved))
    return in_lock_step(partial(_whole_face, signed), solved)


def _whole_face(signed: bool, solved: Solved) -> Face:
    sets, contact = solved
    bare, normal = bare_face(contact), normal_of(contact)
    success = contact.status == Status.SUCCESS.value
    source = None if sets.ready_made else supports(sets, normal)

    def side(index: int, place: Place | Pieces) -> tuple[Place | Pieces, Model | None]:
        if source is not None and isinstance(place, Pieces):
            furthest, scales = partial(sets.furthest, index), _scales(source, contact.distance)
            outside = success & jnp.any(normal != 0)
            pieces = brought_to(furthest, contact.face[index], normal, scales, outside)
            found = completed(furthest, pieces, normal, scales, success)
            return select(success, found, (place, bare.models[index]))
        if signed:
            return place, None
        # In the direction 0, every weight is within its zone.
        zeros, form = jnp.zeros_like(place.weights), sets.without_nan()[index].form()  # pyright: ignore
        centre = form.support(0 * normal, zeros, zeros + 1)
        return select(jnp.any(normal != 0), place, Place(centre.weights, centre.slacks)), None

    places, models = zip(*map(side, (0, 1), bare.places), strict=True)
    if source is None:
        return Face(places, models, bare.angle)
    errors = sum(jnp.max(jnp.where(x.held, x.errors, 0)) for x in places if isinstance(x, Pieces))
    angle = jnp.where(success, (8 * source.noise + errors) / source.size, 0)
    return Face(places, models, jnp.maximum(bare.angle, angle))


def _scales(source: Supports, distance: Scalar) -> Scales:
    """Beside a flat round face, the offset sets the radius of curvature R.

    Rounding then spoils a derivative by eps·R/δ, and the offset by (δ/R)². This R balances the two,
    with an offset of at most ⁴√eps.
    """
    radius = jnp.abs(distance) / tolerance.eps(distance) ** (1 / 3)
    return Scales(source.size, source.noise, tolerance.half_digits(distance), radius)
