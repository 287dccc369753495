"""Steps 1 and 2 of the method for a crash basis, on the points themselves.

With X for the points and w for the weights, each pass of refinement takes

    r ← r − change @ X,    d = X @ r − ridge·w − cost,    change = the tableau's correction for d.

For a hull, d is measured from its mean on the face. The basis is optimal if w > 0 and d = 0 on it,
and d ≤ 0 beyond it, each to the rounding error of its terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, matmul, nonzero, norm, total
from asm_jax._control import anywhere, repeat
from asm_jax._linear import tolerance
from asm_jax._problem import Answer, Change, Problem, System
from asm_jax._search.gram import Quadratic
from asm_jax._search.tableau import Tableau
from asm_jax._shapes import Flag, Integer, PerRow, RowMask, Scalar, Vector
from asm_jax._status import Status, demoted

# Each multiplies the error by about eps × condition². If this many are too few, so are more.
REFINEMENTS = 4

# Refinement is not worth a pass over the points if it would move the point by fewer roundings.
SETTLED = 8

# The reduced cost that counts as stationary, on a face that has had one pass only.
STATIONARY = 2

# A cone's weighted rows may be this much longer than the query.
CANCELLING = 64


class _Refined(NamedTuple):
    weights: PerRow
    point: Vector | None
    residual: Vector
    change: Array  # To the weights, not yet in the point or the residual.
    path: Scalar  # The sum of the sizes of the corrections.
    terms: Array  # The size of those that the residual is the sum of.
    vanished: Flag  # Whether the residual is rounding error.
    stationary: Flag  # Whether the reduced costs are 0 on the face, and not above 0 beyond it.
    refining: Flag  # Whether another pass could make it so.
    passes: Integer


class _Costs(NamedTuple):
    values: PerRow  # The reduced costs.
    sizes: PerRow  # Of the terms of each.
    vanished: Flag  # Whether the residual is rounding error.
    all_zero: Flag  # Whether they must then be 0, as there is no cost or ridge beside it.


def certify(
    problem: Problem, form: Quadratic, tableau: Tableau, steps: Integer, rtol: float
) -> Answer:
    """Refine the crash until it meets the optimality conditions, or else call it `INACCURATE`."""
    point = None if problem.query is None else jnp.zeros_like(problem.query)
    found = _refined(
        problem, form, tableau, tableau.basis, jnp.maximum(tableau.weights, 0), point, rtol
    )
    weights, terms, eps = found.weights, found.terms, tolerance.eps(found.terms)
    optimal = found.stationary & jnp.all(
        ((weights > 0) == tableau.basis) & (form.kept | ~tableau.basis)
    )
    optimal &= tolerance.has_squares(terms)
    if problem.cone:
        # Only the method can tell rows that nearly cancel from rows that do.
        optimal &= terms <= CANCELLING * form.reach
        optimal &= jnp.all(tolerance.has_squares(jnp.sqrt(form.diagonal)) | ~form.kept)
    else:
        optimal &= jnp.abs(total(weights) - 1) <= tolerance.ACCEPTED * eps
    if problem.ridge is not None:
        optimal &= jnp.all(problem.ridge >= 0)
    residual = jnp.where(found.vanished, 0, found.residual)
    status = demoted(jnp.int32(Status.SUCCESS), optimal)
    return Answer(weights, found.point, residual, nonzero(form.reach), status, steps)


def certify_change(system: System, form: Quadratic, tableau: Tableau, rtol: float) -> Change:
    """Refine a linear system's solution until it is stationary on its face."""
    found = _refined(system, form, tableau, system.kept, system.base, None, rtol)
    return Change(found.weights, found.residual, total(system.kept), found.stationary)


def _refined(
    objective: Problem | System,
    form: Quadratic,
    tableau: Tableau,
    face: RowMask,
    inside: Array,
    point: Vector | None,
    rtol: float,
) -> _Refined:
    """Iterative refinement on the `face`, of which the weights `inside` give a point.

    The residual is updated and never recomputed, so that refinement makes it orthogonal to the
    face to its own rounding error, however much smaller than the points it is.
    """
    rows, radii, reach = objective.points, form.radii(objective.cone), form.reach
    radii, eps = jnp.where(form.kept, radii, 0), tolerance.eps(reach)
    inside = jnp.zeros_like(inside) if objective.cone else inside / nonzero(total(inside))
    spans = radii + dot(inside, radii)  # They bound each vertex's distance from the point inside.

    def summing_to(amount: int, weights: PerRow) -> Array:
        return weights + inside * (amount - total(weights))

    def reduced_costs_at(weights: PerRow, residual: Vector, terms: Scalar) -> _Costs:
        values, distance = jnp.where(form.kept, matmul(rows, residual), 0), norm(residual)
        sizes = radii * (distance + tolerance.ACCEPTED * eps * terms)
        all_zero = vanished = distance <= tolerance.NEGLIGIBLE * eps * terms
        ridged = None if objective.ridge is None else objective.ridge * weights
        for extra in objective.cost, ridged:
            if extra is not None:
                extra = jnp.where(form.kept, extra, 0)
                values, sizes = values - extra, sizes + jnp.abs(extra)
                all_zero &= jnp.all(extra == 0)
        return _Costs(values - dot(inside, values), sizes + dot(inside, sizes), vanished, all_zero)

    def violations(costs: PerRow, change: PerRow, negligible_move: Scalar) -> PerRow:
        """A reduced cost is uncertain by what the next correction could add, if that is skipped."""
        uncertainty = unseen = negligible_move * spans
        if objective.ridge is not None:
            # Off the face, that move counts only through the point and the sum's multiplier.
            shifted = norm(matmul(change, rows)) * spans
            shifted += jnp.abs(dot(inside, objective.ridge * change))
            unseen = jnp.minimum(uncertainty, shifted)
        return jnp.where(face, jnp.abs(costs) - uncertainty, costs + unseen)

    def refine(state: _Refined) -> _Refined:
        # Apply the last correction, and find the next, which would move the point so far.
        weights, shift = state.weights + state.change, matmul(state.change, rows)
        residual, terms = state.residual - shift, dot(jnp.abs(weights), radii) + reach
        costs = reduced_costs_at(weights, residual, terms)
        change = summing_to(0, tableau.correction(costs.values))
        move = jnp.sqrt(jnp.abs(dot(change, jnp.where(face, costs.values, 0))))
        negligible = move <= SETTLED * eps * terms
        negligible &= move <= tolerance.half_digits(move) * norm(residual)

        # On the face, what two passes have left is rounding error, which the final check allows.
        # Beyond it, a vertex of a thin hull can move the point far with a tiny reduced cost.
        on_face = jnp.where(state.passes >= 2, tolerance.ACCEPTED, STATIONARY)
        allowed = jnp.maximum(jnp.where(face, on_face, tolerance.VIOLATION) * eps, rtol)
        allowed *= costs.sizes
        met = violations(costs.values, change, jnp.where(negligible, move, 0)) <= allowed
        stationary = costs.all_zero | jnp.all(met & jnp.isfinite(allowed) | ~form.kept)
        # Large corrections that cancel would have left their rounding error in the residual.
        path = state.path + dot(jnp.abs(state.change), radii)
        stationary &= (path <= 2 * terms) & jnp.isfinite(terms)

        # A problem that has finished, or failed for good, must not keep its batch waiting.
        stationary = jnp.where(state.refining, stationary, state.stationary)
        wrong_face = jnp.any((costs.values - 2 * move * spans > allowed) & form.kept & ~face)
        refining = state.refining & ~stationary & (move <= terms) & ~wrong_face
        return _Refined(
            weights,
            None if state.point is None else state.point + shift,
            residual,
            jnp.where(refining, change, 0),
            path,
            terms,
            costs.vanished,
            stationary,
            refining,
            state.passes + 1,
        )

    def unfinished(state: _Refined) -> Array:
        return anywhere(state.refining & (state.passes <= REFINEMENTS))

    first, zero = summing_to(objective.weight_sum, tableau.weights), jnp.zeros_like(reach)
    no, query = jnp.bool_(False), objective.target
    state = _Refined(
        jnp.zeros_like(first), point, query, first, zero, zero, no, no, ~no, jnp.int32(0)
    )
    return repeat(unfinished, refine, state, (objective, form))
