"""A linear minimisation oracle as a source of vertices."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import length, matmul, nonzero
from asm_jax._method import basis as bases
from asm_jax._method import face, loop, tolerance
from asm_jax._method.basis import Basis
from asm_jax._method.source import Frame, Mixture, Vertex, frame_of, lifted, warm_or_cold
from asm_jax._method.state import State
from asm_jax._problem import Face
from asm_jax._status import Status

# The rounding errors that an oracle may make in comparing two vertices.
COMPARISON = 256


class Oracle(eqx.Module):
    """The `Source` whose labels are directions.

    Asking again in an old direction gives a vertex of the set as it is now, so a warm start is
    always inside it.
    """

    frame: Frame
    status: Array
    centre: Array
    ask: Callable[[Array], Array] = eqx.field(static=True)

    def vertex(self, label: Array) -> Vertex:
        return lifted(label, self.ask(label) - self.centre, self.frame)

    def entering(self, residual: Array, held: Mixture) -> Vertex:
        return self.vertex(heading(-residual[1:]))

    def record(self, held: Mixture) -> Mixture:
        return held


def heading(direction: Array) -> Array:
    """A unit vector. The oracle is never asked about 0 or NaN, for which it may have no answer."""
    size = length(direction)
    return jnp.where(
        jnp.isfinite(size) & (size > 0), direction / nonzero(size), len(direction) ** -0.5
    )


class Search(NamedTuple):
    """A finished solve, with what it takes to complete its face."""

    outcome: loop.Outcome
    frame: Frame
    seen: Array  # The first three vertices, of which the first is the centre.
    basis: Basis
    normal: Array  # The lifted residual.


def solve(
    query: Array, ask: Callable[[Array], Array], warm: Mixture | None, limits: loop.Limits
) -> Search:
    """Project `query`."""
    # The origin may be far from both the set and the query, so it only helps to find the set.
    first = ask(heading(-query))
    label = heading(first - query)
    centre, opposite = ask(label), ask(-label)
    width = jnp.maximum(length(first - centre), length(opposite - centre))
    frame = frame_of(query - centre, width / 2)
    finite = jnp.isfinite(width) & jnp.isfinite(frame.unit)
    status = jnp.where(finite, Status.SUCCESS.value, jnp.int32(Status.NONFINITE))
    if warm is not None:
        sound = jnp.abs(length(warm.labels) - 1) < 0.5
        warm = Mixture(jnp.where(sound[:, None], warm.labels, 0), jnp.where(sound, warm.weights, 0))
    start = warm_or_cold(warm, label, frame, limits.capacity)
    source = Oracle(frame, status, centre, ask)

    def keep(_: tuple[Basis, Array], last: State) -> tuple[Basis, Array]:
        return last.basis, last.residual

    log = bases.empty(source, start, limits.capacity), frame.target
    outcome, log = loop.run_observed(source, start, limits, log, at_end=keep)
    return Search(outcome, frame, jnp.stack([centre, first, opposite]), *log)


def minimises(search: Search, point: Array, furthest: Array) -> Array:
    """Whether the vertex `furthest` along the residual lies in the far half of those seen.

    An oracle that maximises gives the least one, and so hides every violation.
    """
    residual, seen = search.outcome.residual, jnp.concatenate([search.seen, point[None]])
    leads = matmul(furthest[None] - seen, residual / nonzero(length(residual)))
    noise = COMPARISON * tolerance.eps(point) * (length(furthest) + length(point))
    return jnp.max(leads) + jnp.min(leads) >= -noise


def whole_face(search: Search, ask: Callable[[Array], Array]) -> tuple[Array, Face]:
    """A direction for each slot, and the slots whose vertices span the face."""
    outcome = search.outcome
    source = Oracle(search.frame, outcome.status, search.seen[0], ask)
    normal = jnp.where(jnp.any(outcome.residual != 0), search.normal, 0)
    basis, status = face.completed(
        source, search.basis, normal, outcome.status == Status.SUCCESS.value
    )
    mask = (outcome.mixture.weights > 0) | basis.held & ~search.basis.held
    return basis.vertices.label, Face(mask, status)
