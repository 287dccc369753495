"""The minimiser of the objective less κ·Σ log(slack), whose derivatives are the smoothed ones.

It is the point of the central path where z·s = κ for every row. No formula gives that from the
exact answer, so damped primal–dual Newton steps walk there. With y for the move from the answer,
H for its curvatures, M for the unit rows, and z₀ and s₀ for their multipliers and slacks at the
answer, they solve

    (H + spring)·y + Mᵀ(z − z₀) = 0,
    s = s₀ − M·y + ridge·(z − z₀) + give·z,
    z·s = κ.

A set with no interior has no barrier, and an unbounded face has no centre. So every row has a tiny
`give`, and a tiny `spring` holds y.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import least_of, length, matmul, nonzero, over_square, peak, take
from asm_jax._constraints import conditions, sides
from asm_jax._constraints.correction import Settings, rows_of
from asm_jax._constraints.dual import Rows
from asm_jax._constraints.model import dependent_columns
from asm_jax._constraints.program import Program, joined
from asm_jax._constraints.reduction import Metric, Reduction, for_derivatives
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear.qr import factorised
from asm_jax._shapes import Flag, Integer, PerRow, RowMask, Scalar, Vector

# The give and the spring change the derivatives by about this share, or by the data's eps.
REGULARISATION = 1e-12

# The walk ends with a step that changes no z or s by more than this share. It leaves the square.
ARRIVED = 1e-5
STEPS = 200

# No step takes a z or an s more than this share of the way to 0.
DAMPING = 0.99

# A flat direction is free if the rows hold it by less than this power of the data's eps, which is
# well above the rounding error of the direction itself.
FREE = 0.6


class Answer(NamedTuple):
    """The exact one, and the barrier's weight κ."""

    program: Program
    point: Vector
    multipliers: PerRow
    weight: Scalar


class Centre(NamedTuple):
    point: Vector
    multipliers: PerRow
    yielding: PerRow  # The s/z of each row, or 0 if it does not act.
    found: Flag


class _Walk(NamedTuple):
    y: Vector
    z: PerRow
    s: PerRow
    walking: Flag
    steps: Integer


def centre(answer: Answer, reduction: Reduction, metric: Metric, settings: Settings) -> Centre:
    """With a weight of 0, it is the exact answer."""
    (program, x, multipliers, weight), eps = answer, settings.eps
    reduced = for_derivatives(program, reduction, metric, jnp.zeros(len(multipliers), bool), eps)
    rows, lengths, flat = rows_of(program, reduced), reduced.lengths, reduced.factors.flat
    m, ridge = len(lengths), 0.0 if rows.ridge is None else rows.ridge
    excess = conditions.excess(program, x, multipliers)
    z0, s0 = multipliers[:m] * lengths, -excess.values[:m] / lengths
    nonzero_rows = sides.repeated(program, reduced.normalisers) > 0
    acting = (weight > 0) & (s0 < jnp.inf) & (nonzero_rows | program.soft[:m])
    kappa, curved = nonzero(weight), (~flat).astype(x.dtype)
    s0 = jnp.where(acting & (z0 == 0) & ~conditions.tight(excess, eps)[:m], jnp.maximum(s0, 0), 0)
    z0 = jnp.where(acting, z0, 0)

    # The largest multiplier and the largest slack that the centre may have, to within a few digits.
    natural = jnp.where(jnp.any(~flat & (reduced.factors.curvatures > 0)), jnp.sqrt(kappa), 0)
    force, reach = (
        jnp.maximum(jnp.maximum(peak(own), natural), kappa / least_of(other, other > 0))
        for own, other in ((z0, s0), (s0, z0))
    )
    force, reach = jnp.where(force > 0, force, kappa), nonzero(reach)
    tiny = max(REGULARISATION, eps)
    give = tiny * over_square(kappa, force)
    stiffness = jnp.where(flat, tiny * over_square(kappa, reach), curved)
    free = moving(program, rows, acting, flat, eps)

    def step(state: _Walk) -> _Walk:
        y, z, s, walking, steps = state
        gained = jnp.where(acting, z - z0, 0)
        gradient = stiffness * y + rows.combined(gained)
        unmet = rows.times(y) - s0 - ridge * gained - give * z + kappa / z
        solve = solver(program, rows, jnp.where(acting, s / z + give, 0), stiffness, free & walking)
        dy, dz = solve(gradient, unmet)
        ds = jnp.where(acting, kappa / z - s - s / z * dz, 0)
        shares = joined(dz / z, ds / s)
        amount = DAMPING / jnp.maximum(jnp.max(-shares), DAMPING)
        moved = select(walking, (y + amount * dy, z + amount * dz, s + amount * ds), (y, z, s))
        return _Walk(*moved, walking & ~(peak(shares) <= ARRIVED), steps + 1)

    s = jnp.maximum(s0, kappa / jnp.maximum(z0, force / 16))
    first = _Walk(jnp.zeros_like(x), jnp.maximum(z0, kappa / s), s, jnp.any(acting), jnp.int32(0))
    y, z, s, walking, _ = repeat(
        lambda x: anywhere(x.walking) & (x.steps < STEPS), step, first, (program, reduced)
    )
    move, change = reduced.step(y), jnp.where(acting, z - z0, 0) / lengths
    change = reduced.completed(program, program.times_P(move), change)
    multipliers = joined(
        jnp.where(acting, z / lengths, multipliers[:m]), (multipliers + change)[m:]
    )
    yielding = jnp.pad(jnp.where(acting, s / z * lengths * lengths, 0), (0, len(change) - m))
    return Centre(x + move, multipliers, yielding, ~walking)


def moving(program: Program, rows: Rows, acting: RowMask, flat: Array, eps: float) -> Array:
    """Which coordinates move. One is held still for each flat direction that meets no row."""
    if program.P is None:
        return ~flat
    columns = _columns(rows, acting.astype(rows.lengths.dtype))
    columns /= nonzero(peak(length(columns)))
    return ~dependent_columns(columns, flat, eps**FREE)[1]


def solver(
    program: Program, rows: Rows, yielding: PerRow, curvatures: Vector, moving: Array
) -> Callable[[Vector, PerRow], tuple[Vector, PerRow]]:
    """For H·y + Mᵀz = −gradient and M·y − R·z = −excess, on the rows that have any `yielding`.

    R is that plus the ridge. The system is symmetric in y and z, so a projection with few rows
    factorises those, and any other program its n columns.
    """
    acting = yielding > 0
    yielding = jnp.where(acting, yielding if rows.ridge is None else yielding + rows.ridge, 1)
    if program.P is None and not program.bounded and len(yielding) < len(curvatures):
        by_rows = _saddle(rows.matrix, yielding, acting & jnp.any(moving))
        return lambda gradient, excess: by_rows(-gradient, -jnp.where(acting, excess, 0))
    weights = jnp.where(acting, 1 / jnp.sqrt(yielding), 0)
    by_columns = _saddle(_columns(rows, weights), curvatures, moving)

    def solve(gradient: Vector, excess: PerRow) -> tuple[Vector, PerRow]:
        z, y = by_columns(weights * jnp.where(acting, excess, 0), -gradient)
        return -y, weights * z

    return solve


def _columns(rows: Rows, weights: PerRow) -> Array:
    """Of all the rows, each times its weight."""
    matrix = joined(rows.matrix, -rows.matrix[len(rows.matrix) - rows.negated :])
    return matrix.T * weights[None]


def _saddle(
    rows: Array, ridge: Array, kept: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """For u + rowsᵀ·v = a and rows·u − ridge·v = b, where only the `kept` rows have a v."""
    sizes = nonzero(jnp.maximum(length(rows), jnp.sqrt(ridge)))
    rows, ridge = rows / sizes[:, None], over_square(ridge, sizes)
    priority = kept.astype(sizes.dtype)
    factor = factorised(lambda j: (take(rows, j), take(ridge, j)), priority, len(rows), 0, None)

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        offset = matmul(factor.T, jnp.where(factor.held, (b / sizes)[factor.labels], 0))
        found = a, jnp.zeros_like(offset)
        for _ in range(2):
            found = factor.orthogonalised(*found, offset)
        return found[0], factor.scattered(-found[1], len(sizes)) / sizes

    return solve
