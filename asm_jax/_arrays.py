"""Small array helpers, written so that XLA can compile a whole solve as one kernel.

Inside such a kernel (see `_search/kernel.py`) a reduction over a matrix must be a product.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA hands reductions of this many elements to a library, which a kernel cannot call.
LONG_REDUCTION = 4096


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision. By default, accelerators round the factors to 16 bits."""
    matrix = a if a.ndim == 2 else b
    # Written out, very short products fuse with their neighbours and stay in registers.
    if a.ndim == 1 and b.ndim == 2 and len(a) <= 4 and b.shape[1] >= 40:
        return reduce(jnp.add, (a[i] * b[i] for i in range(len(a))))
    if a.ndim + b.ndim == 3 and matrix.shape[1] <= 8 and matrix.size <= 256:
        return jnp.sum(a * b[None], 1) if a.ndim == 2 else jnp.sum(a[:, None] * b, 0)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _reduced(x: Array, plain: Callable[[Array], Array], combine: Any, identity: Any) -> Array:
    """A vector's reduction as one loop.

    XLA turns a plain one of over 32 elements into a tree of several loops, which doubles the time
    to compile a solve. It leaves alone one with two results, here equal. Long sums do need the
    tree, for their accuracy.
    """
    return _in_one_loop(x, combine, identity) if 32 < len(x) < LONG_REDUCTION else plain(x)


def _in_one_loop(x: Array, combine: Any, identity: Any) -> Array:
    def twice(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return combine(a[0], b[0]), combine(a[1], b[0])

    start = np.array(identity, x.dtype)
    return lax.reduce((x, x), (start, start), twice, (x.ndim - 1,))[1]


def total(x: Array) -> Array:
    x = x.astype(jnp.int32) if x.dtype == bool else x
    return _reduced(x, lambda x: jnp.sum(x, dtype=x.dtype), lax.add, 0)


def largest(x: Array) -> Array:
    """The maximum of numbers that are not negative."""
    return _reduced(x, jnp.max, lax.max, 0)


def some(x: Array) -> Array:
    return _reduced(x, jnp.any, lax.bitwise_or, False)


def every(x: Array) -> Array:
    return ~some(~x)


def dot(a: Array, b: Array | float) -> Array:
    """For the search. Code that is differentiated uses `matmul`."""
    return total(a * b)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def nonzero(x: Array) -> Array:
    """`x`, made safe to divide by."""
    return jnp.where(x == 0, 1, x)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def row_sums(x: Array) -> Array:
    if x.ndim == 1:
        return total(x)
    # No kernel holds so many rows. Unlike a product, this needs no copy of a computed `x`.
    if len(x) >= LONG_REDUCTION > x.shape[1]:
        return _in_one_loop(x, lax.add, 0)
    return matmul(x, jnp.ones(x.shape[-1], x.dtype))


def length(x: Array) -> Array:
    """The norm of a vector, or of each row, in units whose squares may overflow or vanish."""
    size = row_sums(jnp.abs(x))
    return size * jnp.sqrt(row_sums(jnp.square(x / nonzero(size)[..., None])))


def positions(x: Array) -> Array:
    return lax.iota(jnp.int32, len(x))


def argmax(x: Array) -> Array:
    """The first largest. XLA's own is a scalar loop, where maxima of integers are vectorised."""
    if len(x) < 32:
        return lax.argmax(x, 0, jnp.int32)
    if jnp.issubdtype(x.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        keys = jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)
    else:
        keys = x.astype(jnp.int32)
    top = _reduced(keys, jnp.max, lax.max, jnp.iinfo(keys.dtype).min)
    return len(x) - 1 - largest(jnp.where(keys == top, len(x) - 1 - positions(x), 0))


def take(x: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def put(x: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)
