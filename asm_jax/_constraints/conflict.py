"""Rows that a round could not meet together: Farkas's proof, or else the rounding of their limits.

Take multipliers z with Cᵀz = 0. If c·z is below 0 by more than its rounding error, they prove the
set empty. If it is below 0 by less, then moving each of those limits by a like share of its row's
terms ends the conflict, and the point that follows still passes the test on the caller's limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, nonzero, peak, positions
from asm_jax._constraints import conditions, correction
from asm_jax._constraints.conditions import Residual
from asm_jax._constraints.correction import TINY, Corrected, Given, Posed, Relaxation
from asm_jax._constraints.reduction import along, redundant
from asm_jax._control import repeat
from asm_jax._linear import tolerance
from asm_jax._shapes import Flag, PerRow, Scalar, Vector
from asm_jax._status import Status

# One pass finds the equalities' multipliers, and the others refine the proof.
PASSES = 3

# An inequality's conflict is relaxed by this many times what ends it, so that it stays ended.
OVERSHOOT = 1.5


class Conflict(NamedTuple):
    """A round, and the rows that it could not meet."""

    posed: Posed
    new: Corrected
    suspects: PerRow  # Their multipliers. Those of the other equalities are still to be found.


class Settled(NamedTuple):
    proof: PerRow
    proved: Flag
    relaxation: Relaxation


def suspects(given: Given, new: Corrected, broken: Residual, eps: float) -> PerRow:
    """The dual's conflicting rows, or else a redundant equality that is `broken`, or else none."""
    program, sizes = given.program, given.metric.sizes
    if program.A is None:
        return new.conflicting
    unmet = redundant(program, given.reduction.factors) & ~broken.small(tolerance.ACCEPTED * eps)
    worst = argmax(jnp.where(unmet, jnp.abs(broken.values) / sizes, 0))
    of_row = jnp.where(unmet & (positions(sizes) == worst), jnp.sign(broken.values), 0)
    of_dual = jnp.pad(new.conflicting, (0, program.equalities))
    return jnp.where(new.status == Status.INFEASIBLE.value, of_dual, of_row)


def settled(
    given: Given, conflict: Conflict, x: Vector, relaxation: Relaxation, eps: float
) -> Settled:
    """Test the conflict as a proof beside the point `x`. If it is none, relax the limits."""
    program, proof = given.program, _refined(given, conflict, relaxation)
    proof /= nonzero(peak(proof))
    among_equalities = jnp.all(proof[: program.inequalities] == 0)
    size = jnp.abs(x) + jnp.where(among_equalities, _reach(given), 0)
    cancels, proved = conditions.farkas(program, proof, size, eps)

    excess, terms = correction.relaxed_excess(given.model, x, jnp.zeros_like(proof), relaxation)
    share = dot(proof, jnp.where(proof == 0, 0, excess))
    share /= nonzero(dot(jnp.abs(proof), correction.movable(program, terms)))
    share = jnp.where(among_equalities, share, OVERSHOOT * jnp.maximum(share, tolerance.eps(x)))
    explained = cancels & (share < tolerance.ACCEPTED * eps)
    relaxation = relaxation._replace(
        pending=relaxation.pending + jnp.where(explained, share * jnp.sign(proof), 0),
        resolution=jnp.where(cancels, relaxation.resolution, tolerance.eps(x)),
    )
    return Settled(proof, proved, relaxation)


def _refined(given: Given, conflict: Conflict, relaxation: Relaxation) -> PerRow:
    """Cancel what the rows leave, by changing the multipliers of held rows and of equalities.

    A proof is tested with no allowance for noise, so the entries that may be noise are cleared.
    """
    program, factor, resolution = given.model, conflict.new.factor, relaxation.resolution
    reduced = correction.coordinates(given, conflict.posed, relaxation)
    m, lengths = program.inequalities, nonzero(given.metric.sizes)

    def refine(carry: tuple[Array, PerRow]) -> tuple[Array, PerRow]:
        passes, proof = carry
        left = Residual(program.rows_transposed(proof), program.column_terms(proof))
        left = left.beyond(resolution)
        shares = factor.orthogonalised(reduced.gradient(left), jnp.zeros_like(factor.T[0]))[1]
        proof += reduced.completed(program, left, factor.scattered(shares, m) / reduced.lengths)
        sizes = jnp.where(program.equal, jnp.abs(proof), proof) * lengths
        kept = (sizes > resolution**TINY * peak(sizes)) & ~program.soft
        return passes + 1, jnp.where(kept, proof, 0)

    first = jnp.int32(0), conflict.suspects
    return repeat(lambda carry: carry[0] < PASSES, refine, first, (given, factor))[1]


def _reach(given: Given) -> Scalar:
    """How far the objective may take the point, up to 1.

    The error in b may come from a product with some point. So equalities that only disagree by the
    rounding of Ax at the answer are no proof, though the point is still near the origin.
    """
    slope = peak(along(given.reduction.factors, given.program.q) / given.metric.widths)
    return slope / nonzero(jnp.maximum(slope, peak(given.metric.curvatures)))
