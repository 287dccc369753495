"""The calls behind `asm_jax.optim`, on trees of parameters and of their gradients."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike
from jaxtyping import PyTree

from asm_jax._aggregation.cagrad import cagrad_weights
from asm_jax._aggregation.gradients import checked_gradients, combine, shrink, with_whole_tasks
from asm_jax._aggregation.rules import Rule, mgda_weights, normalised_mgda_weights, upgrad_weights
from asm_jax._api.conversion import array, common_dtype, has_dtype, working_dtype
from asm_jax._api.placement import like, on_their_mesh, whole
from asm_jax._api.points import project
from asm_jax._api.solver import Solver, checked
from asm_jax._api.throwing import raising
from asm_jax._control import compiled


def mgda(normalize: bool, solver: Solver) -> optax.GradientTransformationExtraArgs:
    return _aggregator(normalised_mgda_weights if normalize else mgda_weights, solver)


def cagrad(c: ArrayLike, solver: Solver) -> optax.GradientTransformationExtraArgs:
    radius = array("c", c)
    if radius.shape != () or not (isinstance(radius, Tracer) or 0 <= radius.item() < jnp.inf):
        raise ValueError(f"`c` must be one finite number that is not negative, but is {c}.")
    return _aggregator(
        cagrad_weights, solver, radius if isinstance(radius, Array) else float(radius)
    )


def upgrad(solver: Solver) -> optax.GradientTransformationExtraArgs:
    return _aggregator(upgrad_weights, solver)


def _aggregator(
    rule: Rule, solver: Solver, *settings: Array | float
) -> optax.GradientTransformationExtraArgs:
    checked(solver)

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: object
    ) -> tuple[PyTree, optax.OptState]:
        return _direction(rule, solver, checked_gradients(updates, params), settings), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


@compiled(0, 1)
def _direction(
    rule: Rule, solver: Solver, gradients: PyTree, settings: tuple[Array | float, ...]
) -> PyTree:
    if not jax.tree.leaves(gradients):
        return gradients
    with on_their_mesh(gradients):
        gradients = jax.tree.map(with_whole_tasks, gradients)
        tasks = shrink(jax.tree.leaves(gradients), solver.batch_size)
        weights, status = rule(tasks, dataclasses.replace(solver, throw=False), *settings)
        weights = raising(weights, status, solver, gradients)
        return jax.tree.map(partial(combine, weights, tasks.sizes), gradients)


def projected(tree: PyTree, vertices: PyTree, solver: Solver) -> PyTree:
    named, structure = jax.tree.flatten_with_path(tree)
    if (other := jax.tree.structure(vertices)) != structure:
        raise ValueError(f"`vertices` has structure {other}, but `tree` has {structure}.")
    if not named:
        return tree
    leaves = [array("tree", leaf) for _, leaf in named]
    stacks = [array("vertices", stack) for stack in jax.tree.leaves(vertices)]
    count = len(stacks[0]) if stacks[0].ndim else 1
    for (path, _), leaf, stack in zip(named, leaves, stacks, strict=True):
        if stack.shape != (count, *leaf.shape):
            raise ValueError(
                f"`vertices{jax.tree_util.keystr(path)}` has shape {stack.shape}, but must have "
                f"shape {(count, *leaf.shape)}: the vertices, then that leaf of `tree`."
            )
    typed = [leaf for leaf, (_, given) in zip(leaves, named, strict=True) if has_dtype(given)]
    dtype = working_dtype(common_dtype(typed, stacks))
    with on_their_mesh((leaves, stacks)):
        parts = _projected_leaves(whole(leaves), whole(stacks), dtype, solver)
        return jax.tree.unflatten(structure, map(like, leaves, parts))


def _projected_leaves(
    leaves: list[Array], stacks: list[Array], dtype: np.dtype, solver: Solver
) -> list[Array]:
    query = jnp.concatenate([jnp.asarray(leaf, dtype).ravel() for leaf in leaves])
    rows = [
        jnp.asarray(x, dtype).reshape(len(x), leaf.size)
        for x, leaf in zip(stacks, leaves, strict=True)
    ]
    point = project(query, jnp.concatenate(rows, 1), solver=solver).point

    nearest, start = [], 0
    for leaf in leaves:
        part = point[start : start + leaf.size].reshape(leaf.shape)
        nearest.append(part.astype(common_dtype(leaf)))
        start += leaf.size
    return nearest
