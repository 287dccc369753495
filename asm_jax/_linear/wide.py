"""Gram matrices of very long rows, on which XLA's own product is several times too slow."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._batching.kernel import SUPPORTED, one_by_one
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

# Rows are mixed this many columns at a time, which stay in the first cache.
PIECE = 256


def is_wide(columns: int) -> bool:
    return columns >= 2 * WIDTH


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


def gram_of(rows: Array, dtype: jnp.dtype, kernel: bool, recipe: Recipe | None = None) -> Array:
    """The rows' inner products, computed in `dtype`, and in a `kernel` if that helps."""

    def product(block: Array) -> Array:
        block = block.astype(dtype) if recipe is None else recipe.applied(block)
        return jnp.inner(block, block, precision="highest")

    m, n = rows.shape
    if not is_wide(n):
        return product(rows)
    if kernel and SUPPORTED and m <= FEW_ROWS:
        sums = one_by_one(partial(_running_sums, dtype))((rows, recipe))
        return jnp.sum(sums, -1) + product(rows[:, n - n % BLOCK :])

    def accumulate(index: Array, total: Array) -> Array:
        blocks = _columns(rows, index, WIDTH).reshape(m, BLOCKS, BLOCK).swapaxes(0, 1)
        # The barrier has XLA copy the blocks once, and not once for each side of a product.
        return total + jnp.sum(jax.vmap(product)(lax.optimization_barrier(blocks)), 0)

    rest = product(rows[:, n - n % WIDTH :])
    return lax.fori_loop(0, n // WIDTH, accumulate, varying(rest, (rows, recipe)))


def _running_sums(dtype: jnp.dtype, given: tuple[Array, Recipe | None]) -> Array:
    """Over the whole blocks. A single chain of so many additions would lose digits."""
    rows, recipe = given
    (m, n), stride = rows.shape, LANES * DEPTH
    zeros = varying(jnp.zeros((m, m, LANES), dtype), given)

    def add_products(source: Array, index: Array, sums: Array) -> Array:
        parts = jnp.split(_columns(source, index, stride).astype(dtype), DEPTH, 1)
        return sums + sum(part[:, None] * part[None] for part in parts)

    def add_mixed(index: Array, sums: Array) -> Array:
        assert recipe is not None
        piece = scaled(recipe.scales, _columns(rows, index, PIECE))
        if (mixing := recipe.mixing) is not None:
            piece = reduce(jnp.add, (mixing[:, i, None] * piece[i][None] for i in range(m)))
        return lax.fori_loop(0, PIECE // stride, partial(add_products, piece), sums)

    add, step = (partial(add_products, rows), stride) if recipe is None else (add_mixed, PIECE)

    def add_blocks(index: Array, sums: Array) -> Array:
        first, count = index * (WIDTH // step), n // BLOCK * (BLOCK // step)
        return sums + lax.fori_loop(first, jnp.minimum(first + WIDTH // step, count), add, zeros)

    return lax.fori_loop(0, -(-n // WIDTH), add_blocks, zeros)


def _columns(rows: Array, index: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, index * width, width, 1, allow_negative_indices=False)
