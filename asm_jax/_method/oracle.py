"""A linear minimisation oracle as a source of vertices."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, length, matmul, nonzero, take
from asm_jax._linear import tolerance
from asm_jax._method import face, loop
from asm_jax._method.source import BySupport, Frame, Mixture, frame_of, warm_or_cold
from asm_jax._problem import Face
from asm_jax._status import Status

# The rounding errors that an oracle may make in comparing two vertices.
COMPARISON = 256


class Oracle(BySupport):
    """The `Source` whose labels are directions.

    Asking again in an old direction gives a vertex of the set as it is now, so a warm start is
    always inside it.
    """

    centre: Array
    ask: Callable[[Array], Array] = eqx.field(static=True)

    def furthest(self, direction: Array) -> Array:
        return unit_direction(-direction)

    def offset_of(self, label: Array) -> Array:
        return self.ask(label) - self.centre


def unit_direction(direction: Array) -> Array:
    """A unit vector. The oracle is never asked about 0 or NaN, for which it may have no answer."""
    size = length(direction)
    return jnp.where(
        jnp.isfinite(size) & (size > 0), direction / nonzero(size), len(direction) ** -0.5
    )


def source_of(query: Array, ask: Callable[[Array], Array]) -> tuple[Oracle, Array, Array]:
    """The source, the label of its centre, and the vertices that were seen on the way."""
    # The origin may be far from both the set and the query, so it only helps to find the set.
    first = ask(unit_direction(-query))
    label = unit_direction(first - query)
    centre, opposite = ask(label), ask(-label)
    width = jnp.maximum(length(first - centre), length(opposite - centre))
    frame = frame_of(query - centre, width / 2)
    finite = jnp.isfinite(width) & jnp.isfinite(frame.unit)
    status = jnp.where(finite, Status.SUCCESS.value, jnp.int32(Status.NONFINITE))
    return Oracle(frame, status, centre, ask), label, jnp.stack([first, centre, opposite])


class Solved(NamedTuple):
    outcome: loop.Outcome
    frame: Frame
    seen: Array  # Three vertices, of which the second is the centre.


def solve(
    query: Array, ask: Callable[[Array], Array], warm: Mixture | None, limits: loop.Limits
) -> Solved:
    source, label, seen = source_of(query, ask)
    if warm is not None:
        sound = jnp.abs(length(warm.labels) - 1) < 0.5
        warm = Mixture(jnp.where(sound[:, None], warm.labels, 0), jnp.where(sound, warm.weights, 0))
    start = warm_or_cold(warm, label, source.frame, limits.capacity)
    return Solved(loop.run(source, start, limits), source.frame, seen)


def whole_face(solved: Solved, ask: Callable[[Array], Array]) -> tuple[Array, Face]:
    """The labels of its vertices, and the slots that hold them."""
    basis, residual, status, _ = solved.outcome
    source = Oracle(solved.frame, status, solved.seen[1], ask)
    normal = residual / nonzero(length(residual))
    return face.around(source, *basis, normal, status == Status.SUCCESS.value)


def minimises(furthest: Array, residual: Array, seen: Array) -> Array:
    """Whether the vertex `furthest` along the residual lies in the far half of those `seen`.

    An oracle that maximises gives the least one, and so hides every violation.
    """
    leads = matmul(furthest[None] - seen, residual / nonzero(length(residual)))
    noise = COMPARISON * tolerance.eps(seen) * jnp.max(length(seen))
    return jnp.max(leads) + jnp.min(leads) >= -noise


def answerable(directions: Array, weights: Array, used: Array) -> Array:
    """Each `used` slot's direction, and for the others one that the oracle is known to answer."""
    spare = unit_direction(take(directions, argmax(weights)))
    return jnp.where(used[:, None], directions, spare[None])
