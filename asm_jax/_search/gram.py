"""The problem in inner products, and what a crash made from them holds.

A Gram matrix squares the condition number, so it only ever proposes a basis. `certify` tests the
proposal on the points themselves, and the method takes over if it fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, diagonal_of, dot, matmul, positions, take
from asm_jax._linear import tolerance
from asm_jax._problem import Problem, System
from asm_jax._shapes import Integer, PerRow, Points, RowMask, Scalar


class Stored(NamedTuple):
    """A Gram matrix, with the ridge for its diagonal kept apart, so that a batch can share it."""

    matrix: Array
    ridge: Array | None

    def diagonal(self) -> Array:
        return _plus(diagonal_of(self.matrix), self.ridge, 1)

    def row(self, index: Integer) -> Array:
        return _plus(take(self.matrix, index), self.ridge, positions(self.matrix) == index)

    def times(self, vector: Array) -> Array:
        return _plus(matmul(vector, self.matrix), self.ridge, vector)


class OnDemand(NamedTuple):
    """The same matrix, never formed. A crash reads only the rows that it pivots on."""

    points: Points
    ridge: Array | None

    def diagonal(self) -> Array:
        return _plus(dot(self.points, self.points), self.ridge, 1)

    def row(self, index: Integer) -> Array:
        row = matmul(self.points, take(self.points, index))
        return _plus(row, self.ridge, positions(row) == index)

    def times(self, vector: Array) -> Array:
        return _plus(matmul(self.points, matmul(vector, self.points)), self.ridge, vector)


def _plus(values: PerRow, ridge: Array | None, factors: Array | int) -> Array:
    return values if ridge is None else values + ridge * jnp.asarray(factors, values.dtype)


Gram = Stored | OnDemand


class Quadratic(NamedTuple):
    """Minimise ½ weights · gram · weights − linear · weights."""

    gram: Gram
    diagonal: Array
    linear: PerRow
    kept: RowMask
    centre: Integer  # The best single vertex.
    central: Array  # Its row of the matrix.
    reach: Scalar  # The distance from it, or from the apex of a cone, to the query.

    def radii(self, cone: bool) -> Array:
        """The vertices' distances from the centre, or from the apex of a cone."""
        if cone:
            return jnp.sqrt(self.diagonal)
        squares = self.diagonal - 2 * self.central + take(self.diagonal, self.centre)
        return jnp.sqrt(jnp.maximum(squares, 0))


def quadratic(
    objective: Problem | System, matrix: Array | None, linear: PerRow | None
) -> Quadratic:
    """The points' Gram `matrix`, and their `linear` products with the query, may be known."""
    rows, query, ridge = objective.points, objective.query, objective.ridge
    gram = OnDemand(rows, ridge) if matrix is None else Stored(matrix, ridge)
    if linear is None:
        linear = jnp.zeros(len(rows), rows.dtype) if query is None else matmul(rows, query)
    diagonal = gram.diagonal()
    net = linear if objective.cost is None else linear - objective.cost
    merit = objective.base if isinstance(objective, System) else net - diagonal / 2
    centre = argmax(jnp.where(objective.kept, merit, -jnp.inf))
    square = jnp.zeros_like(linear[0]) if query is None else dot(query, query)
    if objective.weight_sum and not objective.cone:
        corner = take(diagonal, centre)
        square = jnp.maximum(
            square - 2 * take(linear, centre) + corner, tolerance.eps(linear) * corner
        )
    central, reach = gram.row(centre), jnp.sqrt(square)
    return Quadratic(gram, diagonal, net, objective.kept, centre, central, reach)
