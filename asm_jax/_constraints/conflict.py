"""Rows that a round could not meet together: Farkas's proof, or else the rounding of their limits.

Take multipliers z with Cᵀz = 0. If c·z is below 0 by more than its rounding error, they prove the
set empty. If it is below 0 by less, then moving each of those limits by a like share of its row's
terms ends the conflict, and the point that follows still passes the test on the caller's limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, nonzero, peak, positions, take
from asm_jax._constraints import conditions
from asm_jax._constraints.conditions import Residual
from asm_jax._constraints.correction import Corrected, Given
from asm_jax._constraints.program import Program
from asm_jax._constraints.reduction import along, redundant
from asm_jax._control import repeat
from asm_jax._method import tolerance
from asm_jax._shapes import Flag, PerRow, Scalar, Vector
from asm_jax._status import Status

# One pass finds the equalities' multipliers, and the others refine the proof.
PASSES = 3

# The limits move this many times as far as ends the conflict, so that it does not come back.
OVERSHOOT = 1.5


class Settled(NamedTuple):
    proof: PerRow
    cancels: Flag
    proved: Flag
    relaxation: PerRow  # It has grown, if rounding explains the conflict.


def suspects(given: Given, new: Corrected, x: Vector, eps: float) -> PerRow:
    """Multipliers on the dual's conflicting rows, or else on a redundant equality that x breaks.

    They are 0 if there are no such rows. The other equalities' multipliers are still to be found.
    """
    program, sizes = given.program, given.metric.sizes
    conflicting = new.answer.status == Status.INFEASIBLE.value
    ray = jnp.where(conflicting, new.answer.change / new.reduced.lengths, 0)
    if program.A is None:
        return ray
    excess = conditions.excess(program, x, jnp.zeros_like(sizes))
    unmet = redundant(program, given.reduction.factors)
    unmet &= excess.errors > tolerance.ACCEPTED * eps
    row = argmax(jnp.where(unmet, jnp.abs(excess.values) / sizes, 0))
    of_row = jnp.where(unmet & (positions(sizes) == row), jnp.sign(take(excess.values, row)), 0)
    return jnp.where(conflicting, jnp.pad(ray, (0, len(sizes) - len(ray))), of_row)


def settled(
    given: Given,
    new: Corrected,
    suspects: PerRow,
    x: Vector,
    relaxation: PerRow,
    resolution: Scalar,
    eps: float,
) -> Settled:
    """Test the `suspects` beside the point `x`."""
    program, m = given.program, given.program.inequalities
    proof = _refined(given, new, suspects, resolution)
    proof /= nonzero(peak(proof))
    among_equalities = jnp.all(proof[:m] == 0)
    size = jnp.abs(x) + jnp.where(among_equalities, _reach(given), 0)
    cancels, proved = conditions.conflict(program, proof, size, eps)

    terms = _movable_terms(program, x)
    excess = jnp.where(proof == 0, 0, given.model.rows(x) - relaxed(program, relaxation, x))
    share = dot(proof, excess) / nonzero(dot(jnp.abs(proof), terms))
    # A smaller move would be lost among the rounding errors that no round corrects.
    least = 2 * tolerance.NEGLIGIBLE * tolerance.eps(x)
    share = jnp.where(among_equalities, share, jnp.maximum(OVERSHOOT * share, least))
    explained = cancels & (share < tolerance.ACCEPTED * eps)
    relaxation += jnp.where(explained, share * jnp.sign(proof), 0)
    return Settled(proof, cancels, proved, relaxation)


def relaxed(program: Program, relaxation: PerRow, x: Vector) -> PerRow:
    """The limits, each moved by its share `relaxation` of its row's terms at `x`."""
    return program.limits + jnp.where(relaxation == 0, 0, relaxation * _movable_terms(program, x))


def _movable_terms(program: Program, x: Vector) -> PerRow:
    """A bound stays where it is, since the point is clipped to it."""
    movable = program.equal | (positions(program.limits) < program.rows_of_G)
    return jnp.where(movable, program.row_terms(x), 0)


def _refined(given: Given, new: Corrected, suspects: PerRow, resolution: Scalar) -> PerRow:
    """Cancel what the rows leave, by changing the multipliers of held rows and of equalities.

    A proof is tested with no allowance for noise, so the entries that may be noise are cleared.
    """
    program, reduced, factor = given.model, new.reduced, new.answer.factor

    def refine(carry: tuple[Array, PerRow]) -> tuple[Array, PerRow]:
        passes, proof = carry
        left = Residual(program.rows_transposed(proof), program.column_terms(proof))
        left = left.beyond(resolution)
        shares = factor.orthogonalised(reduced.gradient(left), jnp.zeros_like(factor.T[0]))[1]
        proof += reduced.completed(
            program, left, new.rows.scattered(factor, shares) / reduced.lengths
        )
        sizes = jnp.where(program.equal, jnp.abs(proof), proof) * nonzero(given.metric.sizes)
        kept = (sizes > resolution**0.75 * peak(sizes)) & ~program.soft
        return passes + 1, jnp.where(kept, proof, 0)

    first = jnp.int32(0), suspects
    return repeat(lambda carry: carry[0] < PASSES, refine, first, (given, factor))[1]


def _reach(given: Given) -> Scalar:
    """How far the objective may take the point, up to 1.

    The error in b may come from a product with some point. So equalities that only disagree by the
    rounding of Ax at the answer are no proof, though the point is still near the origin.
    """
    program, _, reduction, metric = given
    slope = peak(along(reduction.factors, program.q) / metric.widths)
    return jnp.where(
        slope < peak(metric.curvatures), slope / nonzero(peak(metric.curvatures)), jnp.sign(slope)
    )
