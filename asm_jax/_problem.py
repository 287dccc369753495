"""The one problem that every list of points becomes, and its answer."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import matmul


class Problem(eqx.Module):
    """Minimise ½‖query − weights @ points‖² + ½ ridge ‖weights‖² + cost · weights.

    The weights are non-negative and, unless `cone`, sum to 1. `hint` is a warm start. If
    `tangent`, they are instead a change of the weights `hint` within their face: of any sign,
    and with sum 0 unless `cone`. That is the linear system behind every derivative.

    `curvature` is a matrix of zeros that is added to `points @ points.T`. Where the points are
    only a factor of the caller's Gram matrix, it carries that matrix's derivative.
    """

    points: Array
    query: Array | None = None  # The origin.
    mask: Array | None = None
    ridge: Array | None = None
    cost: Array | None = None
    hint: Array | None = None
    curvature: Array | None = None
    cone: bool = eqx.field(static=True, default=False)
    tangent: bool = eqx.field(static=True, default=False)

    @property
    def target(self) -> Array:
        return (
            jnp.zeros(self.points.shape[1], self.points.dtype) if self.query is None else self.query
        )

    @property
    def needs_point(self) -> bool:
        """Without a query the point is minus the residual. With one, that would lose digits."""
        return self.query is not None and not self.tangent

    @property
    def kept(self) -> Array:
        """Which points may have weight."""
        if self.tangent and self.hint is not None:
            return self.hint > 0
        return jnp.ones(len(self.points), bool) if self.mask is None else self.mask

    @property
    def rows(self) -> Array:
        """The points, with whatever the mask drops made harmless."""
        return self.points if self.mask is None else jnp.where(self.mask[:, None], self.points, 0)

    def slopes(self, weights: Array, residual: Array, unit: Array | float = 1) -> Array:
        """How fast the objective falls along each weight. Like `residual`, it is over `unit`."""
        slopes = matmul(self.rows, residual)
        if self.ridge is not None:
            slopes -= self.ridge / unit * weights
        return slopes if self.cost is None else slopes - self.cost / unit


class Answer(NamedTuple):
    weights: Array  # (m,)
    point: Array | None  # (n,), if the problem `needs_point`.
    residual: Array  # (n,): query − point.
    unit: Array  # A length on the scale of the face and the residual.
    status: Array
    steps: Array
