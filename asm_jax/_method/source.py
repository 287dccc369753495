"""What the loop asks of a convex set.

A vertex x is lifted to the row (lift, x − centre) and scaled to unit length. The affine hull of
some vertices is then a slice of their rows' linear span, so a query inside the hull is no special
case and vertices of any length weigh the same. The centre is a vertex and not the query, because
subtracting a distant query would round away the differences between vertices.
"""

import abc
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import length, nonzero
from asm_jax._control import select
from asm_jax._shapes import Integer, Lifted, Scalar, Vector


class Vertex(NamedTuple):
    """One lifted vertex. A basis stacks one for each slot."""

    label: Array  # How its source finds it again.
    row: Lifted
    length: Array  # Of the row before scaling, in the frame's unit.
    cost: Array | None = None  # The linear term of the objective, for the unit row.


class Frame(NamedTuple):
    """The problem in lifted coordinates: bring a combination of rows nearest `target`."""

    target: Lifted  # (0, query − centre) / unit.
    lift: Scalar | None  # The combination's first coordinate. A cone leaves it free.
    unit: Scalar
    root_ridge: Array | None = None  # In that unit. Each slot has a coordinate of its own for it.

    @property
    def query(self) -> Vector:
        """Its offset from the centre."""
        return self.target[1:] * self.unit


class Mixture(NamedTuple):
    """Weights on labelled vertices. Labels of weight 0 mean nothing."""

    labels: Array
    weights: Array


class Candidates(Protocol):
    """The vertices that a step may choose from."""

    @property
    def frame(self) -> Frame: ...

    def entering(self, residual: Lifted, held: Mixture) -> Vertex:
        """The vertex whose row has the largest product with `residual`, less its cost."""
        ...


class Source(Candidates, Protocol):
    """A convex set, known by its vertices."""

    @property
    def status(self) -> Array:
        """`SUCCESS` if there is something to solve, and else the reason why not."""
        ...

    def vertex(self, label: Array) -> Vertex: ...

    def record(self, held: Mixture) -> Mixture:
        """The basis's mixture, in the shape of this source's starts and answers."""
        ...


class BySupport(eqx.Module):
    """A `Source` that has no list, but can give its furthest vertex in any direction."""

    frame: Frame
    status: Integer

    @abc.abstractmethod
    def furthest(self, direction: Vector) -> Array:
        """That vertex's label."""

    @abc.abstractmethod
    def offset_of(self, label: Array) -> Vector:
        """From the centre to that vertex."""

    def vertex(self, label: Array) -> Vertex:
        return lifted(label, self.offset_of(label), self.frame)

    def entering(self, residual: Lifted, held: Mixture) -> Vertex:
        return self.vertex(self.furthest(residual[1:]))

    def record(self, held: Mixture) -> Mixture:
        return held


def usable(warm_start: Array) -> Array:
    """A warm start's weights, brought to sizes that a basis can start from. NaN counts as 0."""
    return jnp.where(warm_start > 0, jnp.clip(warm_start, 1e-6, 1), 0)


def warm_or_cold(warm: Mixture | None, label: Array, frame: Frame, capacity: int) -> Mixture:
    """`capacity` slots that hold `warm` if it has any weight, and else the vertex `label`."""
    first = jnp.arange(capacity) == 0
    labels = jnp.broadcast_to(label, (capacity, *label.shape))
    cold = Mixture(labels, first.astype(frame.unit.dtype))
    if warm is None:
        return cold
    start = Mixture(warm.labels, usable(warm.weights))
    start = Mixture(
        *(jnp.concatenate([x, 0 * y])[:capacity] for x, y in zip(start, cold, strict=True))
    )
    return select(jnp.any(start.weights > 0), start, cold)


def prepend(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def frame_of(offset: Vector, lift: Scalar) -> Frame:
    """The frame for a query at `offset` from the centre."""
    lift = nonzero(jnp.where(lift > 0, lift, length(offset)))
    unit = jnp.maximum(length(offset), lift)
    return Frame(prepend(jnp.zeros_like(lift), offset / unit), lift / unit, unit)


def lifted(label: Array, offset: Vector, frame: Frame) -> Vertex:
    """The vertex at `offset` from the centre."""
    assert frame.lift is not None
    row = prepend(frame.lift, offset / frame.unit)
    size = length(row)
    return Vertex(label, row / size, size)
