"""Units for a program's coordinates, in which its columns are of like size.

No verdict depends on them. They decide what is near, and so how well the steps are conditioned.
"""

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import least_of, matmul, nonzero, total
from asm_jax._control import anywhere, repeat
from asm_jax._shapes import Vector

# Over eps, the most by which the rows may enlarge the square of a curved coordinate's unit.
WIDEST = 16


def equilibrated(diagonal: Vector, rows: Array | None, eps: float) -> Vector:
    """Units of up to 1, for data that was rounded to `eps`.

    They start from those that give P a unit `diagonal`. The columns of the unit rows are then given
    unit length, which also finds units for the coordinates that have next to no curvature.
    """
    relative = jnp.abs(diagonal) / nonzero(jnp.max(jnp.abs(diagonal)))
    own = 1 / nonzero(relative)  # Until the end, units are squared.
    if rows is None:
        return jnp.sqrt(own / jnp.max(own))
    squares = jnp.square(rows * (1 / nonzero(total(jnp.abs(rows))))[:, None])

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A coordinate has the unit 0 until it shares a row with one that has a unit."""
        units, going = carry
        lengths = matmul(squares, units)
        columns = matmul(jnp.where(lengths > 0, 1 / nonzero(lengths), 0), squares)
        wider = jnp.where(going & (columns > 0), 1 / nonzero(columns), units)
        unreached = ~(wider > 0)
        stuck = jnp.all(unreached == ~(units > 0))
        return jnp.where(stuck & unreached, own, wider), going & jnp.any(unreached & (own > 0))

    carry = jnp.where(relative > eps, own, 0), jnp.bool_(True)
    units = repeat(lambda carry: anywhere(carry[1]), spread, carry, rows)[0]
    # A tiny column must not take a curved coordinate far from both P's units and the caller's.
    by_P, plain = (least_of(x, relative > 0) for x in (units / own, units))
    widest = WIDEST / eps * jnp.maximum(by_P * own, plain)
    units = jnp.where(relative > 0, jnp.minimum(units, widest), units)
    return jnp.sqrt(jnp.maximum(units / jnp.max(units), jnp.finfo(own.dtype).tiny / eps))
