"""Guess a program's active rows on the dual's tableau, and refine that on the caller's data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, matmul, nonzero, norm
from asm_jax._constraints.conditions import Defects, accepted, defects
from asm_jax._constraints.program import Optimum, Program
from asm_jax._constraints.reduction import Reduction
from asm_jax._control import anywhere, repeat, select
from asm_jax._method import tolerance
from asm_jax._method.loop import Limits
from asm_jax._search import pivoting
from asm_jax._search.certify import CANCELLING, REFINEMENTS, SETTLED
from asm_jax._search.gram import OnDemand, Quadratic, Stored
from asm_jax._status import Status


class _Refined(NamedTuple):
    point: Array
    weights: Array  # The multipliers of the unit rows.
    found: Defects
    passed: Array
    hopeful: Array
    passes: Array


def unconstrained(
    program: Program, reduction: Reduction, force: Array, unmet: Array | None
) -> tuple[Array, Array]:
    """The move that meets the equalities, and then the y whose step cancels `force`."""
    if unmet is None or reduction.space.inverse is None:
        return jnp.zeros_like(force), -reduction.pull(force)
    move = matmul(unmet, reduction.space.inverse)
    return move, -reduction.pull(force + program.curved(move))


def guess(
    program: Program,
    reduction: Reduction,
    hint: Array | None,
    matrix: Array | None,
    limits: Limits,
    layout: pivoting.Layout,
) -> Optimum:
    """It is `INACCURATE` if the guess is wrong. `matrix` is the Gram matrix of the unit rows."""
    rows, lengths, ridge = reduction.rows, reduction.lengths, reduction.ridge(program)
    move, y = unconstrained(program, reduction, program.q, program.b)
    start = move + reduction.step(y)
    hinted = None if hint is None else (hint != 0) & jnp.isfinite(program.sides(hint) * hint)
    pull, sides, unit = _violations(program, program.rows(start), lengths, hint, hinted)
    gram = OnDemand(rows, ridge) if matrix is None else Stored(matrix, ridge)
    diagonal = reduction.live if ridge is None else reduction.live + ridge
    kept = jnp.isfinite(program.upper) | jnp.isfinite(program.floors)
    form = Quadratic(gram, diagonal, pull, kept, argmax(-diagonal), diagonal, unit)
    max_steps = min(limits.max_steps, 8 * limits.capacity)
    guessed = pivoting.guess_priced(form, sides, hinted, max_steps, layout)
    tableau, signs = guessed.tableau, guessed.sides.signs  # pyright: ignore
    signs = jnp.where(tableau.basis, 1 if signs is None else signs, jnp.zeros_like(pull))
    goals, eps = program.sides(signs), tolerance.eps(pull)

    def judged(x: Array, weights: Array, passes: Array) -> _Refined:
        x = program.snapped(x, signs)
        found = defects(program, reduction, x, weights / lengths)
        # What a correction leaves is rounding error. Before one, the Gram matrix may have erred.
        allowed = jnp.where(passes > 0, accepted(x, limits.rtol), max(SETTLED * eps, limits.rtol))
        passed = found.error <= allowed.astype(x.dtype)
        return _Refined(x, weights, found, passed, ~passed & jnp.isfinite(found.error), passes)

    def refine(state: _Refined) -> _Refined:
        """Newton's step on the face."""
        x, weights, found = state[:3]
        move, y = unconstrained(program, reduction, found.force, found.unmet)
        excess = found.heights - program.give(weights / lengths) - goals
        excess += 0 if found.unmet is None else program.rows(move)
        change = tableau.correction(jnp.where(signs == 0, 0, excess / lengths + matmul(rows, y)))
        x += move + reduction.step(y - matmul(change, rows))
        after = judged(x, weights + change, state.passes + 1)
        gaining = (state.passes == 0) | (2 * after.found.error < found.error)
        after = after._replace(hopeful=after.hopeful & gaining)
        return select(state.hopeful, after, state)._replace(passes=after.passes)

    weights = tableau.weights * unit
    shift = matmul(weights, rows)
    state = repeat(
        lambda state: anywhere(state.hopeful) & (state.passes < REFINEMENTS),
        refine,
        judged(start - reduction.step(shift), weights, jnp.int32(0)),
    )
    x, weights, found, passed = state[:4]
    passed &= jnp.all(weights * signs >= 0)
    # Only the method can tell rows that nearly cancel from rows that do.
    pushing = dot(jnp.abs(weights), reduction.live)
    passed &= pushing <= CANCELLING * norm(shift / unit) * unit
    status = jnp.where(passed, Status.SUCCESS.value, jnp.int32(Status.INACCURATE))
    multipliers = weights / lengths
    return Optimum(x, multipliers, found.equality_multipliers, found.gap, status, guessed.steps)


def _violations(
    program: Program, heights: Array, lengths: Array, hint: Array | None, hinted: Array | None
) -> tuple[Array, pivoting.Sides, Array]:
    """The dual's slopes at 0 and the sides that they are for, in units of the worst violation."""
    above, below = (heights - program.upper) / lengths, (program.floors - heights) / lengths
    unit = nonzero(jnp.maximum(jnp.max(jnp.maximum(above, below)), 0))
    far = tolerance.eps(unit) ** -3
    above, below = jnp.maximum(above / unit, -far), jnp.maximum(below / unit, -far)
    if not program.bounded:
        return above, pivoting.Sides(None, None), unit
    low = below > above
    if hint is not None and hinted is not None:
        low = jnp.where(hinted, hint < 0, low)
    sides = pivoting.Sides(jnp.where(low, -1, jnp.ones_like(above)), -(above + below))
    return jnp.where(low, -below, above), sides, unit
