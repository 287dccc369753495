"""A program's derivatives: its KKT system on the active rows, reduced to a face's `System`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import finite_or_zero, length, matmul, nonzero
from asm_jax._constraints.guess import unconstrained
from asm_jax._constraints.program import Optimum, Program, joined
from asm_jax._constraints.reduction import Reduction, balancing
from asm_jax._control import anywhere, repeat, varying
from asm_jax._known import linear_solve
from asm_jax._method import tolerance
from asm_jax._method.loop import Limits
from asm_jax._problem import System
from asm_jax._search.plan import solve_system
from asm_jax._status import Status

# A solve gets a second pass if P's scaled inverse is larger than this, or if the rows' forces are
# this many times their sum.
SKEWED = 32


def differentiable(
    program: Program, reduction: Reduction, optimum: Optimum, limits: Limits
) -> tuple[Array, Array, Array]:
    """The point and both kinds of multiplier, as functions of `program`. They are 0 if unsolved."""
    program, reduction, optimum = varying((program, reduction, optimum), (program, optimum))
    optimum, fixed = lax.stop_gradient((optimum, program))
    n, m, status = len(program.q), len(program.upper), optimum.status
    spoilt = optimum.spoilt
    solved = ~spoilt & (status != Status.INFEASIBLE.value)
    known = joined(optimum.point, optimum.multipliers, optimum.equality_multipliers)
    known = jnp.where(solved, known, 0)

    # A coordinate whose bounds are equal stays on them, whatever its multiplier.
    weights = jnp.abs(known[n : n + m]) * reduction.lengths
    face = (weights > 0) | (fixed.upper == fixed.floors) & solved
    shift = matmul(known[n : n + m] * reduction.lengths, reduction.rows)
    base = jnp.where(face, weights / nonzero(jnp.max(weights)) + tolerance.eps(weights), 0)
    sides = jnp.where(face, program.sides(known[n : n + m]), 0)
    # A NaN in here would spoil the derivatives of an input that other problems share.
    program = jax.tree.map(finite_or_zero, program)

    def parts(vector: Array) -> tuple[Array, Array, Array]:
        return vector[:n], jnp.where(face, vector[n : n + m], 0), vector[n + m :]

    def apply(program: Program, unknowns: Array) -> Array:
        x, multipliers, of_equalities = parts(unknowns)
        force = program.curved(x) + program.force(multipliers)
        heights = jnp.where(face, program.rows(x) - program.give(multipliers), 0)
        if program.A is None:
            return joined(force, heights)
        return joined(force + matmul(of_equalities, program.A), heights, matmul(program.A, x))

    def solve(side: Array) -> Array:
        # XLA would otherwise spend seconds folding a constant cotangent.
        side = lax.optimization_barrier(side)
        otherwise = jnp.where(spoilt & jnp.any(side != 0), jnp.nan, jnp.zeros_like(side))
        side = jnp.where(solved, side, 0)
        skew = 0 if reduction.factor is None else jnp.max(jnp.square(reduction.factor))
        stiffness = jnp.max(weights) / length(shift)
        passes = 1 + anywhere((skew > SKEWED) | (stiffness > SKEWED)).astype(jnp.int32)

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, solution, missed = carry
            solution += solve_once(missed)
            return left - 1, solution, side - apply(fixed, solution)

        carry = passes, jnp.zeros_like(side), side
        return jnp.where(solved, repeat(lambda x: x[0] > 0, refine, carry, optimum)[1], otherwise)

    def solve_once(side: Array) -> Array:
        force, heights, unmet = parts(side)
        move, query = unconstrained(fixed, reduction, -force, unmet if len(unmet) else None)
        cost = heights - fixed.rows(move) if len(unmet) else heights
        cost = jnp.where(face, cost / reduction.lengths, 0)
        size = nonzero(jnp.max(jnp.abs(query)) + jnp.max(jnp.abs(cost)))
        ridge = reduction.ridge(fixed)
        system = System(reduction.rows, query / size, ridge, cost / size, True, base=base)
        change = solve_system(system, limits)
        x = move + reduction.step(change.residual * size)
        if fixed.bounded:
            # A large multiplier would magnify any rounding error in a coordinate on its bound.
            x = jnp.where(face[-n:], heights[-n:], x)
        multipliers = change.weights * size / reduction.lengths
        left = fixed.curved(x) + fixed.force(multipliers) - force
        return joined(x, multipliers, balancing(fixed, reduction.space, left)[0])

    side = varying(joined(-program.q, sides, program.b), (program, optimum))
    solution = linear_solve(partial(apply, program), solve, side, known)
    return parts(solution)
