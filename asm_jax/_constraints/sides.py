"""One stored row serves both bounds of a coordinate: as it is for the upper, negated for the lower.

So the stored rows are those of G and then one for each coordinate, and the inequalities are those
followed by the lower bounds. At most one bound of a coordinate can be broken or active. A crash
therefore pivots on the stored rows alone, and keeps a sign for the bound that each stands for.
"""

import jax.numpy as jnp
from jax import Array

from asm_jax._constraints.program import Program, joined
from asm_jax._search.crash import TwoSided
from asm_jax._shapes import PerRow, RowMask


def repeated(program: Program, stored: Array) -> PerRow:
    """From a value for each stored row to one for each inequality."""
    return joined(stored, stored[program.rows_of_G :])


def split(program: Program, values: PerRow, fill: float) -> tuple[Array, Array]:
    """For each stored row, its own value and that of its lower bound. A row of G gets `fill`."""
    count = program.rows_of_G + len(program.q) * program.bounded
    lower = values[count : program.inequalities]
    return values[:count], jnp.pad(lower, (program.rows_of_G, 0), constant_values=fill)


def either(program: Program, mask: RowMask) -> RowMask:
    """Which stored rows stand for an inequality of the `mask`."""
    return jnp.logical_or(*split(program, mask, False))


def facing(
    program: Program, excess: PerRow, held: RowMask | None, floor: float
) -> tuple[Array, TwoSided]:
    """Each stored row faces the bound that is `held`, or else the one that is more nearly broken.

    It gives the `excess` of that bound, in the stored row's own direction. None is below `floor`.
    """
    upper, lower = split(program, jnp.maximum(excess, floor), floor)
    if not program.bounded:
        return upper, TwoSided(None, None)
    negated = lower > upper
    if held is not None:
        negated = jnp.where(either(program, held), ~held[: len(upper)], negated)
    signs = jnp.where(negated, -1, jnp.ones_like(upper))
    return jnp.where(negated, -lower, upper), TwoSided(signs, -(upper + lower))


def unfolded(program: Program, stored: Array, signs: Array | None) -> PerRow:
    """From multiples of the stored rows to multiples of the inequalities that they face."""
    if signs is None:
        return stored
    lower = jnp.where(signs < 0, -stored, 0)[program.rows_of_G :]
    return joined(jnp.where(signs > 0, stored, 0), lower)
