"""A program's crash basis, from the dual's tableau, refined and tested on the caller's data.

In coordinates y where P is the identity, with g for the gradient at y = 0 and M for the unit rows,
the answer is y = −g − Mᵀw. The multipliers w ≥ 0 minimise ½ w·(MMᵀ + ridge)·w − excess·w, where the
excess is that of the free minimum y = −g.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, matmul, nonzero, norm, total
from asm_jax._constraints import conditions, sides
from asm_jax._constraints.conditions import FAR, Residual
from asm_jax._constraints.correction import rows_of, updated
from asm_jax._constraints.program import Optimum, Program, Start
from asm_jax._constraints.reduction import Reduced, redundant, sizes_of
from asm_jax._control import anywhere, repeat, select, varying, when
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._search import crash
from asm_jax._search.certify import CANCELLING, REFINEMENTS, SETTLED
from asm_jax._search.gram import OnDemand, Quadratic, Stored
from asm_jax._search.tableau import Layout
from asm_jax._shapes import Flag, PerRow, RowMask, Scalar
from asm_jax._status import Status, demoted

# A crash that takes more pivots than this for each slot has lost its way.
PIVOTS = 8


class _Refined(NamedTuple):
    best: Optimum
    refining: Flag
    passes: Array


def solve(
    program: Program,
    reduced: Reduced,
    warm: Start | None,
    matrix: Array | None,
    limits: Limits,
    layout: Layout,
) -> Optimum:
    """The status is `INACCURATE` if the result fails the optimality test.

    P is the identity in the `reduced` coordinates, and `matrix` is the Gram matrix of the unit
    rows. A P that is not definite gets no pivots, and the warm start is passed on.
    """
    rows, lengths, factors = rows_of(program, reduced), reduced.lengths, reduced.factors
    definite, eps = ~jnp.any(factors.flat), tolerance.eps(lengths)
    move, gradient, excess = reduced.eliminated(program, program.q, -program.limits)
    excess, held = excess / lengths - rows.times(gradient), None
    if warm is not None:
        held = (warm.multipliers > 0) & jnp.isfinite(program.limits * warm.multipliers)
    crashed, unit = _pivoted(program, reduced, excess, held, matrix, limits, layout)
    assert crashed.two_sided is not None
    tableau, signs = crashed.tableau, crashed.two_sided.signs
    face = jnp.abs(sides.unfolded(program, tableau.basis.astype(unit.dtype), signs))

    def stepped(best: Optimum, residual: Array, step: Array, change: Array) -> Optimum:
        """The point after a `step`, and the multipliers after the tableau's `change`."""
        change = sides.unfolded(program, change, signs) / lengths
        if program.A is not None:
            change = reduced.completed(program, residual + program.times_P(step), change)
        multipliers = updated(best.multipliers, change, sizes)
        point = program.clipped(updated(best.point, step, 1 / factors.units), face)
        return best._replace(point=point, multipliers=multipliers)

    def refine(state: _Refined) -> _Refined:
        x, multipliers = state.best[:2]
        gradient = conditions.gradient(program, x, multipliers)
        excess = conditions.excess(program, x, multipliers)
        broken = conditions.broken(program, excess, multipliers)
        # What a correction leaves is rounding error. Before one, the Gram matrix may have erred.
        allowed = conditions.allowed_error(eps, limits.rtol), max(SETTLED * eps, limits.rtol)
        allowed = jnp.where(state.passes > 0, *allowed).astype(x.dtype)
        passed = conditions.is_optimal(gradient, broken, allowed)
        resolved = ~_unresolved(program, reduced, excess, face > 0)
        status = demoted(jnp.int32(Status.SUCCESS), passed & resolved)
        best = state.best._replace(gap=conditions.gap(gradient, broken), status=status)
        refining = state.refining & definite & ~passed & (state.passes < REFINEMENTS)

        def corrected(best: Optimum) -> Optimum:
            """Newton's step on the face."""
            residual = gradient.significant
            move, slope, unmet = reduced.eliminated(program, residual, excess.significant)
            upper, lower = sides.split(program, jnp.where(face > 0, unmet / lengths, 0), 0)
            change = tableau.correction(upper - lower - matmul(rows.matrix, slope))
            step = move - reduced.step(slope + matmul(change, rows.matrix))
            return select(refining, stepped(best, residual, step, change), best)

        best = when(anywhere(refining), corrected, select(state.refining, best, state.best))
        return _Refined(best, refining, state.passes + 1)

    weights, sizes = tableau.weights * unit, _multiplier_scale(program, reduced)
    shift = matmul(weights, rows.matrix)
    origin = Start(jnp.zeros_like(move), jnp.zeros_like(program.limits))
    first = Optimum(*origin, unit, unit, jnp.int32(Status.INACCURATE), crashed.steps)
    first = stepped(first, program.q, move - reduced.step(gradient + shift), weights)
    state = _Refined(first, jnp.bool_(True), jnp.int32(0))
    best = repeat(lambda state: anywhere(state.refining), refine, state, (program, reduced)).best

    # Only the phases can tell rows that nearly cancel from rows that do.
    pull = total(jnp.where(reduced.normalisers > 0, jnp.abs(weights), 0))
    sound = definite & (pull <= CANCELLING * norm(shift / unit) * unit)
    sound &= jnp.all(program.equal | (best.multipliers >= 0))
    point, multipliers = select(definite, Start(*best[:2]), origin if warm is None else warm)
    return best._replace(point=point, multipliers=multipliers, status=demoted(best.status, sound))


def _pivoted(
    program: Program,
    reduced: Reduced,
    excess: PerRow,
    held: RowMask | None,
    matrix: Array | None,
    limits: Limits,
    layout: Layout,
) -> tuple[crash.Pivoting, Scalar]:
    """Pivot from the rows that are `held`. The weights are in the unit that is also returned."""
    rows, diagonal = rows_of(program, reduced), (reduced.normalisers > 0).astype(excess.dtype)
    ridge = None if rows.ridge is None else rows.ridge[: len(diagonal)]
    diagonal = diagonal if ridge is None else diagonal + ridge
    excess = jnp.where(sides.repeated(program, diagonal) > 0, excess, -jnp.inf)
    unit = nonzero(jnp.maximum(jnp.max(excess), 0))
    kept = ~jnp.any(reduced.factors.flat) & sides.either(program, excess > -jnp.inf)
    floor = -tolerance.as_infinite(excess)
    linear, two_sided = sides.facing(program, excess / unit, held, floor)

    gram = OnDemand(rows.matrix, ridge) if matrix is None else Stored(matrix, ridge)
    form = Quadratic(gram, diagonal, linear, kept, argmax(-diagonal), diagonal, unit)
    waiting = None if held is None else sides.either(program, held)
    max_steps = min(limits.max_steps, PIVOTS * limits.capacity)
    return crash.for_rows(form, two_sided, waiting, max_steps, layout), unit


def _multiplier_scale(program: Program, reduced: Reduced) -> PerRow:
    """The lengths of the rows, which make their multipliers comparable."""
    return reduced.lengths if program.A is None else sizes_of(program, reduced.factors.units)


def _unresolved(program: Program, reduced: Reduced, excess: Residual, face: RowMask) -> Flag:
    """Whether a row off the `face` is met only to the rounding error of terms that dwarf it.

    At a distant point the rows may then conflict, which would show nearer the origin. And a row's
    large entries, such as a big M, may hide that its small ones break it.
    """
    limits, near = jnp.abs(program.limits), conditions.tight(excess, tolerance.eps(excess.terms))
    held = jnp.pad(face, (0, len(limits) - len(face)), constant_values=True)
    held &= ~redundant(program, reduced.factors)
    uncertain = near & ~held & (excess.terms > 0)
    distant = jnp.any(uncertain) & jnp.any(near & (limits > 0) & (FAR * limits < excess.terms))
    if (G := program.G) is None:
        return distant

    def or_uneven(distant: Flag) -> Flag:
        dwarfed = (G != 0) & (FAR * jnp.abs(G) < total(jnp.abs(G))[:, None])
        return distant | jnp.any(uncertain[: len(G), None] & dwarfed)

    return when(anywhere(jnp.any(uncertain[: len(G)])), or_uneven, varying(distant, G))
