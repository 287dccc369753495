"""Steps 1 and 2 of the method for a guessed basis, on the points themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import dot, matmul, nonzero, norm, take, varying
from asm_jax._method import tolerance
from asm_jax._problem import Answer, Problem
from asm_jax._search.gram import Guess, Quadratic
from asm_jax._status import Status

# Each multiplies the error by about eps × condition². If this many are too few, so are more.
REFINEMENTS = 4


class _State(NamedTuple):
    weights: Array
    residual: Array
    change: Array  # To the weights, not yet in the residual.
    travelled: Array
    optimal: Array
    passes: Array


def certify(problem: Problem, form: Quadratic, guess: Guess, rtol: float) -> Answer:
    """Refine the guess until it meets the optimality conditions, or else call it `INACCURATE`.

    The residual is updated and never recomputed, so that refinement makes it orthogonal to the
    face to its own rounding error, however much smaller than the points it is.
    """
    rows, target, cost = problem.rows, problem.query, problem.cost
    if not problem.cone:
        centre = take(rows, form.centre)
        rows = rows - centre[None]
        target = target if problem.tangent else target - centre
        cost = None if cost is None else cost - take(cost, form.centre)
    radii, reach, eps = form.radii(problem.cone), norm(target), tolerance.eps(target)
    basis = form.kept if problem.tangent else guess.basis
    inside = problem.hint if problem.tangent else jnp.maximum(guess.weights, 0)
    assert inside is not None
    inside = jnp.zeros_like(inside) if problem.cone else inside / nonzero(jnp.sum(inside))

    def summing_to(total: int, weights: Array) -> Array:
        return weights + inside * (total - jnp.sum(weights))

    def refine(state: _State) -> _State:
        weights = state.weights + state.change
        residual = state.residual - matmul(state.change, rows)
        travelled = state.travelled + dot(jnp.abs(state.change), radii)
        terms = dot(jnp.abs(weights), radii) + reach

        slopes = matmul(rows, residual)
        sizes = radii * (norm(residual) + tolerance.ACCEPTED * eps * terms)
        exact = tolerance.negligible(residual, terms)
        for extra in (cost, None if problem.ridge is None else problem.ridge * weights):
            if extra is not None:
                slopes, sizes = slopes - extra, sizes + jnp.abs(extra)
                exact &= jnp.all(jnp.where(form.kept, extra, 0) == 0)
        slopes, sizes = slopes - dot(inside, slopes), sizes + dot(inside, sizes)
        allowed = max(tolerance.VIOLATION * eps, rtol) * sizes
        level = (jnp.where(basis, jnp.abs(slopes), slopes) <= allowed) & jnp.isfinite(allowed)
        # Large corrections that cancel would have left their rounding error in the residual.
        optimal = (exact | jnp.all(level | ~form.kept)) & (travelled <= 2 * terms)
        optimal &= jnp.isfinite(terms)
        if not problem.tangent:
            # Below this size the squares and products above would have vanished.
            optimal &= terms * terms >= float(jnp.finfo(terms.dtype).tiny) / eps**3
            optimal &= jnp.all((weights > 0) == basis) & jnp.all(form.kept | ~basis)
            residual = jnp.where(optimal & tolerance.negligible(residual, terms), 0, residual)
        change = summing_to(0, guess.correction(slopes))
        return _State(weights, residual, change, travelled, optimal, state.passes + 1)

    first = summing_to(0 if problem.tangent else 1, guess.weights)
    state = _State(
        jnp.zeros_like(first), target, first, jnp.zeros_like(reach), jnp.bool_(False), jnp.int32(0)
    )
    state = lax.while_loop(
        lambda state: ~state.optimal & (state.passes <= REFINEMENTS),
        refine,
        varying(state, (problem, form)),
    )
    optimal = state.optimal if problem.ridge is None else state.optimal & (problem.ridge >= 0)
    status = jnp.where(optimal, Status.SUCCESS.value, jnp.int32(Status.INACCURATE))
    return Answer(state.weights, state.residual, nonzero(reach), status, guess.steps)
