"""Small helpers for the vectors and matrices of one problem."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


# Whether the code that is being traced is known to be for a CPU. It is part of `jit`'s key.
for_a_cpu = jax.make_user_context(False)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision.

    By default, accelerators round the factors to 16 bits. A CPU never does, and jax 0.12.2
    vectorises its product with a vector only at the default precision, which is 20 times as fast.
    """
    precision = lax.Precision.DEFAULT if for_a_cpu.value else lax.Precision.HIGHEST
    return jnp.matmul(a, b, precision=precision)


def total(x: Array) -> Array:
    """The sum of a vector, or of each row."""
    return jnp.sum(x, -1, dtype=jnp.int32 if x.dtype == bool else x.dtype)


def dot(a: Array, b: Array | float) -> Array:
    return total(a * b)


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None]


def stacked(arrays: Sequence[Array]) -> Array:
    """On an explicit mesh, `jnp.stack` refuses a sharded array beside a shared one."""
    return jnp.concatenate([x[None] for x in arrays])


def diagonal_of(matrix: Array) -> Array:
    """A strided slice, where `jnp.diagonal` would branch on the platform."""
    return matrix.ravel()[:: len(matrix) + 1]


def flushed(x: Array) -> Array:
    """`x`, or 0 if it is subnormal. A CPU sees it so anyway, but a GPU would divide by it."""
    return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0, x)


def nonzero(x: Array) -> Array:
    """`x`, made safe to divide by."""
    return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 1, x)


def over_square(x: Array, divisor: Array) -> Array:
    """x / divisor², where that square may overflow or vanish. XLA would form it for x / d / d."""
    return x * (1 / divisor) / divisor


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def length(x: Array) -> Array:
    """The norm of a vector, or of each row, in units whose squares may overflow or vanish."""
    size = total(jnp.abs(x))
    return flushed(size * norm(x / nonzero(size)[..., None]))


def unit(vector: Array) -> Array:
    """The vector over its length, or 0. Its squares may overflow or vanish."""
    size = lax.stop_gradient(total(jnp.abs(vector)))
    vector = jnp.where(size > 0, vector / nonzero(size), 0)
    return vector * lax.rsqrt(nonzero(dot(vector, vector)))


def across(unit: Array) -> Array:
    """Orthonormal rows across a unit vector, by Householder's reflection. In 1-D, a row of 0."""
    if len(unit) == 1:
        return jnp.zeros_like(unit)[None]
    eye = jnp.eye(len(unit), dtype=unit.dtype)
    mirror = unit + jnp.where(unit[0] < 0, -eye[0], eye[0])
    return eye[1:] - outer(mirror[1:], mirror * (2 / dot(mirror, mirror)))


def peak(x: Array) -> Array:
    """The maximum norm of a vector."""
    return jnp.max(jnp.abs(x))


def least_of(x: Array, among: Array) -> Array:
    """The least of those entries, or ∞ if there are none. A kernel has long maxima only."""
    return -jnp.max(jnp.where(among, -x, -jnp.inf))


def positions(x: Array) -> Array:
    return lax.iota(jnp.int32, len(x))


def argmax(x: Array) -> Array:
    """The place of a NaN, or else of the first maximum, by two maxima of integers.

    On a CPU, XLA's own is a scalar loop, which only suits a short vector. For a GPU, jax 0.12.1 can
    fail to compile it in a batch of several axes, by giving its two results different layouts.
    """
    if len(x) < 32 and for_a_cpu.value:
        return lax.argmax(x, 0, jnp.int32)
    if jnp.issubdtype(x.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        sizes = bits & jnp.iinfo(bits.dtype).max
        keys = jnp.where(x < 0, -sizes, sizes)
    else:
        keys = x.astype(jnp.int32)
    last = len(x) - 1
    return last - jnp.max(jnp.where(keys == jnp.max(keys), last - positions(x), 0))


def take(x: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def put(x: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)


def hashed(count: int, seed: Array | int, like: Array) -> Array:
    """Numbers that look uniform on [−½, ½), and are the same on every platform."""
    bits = lax.iota(jnp.uint32, count) + jnp.uint32(0x9E3779B9) * (jnp.uint32(seed) + 1)
    for factor in 0x85EBCA6B, 0xC2B2AE35:  # MurmurHash3's multipliers.
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return (bits >> 8).astype(like.dtype) / 2**24 - 0.5


def widened(tree: T) -> T:
    """Its floats in float64, which needs x64 on."""
    return _floats(lambda x: x if x.dtype == jnp.float64 else flushed(x).astype(jnp.float64), tree)


def narrowed(tree: T, dtype: jnp.dtype) -> T:
    return _floats(lambda x: x.astype(dtype), tree)


def _floats(function: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda x: function(x) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)
