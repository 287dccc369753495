"""The problem in inner products, and what a guess made from them holds.

A Gram matrix squares the condition number, so it only ever proposes a basis. `certify` tests the
proposal on the points themselves, and the method takes over if it fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, dot, matmul, positions, row_sums, take
from asm_jax._method import tolerance
from asm_jax._problem import Problem


class Stored(NamedTuple):
    """A Gram matrix, with the ridge on its diagonal."""

    matrix: Array

    def diagonal(self) -> Array:
        return self.matrix.ravel()[:: len(self.matrix) + 1]

    def row(self, index: Array) -> Array:
        return take(self.matrix, index)

    def times(self, vector: Array) -> Array:
        return matmul(vector, self.matrix)


class OnDemand(NamedTuple):
    """The same matrix, never formed. A guess reads only the rows that it pivots on."""

    points: Array
    ridge: Array | None

    def diagonal(self) -> Array:
        squares = row_sums(jnp.square(self.points))
        return squares if self.ridge is None else squares + self.ridge

    def row(self, index: Array) -> Array:
        row = matmul(self.points, take(self.points, index))
        return (
            row if self.ridge is None else row + jnp.where(positions(row) == index, self.ridge, 0)
        )

    def times(self, vector: Array) -> Array:
        product = matmul(self.points, matmul(vector, self.points))
        return product if self.ridge is None else product + self.ridge * vector


Gram = Stored | OnDemand


class Quadratic(NamedTuple):
    """Minimise ½ weights · gram · weights − pull · weights."""

    gram: Gram
    diagonal: Array
    pull: Array
    kept: Array
    centre: Array  # The best single vertex.
    central: Array  # Its row of the matrix.
    reach: Array  # The distance from it, or from the apex of a cone, to the query.

    def radii(self, cone: bool) -> Array:
        """The vertices' distances from the centre, or from the apex of a cone."""
        if cone:
            return jnp.sqrt(self.diagonal)
        squares = self.diagonal - 2 * self.central + take(self.diagonal, self.centre)
        return jnp.sqrt(jnp.maximum(squares, 0))


def written_out(rows: Array) -> Array:
    """A Gram matrix that fuses with its neighbours."""
    return jnp.sum(rows[:, None] * rows[None], -1)


def row_by_row(rows: Array) -> Array:
    """A Gram matrix that a kernel can make."""
    return lax.map(lambda row: matmul(rows, row), rows)


def quadratic(problem: Problem, matrix: Array | None) -> Quadratic:
    """Without the points' Gram `matrix`, its rows are made on demand."""
    rows, query, ridge = problem.rows, problem.query, problem.ridge
    if matrix is not None and ridge is not None:
        matrix += jnp.where(positions(rows)[:, None] == positions(rows)[None], ridge, 0)
    gram = OnDemand(rows, ridge) if matrix is None else Stored(matrix)
    pull = jnp.zeros(len(rows), rows.dtype) if query is None else matmul(rows, query)
    diagonal = gram.diagonal()
    net = pull if problem.cost is None else pull - problem.cost
    merit = problem.hint if problem.tangent else net - diagonal / 2
    assert merit is not None
    centre = argmax(jnp.where(problem.kept, merit, -jnp.inf))
    square = jnp.zeros_like(pull[0]) if query is None else dot(query, query)
    if not (problem.cone or problem.tangent):
        corner = take(diagonal, centre)
        square = jnp.maximum(square - 2 * take(pull, centre) + corner, tolerance.eps(pull) * corner)
    return Quadratic(gram, diagonal, net, problem.kept, centre, gram.row(centre), jnp.sqrt(square))
