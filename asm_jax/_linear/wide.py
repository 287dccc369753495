"""Gram matrices of very long rows, on which XLA's own product is several times too slow."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._batching.kernel import one_by_one
from asm_jax._control import varying

# Columns are taken in blocks that stay in the cache, enough at a time for XLA's threads to share.
BLOCK = 2048
BLOCKS = 16
WIDTH = BLOCK * BLOCKS

# Up to this many rows, sums that are written out beat the library. Each pair of rows keeps `LANES`
# running sums, and adds `DEPTH` products to each at a time. XLA vectorises no other shape as well.
FEW_ROWS = 16
LANES = 16
DEPTH = 4


def is_wide(columns: int) -> bool:
    return columns >= 2 * WIDTH


def gram_of(rows: Array, dtype: jnp.dtype, kernel: bool) -> Array:
    """The rows' inner products, computed in `dtype`, and in a `kernel` if that helps."""

    def product(block: Array) -> Array:
        return jnp.inner(block.astype(dtype), block.astype(dtype), precision="highest")

    m, n = rows.shape
    if not is_wide(n) or m > FEW_ROWS or not kernel:
        return sum_over_blocks(product, rows)
    sums = one_by_one(partial(_running_sums, dtype))(rows)
    return jnp.sum(sums, -1) + product(rows[:, n - n % BLOCK :])


def sum_over_blocks(function: Callable[[Array], Array], rows: Array) -> Array:
    """The sum of `function` over blocks of the columns."""
    m, n = rows.shape
    if not is_wide(n):
        return function(rows)

    def accumulate(index: Array, total: Array) -> Array:
        blocks = _columns(rows, index, WIDTH).reshape(m, BLOCKS, BLOCK).swapaxes(0, 1)
        # The barrier has XLA copy the blocks once, and not once for each side of a product.
        return total + jnp.sum(jax.vmap(function)(lax.optimization_barrier(blocks)), 0)

    rest = function(rows[:, n - n % WIDTH :])
    return lax.fori_loop(0, n // WIDTH, accumulate, varying(rest, rows))


def _running_sums(dtype: jnp.dtype, rows: Array) -> Array:
    """Over the whole blocks. A single chain of so many additions would lose digits."""
    (m, n), stride = rows.shape, LANES * DEPTH
    zeros = varying(jnp.zeros((m, m, LANES), dtype), rows)

    def add_products(index: Array, sums: Array) -> Array:
        parts = jnp.split(_columns(rows, index, stride).astype(dtype), DEPTH, 1)
        return sums + sum(part[:, None] * part[None] for part in parts)

    def add_blocks(index: Array, sums: Array) -> Array:
        first, count = index * (WIDTH // stride), n // BLOCK * (BLOCK // stride)
        last = jnp.minimum(first + WIDTH // stride, count)
        return sums + lax.fori_loop(first, last, add_products, zeros)

    return lax.fori_loop(0, -(-n // WIDTH), add_blocks, zeros)


def _columns(rows: Array, index: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, index * width, width, 1, allow_negative_indices=False)
