"""The shortest y that meets some inequalities, as one cone problem for the method.

This is Lawson and Hanson's least-distance programming. Each row gains its violation at y = 0 as a
last coordinate, and that coordinate's axis is projected onto the cone of the rows. The residual
points along (y, 1). If there is none, the weights prove that no y exists.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import finite_or_zero, nonzero, positions
from asm_jax._constraints.program import joined
from asm_jax._method import points, tolerance
from asm_jax._method.loop import Limits
from asm_jax._problem import Problem


class Shortest(NamedTuple):
    y: Array
    weights: Array  # y = −weights @ rows. Without a y, only their ratios mean anything.
    exists: Array
    status: Array
    steps: Array


def shortest(
    rows: Array,
    above: Array,
    below: Array,
    ridge: Array | None,
    hint: Array,
    limits: Limits,
    steps: Array,
) -> Shortest:
    """With `below ≤ rows @ y − ridge · weights ≤ −above`."""
    m, n = rows.shape
    rows, violations = joined(rows, -rows), joined(above, below)
    hint = finite_or_zero(joined(hint, -hint))
    ridge = None if ridge is None else joined(ridge, ridge)
    unit = nonzero(jnp.maximum(jnp.max(violations), 0))
    kept = violations / unit > -(tolerance.eps(unit) ** -3)
    lifted = jnp.concatenate([rows, jnp.where(kept, violations / unit, 0)[:, None]], 1)
    axis = (positions(lifted[0]) == n).astype(rows.dtype)
    problem = Problem(lifted, axis, ridge, mask=kept, cone=True)
    answer = points.solve(problem, hint / nonzero(jnp.max(hint)), limits, steps)
    exists = answer.residual[n] > 0
    factor = jnp.where(exists, unit / nonzero(answer.residual[n]), 1)
    weights = answer.weights[:m] - answer.weights[m:]
    return Shortest(
        factor * answer.residual[:n], factor * weights, exists, answer.status, answer.steps
    )
