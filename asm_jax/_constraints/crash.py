"""A program's crash basis, from the dual's tableau, refined and tested on the caller's data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, matmul, nonzero, norm
from asm_jax._constraints import conditions
from asm_jax._constraints.conditions import FAR, Residual
from asm_jax._constraints.correction import rows_of, updated
from asm_jax._constraints.program import Optimum, Program, Start, joined
from asm_jax._constraints.reduction import Reduced, redundant, sizes_of
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._search import crash
from asm_jax._search.certify import CANCELLING, REFINEMENTS, SETTLED
from asm_jax._search.gram import OnDemand, Quadratic, Stored
from asm_jax._search.tableau import Layout
from asm_jax._shapes import Flag, PerRow, RowMask
from asm_jax._status import Status, demoted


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
    m, bounds, definite = len(rows.matrix), rows.negated, ~jnp.any(factors.flat)
    ridge, eps = None if rows.ridge is None else rows.ridge[:m], tolerance.eps(lengths)
    unit_lengths = (reduced.normalisers > 0).astype(lengths.dtype)
    diagonal = unit_lengths if ridge is None else unit_lengths + ridge

    def lower(x: Array, fill: float) -> Array:
        """One row serves both bounds of a coordinate. This is `x` at its lower one."""
        return jnp.pad(x[m:], (m - bounds, 0), constant_values=fill)

    move, gradient, excess = reduced.eliminated(program, program.q, -program.limits)
    excess = excess / lengths - rows.times(gradient)
    excess = jnp.where(joined(diagonal, diagonal[m - bounds :]) > 0, excess, -jnp.inf)
    unit = nonzero(jnp.maximum(jnp.max(excess), 0))
    kept = definite & (jnp.maximum(excess[:m], lower(excess, -jnp.inf)) > -jnp.inf)
    excess = jnp.maximum(excess / unit, -(far := eps**-3))
    linear, two_sided, waiting = excess[:m], crash.TwoSided(None, None), None
    if warm is not None:
        held = (warm.multipliers > 0) & jnp.isfinite(program.limits * warm.multipliers)
        held = held[: len(lengths)]
        waiting = held[:m] | lower(held, False)
    if program.bounded:
        below = lower(excess, -far)
        low = below > linear if waiting is None else jnp.where(waiting, ~held[:m], below > linear)  # pyright: ignore
        two_sided = crash.TwoSided(jnp.where(low, -1, jnp.ones_like(linear)), -(linear + below))
        linear = jnp.where(low, -below, linear)

    gram = OnDemand(rows.matrix, ridge) if matrix is None else Stored(matrix, ridge)
    form = Quadratic(gram, diagonal, linear, kept, argmax(-diagonal), diagonal, unit)
    max_steps = min(limits.max_steps, 8 * limits.capacity)
    crashed = crash.for_rows(form, two_sided, waiting, max_steps, layout)
    tableau, signs = crashed.tableau, crashed.two_sided.signs  # pyright: ignore

    def one_sided(x: Array) -> Array:
        if signs is None:
            return x
        return joined(jnp.where(signs > 0, x, 0), jnp.where(signs < 0, -x, 0)[m - bounds :])

    face = jnp.abs(one_sided(tableau.basis.astype(linear.dtype)))

    def stepped(best: Optimum, residual: Array, step: Array, change: Array) -> Optimum:
        """The point after a `step`, and the multipliers after the tableau's `change`."""
        change = one_sided(change) / lengths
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
            unmet = jnp.where(face > 0, unmet / lengths, 0)
            change = tableau.correction(unmet[:m] - lower(unmet, 0) - matmul(rows.matrix, slope))
            step = move - reduced.step(slope + matmul(change, rows.matrix))
            return select(refining, stepped(best, residual, step, change), best)

        best = when(anywhere(refining), corrected, select(state.refining, best, state.best))
        return _Refined(best, refining, state.passes + 1)

    weights, sizes = tableau.weights * unit, _multiplier_scale(program, reduced)
    shift = matmul(weights, rows.matrix)
    origin = Start(jnp.zeros_like(move), jnp.zeros_like(program.limits))
    first = Optimum(*origin, unit, jnp.int32(Status.INACCURATE), crashed.steps)
    first = stepped(first, program.q, move - reduced.step(gradient + shift), weights)
    state = _Refined(first, jnp.bool_(True), jnp.int32(0))
    best = repeat(lambda state: anywhere(state.refining), refine, state, (program, reduced)).best

    # Only the phases can tell rows that nearly cancel from rows that do.
    pull = dot(jnp.abs(weights), unit_lengths)
    sound = definite & (pull <= CANCELLING * norm(shift / unit) * unit)
    sound &= jnp.all(program.equal | (best.multipliers >= 0))
    point, multipliers = select(definite, Start(*best[:2]), origin if warm is None else warm)
    return best._replace(point=point, multipliers=multipliers, status=demoted(best.status, sound))


def _multiplier_scale(program: Program, reduced: Reduced) -> PerRow:
    """The lengths of the rows, which make their multipliers comparable."""
    return reduced.lengths if program.A is None else sizes_of(program, reduced.factors.units)


def _unresolved(program: Program, reduced: Reduced, excess: Residual, face: RowMask) -> Flag:
    """Whether a row off the `face` is met only to the rounding error of a distant point.

    The rows may then conflict, which would show nearer the origin.
    """
    limits, near = jnp.abs(program.limits), conditions.tight(excess, tolerance.eps(excess.terms))
    held = jnp.pad(face, (0, len(limits) - len(face)), constant_values=True)
    held &= ~redundant(program, reduced.factors)
    lost = near & (limits > 0) & (FAR * limits < excess.terms)
    return jnp.any(near & ~held & (excess.terms > 0)) & jnp.any(lost)
