"""The linear system behind a program's derivative: its KKT conditions, on the rows that act.

With C for those rows, and R for how far each yields under a unit multiplier, it is

    P·dx + Cᵀ·dz = the first part of the side,
    C·dx − R·dz = the second.

For the exact derivative the rows are those of the answer's face. Under smoothing they are all the
rows, and R includes the barrier's s/z. The arithmetic is float64, and `eps` is the data's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import (
    finite_or_zero,
    hashed,
    length,
    matmul,
    nonzero,
    over_square,
    peak,
    total,
)
from asm_jax._constraints import barrier, conditions, dual
from asm_jax._constraints.barrier import FREE
from asm_jax._constraints.conditions import Residual
from asm_jax._constraints.correction import Settings, rows_of
from asm_jax._constraints.program import Program, joined
from asm_jax._constraints.reduction import Metric, Reduced, Reduction, for_derivatives
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor, spanning
from asm_jax._method.loop import Limits
from asm_jax._shapes import Flag, PerRow, RowMask, Vector
from asm_jax._status import Status

# Gram–Schmidt takes another pass if the last has shrunk a vector by more than this factor.
SHRUNK = 32


class System(NamedTuple):
    program: Program
    point: Vector
    multipliers: PerRow  # They are 0 if the program has no minimiser.
    solved: Flag
    barrier: PerRow | None  # The s/z of each row under smoothing, or 0 if it does not act.


class _Solver(NamedTuple):
    """From a gradient and the unit rows' excess, to the y and the multipliers that cancel them."""

    solve: Callable[[Vector, PerRow], tuple[Vector, PerRow]]
    coordinates: Array  # Where it cancels the gradient, which is in all but the free directions.
    rows: RowMask  # Where it cancels the excess.
    enough: Array | float  # A backward error that needs no refinement.
    allowed: Array | float  # The largest that passes the check.


class _Refinement(NamedTuple):
    solution: Array
    gradient: Vector  # What the solution leaves of the first part of the side.
    reduced: tuple[Vector, Vector, PerRow]  # What it leaves of both, by `Reduced.eliminated`.
    worst: Residual  # The largest entry of that, and the largest of the terms.
    going: Flag


def parts(program: Program, unknowns: Array) -> tuple[Vector, PerRow]:
    return unknowns[: len(program.q)], unknowns[len(program.q) :]


def capacity(program: Program, limits: Limits) -> int:
    """A face may need more slots than its basis did."""
    n = program.q.shape[-1]
    return min(program.inequalities, n if program.inverse_penalty is None else limits.capacity + n)


def solve(
    system: System, side: Array, reduction: Reduction, metric: Metric, settings: Settings
) -> Array:
    """(dx, dz), or NaN if the face was not found or the check fails. Other rows get no multiplier.

    Where the minimiser is not unique, it is held still in the directions that are free.
    """
    program, m, flat = system.program, system.program.inequalities, reduction.factors.flat
    limits, eps = settings
    smoothed = jnp.bool_(False) if system.barrier is None else jnp.any(system.barrier > 0)
    reduced = for_derivatives(program, reduction, metric, ~smoothed & (system.multipliers > 0), eps)
    rows = rows_of(program, reduced)
    factor, found = _face(system, rows, metric, limits, eps, ~smoothed)
    in_y = _on_face(program, factor, flat, m, eps)
    pinned = in_y.rows & ~program.soft[:m]
    if system.barrier is not None:
        yielding = over_square(system.barrier[:m], reduced.lengths)
        moving = barrier.moving(program, rows, yielding > 0, flat, eps)
        softly = barrier.solver(program, rows, yielding, (~flat).astype(side.dtype), moving)
        # Where dependent rows barely yield, a small backward error can hide huge false multipliers.
        # So this solve is always refined, though that may stall at half of float64's digits.
        errors = 0.0, max(tolerance.ACCEPTED * eps, tolerance.half_digits(side))
        in_y = _either(smoothed, _Solver(softly, moving, yielding > 0, *errors), in_y)
        pinned |= smoothed & _fixed(program)
        program = program._replace(inverse_penalty=program.softness + system.barrier)

    side, pin = _pinning(program, pinned, side)
    force, values = parts(program, side)
    solution, passed = _refined(program._replace(q=-force, limits=values), reduced, in_y)
    return pin(solution) + 0 / (found & passed).astype(side.dtype)


def _refined(linear: Program, reduced: Reduced, in_y: _Solver) -> tuple[Array, Flag]:
    """The solution, by iterative refinement, and whether its backward error in y is allowed.

    The system is the optimality conditions of the program `linear`, with equality in its rows.
    As in LAPACK, the passes go on while each halves the residual.
    """
    m, lengths = linear.inequalities, reduced.lengths
    # The error of a row that yields much is measured in its multiplier.
    scales = lengths + linear.softness[:m] / lengths

    def refine(state: _Refinement) -> _Refinement:
        move, slopes, excess = state.reduced
        y, change = in_y.solve(slopes, excess / lengths)
        x = move + reduced.step(y)
        change = reduced.completed(linear, state.gradient + linear.times_P(x), change / lengths)
        solution = state.solution + joined(x, change)

        gradient = conditions.gradient(linear, *parts(linear, solution))
        rows = conditions.excess(linear, *parts(linear, solution))
        move, slopes, excess = reduced.eliminated(linear, gradient.values, rows.values)
        slopes, excess = jnp.where(in_y.coordinates, slopes, 0), jnp.where(in_y.rows, excess, 0)
        of_slopes, of_rows = reduced.eliminated_terms(linear, gradient.terms, rows.terms)
        terms = peak(joined(of_slopes, jnp.where(in_y.rows, of_rows / scales, 0)))
        worst, before = Residual(peak(joined(slopes, excess / scales)), terms), state.worst
        going = ~worst.small(in_y.enough) & (worst.values < before.values / 2)
        after = _Refinement(solution, gradient.values, (move, slopes, excess), worst, going)
        # A pass that diverges inflates its own terms, so it is judged by those before it.
        sound = worst.values <= jnp.maximum(before.values, in_y.allowed * before.terms)
        return select(state.going & sound, after, state._replace(going=jnp.bool_(False)))

    unmet = reduced.eliminated(linear, linear.q, -linear.limits)
    none = jnp.zeros_like(joined(linear.q, linear.limits))
    unknown = Residual(none[0] + jnp.inf, none[0])
    first = _Refinement(none, linear.q, unmet, unknown, jnp.bool_(True))
    last = repeat(lambda state: anywhere(state.going), refine, first, (linear, reduced))
    return last.solution, last.worst.small(in_y.allowed)


def _either(condition: Flag, chosen: _Solver, other: _Solver) -> _Solver:
    def solve(gradient: Vector, excess: PerRow) -> tuple[Vector, PerRow]:
        return select(condition, chosen.solve(gradient, excess), other.solve(gradient, excess))

    return _Solver(solve, *select(condition, chosen[1:], other[1:]))


def _fixed(program: Program) -> RowMask:
    """Which inequalities are the bounds of a coordinate with lb = ub."""
    if not program.bounded:
        return jnp.zeros(program.inequalities, bool)
    fixed = jnp.add(*program.at_bounds(program.limits)) == 0
    return jnp.pad(joined(fixed, fixed), (program.rows_of_G, 0))


def _pinning(
    program: Program, pinned: RowMask, side: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """A coordinate that its bounds hold moves exactly as they do, and they take all its force.

    A large multiplier would magnify any rounding error there. This gives the side less that force,
    and a function that completes its solution.
    """
    if not program.bounded:
        return side, lambda solution: solution
    (force, values), held = parts(program, side), program.at_bounds(pinned.astype(side.dtype))
    count = held[0] + held[1]
    upper, lower = (x / nonzero(count) for x in held)
    of_upper, of_lower = program.at_bounds(values)
    moves = upper * of_upper - lower * of_lower
    taken = jnp.pad(joined(upper * force, -lower * force), (program.rows_of_G, program.equalities))

    def pin(solution: Array) -> Array:
        x, multipliers = parts(program, solution)
        return joined(jnp.where(count > 0, moves, x), multipliers + taken)

    return joined(jnp.where(count > 0, 0, force), values), pin


def _on_face(program: Program, factor: Factor, flat: Array, m: int, eps: float) -> _Solver:
    """The factor treats the `flat` coordinates as curved. A Schur complement takes that back.

    It does so for those that the rows determine. The others are free, and are held still.
    """
    schur, columns, free = None, factor.Q.T, flat
    if program.P is not None:
        priority = jnp.where(flat, total(columns * columns), 0)
        schur = spanning(columns, priority, eps**FREE)
        free &= ~schur.holds(len(flat))

    def flattened(found: tuple[Array, Array]) -> tuple[Array, Array]:
        assert schur is not None
        extra, more = factor.orthogonalised(schur.solve(found[0]), jnp.zeros_like(found[1]))
        return found[0] + extra, found[1] + more

    def held_still(found: tuple[Array, Array]) -> tuple[Array, Array]:
        left, change = flattened(found)
        drift, _ = flattened(factor.orthogonalised(jnp.where(free, left, 0), 0 * change))
        return left - drift, change

    def solve(gradient: Vector, excess: PerRow) -> tuple[Vector, PerRow]:
        offset = matmul(factor.T, jnp.where(factor.held, excess[factor.labels], 0))
        unit = nonzero(peak(joined(gradient, offset)))
        one_pass = partial(factor.orthogonalised, offset=offset / unit)
        start = gradient / unit, jnp.zeros_like(offset)
        left, change, _ = factor.reorthogonalised(one_pass, start, SHRUNK, jnp.bool_(True))
        if schur is not None:
            left, change = when(anywhere(jnp.any(flat)), held_still, (left, change))
        return -unit * left, factor.scattered(unit * change, m)

    return _Solver(solve, ~free, factor.holds(m), tolerance.eps(columns), tolerance.ACCEPTED * eps)


def _face(
    system: System, rows: dual.Rows, metric: Metric, limits: Limits, eps: float, wanted: Flag
) -> tuple[Factor, Flag]:
    """The rows with a multiplier, and the tight ones that act when q moves in generic directions.

    That is one of the pieces that meet at a kink, and elsewhere the only one. The directions go
    away from the tight rows, so that a point which can leave them does.
    """
    program, x, m, lengths = system.program, system.point, len(rows.lengths), rows.lengths
    multipliers = jnp.where(wanted, system.multipliers[:m], 0)
    factor = rows.factor(multipliers * lengths, capacity(program, limits), limits.block)
    # A coordinate may keep the rounding error of the others, in whichever units make that least.
    terms = metric.sizes * length(x / metric.units) + finite_or_zero(jnp.abs(program.limits))
    terms = jnp.minimum(terms, program.row_terms(jnp.full_like(x, length(x))))
    excess = Residual(program.rows(x) - program.limits, terms)
    tied = wanted & system.solved & (multipliers == 0) & conditions.tight(excess, eps)[:m]

    def completed(carry: tuple[Factor, Array, Array, Array]) -> tuple[Factor, Array, Array, Array]:
        factor, found, candidates, turn = carry
        held, none = factor.holds(m), jnp.zeros_like(lengths)
        gradient = rows.combined(jnp.where(candidates, 1 + hashed(m, turn, x), 0))
        gradient /= nonzero(peak(gradient))
        excess = jnp.where(candidates | held | (multipliers > 0), none, -jnp.inf)
        # Weights this large never reach 0, so their rows stay.
        start = jnp.where(held, 1 / tolerance.eps(x) ** 2, none)
        noise = tolerance.ACCEPTED * eps
        problem = dual.Subproblem(rows, gradient, excess, start, none, none, none + eps, noise)
        answer = dual.solve(problem, factor, 128 * len(factor.held), jnp.any(candidates))
        found &= answer.status == Status.SUCCESS.value
        # By chance, one direction may cross a hard row by no more than rounding error.
        return answer.factor, found, candidates & ~program.soft[:m] & (turn == 0), turn + 1

    carry = factor, jnp.bool_(True), tied, jnp.int32(0)
    return repeat(lambda carry: anywhere(jnp.any(carry[2])), completed, carry, system)[:2]
