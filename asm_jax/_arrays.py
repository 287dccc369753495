"""Small array helpers, written so that XLA can compile a whole solve as one kernel.

Inside such a kernel (see `_search/kernel.py`) a reduction over a matrix must be a product.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def matmul(a: Array, b: Array) -> Array:
    """The one product of the package. Accelerators round lower precisions to 16 bits."""
    matrix = a if a.ndim == 2 else b
    if a.ndim == 1 and b.ndim == 2 and len(a) <= 4 < b.shape[1] // 8:
        return reduce(jnp.add, (a[i] * b[i] for i in range(len(a))))
    if a.ndim + b.ndim == 3 and matrix.shape[1] <= 8 and matrix.size <= 256:
        # Written out, so short a product fuses with its neighbours and stays in registers.
        return jnp.sum(a * b[None], 1) if a.ndim == 2 else jnp.sum(a[:, None] * b, 0)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _reduced(x: Array, plain: Callable[[Array], Array], combine: Any, identity: Any) -> Array:
    """A vector's reduction as one loop.

    XLA turns a plain one of over 32 elements into a tree of several loops, which doubles the time
    to compile a solve. It leaves alone one with two results, here equal. Long sums do need the
    tree, for their accuracy.
    """
    if not 32 < len(x) < 4096:
        return plain(x)
    start = np.array(identity, x.dtype)
    both = lax.reduce(
        (x, x), (start, start), lambda a, b: (combine(a[0], b[0]), combine(a[1], b[0])), (0,)
    )
    return both[1]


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


def norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def row_sums(x: Array) -> Array:
    return total(x) if x.ndim == 1 else matmul(x, jnp.ones(x.shape[-1], x.dtype))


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


def select(where: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(where, a, b), chosen, other)


def witness(data: Any) -> Array:
    """A meaningless boolean that depends on every array in `data`."""
    corners = (x[(0,) * x.ndim].astype(bool) for x in jax.tree.leaves(data) if x.size)
    return reduce(jnp.logical_xor, corners)


def varying(tree: T, data: Any) -> T:
    """`tree`, typed as depending on `data`. XLA compiles it to nothing.

    Under `shard_map` a loop's carry must vary over the same devices before a step as after.
    """
    if jax.sharding.get_abstract_mesh().empty:
        return tree
    return select(witness(data), tree, tree)


def repeat(
    condition: Callable[[T], Array], change: Callable[[T], T], value: T, data: Any = None
) -> T:
    """A `while_loop` that is safe under `shard_map`, if `change` reads only `value` and `data`."""
    return lax.while_loop(condition, lambda x: varying(change(x), x), varying(value, (value, data)))


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, and else `value`.

    A loop that runs at most once updates its arrays in place, where `lax.cond` copies them, and
    under `vmap` it is skipped if no problem needs it.
    """
    return repeat(lambda c: c[0], lambda c: (c[0] & False, change(c[1])), (condition, value))[1]


def over_batch(function: Callable[..., T], arrays: Sequence[Any], ranks: Sequence[int]) -> T:
    """`function(*arrays)`, mapped over the axes in front of each array's last `ranks`.

    An array that is shared along an axis is never copied along it.
    """
    leads = [() if x is None else x.shape[: x.ndim - r] for x, r in zip(arrays, ranks, strict=True)]
    batch = list(np.broadcast_shapes(*leads))
    if not batch:
        return function(*arrays)
    outermost = [lead[0] if len(lead) == len(batch) else None for lead in leads]
    axes = [0 if size == batch[0] else None for size in outermost]
    arrays = [
        x if size in (None, batch[0]) else x[0] for x, size in zip(arrays, outermost, strict=True)
    ]
    return jax.vmap(lambda *xs: over_batch(function, xs, ranks), axes)(*arrays)
