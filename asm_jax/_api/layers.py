"""What the layers of `asm_jax.nn` need beyond the public functions."""

import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from asm_jax._api.conversion import Input, array
from asm_jax._api.inputs import Arguments
from asm_jax._api.points import project_squared
from asm_jax._api.solver import Solver, checked
from asm_jax._implicit import carrying
from asm_jax._status import Status

__all__ = ["Input", "checked", "checked_radius", "checked_ridge", "checked_scale", "hull_logits"]


def checked_ridge(ridge: Input) -> tuple[Array | None, float]:
    """The ridge as a parameter if it is a JAX array, and else as a fixed setting."""
    Arguments().weight("ridge", ridge)
    if (shape := array("ridge", ridge).shape) != ():
        raise ValueError(f"`ridge` has shape {shape}, but a layer's must be a scalar.")
    return (ridge, 0.0) if isinstance(ridge, Array) else (None, float(array("ridge", ridge)))


def checked_scale(scale: Input) -> Array:
    if (shape := array("scale", scale).shape) != ():
        raise ValueError(f"`scale` has shape {shape}, but must be a scalar.")
    return jnp.asarray(scale, float)


def checked_radius(radius: Input) -> Array:
    given = array("radius", radius)
    if given.shape != () or not (isinstance(given, Tracer) or 0 < given.item() < jnp.inf):
        raise ValueError(f"`radius` must be one finite positive number, but is {radius}.")
    return jnp.asarray(given, float)


def hull_logits(
    x: Input, hulls: Input, mask: Input | None, scale: Array, ridge: Input, solver: Solver
) -> Array:
    shapes = array("x", x).shape, array("hulls", hulls).shape
    if tuple(map(len, shapes)) != (1, 3):
        raise ValueError(
            f"`x` and `hulls` have shapes {shapes[0]} and {shapes[1]}, but must have shapes "
            "(n,) and (classes, m, n). Batch the layer with `jax.vmap`."
        )
    # In half precision a distance or its square can overflow where the logit does not.
    given = Arguments(hulls=hulls, x=x)
    hulls, x = given.floats("hulls", "m n"), given.floats("x", "n")
    solution = project_squared(x, hulls, mask, ridge, solver)
    empty = solution.status == Status.EMPTY.value
    distance = jnp.where(empty, 0, solution.distance)
    scale = scale.astype(distance.dtype)
    logits = carrying(-scale * distance * distance, -scale * solution.square)
    # Half the lowest number leaves a loss room to subtract, but must not beat a real logit.
    lowest = float(jnp.finfo(given.dtype).min)
    floor = jnp.where(jnp.any(logits < lowest / 4), lowest, lowest / 2)
    return jnp.where(empty, floor, logits).astype(given.dtype)
