"""Points with a given Gram matrix, which may be singular."""

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import LONG_REDUCTION, argmax, matmul, nonzero, positions, put, some, take
from asm_jax._control import repeat
from asm_jax._method import tolerance
from asm_jax._search.batching import dispatch
from asm_jax._search.sequential import Job, Stage

# A squared height within this many rounding errors of its point's squared length is noise.
NOISE = 8


def cholesky(gram: Array) -> Array:
    """Rows whose products are `gram`, by Cholesky's method with pivoting.

    Column i is the direction that point i adds to those before it, or 0 if it adds none.
    """
    return dispatch(Job(Stage(_cholesky, len(gram) < LONG_REDUCTION)), lax.stop_gradient(gram))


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
        here = positions(heights) == pivot
        column = jnp.where(here, height, jnp.clip(column, -bound, bound))
        return put(columns, pivot, column), jnp.where(here, -jnp.inf, heights - column * column)

    carry = jnp.zeros_like(gram), diagonal
    return repeat(lambda carry: some(carry[1] > noise), eliminate, carry)[0].T
