"""The conditions for an optimum and for a proof of infeasibility, on the caller's own data."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, finite_or_zero, matmul, nonzero
from asm_jax._constraints.program import Program, joined
from asm_jax._constraints.reduction import Norm, Reduction, balancing
from asm_jax._method import tolerance

# A proof must hold out to this many times the distance that the worst row alone would demand.
PROOF_REACH = 4


class Defects(NamedTuple):
    """How far a point and its multipliers are from optimal."""

    force: Array  # The Lagrangian's gradient.
    heights: Array  # The rows at the point.
    unmet: Array | None  # b − Ax.
    equality_multipliers: Array | None
    spans: Array  # How large a row's terms can be, on a point of this length.
    reach: Array  # The distance over which the objective acts.
    imbalance: Array  # The force, over the size of its terms.
    error: Array  # The worst of all the conditions, likewise.
    gap: Array  # The worst in the caller's units.


def defects(program: Program, reduction: Reduction, x: Array, multipliers: Array) -> Defects:
    """A condition must hold both in the caller's coordinates and in the scaled ones."""
    eps, heights = tolerance.eps(x), program.rows(x)
    force = program.curved(x) + program.q + program.force(multipliers)
    of_equalities, force = balancing(program, reduction.space, force)
    pulls = jnp.abs(x) if program.P is None else matmul(jnp.abs(program.P), jnp.abs(x))
    pulls += jnp.abs(program.q)

    def imbalance(norm: Norm) -> Array:
        terms = norm.of_force(pulls) + _terms(norm, multipliers, of_equalities)
        return norm.of_force(force) / nonzero(terms)

    def reach(norm: Norm) -> Array:
        slope = norm.of_force(program.q)
        if norm.curvature is None:
            return slope
        return jnp.where(norm.curvature > 0, slope / nonzero(norm.curvature), 0)

    def spans(norm: Norm) -> Array:
        # This only serves a point at the origin, which has no rounding error of its own.
        least = reach(norm)
        if program.softness is not None:
            yielded = program.give(multipliers) / nonzero(norm.rows)
            least += jnp.max(jnp.where(norm.rows > 0, yielded, 0))
        return joined(norm.rows, norm.equalities) * (norm.of_point(x) + eps ** (2 / 3) * least)

    # A point is always within its bounds, so no row's other side needs a look.
    sides = program.sides(multipliers)
    excess = heights - program.give(multipliers) - sides
    unmet = None if program.A is None or program.b is None else program.b - matmul(program.A, x)
    excess = jnp.abs(joined(jnp.where(multipliers == 0, jnp.maximum(excess, 0), excess), unmet))
    span = reduce(jnp.minimum, map(spans, reduction.norms))
    sizes = span + jnp.abs(finite_or_zero(joined(sides, program.b)))
    tilt = reduce(jnp.maximum, map(imbalance, reduction.norms))
    gap = jnp.maximum(jnp.max(jnp.abs(force)), jnp.max(excess))
    # Terms that overflow would excuse anything.
    finite = jnp.isfinite(gap + reduction.norms[-1].of_force(pulls) + jnp.max(span))
    error = jnp.where(finite, jnp.maximum(tilt, jnp.max(excess / nonzero(sizes))), jnp.inf)
    span, far = span[: len(heights)], reach(reduction.norms[0])
    return Defects(force, heights, unmet, of_equalities, span, far, tilt, error, gap)


def tight(
    program: Program, reduction: Reduction, x: Array, multipliers: Array
) -> tuple[Array, Array]:
    """Which rows are at their upper side to rounding error, and which at their lower."""
    found, noise = defects(program, reduction, x, multipliers), tolerance.TIED * tolerance.eps(x)

    def at(sides: Array) -> Array:
        return jnp.abs(found.heights - sides) <= noise * (found.spans + finite_or_zero(abs(sides)))

    return at(program.upper), at(program.floors)


def _terms(norm: Norm, multipliers: Array, of_equalities: Array | None) -> Array:
    return dot(jnp.abs(joined(multipliers, of_equalities)), joined(norm.rows, norm.equalities))


def accepted(x: Array, rtol: float) -> float:
    return max(tolerance.ACCEPTED * tolerance.eps(x), rtol)


def least_distance(program: Program, norm: Norm) -> Array:
    """How far from the origin the most demanding hard row puts the point."""
    demands = jnp.maximum(-program.upper, program.floors)
    if program.softness is not None:
        demands = jnp.where(program.softness > 0, 0, demands)
    demands = joined(demands, None if program.b is None else jnp.abs(program.b))
    lengths = joined(norm.rows, norm.equalities)
    return jnp.max(jnp.where(lengths > 0, jnp.maximum(demands, 0) / nonzero(lengths), 0))


def proves_empty(
    program: Program, reduction: Reduction, multipliers: Array, of_equalities: Array | None
) -> Array:
    """Farkas's test: these multiples of the rows cancel, and those of their sides sum below 0."""
    verdicts = (_proves_empty(program, x, multipliers, of_equalities) for x in reduction.norms)
    return reduce(jnp.logical_or, verdicts)


def _proves_empty(
    program: Program, norm: Norm, multipliers: Array, of_equalities: Array | None
) -> Array:
    eps = tolerance.eps(multipliers)
    force, terms = program.force(multipliers), _terms(norm, multipliers, of_equalities)
    if program.A is not None and of_equalities is not None:
        force += matmul(of_equalities, program.A)
    cancel = norm.of_force(force) <= tolerance.ACCEPTED * eps * terms

    # A coordinate in small units must cancel on its own scale.
    def shares(multipliers: Array, lengths: Array) -> Array:
        return jnp.where(multipliers == 0, 0, 1 / nonzero(lengths))

    sizes = program._replace(G=None if program.G is None else jnp.abs(program.G))
    columns = sizes.force(shares(multipliers, norm.rows))
    if program.A is not None and of_equalities is not None and norm.equalities is not None:
        columns += matmul(shares(of_equalities, norm.equalities), jnp.abs(program.A))
    cancel &= jnp.all(jnp.abs(force) <= eps ** (2 / 3) * terms * columns)

    # A multiplier of the wrong sign meets an infinite side, and fails.
    sides = jnp.where(multipliers == 0, 0, program.sides(multipliers))
    weights, sides = joined(multipliers, of_equalities), joined(sides, program.b)
    rounding = tolerance.NEGLIGIBLE * eps
    doubt = jnp.maximum(norm.of_force(force), rounding * terms) * least_distance(program, norm)
    doubt = PROOF_REACH * doubt + rounding * dot(jnp.abs(weights), jnp.abs(sides))
    return cancel & (dot(weights, sides) < -doubt)
