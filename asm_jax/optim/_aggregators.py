"""The three aggregators. Each is a rule from the tasks' geometry to a weight for each task."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from asm_jax._api.inputs import array
from asm_jax._api.solver import DEFAULT, Solver, checked
from asm_jax._arrays import nonzero
from asm_jax.optim import _gradients
from asm_jax.optim._cagrad import cagrad_weights
from asm_jax.optim._tasks import Tasks


def mgda(
    normalize: bool = False, *, solver: Solver = DEFAULT
) -> optax.GradientTransformationExtraArgs:
    """Multiple-gradient descent (Désidéri, 2012): the min-norm point of the tasks' gradients.

    The direction conflicts with no task. It is 0 at a Pareto-stationary point, and so whenever
    one task's gradient is 0.

    Args:
        normalize: Scale each gradient to unit length first, so that the smallest does not rule.
        solver: The settings.

    Examples:
        >>> gradients = jnp.array([[-4.0, 1.0, 1.0], [6.0, 1.0, 1.0]])
        >>> optimiser = optax.chain(asm_jax.optim.mgda(), optax.sgd(0.1))
        >>> updates, _ = optimiser.update(gradients, optimiser.init(jnp.zeros(3)))
        >>> print(updates[1:])
        [-0.1 -0.1]
    """
    return _aggregator(_normalised_mgda if normalize else _mgda, solver)


def cagrad(
    c: ArrayLike = 0.5, *, solver: Solver = DEFAULT
) -> optax.GradientTransformationExtraArgs:
    """Conflict-averse gradient descent (Liu et al., 2021).

    Of the directions within `c‖ḡ‖` of the mean gradient ḡ, it takes the one that does most for
    the task that it helps least. If none helps every task but some harm none, it takes the
    nearest of those to ḡ.

    Args:
        c: The relative radius. At 0 the direction is the mean. It may be traced.
        solver: The settings.

    Examples:
        >>> gradients = jnp.array([[-4.0, 1.0, 1.0], [6.0, 1.0, 1.0]])
        >>> print(asm_jax.optim.cagrad().update(gradients, optax.EmptyState())[0])
        [0.184 1.204 1.204]
    """
    radius = array("c", c)
    if radius.shape != () or not (isinstance(radius, Tracer) or 0 <= radius.item() < jnp.inf):
        raise ValueError(f"`c` must be one finite number that is not negative, but is {c}.")
    return _aggregator(_cagrad, solver, radius)


def upgrad(*, solver: Solver = DEFAULT) -> optax.GradientTransformationExtraArgs:
    """Unconflicting projection of gradients (Quinton and Rey, 2024).

    It projects each gradient onto the directions that conflict with no task, and takes the mean.

    Args:
        solver: The settings.

    Examples:
        >>> gradients = jnp.array([[-4.0, 1.0, 1.0], [6.0, 1.0, 1.0]])
        >>> print(asm_jax.optim.upgrad().update(gradients, optax.EmptyState())[0])
        [0.292 1.901 1.901]
    """
    return _aggregator(_upgrad, solver)


def _in_one_unit(tasks: Tasks, sizes: Array) -> Tasks:
    return tasks.scaled(sizes / nonzero(jnp.max(sizes)))


def _mgda(tasks: Tasks, sizes: Array, solver: Solver) -> Array:
    return _in_one_unit(tasks, sizes).project(jnp.zeros_like(sizes), solver)


def _normalised_mgda(tasks: Tasks, sizes: Array, solver: Solver) -> Array:
    factors = nonzero(jnp.diagonal(tasks.gram)) ** -0.5
    return tasks.scaled(factors).project(jnp.zeros_like(sizes), solver) * factors / nonzero(sizes)


def _cagrad(tasks: Tasks, sizes: Array, solver: Solver, c: Array) -> Array:
    return cagrad_weights(_in_one_unit(tasks, sizes), c.astype(sizes.dtype), solver)


def _upgrad(tasks: Tasks, sizes: Array, solver: Solver) -> Array:
    # The projection of g onto the dual cone is g plus the projection of −g onto the cone.
    identity = jnp.eye(len(sizes), dtype=sizes.dtype)
    tasks = _in_one_unit(tasks, sizes)
    return jnp.mean(
        identity + jax.vmap(lambda own: tasks.project(-own, solver, cone=True))(identity), 0
    )


def _aggregator(
    rule: Callable[..., Array], solver: Solver, *settings: Any
) -> optax.GradientTransformationExtraArgs:
    checked(solver)

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        _gradients.check(updates)
        return _direction(rule, solver, updates, settings), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


@partial(jax.jit, static_argnums=(0, 1))
def _direction(rule: Callable[..., Array], solver: Solver, gradients: Any, settings: Any) -> Any:
    leaves = jax.tree.leaves(gradients)
    if not leaves:
        return gradients
    weights = rule(*_gradients.shrink(leaves), solver, *settings)
    return jax.tree.map(partial(_gradients.combine, weights), gradients)
