"""Free directions: flat ones that meet no row, such as a common shift of a power flow's angles.

Rounding tilts the rows, so that such a direction v has Cv ≠ 0. Finer arithmetic would follow that
tilt, to a point so distant that every row's terms excuse anything. So the rounds solve a model in
which Cv = 0 exactly. Each entry of its rows differs from the caller's by a few rounding errors.
"""

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, length, matmul, nonzero, outer, peak, positions, take
from asm_jax._constraints import conditions
from asm_jax._constraints.correction import TINY
from asm_jax._constraints.program import Program
from asm_jax._constraints.reduction import Metric, Reduction, either_side
from asm_jax._control import anywhere, repeat, select, varying
from asm_jax._linear.qr import Factor, factorised
from asm_jax._method import tolerance

# A direction is free if no row rises along it by more than this many rounding errors of its terms.
TILT = 16.0


def spanning(columns: Array, among: Array, noise: float) -> tuple[Factor, Array]:
    """A factor of some columns that span those `among`, and which it left out. None is long."""
    priority = jnp.where(among, length(columns), 0)
    factor = factorised(lambda j: (take(columns, j), None), priority, len(among), noise, None)
    counts = varying(jnp.zeros_like(priority), factor).at[factor.labels]
    return factor, among & (counts.add(factor.held.astype(priority.dtype)) == 0)


def straightened(
    program: Program, reduction: Reduction, metric: Metric, eps: float
) -> tuple[Program, Reduction]:
    """The model and its reduction, for data that was rounded to `eps`."""
    factors, kept, m = reduction.factors, program.limits < jnp.inf, len(reduction.products)
    if program.P is None or eps == tolerance.eps(program.q):
        return program, reduction
    held = either_side(program, kept)
    flat = factors.flat & ~jnp.all(held[program.rows_of_G :]) if program.bounded else factors.flat
    weights = jnp.where(held, 1 / nonzero(metric.sizes[:m]), 0)
    columns = reduction.products.T * weights[None] / metric.widths[:, None]
    columns /= nonzero(peak(length(columns)))
    factor, dependent = spanning(columns, flat, tolerance.ACCEPTED * eps)

    def straighten(
        carry: tuple[Program, Array, Array, Array],
    ) -> tuple[Program, Array, Array, Array]:
        model, directions, products, waiting = carry
        here = waiting & (positions(waiting) == (index := argmax(waiting)))
        shares = factor.orthogonalised(take(columns, index), jnp.zeros_like(factor.T[0]))[1]
        y = varying(here.astype(shares.dtype), shares).at[factor.labels].add(shares) / metric.widths
        found = matmul(y, directions)
        v = jnp.where(jnp.abs(found / metric.units) > eps**TINY * metric.norm(found), found, 0)
        rays = model._replace(limits=jnp.zeros_like(model.limits))
        rises = conditions.Residual(jnp.where(kept, rays.rows(v), 0), rays.row_terms(v))
        free = jnp.any(here) & rises.within(TILT * eps)

        shares, width = rises.values / nonzero(rises.terms), take(metric.widths, index)
        G, A = (
            None if rows is None else rows - jnp.abs(rows) * outer(own, jnp.sign(v))
            for rows, own in (
                (model.G, shares[: model.rows_of_G]),
                (model.A, shares[model.inequalities :]),
            )
        )
        unit = jnp.where(here, width, 0)
        moved = model._replace(G=G, A=A), directions + outer(unit, v - found)
        moved = *moved, products - outer(jnp.where(held, matmul(products, y), 0), unit)
        return *select(free, moved, carry[:3]), waiting & ~here

    carry = program, factors.directions, reduction.products, dependent
    model, directions, products, _ = repeat(lambda x: anywhere(jnp.any(x[3])), straighten, carry)
    return model, Reduction(factors._replace(directions=directions), products, reduction.heights)
