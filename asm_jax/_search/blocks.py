"""Guess a large basis by exchanging every misplaced vertex at once: block principal pivoting."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from asm_jax._arrays import matmul, positions, varying
from asm_jax._method import tolerance
from asm_jax._problem import Problem
from asm_jax._search.gram import Guess, Quadratic

# It has no guarantee of ending, but takes about ten rounds where it works at all.
ROUNDS = 24


def guess(problem: Problem, form: Quadratic, max_steps: int) -> Guess:
    """Each round factorises the basis's Gram matrix afresh, and counts as one step."""
    index = positions(form.pull)
    noise = tolerance.eps(form.pull) * (form.diagonal + jnp.abs(form.pull))
    total = 0 if problem.tangent else 1
    # A constant changes nothing on the simplex, and makes the matrix definite even if the origin
    # lies in the affine hull.
    lift = 0 if problem.cone else jnp.mean(form.diagonal) / len(index)

    def solve(factor: Array, basis: Array, slopes: Array, total: int) -> tuple[Array, Array]:
        """The weights of that total whose slopes are level, and the level."""
        sides = jnp.where(basis[:, None], jnp.stack([slopes, jnp.ones_like(slopes)], 1), 0)
        free, spread = cho_solve((factor.T, True), sides).T
        if problem.cone:
            return free, jnp.zeros_like(free[0])
        level = (jnp.sum(free) - total) / jnp.sum(spread)
        return free - level * spread, level + lift * total

    def exchange(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, *_, steps = carry
        masked = jnp.where(
            basis[:, None] & basis[None], form.gram + lift, index[:, None] == index[None]
        )
        # Transposed, the symmetric matrix and its factor are already in LAPACK's column order.
        factor = lax.linalg.cholesky(masked.T, symmetrize_input=False).T
        weights, level = solve(factor, basis, form.pull, total)
        violations = form.pull - matmul(form.gram, weights) - level
        following = jnp.where(basis, weights > 0, form.kept & (violations > noise))
        return basis if problem.tangent else following, basis, factor, weights, steps + 1

    def unsettled(carry: tuple[Array, ...]) -> Array:
        following, basis, _, weights, steps = carry
        return (
            jnp.any(following != basis)
            & jnp.isfinite(weights[0])
            & (steps < min(max_steps, ROUNDS))
        )

    basis = form.kept
    if problem.hint is not None:
        hinted = basis & (problem.hint > 0)
        basis = jnp.where(jnp.any(hinted), hinted, basis)
    carry = (
        basis,
        jnp.zeros_like(basis),
        jnp.zeros_like(form.gram),
        jnp.zeros_like(noise),
        jnp.int32(0),
    )
    _, basis, factor, weights, steps = lax.while_loop(
        unsettled, exchange, varying(carry, (problem, form))
    )
    return Guess(weights, basis, steps, lambda slopes: solve(factor, basis, slopes, 0)[0])
