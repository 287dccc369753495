"""What the rounds solve in place of float32 data: a model in which flat directions are truly flat.

Rounding gives a flat direction v a little curvature and slope. If v should meet no row, as a common
shift of a power flow's angles does not, it also tilts the rows. Finer arithmetic would follow those
errors, to a point so distant that its terms hide any error. So in the model

- Cv = 0 exactly, if it is so to rounding error;
- the objective's slope along v is the same everywhere, and 0 if it is so to rounding error.

Each entry of the model's rows and gradient differs from the caller's by less than the test allows.
Float64 data has no error that its own arithmetic could follow, and is its own model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, length, matmul, nonzero, outer, peak, positions, take
from asm_jax._constraints import conditions, sides
from asm_jax._constraints.correction import TINY, Given
from asm_jax._constraints.program import Program
from asm_jax._constraints.reduction import Factors, Metric, Reduction, along
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor, spanning
from asm_jax._shapes import PerRow, Vector

# A direction is free if no row rises along it by more than this many rounding errors of its terms.
TILT = 16.0


class _Straightened(NamedTuple):
    model: Program
    directions: Array
    products: Array
    waiting: Array  # The directions whose columns depend on the others'.


def dependent_columns(columns: Array, among: Array, noise: float) -> tuple[Factor, Array]:
    """A factor of some columns that span those `among`, and which it left out.

    No column is longer than 1.
    """
    factor = spanning(columns, jnp.where(among, length(columns), 0), noise)
    return factor, among & ~factor.holds(len(among))


def modelled(program: Program, reduction: Reduction, metric: Metric, eps: float) -> Given:
    """The program and its model."""
    if program.P is None or eps == tolerance.eps(program.q):
        return Given(program, program, reduction, metric, None)
    model, reduction = _straightened(program, reduction, metric, eps)
    return Given(program, model, reduction, metric, _slope(program, reduction.factors, eps))


def _straightened(
    program: Program, reduction: Reduction, metric: Metric, eps: float
) -> tuple[Program, Reduction]:
    """The program with the model's rows, and its reduction."""
    factors, m = reduction.factors, len(reduction.products)
    assert factors.directions is not None
    # A distant limit, such as a bound of 1e9, leaves a direction free for long enough to matter.
    far = conditions.FAR * jnp.maximum(metric.reach(program), metric.nearest(program))
    kept = (program.limits < jnp.inf) & (metric.distances(program) <= far)
    held = sides.either(program, kept)
    flat = factors.flat & ~jnp.all(held[program.rows_of_G :]) if program.bounded else factors.flat
    weights = jnp.where(held, 1 / nonzero(metric.sizes[:m]), 0)
    columns = reduction.products.T * weights[None] / metric.widths[:, None]
    columns /= nonzero(peak(length(columns)))
    factor, dependent = dependent_columns(columns, flat, tolerance.ACCEPTED * eps)

    def straighten(state: _Straightened) -> _Straightened:
        """The first column that waits, less its combination of the others, is a direction."""
        model, directions, products, waiting = state
        here = waiting & (positions(waiting) == (index := argmax(waiting)))
        shares = factor.scattered(factor.combination(take(columns, index)), len(here))
        y = (here.astype(shares.dtype) - shares) / metric.widths
        found = matmul(y, directions)
        v = jnp.where(jnp.abs(found / metric.units) > eps**TINY * metric.norm(found), found, 0)
        rays = model._replace(limits=jnp.zeros_like(model.limits))
        rises = conditions.Residual(jnp.where(kept, rays.rows(v), 0), rays.row_terms(v))

        tilts, width = rises.values / nonzero(rises.terms), jnp.where(here, metric.widths, 0)
        G = _levelled(model.G, tilts[: model.rows_of_G], v)
        A = _levelled(model.A, tilts[model.inequalities :], v)
        directions += outer(width, v - found)
        products -= outer(jnp.where(held, matmul(products, y), 0), width)
        straight = _Straightened(model._replace(G=G, A=A), directions, products, waiting)
        free = jnp.any(here) & rises.within(TILT * eps)
        return select(free, straight, state)._replace(waiting=waiting & ~here)

    first = _Straightened(program, factors.directions, reduction.products, dependent)
    model, directions, products, _ = repeat(
        lambda x: anywhere(jnp.any(x.waiting)), straighten, first
    )
    return model, Reduction(factors._replace(directions=directions), products, reduction.heights)


def _slope(program: Program, factors: Factors, eps: float) -> Vector:
    """The objective's slope along the flat directions near the origin, less its rounding error."""
    b, inverse = program.limits[program.inequalities :], factors.inverse
    start = 0 * program.q if inverse is None else matmul(b, inverse)
    centre = free_minimum(program, factors, start)
    slope = _flat_part(program, factors, centre)
    return jnp.where(jnp.abs(slope) <= _rounding(program, centre, eps), 0, slope)


def gradient(given: Given, x: Vector, multipliers: PerRow, eps: float) -> conditions.Residual:
    """Of the model's Lagrangian. Its slopes along the flat directions are those near the origin."""
    found = conditions.gradient(given.model, x, multipliers)
    if given.slope is None:
        return found
    program, factors = given.program, given.reduction.factors
    error = _flat_part(program, factors, free_minimum(program, factors, x)) - given.slope
    allowed = _rounding(program, x, eps)
    error = jnp.where(jnp.any(factors.flat), jnp.clip(error, -allowed, allowed), 0)
    return found._replace(values=found.values - error)


def free_minimum(program: Program, factors: Factors, x: Vector) -> Vector:
    """From `x` along the curved directions, with no inequality."""
    slopes = along(factors, program.times_P(x) + program.q)
    y = jnp.where(factors.flat, 0, slopes / nonzero(factors.curvatures))
    return x - (y if factors.directions is None else matmul(y, factors.directions))


def _flat_part(program: Program, factors: Factors, centre: Vector) -> Vector:
    """The objective's gradient at a free minimum, less what the equalities can cancel."""
    values = program.times_P(centre) + program.q
    if program.A is None or factors.inverse is None:
        return values
    return values - matmul(matmul(factors.inverse, values), program.A)


def _rounding(program: Program, x: Vector, eps: float) -> Vector:
    """What the rounding of P may add to the gradient: half of what the test allows."""
    return tolerance.ACCEPTED / 2 * eps * program.absolute().times_P(jnp.abs(x))


def _levelled(rows: Array | None, tilts: Array, v: Array) -> Array | None:
    """With rows @ v = 0. Each entry moves by a share of itself, which is its row's tilt."""
    return None if rows is None else rows - jnp.abs(rows) * outer(tilts, jnp.sign(v))
