"""A quadratic program as the caller gave it, and an answer to one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, finite_or_zero, matmul, positions
from asm_jax._shapes import Flag, Integer, PerRow, RowMask, Scalar, Vector
from asm_jax._status import Status


class Program(NamedTuple):
    """Minimise ½ x·P·x + q·x with `rows(x) ≤ limits`, where the last rows hold with equality.

    The rows are those of G, then x ≤ ub and −x ≤ −lb if it is `bounded`, and then those of A.
    Each has one multiplier, in the same order.
    """

    P: Array | None  # The identity.
    q: Vector
    G: Array | None
    A: Array | None
    limits: PerRow
    inverse_penalty: PerRow | None  # It is 0 for a hard row.

    @property
    def rows_of_G(self) -> int:
        return 0 if self.G is None else self.G.shape[-2]

    @property
    def equalities(self) -> int:
        return 0 if self.A is None else self.A.shape[-2]

    @property
    def inequalities(self) -> int:
        """How many rows come before those of A."""
        return self.limits.shape[-1] - self.equalities

    @property
    def bounded(self) -> bool:
        return self.inequalities > self.rows_of_G

    @property
    def equal(self) -> RowMask:
        return positions(self.limits) >= self.inequalities

    @property
    def softness(self) -> PerRow:
        return jnp.zeros_like(self.limits) if self.inverse_penalty is None else self.inverse_penalty

    @property
    def soft(self) -> RowMask:
        return self.softness > 0

    def times_P(self, x: Vector) -> Vector:
        return x if self.P is None else matmul(self.P, x)

    def objective(self, x: Vector, multipliers: PerRow) -> Scalar:
        """With the penalties of soft rows."""
        penalties = dot(self.slack(multipliers) * multipliers, 0.5)
        return dot(x, self.times_P(x) / 2 + self.q) + penalties

    def rows(self, x: Vector) -> PerRow:
        return self._stacked(x, -x)

    def rows_transposed(self, multipliers: PerRow) -> Vector:
        return self._combined(multipliers) + self.of_bounds(multipliers)

    def row_terms(self, x: Vector) -> PerRow:
        """For each row, the sum of the sizes of the terms of `rows(x) - limits`."""
        sizes = jnp.abs(x)
        return self.absolute()._stacked(sizes, sizes) + finite_or_zero(jnp.abs(self.limits))

    def column_terms(self, multipliers: PerRow) -> Vector:
        """For each coordinate, the sum of the sizes of the terms of `rows_transposed`."""
        of_bounds = jnp.abs(self.of_bounds(multipliers))
        return self.absolute()._combined(jnp.abs(multipliers)) + of_bounds

    def absolute(self) -> "Program":
        P, G, A = (None if x is None else jnp.abs(x) for x in (self.P, self.G, self.A))
        return self._replace(P=P, q=jnp.abs(self.q), G=G, A=A)

    def hardened(self) -> "Program":
        softness = self.inverse_penalty
        return self if softness is None else self._replace(inverse_penalty=jnp.zeros_like(softness))

    def at_bounds(self, values: PerRow) -> tuple[Vector, Vector]:
        """The entries for the upper bounds, and those for the lower."""
        start, n = self.rows_of_G, len(self.q)
        return values[start : start + n], values[start + n : start + 2 * n]

    def of_bounds(self, multipliers: PerRow) -> Vector:
        """One for each coordinate: positive at its upper bound, and negative at its lower."""
        return (
            jnp.subtract(*self.at_bounds(multipliers)) if self.bounded else jnp.zeros_like(self.q)
        )

    def slack(self, multipliers: PerRow) -> PerRow | float:
        """How far each row yields under its multiplier."""
        return 0.0 if self.inverse_penalty is None else self.inverse_penalty * multipliers

    def clipped(self, x: Vector, multipliers: PerRow) -> Vector:
        """`x` within its bounds, and exactly on those that have a multiplier."""
        if not self.bounded:
            return x
        signs, (upper, lower) = self.of_bounds(multipliers), self.at_bounds(self.limits)
        inside = jnp.minimum(jnp.maximum(x, 0 - lower), upper)
        return jnp.where(signs > 0, upper, jnp.where(signs < 0, 0 - lower, inside))

    def _stacked(self, x: Vector, of_lower: Vector) -> PerRow:
        of_G, of_A = (None if rows is None else matmul(rows, x) for rows in (self.G, self.A))
        return joined(of_G, *((x, of_lower) if self.bounded else ()), of_A)

    def _combined(self, multipliers: PerRow) -> Vector | float:
        of_G = 0.0 if self.G is None else matmul(multipliers[: self.rows_of_G], self.G)
        return of_G if self.A is None else of_G + matmul(multipliers[self.inequalities :], self.A)


class Start(NamedTuple):
    """An earlier answer. It may hold anything."""

    point: Vector
    multipliers: PerRow


class Optimum(NamedTuple):
    """If the status is `INFEASIBLE`, the multipliers are the proof."""

    point: Vector
    multipliers: PerRow
    value: Scalar  # Of the objective. Its terms may cancel, so it is summed in float64.
    gap: Scalar
    status: Integer
    steps: Integer

    @property
    def invalid(self) -> Flag:
        """Whether the input itself was bad, so that every result is NaN."""
        return (self.status == Status.NONFINITE.value) | (self.status == Status.NOT_DEFINITE.value)

    @property
    def attained(self) -> Flag:
        """Whether there may be a minimiser, and so a derivative."""
        none = (self.status == Status.INFEASIBLE.value) | (self.status == Status.UNBOUNDED.value)
        return ~self.invalid & ~none


def joined(*parts: Array | None) -> Array:
    return jnp.concatenate([x for x in parts if x is not None and len(x)])
