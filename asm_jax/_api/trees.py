"""The calls behind `asm_jax.optim`, on trees of parameters and of their gradients."""

import dataclasses
import numbers
from functools import partial
from typing import NamedTuple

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
from asm_jax._api.conversion import Input, array, common_dtype, has_dtype, working_dtype
from asm_jax._api.placement import like, on_their_mesh, whole
from asm_jax._api.points import project
from asm_jax._api.solver import Solver, checked
from asm_jax._api.throwing import raising
from asm_jax._control import compiled


class RecordedState(NamedTuple):
    """The state of an aggregator with `record`. Its fields are a stored format."""

    weights: Array  # The multiple of each task's gradient in the last direction.


def mgda(normalize: bool, record: int, solver: Solver) -> optax.GradientTransformationExtraArgs:
    return _aggregator(normalised_mgda_weights if normalize else mgda_weights, record, solver)


def cagrad(c: ArrayLike, record: int, solver: Solver) -> optax.GradientTransformationExtraArgs:
    radius = array("c", c)
    if radius.shape != () or not _may_be_amounts(radius):
        raise ValueError(f"`c` must be one finite number that is not negative, but is {c}.")
    setting = radius if isinstance(radius, Array) else float(radius)
    return _aggregator(cagrad_weights, record, solver, setting)


def upgrad(
    preferences: Input | None, record: int, solver: Solver
) -> optax.GradientTransformationExtraArgs:
    if preferences is None:
        return _aggregator(upgrad_weights, record, solver)
    shares = array("preferences", preferences)
    if shares.ndim != 1 or not _may_be_amounts(shares):
        raise ValueError(
            "`preferences` must hold one finite number for each task, and no negative one, but is "
            f"{preferences}."
        )
    return _aggregator(upgrad_weights, len(shares) if record is True else record, solver, shares)


def _may_be_amounts(x: Array | np.ndarray) -> bool:
    """Whether they are finite and not negative, as far as is known yet."""
    return isinstance(x, Tracer) or all(0 <= y < np.inf for y in x.ravel().tolist())


def _aggregator(
    rule: Rule, record: int, solver: Solver, *settings: Array | np.ndarray | float
) -> optax.GradientTransformationExtraArgs:
    checked(solver)
    if not isinstance(record, numbers.Integral) or record < 0:
        raise TypeError(f"`record` must be True, False or the number of tasks, but is {record!r}.")

    def init(params: PyTree) -> optax.OptState:
        if not record:
            return optax.EmptyState()
        return RecordedState(jnp.zeros(0 if record is True else record, "float32"))

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: object
    ) -> tuple[PyTree, optax.OptState]:
        if not jax.tree.leaves(gradients := checked_gradients(updates, params)):
            return gradients, state
        direction, weights = _direction(rule, solver, gradients, settings)
        return direction, RecordedState(weights) if record else state

    return optax.GradientTransformationExtraArgs(init, update)


@compiled(0, 1, constants=False)
def _direction(
    rule: Rule, solver: Solver, gradients: PyTree, settings: tuple[Array | float, ...]
) -> tuple[PyTree, Array]:
    with on_their_mesh(gradients):
        gradients = jax.tree.map(with_whole_tasks, gradients)
        tasks = shrink(jax.tree.leaves(gradients), solver.batch_size)
        weights, status = rule(tasks, dataclasses.replace(solver, throw=False), *settings)
        weights = raising(weights, status, solver, gradients)
        direction = jax.tree.map(partial(combine, weights, tasks.sizes), gradients)
        return direction, (weights / tasks.sizes).astype("float32")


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
