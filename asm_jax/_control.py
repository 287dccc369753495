"""Control flow that stays cheap under `vmap`, and keeps its types under `shard_map`.

`vmap` of a loop selects between the old and the new carry at every step, unless the condition is
the same for the whole batch. So our loops run while it holds `anywhere`, and are written so that a
problem which has finished takes steps that change nothing. The batch then advances in lock step.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial, reduce, wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from asm_jax._arrays import for_a_cpu
from asm_jax._x64 import holds_float64, outlives_x64, with_x64

T = TypeVar("T")


def compiled(
    *static: int, constants: bool = True
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with those `static` arguments, even under `jax.disable_jit`.

    Run operation by operation, a solve would compile each anew, and `jax.debug_nans` would stop at
    the NaN that it holds ready for bad input. A call in float64 runs with x64 on, and keeps
    that setting under any later transformation. Arguments that may be `constants` get a barrier,
    at which XLA copies an array that is reshaped on both sides.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def unfolded(*args: PyTree) -> T:
            return function(*(x if i in static else _not_constant(x) for i, x in enumerate(args)))

        jitted = jax.jit(unfolded if constants else function, static_argnums=static)

        @wraps(function)
        def call(*args: PyTree) -> T:
            def of_arrays(arrays: dict[int, PyTree]) -> T:
                return jitted(*(arrays.get(i, x) for i, x in enumerate(settings)))

            arrays = {i: x for i, x in enumerate(args) if i not in static}
            settings = [x if i in static else None for i, x in enumerate(args)]
            x64 = jax.enable_x64(True) if holds_float64(arrays) else contextlib.nullcontext()
            with jax.disable_jit(False), x64:
                return with_x64(of_arrays, arrays) if outlives_x64(arrays) else jitted(*args)

        return call

    return decorate


def _not_constant(arrays: PyTree) -> PyTree:
    """A model's frozen matrices are constants, whose products XLA would slowly fold as it compiles.

    Each has a barrier of its own, or a derivative in one would give all the others tangents.
    """
    return jax.tree.map(lambda x: lax.optimization_barrier(x) if jnp.ndim(x) > 1 else x, arrays)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any problem of the batch."""
    return flag


anywhere.def_vmap(lambda size, mapped, flags: (anywhere(jnp.any(flags, 0)), False))


def select(where: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(where, a, b), chosen, other)


def witness(data: PyTree) -> Array:
    """A meaningless boolean that depends on every array in `data`."""
    leaves = map(jnp.asarray, jax.tree.leaves(data))  # A derivative's rule may get Python numbers.
    arrays = (x for x in leaves if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key))
    corners = (x[(0,) * x.ndim].astype(bool) for x in arrays if 0 not in x.shape)
    return reduce(jnp.logical_xor, corners, jnp.bool_(False))


def varying(tree: T, data: PyTree) -> T:
    """`tree`, typed as depending on `data`. It compiles to nothing.

    Under `shard_map` a loop's carry must vary over the same devices before a step as after.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not (mesh.explicit_axes or mesh.manual_axes):
        return tree
    flag = witness(data) if mesh.explicit_axes else anywhere(witness(data))
    # An array with no entries would pass through `jnp.where` with its type unchanged.
    return jax.tree.map(lambda x: (jnp.where if jnp.size(x) else lax.select)(flag, x, x), tree)


def repeat(
    condition: Callable[[T], Array], change: Callable[[T], T], value: T, data: PyTree = None
) -> T:
    """A `while_loop` that is safe under `shard_map`, if `change` reads only `value` and `data`."""
    return lax.while_loop(condition, lambda x: varying(change(x), x), varying(value, (value, data)))


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, and else `value`.

    A loop that runs at most once updates its arrays in place, where `lax.cond` copies them, and
    under `vmap` it is skipped if no problem needs it.
    """
    return repeat(lambda c: c[0], lambda c: (c[0] & False, change(c[1])), (condition, value))[1]


def stored(tree: T) -> T:
    """`tree`, computed once. XLA would repeat a chain of cheap operations in each of its users.

    A CPU fuses across a barrier, but stores what a loop carries, even one that never runs.
    """
    if not for_a_cpu.value:
        return lax.optimization_barrier(tree)
    never = lax.optimization_barrier(jnp.bool_(False))
    return when(never, partial(jax.tree.map, lambda x: ~x if x.dtype == bool else -x), tree)


def over_batch(
    function: Callable[..., T], arrays: Sequence[Array | None], ranks: Sequence[int]
) -> T:
    """`function(*arrays)`, mapped over the axes in front of each array's last `ranks`.

    An array that is shared along an axis is never copied along it.
    """
    leads: list[tuple[int, ...]] = [
        () if x is None else x.shape[: x.ndim - r] for x, r in zip(arrays, ranks, strict=True)
    ]
    batch = jnp.broadcast_shapes(*leads)
    if not batch:
        return function(*arrays)
    count = batch[0]
    outermost = [lead[0] if len(lead) == len(batch) else None for lead in leads]
    axes = [0 if size == count else None for size in outermost]
    arrays = [
        x if x is None or size in (None, count) else x[0]
        for x, size in zip(arrays, outermost, strict=True)
    ]
    return jax.vmap(lambda *xs: over_batch(function, xs, ranks), axes)(*arrays)
