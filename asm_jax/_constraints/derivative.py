"""A program's derivatives: its KKT system on the active rows, reduced to a face's `System`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import finite_or_zero, length, matmul, nonzero
from asm_jax._constraints.conditions import tight
from asm_jax._constraints.guess import unconstrained
from asm_jax._constraints.program import Optimum, Program, joined
from asm_jax._constraints.reduction import Reduction, balancing
from asm_jax._control import anywhere, repeat, varying
from asm_jax._derivative import on_face, unknown
from asm_jax._implicit import Linear, implicit
from asm_jax._method import tolerance
from asm_jax._method.loop import Limits
from asm_jax._problem import Problem, System, Ties
from asm_jax._search.plan import solve_system, whole_face
from asm_jax._status import Status

# A solve gets a second pass if P's scaled inverse is larger than this, or if the rows' forces are
# this many times their sum.
SKEWED = 32

# The root of a soft row's ridge is at least this many rounding errors.
STIFFEST = 64


Solved = tuple[Program, Reduction, Optimum]


def differentiable(
    program: Program, reduction: Reduction, optimum: Optimum, limits: Limits
) -> tuple[Array, Array, Array]:
    """The point and both kinds of multiplier, as functions of `program`. They are 0 if unsolved."""
    program, reduction, optimum = varying((program, reduction, optimum), (program, optimum))
    optimum = lax.stop_gradient(optimum)
    known = joined(optimum.point, optimum.multipliers, optimum.equality_multipliers)
    sides = program.nearer_sides(optimum.point, optimum.multipliers)
    # A NaN in here would spoil the derivatives of an input that other problems share.
    side = finite_or_zero(joined(-program.q, sides, program.b))
    known, solved = jnp.where(_has_point(optimum), known, 0), (program, reduction, optimum)
    return _parts(program, implicit(known, side, solved, _apply, partial(_inverse, limits)))


def _has_point(optimum: Optimum) -> Array:
    return ~optimum.spoilt & (optimum.status != Status.INFEASIBLE.value)


def _parts(program: Program, unknowns: Array) -> tuple[Array, Array, Array]:
    n, m = len(program.q), len(program.upper)
    return unknowns[:n], unknowns[n : n + m], unknowns[n + m :]


def _apply(solved: Solved, unknowns: Array) -> Array:
    """The KKT matrix, as if every row were active."""
    program = jax.tree.map(finite_or_zero, solved[0])
    x, multipliers, of_equalities = _parts(program, unknowns)
    force = program.curved(x) + program.force(multipliers)
    heights = program.rows(x) - program.give(multipliers)
    if program.A is None:
        return joined(force, heights)
    return joined(force + matmul(of_equalities, program.A), heights, matmul(program.A, x))


def _active_rows(limits: Limits, solved: Solved, weights: Array) -> Array:
    """Those with a multiplier, and the tight ones that it takes to span the normal cone's face."""
    program, reduction, optimum = solved
    m, first = len(weights), program.inequalities

    def with_lower_bounds(upper: Array, lower: Array) -> Array:
        return joined(upper, lower[first:])

    ridge = reduction.ridge(program)
    ridge = None if ridge is None else with_lower_bounds(ridge, ridge)
    cone = Problem(with_lower_bounds(reduction.rows, -reduction.rows), ridge=ridge, cone=True)
    weights = jnp.maximum(with_lower_bounds(weights, -weights), 0)
    tied = with_lower_bounds(*tight(program, reduction, optimum.point, optimum.multipliers))
    success = optimum.status == Status.SUCCESS.value
    face = whole_face(Ties(cone, weights, success, tied=tied), limits).mask
    return face[:m] | jnp.pad(face[m:], (first, 0))


def _visible(ridge: Array | None, face: Array) -> Array | None:
    """The ridge, with the entries below rounding error raised in proportion.

    The solve would take such rows for hard ones, and give one of them the share of all that depend
    on it.
    """
    if ridge is None:
        return None
    eps, least = tolerance.eps(ridge), jnp.min(jnp.where(face & (ridge > 0), ridge, 1))
    return jnp.maximum(ridge, jnp.minimum(ridge / nonzero(least) * (STIFFEST * eps) ** 2, eps))


def _inverse(limits: Limits, solved: Solved) -> Linear:
    """The inverse of `_apply` on the rows that span the normal cone. Others get no multiplier."""
    program, reduction, optimum = solved
    has_point = _has_point(optimum)
    signed = jnp.where(has_point, optimum.multipliers, 0) * reduction.lengths
    weights, face = jnp.abs(signed), _active_rows(limits, solved, signed)
    base, ridge = on_face(weights, face), _visible(reduction.ridge(program), face)

    def solve(side: Array) -> Array:
        # XLA would otherwise spend seconds folding a constant cotangent.
        given = lax.optimization_barrier(side)
        side = jnp.where(has_point, given, 0)
        skew = 0 if reduction.factor is None else jnp.max(jnp.square(reduction.factor))
        stiffness = jnp.max(weights) / length(matmul(signed, reduction.rows))
        passes = 1 + anywhere((skew > SKEWED) | (stiffness > SKEWED)).astype(jnp.int32)

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, solution, missed = carry
            solution += solve_once(missed)
            return left - 1, solution, side - _apply(solved, solution)

        carry = passes, jnp.zeros_like(side), side
        solution = repeat(lambda x: x[0] > 0, refine, carry, optimum)[1]
        return jnp.where(has_point, solution, unknown(optimum.spoilt, given))

    def solve_once(side: Array) -> Array:
        force, heights, unmet = _parts(program, side)
        move, query = unconstrained(program, reduction, -force, unmet if len(unmet) else None)
        cost = heights - program.rows(move) if len(unmet) else heights
        cost = jnp.where(face, cost / reduction.lengths, 0)
        size = nonzero(jnp.max(jnp.abs(query)) + jnp.max(jnp.abs(cost)))
        system = System(reduction.rows, query / size, ridge, cost / size, True, base=base)
        change = solve_system(system, limits)
        size += unknown(change.status != Status.SUCCESS.value, side)
        x = move + reduction.step(change.residual * size)
        if program.bounded:
            # A large multiplier would magnify any rounding error in a coordinate on its bound.
            x = jnp.where(face[-len(x) :], heights[-len(x) :], x)
        multipliers = change.weights * size / reduction.lengths
        left = program.curved(x) + program.force(multipliers) - force
        return joined(x, multipliers, balancing(program, reduction.space, left)[0])

    return solve
