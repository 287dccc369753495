"""Two oracles as one source, whose vertices are the differences of their support points."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from asm_jax._arrays import dot, hashed, length, stacked
from asm_jax._control import varying
from asm_jax._linear import tolerance
from asm_jax._method.oracle import COMPARISON, unit_direction
from asm_jax._method.source import BySupport, frame_of
from asm_jax._sets.smoothed import Sum
from asm_jax._shapes import Integer, Scalar, Vector
from asm_jax._status import Status, demoted

Oracle = Callable[[Vector], Vector]  # It is also a pytree of arrays.


@runtime_checkable
class ReadyMade(Protocol):
    """An oracle that has a smoothed support function too."""

    def __call__(self, direction: Vector) -> Vector: ...

    def form(self) -> Sum: ...


Parts = Float[Array, "2 n"]  # A point of each set.

# A direction, and the parts that it gave. Where vertices tie, rounding decides which one an oracle
# returns. So a label holds the answer, and the method never asks twice.
Label = Float[Array, "3 n"]


class Sets(NamedTuple):
    a: Oracle
    b: Oracle
    status: Integer  # `SUCCESS`, or why there is nothing to ask.

    @property
    def ready_made(self) -> bool:
        return isinstance(self.a, ReadyMade) and isinstance(self.b, ReadyMade)

    def furthest(self, side: int, direction: Vector) -> Vector:
        """That set's part of the difference that is furthest along `direction`: a, or −b."""
        direction = varying(tilted(direction), self)
        return -self.b(direction) if side else self.a(-direction)

    def parts(self, direction: Vector) -> Parts:
        """Those whose difference is furthest along `direction`."""
        direction = varying(direction, self)
        return stacked([self.a(-direction), self.b(direction)])

    def without_nan(self) -> "Sets":
        """A NaN in a derivative's arithmetic would spoil the arrays that other problems share."""
        return jax.tree.map(
            lambda x: jnp.where(jnp.isnan(x), 0, x) if eqx.is_inexact_array(x) else x, self
        )

    def label(self, direction: Vector) -> Label:
        direction = varying(tilted(unit_direction(direction)), self)
        return jnp.concatenate([direction[None], self.parts(direction)])


def tilted(direction: Vector) -> Vector:
    """An oracle may normalise some of the coordinates, so none is left at exactly 0."""
    return direction + tolerance.eps(direction) ** 2 * hashed(len(direction), 0, direction)


class Supports(BySupport):
    """The `Source` whose query is the origin."""

    sets: Sets
    centre: Label
    size: Scalar  # About half the width of the set of differences.
    noise: Scalar  # One rounding error of a vertex, which grows with where the sets lie.

    def offset_of(self, label: Label) -> Vector:
        """Of one label or of several, or of their parts alone."""
        a, b = (
            label[..., i, :] - jnp.broadcast_to(self.centre[i], label[..., i, :].shape)
            for i in (-2, -1)
        )
        return a - b

    def furthest(self, direction: Vector) -> Label:
        return self.sets.label(direction)


def supports(sets: Sets, like: Vector) -> Supports:
    across = unit_direction(hashed(len(like), 1, like))
    first, opposite = jax.vmap(sets.label)(jnp.stack([across, -across]))
    middle = first / 2 + opposite / 2
    centre = sets.label(middle[2] - middle[1])
    chord, other = ((x - opposite)[1] - (x - opposite)[2] for x in (first, centre))
    size = jnp.maximum(length(chord), length(other)) / 2
    frame = frame_of(centre[2] - centre[1], size)

    # The rounding of a set that is one point moves all vertices alike.
    places = jnp.where(jnp.any(first != opposite, 1), length(middle), 0)
    size = frame.unit * jnp.where(size > 0, size / frame.unit, 1)
    noise = tolerance.eps(size) * (size + jnp.max(places[1:]))
    # An oracle that maximises would hide every violation.
    status = demoted(jnp.int32(Status.SUCCESS), dot(chord, across) >= -COMPARISON * noise)
    finite = jnp.isfinite(noise + frame.unit + chord[0] + other[0])
    status = jnp.where(finite, status, Status.NONFINITE.value)
    status = jnp.where(sets.status == Status.SUCCESS.value, status, sets.status)
    return Supports(frame, status, sets, centre, size, noise)
