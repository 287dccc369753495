"""Shrink a tree of task gradients to one short row for each task, leaf by leaf, and back."""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from asm_jax._aggregation.tasks import Tasks
from asm_jax._api.conversion import array, common_dtype, working_dtype
from asm_jax._arrays import flushed, matmul, nonzero, outer
from asm_jax._batching.devices import mesh_of
from asm_jax._batching.dispatch import on_one_cpu
from asm_jax._implicit import carrying
from asm_jax._linear.cholesky import cholesky
from asm_jax._linear.wide import Recipe, gram_of, scaled

# Gradients whose angles with the span of the others have at least this sine need one Gram matrix.
APART = 0.2

Gram = Callable[[Array, np.dtype, Recipe | None], Array]  # Of one leaf.


def checked_gradients(gradients: PyTree, params: PyTree) -> PyTree:
    """The tree, with arrays for leaves. `params` may be None, or have leaves with no gradient."""
    shapes = {path: getattr(x, "shape", ()) for path, x in jax.tree.leaves_with_path(params)}
    named, structure = jax.tree.flatten_with_path(gradients)
    leaves, first, count = [], None, 0
    for path, leaf in named:
        key = jax.tree_util.keystr(path)
        leaves.append(array(f"updates{key}", leaf))
        name, shape, dtype = f"`updates{key}`", leaves[-1].shape, leaves[-1].dtype
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"{name} is {dtype}, but a gradient must be a real float.")
        if path in shapes and (not shape or shape[1:] != shapes[path]):
            raise ValueError(
                f"{name} has shape {shape}, but needs a leading axis of tasks before the shape "
                f"{shapes[path]} of `params{key}`. Take one gradient for each loss, with "
                "`jax.jacrev(losses)(params)`, and put the aggregator first in the chain."
            )
        if not shape or shape[0] == 0:
            raise ValueError(
                f"{name} has shape {shape}, but needs a leading axis with at least one task, as "
                "`jax.jacrev(losses)(params)` gives."
            )
        if first is None:
            first, count = name, shape[0]
        if shape[0] != count:
            raise ValueError(
                f"{name} has {shape[0]} tasks in its shape {shape}, but {first} has {count}."
            )
    return jax.tree.unflatten(structure, leaves)


def shrink(leaves: list[Array], batch_size: int | None) -> Tasks:
    def flat(leaves: list[Array]) -> tuple[Array, Array]:
        """A CPU would copy a leaf to contract several of its axes. A sharded one must keep them."""
        return _short_rows(gram_of, batch_size, [x.reshape(len(x), -1) for x in leaves])

    as_given = partial(_short_rows, _gram_where_it_lies, batch_size)
    rows, sizes = on_one_cpu(flat, as_given, lax.stop_gradient(leaves))
    gram = jnp.sum(jnp.stack([_product(scaled(1 / sizes, leaf)) for leaf in leaves]), 0)
    parameters = sum(leaf[0].size for leaf in leaves)
    return Tasks(rows, carrying(matmul(rows, rows.T), gram), sizes, parameters)


def _short_rows(of_leaf: Gram, batch_size: int | None, leaves: list[Array]) -> tuple[Array, Array]:
    """The rows, and the sizes that the gradients were divided by."""
    dtype = working_dtype(common_dtype(leaves))

    def gram(recipe: Recipe | None = None) -> Array:
        return jnp.sum(jnp.stack([of_leaf(leaf, dtype, recipe) for leaf in leaves]), 0)

    def by_peaks() -> tuple[Array, Array]:
        peaks = [jnp.max(jnp.abs(x), tuple(range(1, x.ndim)), initial=0) for x in leaves]
        sizes = flushed(jnp.max(jnp.stack([x.astype(dtype) for x in peaks]), 0))
        return gram(Recipe(1 / nonzero(sizes))), sizes

    plain = gram()
    # Within this range, products of two squared lengths neither overflow nor vanish.
    lengths, limit = jnp.sqrt(jnp.diagonal(plain)), float(jnp.finfo(dtype).max) ** 0.25
    in_range = jnp.all((lengths < limit) & (lengths > 1 / limit))
    first, sizes = lax.cond(
        in_range, lambda: (plain / nonzero(outer(lengths, lengths)), lengths), by_peaks
    )
    rows = cholesky(first, batch_size)

    # A Gram matrix loses half the digits of nearly dependent gradients. But it says how to make
    # them nearly orthogonal, and a second one, taken after that, loses nothing.
    def sharpened() -> Array:
        mixing, unmixing = _elimination(rows)
        second = gram(Recipe(1 / nonzero(sizes), unmixing))
        return matmul(mixing, cholesky(second, batch_size))

    apart = jnp.all(jnp.diagonal(rows) ** 2 >= APART**2 * jnp.diagonal(first))
    rows = jnp.where(
        jnp.all(jnp.isfinite(first)), lax.cond(apart, lambda: rows, sharpened), jnp.nan
    )
    least = jnp.min(jnp.where(sizes > 0, sizes, nonzero(jnp.max(sizes))))
    return rows, jnp.where(sizes == 0, least, sizes)


def combine(weights: Array, sizes: Array, leaf: Array) -> Array:
    """The weights are for the tasks over their sizes. Those for the tasks could overflow."""

    def terms(weights: Array, sizes: Array, leaf: Array) -> Array:
        return scaled(weights, scaled(1 / sizes, leaf))

    def plain(*arrays: Array) -> Array:
        return jnp.sum(terms(*arrays), 0).astype(leaf.dtype)

    def written_out(*arrays: Array) -> Array:
        """In one pass. A CPU's reduction over a short first axis is far slower."""
        return reduce(jnp.add, list(terms(*arrays))).astype(leaf.dtype)

    if len(weights) > 32 or not mesh_of(leaf).empty:
        return plain(weights, sizes, leaf)
    return lax.platform_dependent(weights, sizes, leaf, cpu=written_out, default=plain)


def _product(leaf: Array) -> Array:
    """A leaf's Gram matrix. It is not reshaped, so each device can sum its own shard."""
    axes = tuple(range(1, leaf.ndim))
    whole = PartitionSpec() if any(jax.typeof(leaf).sharding.spec) else None
    sharding = None if whole is None else jax.typeof(leaf).sharding.update(spec=whole)
    return lax.dot_general(leaf, leaf, ((axes, axes), ((), ())), "highest", out_sharding=sharding)


def _gram_where_it_lies(leaf: Array, dtype: np.dtype, recipe: Recipe | None) -> Array:
    return _product(leaf.astype(dtype) if recipe is None else recipe.applied(leaf))


def _elimination(rows: Array) -> tuple[Array, Array]:
    """The matrix that mixes orthogonal rows into these Cholesky rows, and its inverse."""
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    multipliers = rows / nonzero(jnp.diagonal(rows))[None] * (1 - identity)
    # In pivot order the multipliers are strictly triangular, so this series ends.
    inverse, power = identity - multipliers, multipliers
    for _ in range(len(rows).bit_length() - 1):
        power = matmul(power, power)
        inverse += matmul(inverse, power)
    return identity + multipliers, inverse


def with_whole_tasks(leaf: Array) -> Array:
    """On an explicit mesh, the leaf with every task on each device. Its parameters stay put."""
    spec = jax.typeof(leaf).sharding.spec
    return jax.reshard(leaf, PartitionSpec(None, *spec[1:])) if spec[0] else leaf
