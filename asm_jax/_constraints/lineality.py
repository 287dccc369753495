"""Free directions: flat ones that meet no row, such as a common shift of a power flow's angles.

Rounding tilts the rows, so that such a direction v has Cv ≠ 0. Finer arithmetic would follow that
tilt, to a point so distant that every row's terms excuse anything. So the rounds solve a model in
which Cv = 0 exactly. Each entry of its rows differs from the caller's by a few rounding errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, length, matmul, nonzero, outer, peak, positions, take
from asm_jax._constraints import conditions, sides
from asm_jax._constraints.correction import TINY
from asm_jax._constraints.program import Program
from asm_jax._constraints.reduction import Metric, Reduction
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor, spanning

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


def straightened(
    program: Program, reduction: Reduction, metric: Metric, eps: float
) -> tuple[Program, Reduction]:
    """The model and its reduction. Float64 data has no tilt that its arithmetic could follow."""
    factors, m = reduction.factors, len(reduction.products)
    if program.P is None or factors.directions is None or eps == tolerance.eps(program.q):
        return program, reduction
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


def _levelled(rows: Array | None, tilts: Array, v: Array) -> Array | None:
    """With rows @ v = 0. Each entry moves by a share of itself, which is its row's tilt."""
    return None if rows is None else rows - jnp.abs(rows) * outer(tilts, jnp.sign(v))
