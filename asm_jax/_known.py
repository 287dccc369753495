"""Give a value that is already known the derivatives of an equation that it solves.

A `custom_jvp` would be simpler, but `scan` discards such rules when it hoists constants, and second
derivatives then go silently wrong. `custom_linear_solve` is a primitive, and survives.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._control import varying

Linear = Callable[[Array], Array]


def linear_solve(apply: Linear, solve: Linear, side: Array, known: Array | None = None) -> Array:
    """The x with `apply(x) = side`, for a symmetric map. `solve` is never differentiated.

    If x is `known`, only derivatives call `solve`. One more unknown tells the cases apart: it is
    1 for x itself and 0 in every derivative. XLA folds it, and removes the work that is not used.
    """
    value = None if known is None else lax.stop_gradient(known)

    def apply_flagged(x: Array) -> Array:
        return jnp.concatenate([apply(x[:-1]), x[-1:]])

    def solve_flagged(_: Linear, side: Array) -> Array:
        x = solve(side[:-1])
        return jnp.concatenate(
            [x if value is None else jnp.where(side[-1] == 1, value, x), side[-1:]]
        )

    # One vector, because JAX can transpose the solve only if all its leaves have a tangent.
    flagged = jnp.concatenate([side, jnp.ones(1, side.dtype)])
    return lax.custom_linear_solve(
        apply_flagged, varying(flagged, (side, known)), solve_flagged, symmetric=True
    )[:-1]


def carrying(value: Array, source: Array) -> Array:
    """`value`, with the derivatives of `source`, which is not computed unless they are."""
    return linear_solve(lambda x: x, lambda x: x, source.ravel(), value.ravel()).reshape(
        value.shape
    )
