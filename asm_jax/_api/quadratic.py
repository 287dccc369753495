"""A convex quadratic over the simplex: the hull problem for a factor of its Gram matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from asm_jax._api.conversion import Input, working_dtype
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import solve_each
from asm_jax._api.results import QPSolution, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import finite_or_zero, matmul, nonzero
from asm_jax._control import compiled
from asm_jax._derivative import by_envelope, differentiable
from asm_jax._linear import tolerance
from asm_jax._linear.cholesky import cholesky
from asm_jax._masking import shown
from asm_jax._method.loop import Limits
from asm_jax._problem import Factored, Problem
from asm_jax._search.run import search
from asm_jax._status import Status, demoted

# The rounding errors, times √m, that an entry of `gram` may hold. It is often a long sum.
ROUNDING = 128
# In half precision, such a sum is taken in float32 and rounded once.
HALF_ROUNDING = 2


def simplex_qp(
    gram: Input,
    linear: Input | None = None,
    *,
    mask: Input | None = None,
    warm_start: Input | None = None,
    solver: Solver = DEFAULT,
) -> QPSolution:
    """Minimise `w @ gram @ w / 2 + linear @ w` over weights `w ≥ 0` that sum to 1.

    A Gram matrix keeps only half the digits of its points' small differences. If you have the
    points, use `project`.

    Args:
        gram: Shape `(..., m, m)`. Its symmetric part counts, and must be positive semidefinite to
            rounding error, or the status is `INACCURATE`. It may be singular.
        linear: Shape `(..., m)`, or None for 0. An entry of +∞ drops its row. A `gram` that a
            batch shares is factorised once, on all the rows that any problem keeps this way.
            If that factor does not reproduce a problem's rows, the problem is factorised alone.
        mask: Booleans of shape `(..., m)`; `True` keeps a row and its column. Each different
            mask gets a factorisation of its own.
        warm_start: Earlier `weights`. A bad one costs time, and never changes the value.
        solver: The settings. For `jax.jvp` or `jax.jacfwd`, pass `Solver(autodiff="forward")`.

    Returns:
        A `QPSolution` whose `weights` and `value` are differentiable in `gram` and `linear`.
            It also has `status`, `success`, `steps` and `gap`.

    Examples:
        >>> scores = jnp.array([1.0, 0.5, -1.0])
        >>> print(asm_jax.simplex_qp(jnp.eye(3), -scores).weights)  # Sparsemax.
        [0.75 0.25 0.  ]
    """
    given = Arguments(gram=gram) if linear is None else Arguments(gram=gram, linear=linear)
    arrays = [given.floats("gram", "m m"), given.floats("linear", "m")]
    arrays += [given.mask("mask", "m", mask), given.floats("warm_start", "m", warm_start)]
    # The matrix was rounded in its own dtype, which may be coarser than that of the solve.
    own, m = given.dtype_of("gram"), given.sizes["m"]
    half, full = (float(jnp.finfo(x).eps) for x in (own, working_dtype(own)))
    rounding = m**0.5 * max(HALF_ROUNDING * half, ROUNDING * full)
    return _solve(arrays, limits_of(solver, m), solver, given.dtype, rounding)


@compiled(1, 2, 3, 4)
def _solve(
    arrays: list[Array | None], limits: Limits, solver: Solver, dtype: np.dtype, rounding: float
) -> QPSolution:
    one = partial(_one, limits, solver, rounding)
    return solve_each(one, arrays, (2, 1, 1, 1), dtype, solver)


def _one(
    limits: Limits,
    solver: Solver,
    rounding: float,
    gram: Array,
    linear: Array | None,
    mask: Array | None,
    warm_start: Array | None,
) -> QPSolution:
    kept = jnp.ones(len(gram), bool) if mask is None else mask
    if linear is not None:
        kept &= linear != jnp.inf
    # Without a mask, a matrix that problems share is factorised once, on every row that is used.
    gram = gram / 2 + gram.T / 2
    rows_used = shown(finite_or_zero(gram), kept) if mask is None else kept
    gram = jnp.where(rows_used[:, None] & rows_used[None], gram, 0)
    cost = jnp.zeros_like(gram[0]) if linear is None else jnp.where(kept, linear, 0)
    flags = kept.astype(gram.dtype)
    finite = matmul(flags, matmul((~jnp.isfinite(gram)).astype(gram.dtype), flags)) == 0
    finite &= jnp.all(jnp.isfinite(cost))
    gram, cost = finite_or_zero(gram), finite_or_zero(cost)

    # Neither a shift of the costs nor a common scale changes the weights.
    scale = nonzero(lax.stop_gradient(jnp.max(jnp.abs(gram))))
    own = lax.stop_gradient(jnp.max(jnp.where(kept, jnp.abs(jnp.diagonal(gram)), 0)))
    least = lax.stop_gradient(jnp.min(jnp.where(kept, cost, jnp.max(cost))))
    cost -= least
    # No entry of gram @ w exceeds `own`, so a row that costs much more never has weight.
    affordable = kept & (cost / 4 <= own)
    cost = jnp.where(affordable, cost, 0)
    unit_gram, unit_cost = gram / scale, cost / scale

    rows = cholesky(unit_gram, limits.batch_size)
    fixed = lax.stop_gradient((unit_gram, unit_cost))
    misfit = jnp.abs(fixed[0] - matmul(rows, rows.T))
    fits, factored = jnp.max(misfit) <= rounding, Factored(fixed[0])
    if mask is None and linear is not None:
        # Beside another problem's rows, which may be larger or indefinite, these must fit too.
        diagonal = jnp.diagonal(fixed[0])
        off = (misfit > rounding * jnp.maximum(diagonal[:, None], diagonal[None])).astype(own.dtype)
        own_rows_fit, has_every_row = (
            matmul(flags, matmul(off, flags)) == 0,
            jnp.all(kept == rows_used),
        )
        fits = own_rows_fit | has_every_row & fits
        factored = Factored(fixed[0], fits, kept, jnp.asarray(rounding, own.dtype))
    problem = Problem(rows, mask=affordable, cost=unit_cost, factored=factored)
    if linear is None:
        problem = Problem(rows, mask=mask, factored=factored)
    answer = search(problem, warm_start, limits)

    uncertainty = jnp.where(fits, matmul(misfit, answer.weights), rounding * (own / scale))
    optimal = _optimal(*fixed, uncertainty, problem, answer.weights, limits)
    refitted = factored.fits is not None  # The search then checks a factor of the problem's own.
    underflows = (own > 0) & (own / scale < float(jnp.finfo(own.dtype).tiny) / tolerance.eps(own))
    status = demoted(answer.status, optimal & (fits | refitted) & ~underflows)
    status = jnp.where(finite, status, Status.NONFINITE.value)

    answer, curvature = answer._replace(status=status), unit_gram - lax.stop_gradient(unit_gram)
    weights = differentiable(problem, answer, limits, solver.autodiff, curvature).weights
    gradient = matmul(gram, weights) + cost
    gap = matmul(weights, gradient) - jnp.min(jnp.where(affordable, gradient, jnp.inf))
    minimum = _Minimum(gram, cost, weights)
    value = lax.stop_gradient(minimum.held()(minimum))
    value = by_envelope(value, minimum, _Minimum.held, status == Status.NONFINITE.value) + least
    return QPSolution(
        status=demoted(status, jnp.isfinite(value)),
        steps=answer.steps,
        gap=reported_gap(gap, status),
        weights=flagged(weights, status),
        value=flagged(value, status, jnp.inf),
    )


class _Minimum(NamedTuple):
    gram: Array
    cost: Array
    weights: Array

    def held(self) -> Callable[[_Minimum], Array]:
        """The objective at these weights. Their motion would add only rounding error."""
        return lambda x: matmul(self.weights, matmul(x.gram, self.weights) / 2 + x.cost)


def _optimal(
    gram: Array, cost: Array, uncertainty: Array, problem: Problem, weights: Array, limits: Limits
) -> Array:
    """Whether the weights are optimal for the caller's `gram`, to the factor's `uncertainty`."""
    gradient = matmul(gram, weights) + cost
    lengths = jnp.sqrt(jnp.abs(jnp.diagonal(gram)))
    sizes = lengths * matmul(weights, lengths) + cost
    own = ROUNDING * len(gram) ** 0.5 * tolerance.eps(gram)
    allowed = max(own, 4 * limits.rtol) * sizes + uncertainty
    multiplier = matmul(weights, gradient - allowed)
    return jnp.all((gradient + allowed >= multiplier) | ~problem.kept)
