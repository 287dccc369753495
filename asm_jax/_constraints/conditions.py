"""The three tests that grant a status, on the caller's own data.

Each compares every entry of a residual with the sum of the sizes of its own terms, as Oettli and
Prager do. What passes is then exact for a program whose entries each differ from the caller's by
the tolerance, and whose zeros stay. So no test needs units, and no large entry hides a small one.
With C for the rows, c for their limits and z for their multipliers:

    SUCCESS       Px + q + Cᵀz = 0 and Cx ≤ c, with equality where z ≠ 0
    INFEASIBLE    Cᵀz = 0 and c·z < 0
    UNBOUNDED     Cx ≤ c, and a ray d has Cd ≤ 0, d·P·d = 0 and (Px + q)·d < 0
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from asm_jax._arrays import dot, peak
from asm_jax._constraints.program import Program
from asm_jax._linear import tolerance
from asm_jax._shapes import Flag, PerRow, RowMask, Scalar, Vector

# A coordinate counts as at least this share of the largest. Otherwise an answer that decays, as a
# controlled state does, would have to be resolved all the way to underflow.
SMALLEST = float(np.finfo(np.float64).eps)

# A proof's limits must sum below 0 by this many rounding errors. A set that is empty by less can
# still give a point that passes the test for success.
MARGIN = 8.0

# Rows are hard to judge at a point this many times as far from the origin as they are.
FAR = 256


class Residual(NamedTuple):
    values: Array
    terms: Array  # For each, the sum of the sizes of its terms.

    def small(self, allowed: Array | float) -> Array:
        """For each entry. Terms that overflow would allow any error, so they allow none."""
        return (jnp.abs(self.values) <= allowed * self.terms) & (self.terms < jnp.inf)

    def within(self, allowed: Array | float) -> Flag:
        return jnp.all(self.small(allowed))

    @property
    def significant(self) -> Array:
        """The values, or 0 for those that may be the rounding error of their own sum.

        A correction of these alone works on the scale of what is still wrong, however small.
        """
        return self.beyond(tolerance.eps(self.values))

    def beyond(self, eps: Array | float) -> Array:
        noise = tolerance.NEGLIGIBLE * eps * self.terms
        return jnp.where(jnp.abs(self.values) <= noise, 0, self.values)


def allowed_error(eps: float, rtol: float) -> float:
    return max(tolerance.ACCEPTED * eps, rtol)


def gradient(program: Program, x: Vector, multipliers: PerRow) -> Residual:
    """Of the Lagrangian."""
    absolute = program.absolute()
    values = program.times_P(x) + program.q + program.rows_transposed(multipliers)
    terms = absolute.times_P(_entries(x)) + absolute.q + program.column_terms(multipliers)
    return Residual(values, terms)


def excess(program: Program, x: Vector, multipliers: PerRow) -> Residual:
    """Of each row over its limit and its slack."""
    slack, kept = program.slack(multipliers), program.limits < jnp.inf
    values = jnp.where(kept, program.rows(x) - slack - program.limits, -jnp.inf)
    return Residual(values, jnp.where(kept, program.row_terms(_entries(x)) + jnp.abs(slack), 0))


def broken(program: Program, excess: Residual, multipliers: PerRow) -> Residual:
    """What of the `excess` is an error. An inequality with no multiplier may be below its limit."""
    binding = program.equal | (multipliers != 0)
    return excess._replace(values=jnp.where(binding, excess.values, jnp.maximum(excess.values, 0)))


def is_optimal(gradient: Residual, broken: Residual, allowed: Array | float) -> Flag:
    return gradient.within(allowed) & broken.within(allowed)


def gap(gradient: Residual, broken: Residual) -> Scalar:
    return jnp.maximum(peak(gradient.values), peak(broken.values))


def tight(excess: Residual, eps: float) -> RowMask:
    """Which rows are at their limit, to rounding error."""
    return excess.small(tolerance.TIED * eps)


def farkas(program: Program, multipliers: PerRow, x: Vector, eps: float) -> tuple[Flag, Flag]:
    """Whether these multiples of the rows cancel, and whether they also prove the set empty.

    The limits count as rounded like the rows' terms at points of the size `x`.
    """
    left = Residual(program.rows_transposed(multipliers), program.column_terms(multipliers))
    limits = jnp.where(multipliers == 0, 0, program.limits)
    rounding = MARGIN * eps * dot(jnp.abs(multipliers), program.row_terms(x))
    cancels = left.within(tolerance.ACCEPTED * eps)
    uncertainty = rounding + dot(jnp.abs(left.values), jnp.abs(x))
    return cancels, cancels & (dot(multipliers, limits) < -uncertainty)


def descends(program: Program, ray: Vector, x: Vector, eps: float) -> Flag:
    """Whether the objective has no curvature along the `ray`, and falls along it at `x`."""
    absolute, sizes, allowed = program.absolute(), jnp.abs(ray), tolerance.ACCEPTED * eps
    flat = dot(ray, program.times_P(ray)) <= allowed * dot(sizes, absolute.times_P(sizes))
    rounding = allowed * dot(sizes, absolute.times_P(jnp.abs(x)) + absolute.q)
    return flat & (dot(ray, program.times_P(x) + program.q) < -rounding)


def _entries(x: Vector) -> Vector:
    return jnp.abs(x) + SMALLEST * peak(x)
