"""Points with a given Gram matrix, which may be singular."""

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, matmul, nonzero, positions, put, take
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.schedule import Schedule
from asm_jax._control import anywhere, repeat
from asm_jax._method import tolerance

# A squared height within this many rounding errors of its point's squared length is noise.
NOISE = 8


def cholesky(gram: Array, batch_size: int | None = None) -> Array:
    """Rows whose products are `gram`, by Cholesky's method with pivoting.

    Column i is the direction that point i adds to those before it, or 0 if it adds none.
    """
    m = len(gram)

    def plan(schedule: Schedule) -> Array:
        if schedule.has_kernel(m):
            return schedule.run(schedule.in_kernel(_cholesky))
        return schedule.run(schedule.in_lock_step(_cholesky, 2 * m * m))

    return dispatch(plan, gram, gram, batch_size)


def _cholesky(gram: Array) -> Array:
    diagonal = jnp.maximum(gram.ravel()[:: len(gram) + 1], 0)
    noise = NOISE * tolerance.eps(gram) * diagonal

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, heights = carry
        pivot = argmax(jnp.where(heights > noise, heights, 0))
        height = jnp.sqrt(take(heights, pivot))
        column = (take(gram, pivot) - matmul(take(columns.T, pivot), columns)) / nonzero(height)
        # No point has more height left than this, unless rounding has made `gram` indefinite.
        bound = jnp.where(heights == -jnp.inf, 0, jnp.sqrt(jnp.maximum(heights, 0) + noise))
        wanted = jnp.any(heights > noise)
        here = (positions(heights) == pivot) & wanted
        column = jnp.where(here, height, jnp.where(wanted, jnp.clip(column, -bound, bound), 0))
        heights = jnp.where(here, -jnp.inf, heights - column * column)
        return put(columns, pivot, take(columns, pivot) + column), heights

    carry = jnp.zeros_like(gram), diagonal
    return repeat(lambda carry: anywhere(jnp.any(carry[1] > noise)), eliminate, carry)[0].T
