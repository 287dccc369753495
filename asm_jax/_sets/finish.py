"""From the method's rough normal to a checked answer, by Newton's method on the sets' forms.

A caller's oracle has only a model for its form. The model is made anew at each answer, until that
answer is where the model holds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from asm_jax._arrays import argmax, dot, length, narrowed, positions, total, unit, widened
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.schedule import Machine, Pass, Stage, run, traced_once
from asm_jax._contact.depth import depth_along
from asm_jax._contact.pairs import Contact
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._method.source import Mixture
from asm_jax._search import plan
from asm_jax._sets import newton
from asm_jax._sets.model import Model, modelled
from asm_jax._sets.pieces import USELESS, Pieces, Scales, brought_to, of_vertices
from asm_jax._sets.smoothed import PerWeight, Sum
from asm_jax._sets.source import Parts, ReadyMade, Sets, Supports
from asm_jax._shapes import Flag, Integer, Scalar, Vector
from asm_jax._status import Status, demoted

T = TypeVar("T")

# Two or three models are the rule. Each piece that the method has not found takes one more.
MODELS = 16

# What gives each side its form. A model is already that of a, or of −b.
Shapes = tuple[ReadyMade | Model, ReadyMade | Model]


class Place(NamedTuple):
    """Where in a ready-made set's form its point lies."""

    weights: PerWeight
    slacks: PerWeight


Places = tuple[Place | Pieces, Place | Pieces]  # The `face` of a `Contact` between sets.


class Finished(NamedTuple):
    contact: Contact  # Its distance is signed, and its basis is its two points.
    depth: Scalar  # Along its normal, by the oracles.
    minimum: Flag  # Whether a stationary point is a local minimum.


class _Stationary(NamedTuple):
    normal: Vector
    distance: Scalar
    parts: Parts  # The points of a and of −b.
    places: tuple[Place, Place]
    passed: Flag
    minimum: Flag


def forms_of(shapes: Shapes) -> tuple[Sum, Sum]:
    """Those of a and of −b."""
    a, b = (x.form() for x in shapes)
    return a, b if isinstance(shapes[1], Model) else b.mapped(jnp.negative)


def by_side(forms: tuple[Sum, Sum], x: PerWeight) -> tuple[PerWeight, PerWeight]:
    return x[: forms[0].count], x[forms[0].count :]


def precision(source: Supports) -> Scalar:
    """The rounding error of the oracles, and what Newton's method may leave beside that."""
    return tolerance.ACCEPTED * source.noise + 4 * newton.ACCEPTED * source.frame.unit


def first_places(sets: Sets, basis: Mixture) -> Places:
    """An oracle's pieces are the method's vertices. A form's weights are not known yet."""

    def place(side: int) -> Place | Pieces:
        (labels, weights), shape = basis, sets[side]
        if isinstance(shape, ReadyMade):
            return Place(*jnp.zeros((2, jax.eval_shape(shape.form).count), weights.dtype))
        points = -labels[:, 2] if side else labels[:, 1]
        return of_vertices(labels[:, 0], points, weights)

    return place(0), place(1)


def finished(
    source: Supports,
    first: Contact,
    batch_size: int | None,
    wanted: Flag,
    angle: Scalar | float = newton.WIDEST,
) -> Finished:
    """The stationary point that lies downhill from `first`.

    It is a success if Newton's method has converged, and its points attain the exact supports.
    The `angle` is that of the first smoothing.
    """
    sets = source.sets
    if sets.ready_made:
        found = _stationary(((sets.a, sets.b), first.normal, wanted), angle)  # pyright: ignore
    else:
        found = _by_models(source, first, batch_size, wanted)
    depth = depth_along(source, found.normal)
    passed = found.passed & (jnp.abs(depth + found.distance) <= precision(source))
    label = jnp.stack([found.normal, found.parts[0], -found.parts[1]])
    labels, weights = first.basis
    contact = first._replace(
        basis=Mixture(
            jnp.broadcast_to(label, labels.shape), (positions(weights) == 0).astype(weights.dtype)
        ),
        face=found.places,
        normal=found.normal,
        distance=found.distance,
        status=demoted(jnp.int32(Status.SUCCESS), passed),
    )
    return Finished(contact, depth, found.minimum)


def in_float64(solve: Callable[..., T], given: tuple, like: T, batch_size: int | None) -> T:
    """`solve(given)` for the `Shapes` that stand first in it, by the plan for their sizes."""

    def runner(batch: Batch, machine: Machine) -> T:
        return run(batch, machine, Stage(how(machine), traced_once(wide, solve)))

    how = planned(given[0])
    return dispatch(runner, given, like, batch_size, x64=True)


def wide(solve: Callable[..., T], *arguments: PyTree) -> T:
    """`solve` in float64 for its last argument, with the answer in that argument's dtype."""
    dtype = next(x.dtype for x in jax.tree.leaves(arguments[-1]) if x.dtype.kind == "f")
    return narrowed(solve(*arguments[:-1], widened(arguments[-1])), dtype)


def planned(shapes: Shapes) -> Callable[[Machine], Pass]:
    a, b = jax.eval_shape(forms_of, shapes)
    n = len(a.offset)
    return partial(plan.for_sets, plan.Sizes(a.count + b.count, n, n + 1))


def _stationary(
    given: tuple[Shapes, Vector, Flag], angle: Scalar | float = newton.WIDEST
) -> _Stationary:
    forms = forms_of(given[0])
    form = forms[0] + forms[1]
    found = newton.minimised(form, *given[1:], angle)
    a, b = map(Place, by_side(forms, found.weights), by_side(forms, found.slacks))
    return _Stationary(
        normal=found.normal,
        distance=-dot(form.point(found.weights), found.normal),
        parts=jnp.stack([forms[0].point(a.weights), forms[1].point(b.weights)]),
        places=(a, b),
        passed=found.error <= newton.ACCEPTED,
        minimum=newton.is_local_minimum(form, found),
    )


def _by_models(
    source: Supports, first: Contact, batch_size: int | None, wanted: Flag
) -> _Stationary:
    sets, scales = source.sets, Scales(source.size, source.noise, 8 * tolerance.eps(source.size))

    def shape_of(side: int, place: Place | Pieces, normal: Vector, wanted: Flag) -> tuple:
        if isinstance(place, Place):
            return sets[side], place
        furthest = partial(sets.furthest, side)
        pieces = brought_to(furthest, place, normal, scales, wanted)
        return modelled(furthest, pieces, normal, scales), pieces

    def advance(carry: tuple[_Stationary, Integer, Flag]) -> tuple[_Stationary, Integer, Flag]:
        before, count, running = carry
        sides = (shape_of(i, x, before.normal, running) for i, x in enumerate(before.places))
        shapes, places = zip(*sides, strict=True)
        blanks = (jnp.zeros(x.count, before.normal.dtype) for x in jax.eval_shape(forms_of, shapes))
        like = before._replace(places=tuple(Place(x, x) for x in blanks))
        found = in_float64(_stationary, (shapes, before.normal, running), like, batch_size)

        turn = length(found.normal - before.normal)
        each = zip(places, found.places, found.parts, strict=True)
        reweighted, errors = zip(*(_reweighted(*x, turn, scales) for x in each), strict=True)
        beyond = depth_along(source, found.normal) + found.distance
        # As in the method, the threshold rises as the rounds drag on.
        roundings = tolerance.NEGLIGIBLE * (1 + count // 6).astype(turn.dtype)
        allowed = roundings * scales.noise + newton.ACCEPTED * scales.size
        holds = (errors[0] + errors[1] <= allowed) & (beyond <= precision(source))
        found = found._replace(places=reweighted, passed=found.passed & holds)
        # A model holds only near its heaviest piece's direction, so a stray normal goes back there.
        for piece in (x.at(argmax(x.weights)) for x in places if isinstance(x, Pieces)):
            back = before._replace(normal=unit(piece.directions), places=places)
            found = select(piece.errors > USELESS * scales.size, back, found)
        going = running & ~found.passed & (count < MODELS)
        return select(running, found, before), count + 1, going

    no, parts = wanted & False, first.basis.labels[0, 1:]
    start = _Stationary(first.normal, first.distance, parts, first.face, no, no)
    return repeat(lambda carry: anywhere(carry[2]), advance, (start, jnp.int32(0), wanted), sets)[0]


def _reweighted(
    old: Place | Pieces, new: Place, point: Vector, turn: Scalar, scales: Scales
) -> tuple[Place | Pieces, Array]:
    """A side's place with Newton's weights, and how far its model's point may be from the set.

    The model's ellipsoid shifts the point, with the curvature of the old weights and normal.
    """
    if isinstance(old, Place):
        return new, jnp.zeros_like(turn)
    weights = new.weights[: len(old.weights)]
    shift = point - jnp.sum(weights[:, None] * old.points, 0)
    change = length(shift) / scales.size + turn + total(jnp.abs(weights - old.weights))
    error = dot(weights, old.errors) + length(shift) * change
    return old._replace(points=old.points + shift[None], weights=weights), error
