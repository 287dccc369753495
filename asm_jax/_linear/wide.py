"""Gram matrices of very long rows, on which XLA's own product is several times too slow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._control import varying

# Columns are taken in blocks that stay in the cache, enough at a time for XLA's threads to share.
BLOCK = 2048
BLOCKS = 16
WIDTH = BLOCK * BLOCKS

# Fewer numbers stay in the last cache, where XLA's own product is the faster.
CACHED = 2**22


def scaled(factors: Array, rows: Array) -> Array:
    """Each row times its factor, in the factors' dtype."""
    return jnp.expand_dims(factors, tuple(range(1, rows.ndim))) * rows.astype(factors.dtype)


class Recipe(NamedTuple):
    """Stands for the rows `mixing @ scaled(scales, rows)`, which are never formed whole."""

    scales: Array
    mixing: Array | None = None

    def applied(self, rows: Array) -> Array:
        rows = scaled(self.scales, rows)
        if self.mixing is None:
            return rows
        return jnp.tensordot(self.mixing, rows, 1, precision="highest")


def gram_of(rows: Array, dtype: jnp.dtype, recipe: Recipe | None = None) -> Array:
    """The rows' inner products, computed in `dtype`."""

    def product(block: Array) -> Array:
        block = block.astype(dtype) if recipe is None else recipe.applied(block)
        return jnp.inner(block, block, precision="highest")

    m, n = rows.shape
    if n < 2 * WIDTH or (m * n < CACHED and recipe is None):
        return product(rows)

    def accumulate(index: Array, total: Array) -> Array:
        columns = lax.dynamic_slice_in_dim(
            rows, index * WIDTH, WIDTH, 1, allow_negative_indices=False
        )
        blocks = columns.reshape(m, BLOCKS, BLOCK).swapaxes(0, 1)
        # The barrier has XLA copy the blocks once, and not once for each side of a product.
        return total + jnp.sum(jax.vmap(product)(lax.optimization_barrier(blocks)), 0)

    rest = product(rows[:, n - n % WIDTH :])
    return lax.fori_loop(0, n // WIDTH, accumulate, varying(rest, (rows, recipe)))
