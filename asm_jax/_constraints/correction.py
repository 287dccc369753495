"""One round of any phase: correct a point and its multipliers by solving a dual problem.

The correction d minimises ½‖y‖² + gradient·d, where y is d in the round's coordinates, and keeps
the point within the rows. Only the significant entries of the residuals are corrected, so repeated
rounds are iterative refinement, entry by entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import peak
from asm_jax._constraints import conditions, dual
from asm_jax._constraints.program import Program
from asm_jax._constraints.reduction import Metric, Reduced, Reduction
from asm_jax._method import tolerance
from asm_jax._method.loop import Limits
from asm_jax._shapes import Flag, PerRow, Scalar, Vector

# A row enters if it is broken by more than this many rounding errors of the data.
BROKEN = 2.0


class Given(NamedTuple):
    """What stays the same in all the rounds. The arrays are float64."""

    program: Program  # The caller's, on which every test is made.
    model: Program  # What the rounds solve. See `lineality.py`.
    reduction: Reduction  # Of the model.
    metric: Metric


class Posed(NamedTuple):
    limits: PerRow
    inverse_penalty: PerRow | None
    point: Vector
    multipliers: PerRow
    gradient: Vector  # Of the Lagrangian, at that point and with those multipliers.
    stretch: Vector  # The length of a unit of y along each direction.
    pulled: Array  # Whether the gradient acts along each direction.
    resolution: Scalar  # Rows count as dependent if they are so to this rounding error.


class Corrected(NamedTuple):
    point: Vector
    multipliers: PerRow
    moved: Flag  # Whether y is more than the rounding error of the gradient.
    answer: dual.Answer
    reduced: Reduced
    rows: dual.Rows


def corrected(
    given: Given, posed: Posed, resolution: Scalar, limits: Limits, eps: float, wanted: Flag
) -> Corrected:
    """A row counts as 0 if it lies in the span of A's to that `resolution`."""
    program = given.model._replace(limits=posed.limits, inverse_penalty=posed.inverse_penalty)
    x, before, metric, m = posed.point, posed.multipliers, given.metric, program.inequalities
    reduced = given.reduction.stretched(program, posed.stretch * (1 / metric.widths), resolution)
    rows, lengths = rows_of(program, reduced), reduced.lengths

    excess, noise = conditions.excess(program, x, before), BROKEN * tolerance.eps(x)
    move, gradient, values = reduced.eliminated(program, posed.gradient, excess.significant)
    gradient, terms = jnp.where(posed.pulled, gradient, 0), excess.terms
    if program.A is not None:
        terms = jnp.maximum(terms, program.row_terms(move))
        terms += tolerance.eps(x) / eps * metric.sizes * metric.norm(move)
    allowed, excusable = (k * eps * terms[:m] / lengths for k in (BROKEN, tolerance.ACCEPTED / 2))
    start = before[:m] * lengths
    sides = gradient, values / lengths, start, allowed, excusable
    priority = jnp.where(wanted, before[:m] * metric.sizes[:m], 0)
    factor = rows.factor(priority, limits.capacity, limits.block)
    rounding = posed.resolution * given.reduction.magnification(program, reduced)
    problem = dual.Subproblem(rows, *sides, rounding, noise)
    answer = dual.solve(problem, factor, limits.max_steps, wanted)

    # A multiplier that returns to 0 must do so exactly.
    change = jnp.where(answer.change == -start, -before[:m], answer.change / lengths)
    step = move + reduced.step(answer.y)
    change = reduced.completed(program, posed.gradient + program.times_P(step), change)
    multipliers = updated(before, change, metric.sizes)
    multipliers = jnp.where(program.equal, multipliers, jnp.maximum(multipliers, 0))
    point = program.clipped(updated(x, step, 1 / metric.units), multipliers)
    moved = peak(answer.y) > tolerance.ACCEPTED * tolerance.eps(x) * peak(gradient)
    return Corrected(point, multipliers, moved, answer, reduced, rows)


def rows_of(program: Program, reduced: Reduced) -> dual.Rows:
    softness = program.inverse_penalty
    softness = None if softness is None else softness[: program.inequalities]
    return dual.Rows.of(reduced.unit_rows(), reduced.lengths, softness)


def updated(vector: Array, change: Array, scale: Array) -> Array:
    """`vector + change`, but 0 in each entry that may be the rounding error of the change.

    An entry that should be 0 has no terms to excuse an error, and corrections alone would only
    approach 0. An entry that is cleared wrongly comes back in the next, far smaller, correction.
    Entries are compared after they are multiplied by `scale`.
    """
    found, eps = vector + change, tolerance.eps(vector)
    size, step = peak(found * scale), peak(change * scale)
    noise = eps**0.25 * step
    # Unless the whole vector cancels, what is cleared must also be tiny beside what stays.
    noise = jnp.where(size < noise, noise, jnp.minimum(noise, eps**0.75 * (step + size)))
    return jnp.where(jnp.abs(found * scale) < noise, 0, found)
