"""Steps 1 and 2 of the method for a guessed basis, on the points themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, every, matmul, nonzero, norm, total
from asm_jax._control import repeat, when
from asm_jax._method import tolerance
from asm_jax._problem import Answer, Problem
from asm_jax._search.gram import Quadratic
from asm_jax._search.tableau import Tableau
from asm_jax._status import Status

# Each multiplies the error by about eps × condition². If this many are too few, so are more.
REFINEMENTS = 4

# Refinement is not worth a pass over the points if it would move the point by fewer roundings.
SETTLED = 8

# The slope that counts as level, on a face that has had one pass only.
LEVEL = 2

# A cone's weighted rows may be this much longer than the query.
CANCELLING = 64


class _State(NamedTuple):
    weights: Array
    point: Array | None
    residual: Array
    change: Array  # To the weights, not yet in the point or the residual.
    travelled: Array
    vanished: Array
    optimal: Array
    passes: Array


def certify(problem: Problem, form: Quadratic, guess: Tableau, steps: Array, rtol: float) -> Answer:
    """Refine the guess until it meets the optimality conditions, or else call it `INACCURATE`.

    The residual is updated and never recomputed, so that refinement makes it orthogonal to the
    face to its own rounding error, however much smaller than the points it is.
    """
    rows, radii, reach = problem.rows, form.radii(problem.cone), form.reach
    eps = tolerance.eps(reach)
    basis = form.kept if problem.tangent else guess.basis
    inside = problem.hint if problem.tangent else jnp.maximum(guess.weights, 0)
    assert inside is not None
    inside = jnp.zeros_like(inside) if problem.cone else inside / nonzero(total(inside))

    def summing_to(amount: int, weights: Array) -> Array:
        return weights + inside * (amount - total(weights))

    def refine(state: _State) -> _State:
        weights, shift = state.weights + state.change, matmul(state.change, rows)
        residual = state.residual - shift
        travelled = state.travelled + dot(jnp.abs(state.change), radii)
        terms, distance = dot(jnp.abs(weights), radii) + reach, norm(residual)

        slopes = matmul(rows, residual)
        sizes = radii * (distance + tolerance.ACCEPTED * eps * terms)
        exact = vanished = distance <= tolerance.NEGLIGIBLE * eps * terms
        for extra in (problem.cost, None if problem.ridge is None else problem.ridge * weights):
            if extra is not None:
                extra = jnp.where(form.kept, extra, 0)
                slopes, sizes = slopes - extra, sizes + jnp.abs(extra)
                exact &= every(extra == 0)
        slopes, sizes = slopes - dot(inside, slopes), sizes + dot(inside, sizes)
        # On the face, what two passes have left is rounding error, which the final check allows.
        # Beyond it, a vertex of a thin hull can move the point far with a tiny slope.
        on_face = jnp.where(state.passes >= 2, tolerance.ACCEPTED, LEVEL)
        allowed = jnp.maximum(jnp.where(basis, on_face, tolerance.VIOLATION) * eps, rtol) * sizes
        change = summing_to(0, guess.correction(slopes))

        # A slope may also be as large as the next correction could make it, if that is negligible.
        move = jnp.sqrt(jnp.abs(dot(change, jnp.where(basis, slopes, 0))))
        settled = (move <= SETTLED * eps * terms) & (move <= eps**0.5 * distance)
        doubt = jnp.where(settled, move, 0) * (radii + dot(inside, radii))
        level = jnp.where(basis, jnp.abs(slopes) - doubt, slopes + doubt) <= allowed
        optimal = exact | every(level & jnp.isfinite(allowed) | ~form.kept)
        # Large corrections that cancel would have left their rounding error in the residual.
        optimal &= (travelled <= 2 * terms) & jnp.isfinite(terms)
        if not problem.tangent:
            # Below this size the squares and products above would have vanished.
            smallest = float(jnp.finfo(terms.dtype).tiny) / eps**3
            optimal &= terms * terms >= smallest
            if problem.cone:
                # Only the method can tell rows that nearly cancel from rows that do.
                optimal &= terms <= CANCELLING * reach
                optimal &= every((radii * radii >= smallest) | ~form.kept)
            else:
                optimal &= jnp.abs(total(weights) - 1) <= tolerance.ACCEPTED * eps
            optimal &= every(((weights > 0) == basis) & (form.kept | ~basis))
        point = None if state.point is None else state.point + shift
        return _State(
            weights, point, residual, change, travelled, vanished, optimal, state.passes + 1
        )

    def unfinished(state: _State) -> Array:
        return ~state.optimal & (state.passes <= REFINEMENTS)

    first, query = summing_to(0 if problem.tangent else 1, guess.weights), problem.target
    point = jnp.zeros_like(query) if problem.needs_point else None
    weights, travelled, no = jnp.zeros_like(first), jnp.zeros_like(reach), jnp.bool_(False)
    state = _State(weights, point, query, first, travelled, no, no, jnp.int32(0))
    state = repeat(unfinished, refine, state, (problem, form))
    optimal = state.optimal if problem.ridge is None else state.optimal & (problem.ridge >= 0)
    status = jnp.where(optimal, Status.SUCCESS.value, jnp.int32(Status.INACCURATE))
    residual = state.residual
    if not problem.tangent:
        residual = when(state.vanished, jnp.zeros_like, residual)
    return Answer(state.weights, state.point, residual, nonzero(reach), status, steps)
