"""The problem of a hull or a cone, the linear system of its face, and their answers."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import matmul
from asm_jax._shapes import Flag, Integer, PerRow, Points, RowMask, Scalar, Vector


class Factored(NamedTuple):
    """The caller's Gram matrix, of which an objective's points are only a factor."""

    gram: Array
    # A factor that a batch shares may not fit one problem's rows, which then need their own.
    fits: Flag | None = None
    rows: Points | None = None
    rounding: Array | None = None  # The misfit that is allowed, over the largest entry.


class Objective(eqx.Module):
    """½‖query − weights @ points‖² + ½ ridge ‖weights‖² + cost · weights.

    Unless `cone`, the weights' sum is fixed.
    """

    points: Points
    query: Vector | None = None  # The origin.
    ridge: Scalar | None = None
    cost: Array | None = None
    cone: bool = eqx.field(static=True, default=False)
    factored: Factored | None = None

    @property
    def target(self) -> Array:
        return (
            jnp.zeros(self.points.shape[1], self.points.dtype) if self.query is None else self.query
        )

    @property
    def full_face(self) -> int:
        """So many independent points fill the space."""
        return self.points.shape[1] + (not self.cone)

    @property
    def is_plain_hull(self) -> bool:
        """Whether this is a hull of the caller's own points, with no ridge."""
        return self.ridge is None and self.factored is None and not self.cone

    def reduced_costs(self, weights: PerRow, residual: Vector, unit: Scalar | float = 1) -> Array:
        """points @ residual − ridge · weights − cost. Like `residual`, they are over `unit`.

        This is minus the objective's gradient, so here a positive reduced cost is a violation.
        """
        reduced_costs = matmul(self.points, residual)
        if self.ridge is not None:
            reduced_costs -= self.ridge / unit * weights
        return reduced_costs if self.cost is None else reduced_costs - self.cost / unit


class Problem(Objective):
    """Minimise the objective over weights that are non-negative and, unless `cone`, sum to 1.

    A point that `mask` drops has no weight. It must be finite: see `_masking.py`.
    """

    mask: RowMask | None = None
    weight_sum: ClassVar[int] = 1

    @property
    def kept(self) -> Array:
        return jnp.ones(len(self.points), bool) if self.mask is None else self.mask


class System(Objective):
    """Minimise the objective over changes to the weights `base` that stay within their face.

    A change has any sign and, unless `cone`, sum 0. So this is a linear system, the one behind
    every derivative.
    """

    base: PerRow = eqx.field(kw_only=True)
    weight_sum: ClassVar[int] = 0

    @property
    def kept(self) -> Array:
        return self.base > 0


class Answer(NamedTuple):
    """To a `Problem`."""

    weights: PerRow
    point: Vector | None  # Without a query it is None, being minus the residual.
    residual: Vector  # query − point.
    unit: Scalar  # A length on the scale of the face and the residual.
    status: Integer
    steps: Integer


class Change(NamedTuple):
    """The solution of a `System`."""

    weights: PerRow
    residual: Vector
    size: Integer  # How many points span the face.
    found: Flag


class Ties(NamedTuple):
    """The points beside a basis whose reduced cost may be 0, and what is needed to tell."""

    suspects: RowMask
    residual: Vector  # The answer's, as is the unit.
    unit: Scalar


class Face(NamedTuple):
    """The points that span the face which holds an answer."""

    mask: RowMask
    fits: Flag  # Whether there were slots for them all.


def positive_on(weights: PerRow, mask: RowMask) -> PerRow:
    """The `weights`, made positive on the whole `mask`, and 0 off it."""
    return jnp.where(mask, jnp.maximum(weights, jnp.finfo(weights.dtype).tiny), 0)
