"""A quadratic program as the caller gave it, and an answer to one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import matmul
from asm_jax._status import Status


class Program(NamedTuple):
    """Minimise ½ x·P·x + q·x with Ax = b, where each row keeps between `lower` and `upper`.

    The rows are those of G and then, if `bounded`, one for each coordinate. A row's multiplier is
    positive at its upper side and negative at its lower one.
    """

    P: Array | None  # The identity.
    q: Array
    G: Array | None
    A: Array | None
    b: Array | None
    upper: Array
    lower: Array | None  # One for each coordinate. G's rows have no lower side.
    softness: Array | None  # For each row, 1 / penalty. It is 0 for a hard one.

    @property
    def bounded(self) -> bool:
        return self.lower is not None

    @property
    def inequalities(self) -> int:
        return 0 if self.G is None else self.G.shape[-2]

    @property
    def floors(self) -> Array:
        """`lower`, for every row."""
        return joined(jnp.full(self.inequalities, -jnp.inf, self.q.dtype), self.lower)

    def sides(self, signs: Array) -> Array:
        """The lower side of each row whose sign is negative, and the upper side of the others."""
        return jnp.where(signs < 0, self.floors, self.upper)

    def nearer_sides(self, x: Array, multipliers: Array) -> Array:
        """The side that each row's multiplier is for, or without one the side nearer `x`."""
        if self.lower is None:
            return self.upper
        low = jnp.pad(x - self.lower < self.upper[-len(x) :] - x, (self.inequalities, 0))
        return jnp.where((multipliers < 0) | (multipliers == 0) & low, self.floors, self.upper)

    def curved(self, x: Array) -> Array:
        return x if self.P is None else matmul(self.P, x)

    def rows(self, x: Array) -> Array:
        return joined(None if self.G is None else matmul(self.G, x), x if self.bounded else None)

    def force(self, multipliers: Array) -> Array:
        """The transpose of `rows`."""
        if self.G is None:
            return multipliers
        force = matmul(multipliers[: len(self.G)], self.G)
        return force + multipliers[len(self.G) :] if self.bounded else force

    def give(self, multipliers: Array) -> Array | float:
        """How far each row yields under its multiplier."""
        return 0.0 if self.softness is None else self.softness * multipliers

    def snapped(self, x: Array, multipliers: Array) -> Array:
        """`x` within its bounds, and exactly on those that have a multiplier."""
        if self.lower is None:
            return x
        signs, upper = multipliers[self.inequalities :], self.upper[self.inequalities :]
        inside = jnp.minimum(jnp.maximum(x, self.lower), upper)
        return jnp.where(signs > 0, upper, jnp.where(signs < 0, self.lower, inside))


class Optimum(NamedTuple):
    """If the status is `INFEASIBLE`, the multipliers are the proof."""

    point: Array
    multipliers: Array
    equality_multipliers: Array | None
    gap: Array
    status: Array
    steps: Array

    @property
    def spoilt(self) -> Array:
        """Whether the input itself was bad, so that every result is NaN."""
        return (self.status == Status.NONFINITE.value) | (self.status == Status.NOT_DEFINITE.value)


def joined(*parts: Array | None) -> Array:
    return jnp.concatenate([x for x in parts if x is not None and len(x)])
