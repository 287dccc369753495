"""Optax transformations that turn the gradients of several losses into one direction.

Each goes first in `optax.chain`. It takes gradients whose leaves have a leading task axis, as
`jax.jacrev(losses)(params)` gives, and returns a tree shaped like the parameters.

The state is empty. With `record=True` it has `weights`, the multiple of each task's gradient in the
last direction, in float32. `init` cannot see how many tasks there are, so that array starts with no
entries. Where the state must keep its shape, as in `lax.scan`, pass their number as `record`.
"""

from __future__ import annotations

import optax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from asm_jax import Solver
from asm_jax._api import trees

__all__ = ["cagrad", "mgda", "projection_convex_hull", "upgrad"]


def mgda(
    normalize: bool = False, *, record: bool | int = False, solver: Solver = Solver()
) -> optax.GradientTransformationExtraArgs:
    """Multiple-gradient descent (Désidéri, 2012): the min-norm point of the tasks' gradients.

    The direction conflicts with no task. It is 0 at a Pareto-stationary point, and so whenever
    one task's gradient is 0.

    Args:
        normalize: Scale each gradient to unit length first, so that the smallest does not rule.
        record: Keep the last direction's `weights` in the state. See the module's note.
        solver: The settings.

    Examples:
        >>> gradients = jnp.array([[-4.0, 1.0, 1.0], [6.0, 1.0, 1.0]])
        >>> optimiser = optax.chain(asm_jax.optim.mgda(), optax.sgd(0.1))
        >>> updates, _ = optimiser.update(gradients, optimiser.init(jnp.zeros(3)))
        >>> print(updates[1:])
        [-0.1 -0.1]
    """
    return trees.mgda(normalize, record, solver)


def cagrad(
    c: ArrayLike = 0.5, *, record: bool | int = False, solver: Solver = Solver()
) -> optax.GradientTransformationExtraArgs:
    """Conflict-averse gradient descent (Liu et al., 2021).

    Of the directions within `c‖ḡ‖` of the mean gradient ḡ, it takes the one that does most for
    the task that it helps least. If none helps every task but some harm none, it takes the
    nearest of those to ḡ.

    Args:
        c: The relative radius. At 0 the direction is the mean. It may be traced.
        record: Keep the last direction's `weights` in the state. See the module's note.
        solver: The settings.

    Examples:
        >>> gradients = jnp.array([[-4.0, 1.0, 1.0], [6.0, 1.0, 1.0]])
        >>> print(asm_jax.optim.cagrad().update(gradients, optax.EmptyState())[0])
        [0.184 1.204 1.204]
    """
    return trees.cagrad(c, record, solver)


def upgrad(
    preferences: trees.Input | None = None, *, record: bool | int = False, solver: Solver = Solver()
) -> optax.GradientTransformationExtraArgs:
    """Unconflicting projection of gradients (Quinton and Rey, 2024).

    It projects each gradient onto the directions that conflict with no task, and takes the mean.

    Args:
        preferences: A number for each task, none negative. The direction is then the sum of each
            times its task's projection. They may be traced.
        record: Keep the last direction's `weights` in the state. See the module's note.
        solver: The settings.

    Examples:
        >>> gradients = jnp.array([[-4.0, 1.0, 1.0], [6.0, 1.0, 1.0]])
        >>> print(asm_jax.optim.upgrad().update(gradients, optax.EmptyState())[0])
        [0.292 1.901 1.901]
    """
    return trees.upgrad(preferences, record, solver)


def projection_convex_hull(tree: PyTree, vertices: PyTree, *, solver: Solver = Solver()) -> PyTree:
    """Project `tree`, seen as one long vector, onto the convex hull of `vertices`.

    Args:
        tree: A pytree of arrays.
        vertices: A pytree of the same structure, each leaf with one more axis in front.
        solver: The settings.

    Returns:
        A tree like `tree`.

    Examples:
        >>> corners = {"a": jnp.array([0.0, 2.0]), "b": jnp.array([2.0, 0.0])}
        >>> nearest = asm_jax.optim.projection_convex_hull({"a": 3.0, "b": 2.0}, corners)
        >>> print("{a:.1f} {b:.1f}".format(**nearest))
        1.5 0.5
    """
    return trees.projected(tree, vertices, solver)
