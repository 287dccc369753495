"""Control flow over pytrees that keeps its types under `vmap` and `shard_map`."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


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
    leads: list[Any] = [
        () if x is None else x.shape[: x.ndim - r] for x, r in zip(arrays, ranks, strict=True)
    ]
    batch = np.broadcast_shapes(*leads)
    if not batch:
        return function(*arrays)
    count = batch[0]
    outermost = [lead[0] if len(lead) == len(batch) else None for lead in leads]
    axes = [0 if size == count else None for size in outermost]
    arrays = [
        x if size in (None, count) else x[0] for x, size in zip(arrays, outermost, strict=True)
    ]
    return jax.vmap(lambda *xs: over_batch(function, xs, ranks), axes)(*arrays)
