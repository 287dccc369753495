"""One round of any phase: correct a point and its multipliers by solving a dual problem.

The correction d minimises ½‖y‖² + gradient·d, where y is d in the round's coordinates, and keeps
the point within the rows. Only the significant entries of the residuals are corrected, so repeated
rounds are iterative refinement, entry by entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import peak, positions
from asm_jax._constraints import conditions, dual
from asm_jax._constraints.program import Program
from asm_jax._constraints.reduction import Metric, Reduced, Reduction
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor
from asm_jax._method.loop import Limits
from asm_jax._shapes import Flag, Integer, PerRow, Scalar, Vector
from asm_jax._status import Status

# A row enters if it is broken by more than this many rounding errors of the arithmetic. The data's
# own rounding relaxes a limit only if its row conflicts with others.
BROKEN = 2.0

# Powers of eps. An entry is taken for the error of a correction if it is small beside that
# correction, and tiny beside its own vector.
SMALL = 0.25
TINY = 0.75

# The dual's last Newton step leaves about eps² of the gradient in y. This power is well above that.
LEFT_OVER = 1.5


class Settings(NamedTuple):
    limits: Limits
    eps: float  # Of the data.

    @property
    def allowed(self) -> float:
        return conditions.allowed_error(self.eps, self.limits.rtol)


class Given(NamedTuple):
    """What stays the same in all the rounds. The arrays are float64."""

    program: Program  # The caller's, on which every test is made.
    model: Program  # What the rounds solve. See `model.py`.
    reduction: Reduction  # Of the model.
    metric: Metric
    slope: Vector | None  # The model's, along the flat directions, if it differs from the caller's.


class Relaxation(NamedTuple):
    """What the rounds have learned of the data's rounding, from the conflicts so far."""

    applied: PerRow  # Each limit has moved by this share of its row's terms.
    pending: PerRow  # It moves by this much more in the next round, however little that is.
    # Rows count as dependent if they are so to this rounding error. It is the data's, until that
    # gives a false proof, and then the arithmetic's.
    resolution: Scalar


class Posed(NamedTuple):
    limits: PerRow
    inverse_penalty: PerRow | None
    point: Vector
    multipliers: PerRow
    gradient: Vector  # Of the Lagrangian, at that point and with those multipliers.
    stretch: Vector  # The length of a unit of y along each direction.
    pulled: Array  # Whether the gradient acts along each direction.
    resolution: Scalar  # For the dependence of the rows in y.

    def of(self, program: Program) -> Program:
        return program._replace(limits=self.limits, inverse_penalty=self.inverse_penalty)


class Corrected(NamedTuple):
    point: Vector
    multipliers: PerRow
    moved: Flag  # Whether y is more than the rounding error of the gradient.
    conflicting: PerRow  # For `INFEASIBLE`, multiples of the inequalities that cancel. Else 0.
    factor: Factor
    steps: Integer
    status: Integer


def corrected(
    given: Given,
    posed: Posed,
    relaxation: Relaxation,
    settings: Settings,
    spent: Integer,
    wanted: Flag,
) -> Corrected:
    """The round's answer, after so many steps were `spent` on earlier ones."""
    program, (limits, eps), metric = posed.of(given.model), settings, given.metric
    x, before, m = posed.point, posed.multipliers, program.inequalities
    reduced, noise = coordinates(given, posed, relaxation), tolerance.eps(x)
    rows, lengths = rows_of(program, reduced), reduced.lengths

    excess, terms = relaxed_excess(program, x, before, relaxation)
    move, gradient, excess = reduced.eliminated(program, posed.gradient, excess)
    gradient = jnp.where(posed.pulled, gradient, 0)
    if program.A is not None:
        terms = jnp.maximum(terms, program.row_terms(move))
        terms += noise / eps * metric.sizes * metric.norm(move)
    terms, start = terms[:m] / lengths, before[:m] * lengths
    problem = dual.Subproblem(
        rows=rows,
        gradient=gradient,
        excess=excess / lengths,
        start=start,
        allowed=BROKEN * noise * terms,
        tolerable=tolerance.ACCEPTED / 2 * eps * terms,
        rounding=posed.resolution * given.reduction.magnification(program, reduced),
        noise=BROKEN * noise,
    )
    priority = jnp.where(wanted, before[:m] * metric.sizes[:m], 0)
    factor = rows.factor(priority, limits.capacity, limits.block)
    y, change, factor, steps, status = dual.solve(problem, factor, limits.max_steps - spent, wanted)

    pull = peak(gradient)
    step = move + reduced.step(jnp.where(jnp.abs(y) < noise**LEFT_OVER * pull, 0, y))
    conflicting = jnp.where(status == Status.INFEASIBLE.value, change / lengths, 0)
    # A multiplier that returns to 0 must do so exactly.
    change = jnp.where(change == -start, -before[:m], change / lengths)
    change = reduced.completed(program, posed.gradient + program.times_P(step), change)
    multipliers = updated(before, change, metric.sizes)
    multipliers = jnp.where(program.equal, multipliers, jnp.maximum(multipliers, 0))
    point = program.clipped(updated(x, step, 1 / metric.units), multipliers)
    moved = peak(y) > tolerance.ACCEPTED * noise * pull
    return Corrected(point, multipliers, moved, conflicting, factor, steps, status)


def coordinates(given: Given, posed: Posed, relaxation: Relaxation) -> Reduced:
    stretch = posed.stretch / given.metric.widths
    return given.reduction.stretched(given.model, stretch, relaxation.resolution)


def rows_of(program: Program, reduced: Reduced) -> dual.Rows:
    softness = program.inverse_penalty
    softness = None if softness is None else softness[: program.inequalities]
    return dual.Rows.of(reduced.unit_rows(), reduced.lengths, softness)


def relaxed_excess(
    program: Program, x: Vector, multipliers: PerRow, relaxation: Relaxation
) -> tuple[PerRow, PerRow]:
    """What a round is to remove from each row, and the rows' terms."""
    excess = conditions.excess(program, x, multipliers)
    terms = movable(program, excess.terms)
    excess = excess._replace(values=excess.values - relaxation.applied * terms)
    return excess.significant - relaxation.pending * terms, excess.terms


def movable(program: Program, terms: PerRow) -> PerRow:
    """A bound is never relaxed, since the point is clipped to it."""
    return jnp.where(program.equal | (positions(terms) < program.rows_of_G), terms, 0)


def updated(vector: Array, change: Array, scale: Array) -> Array:
    """`vector + change`, but 0 in each entry that may be the rounding error of the change.

    An entry that should be 0 has no terms to hide an error, and corrections alone would only
    approach 0. An entry that is cleared wrongly comes back in the next, far smaller, correction.
    Entries are compared after they are multiplied by `scale`.
    """
    found, eps = vector + change, tolerance.eps(vector)
    sizes, step = jnp.abs(found * scale), peak(change * scale)
    small_beside_change = sizes < eps**SMALL * step
    tiny_beside_vector = sizes < eps**TINY * (step + jnp.max(sizes))
    cancelled = jnp.max(sizes) < eps**SMALL * step  # Then the whole vector is such an error.
    return jnp.where(small_beside_change & (tiny_beside_vector | cancelled), 0, found)
