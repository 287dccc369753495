"""The problem in inner products, and what a guess made from them holds.

A Gram matrix squares the condition number, so it only ever proposes a basis. `certify` tests the
proposal on the points themselves, and the method takes over if it fails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, dot, matmul, positions, row_sums, take
from asm_jax._control import varying
from asm_jax._method import tolerance
from asm_jax._problem import Problem

# XLA is several times faster on a short, very wide product in blocks that stay in the cache.
BLOCK = 2048
BLOCKS = 16  # At a time, which gives its threads enough to share.

# Up to this many multiplications, a Gram matrix is cheapest written out.
TINY = 512


class Products(NamedTuple):
    gram: Array
    pull: Array  # Of the points with the query.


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
        return row if self.ridge is None else row + jnp.where(positions(row) == index, self.ridge, 0)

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


class Guess(NamedTuple):
    weights: Array
    basis: Array
    steps: Array
    correction: Callable[[Array], Array]  # From slopes to the change of weights that levels them.


def products(problem: Problem, in_kernel: bool = False) -> Products:
    rows = problem.rows
    m, n = rows.shape
    if m * m * n <= TINY:
        gram = jnp.sum(rows[:, None] * rows[None], -1)
    elif in_kernel:
        gram = lax.map(lambda row: matmul(rows, row), rows)
    else:
        gram = sum_over_blocks(lambda block: jnp.inner(block, block, precision="highest"), rows)
    return Products(gram, _pull(problem))


def _pull(problem: Problem) -> Array:
    rows, query = problem.rows, problem.query
    return jnp.zeros(len(rows), rows.dtype) if query is None else matmul(rows, query)


def sum_over_blocks(function: Callable[[Array], Array], rows: Array) -> Array:
    """The sum of `function` over blocks of the columns."""
    (m, n), width = rows.shape, BLOCK * BLOCKS
    if n < 2 * width:
        return function(rows)

    def accumulate(index: Array, total: Array) -> Array:
        blocks = lax.dynamic_slice_in_dim(
            rows, index * width, width, 1, allow_negative_indices=False
        )
        # The barrier has XLA copy the blocks once, and not once for each side of a product.
        blocks = lax.optimization_barrier(blocks.reshape(m, BLOCKS, BLOCK).swapaxes(0, 1))
        return total + jnp.sum(jax.vmap(function)(blocks), 0)

    rest = function(rows[:, n - n % width :])
    return lax.fori_loop(0, n // width, accumulate, varying(rest, rows))


def quadratic(problem: Problem, made: Products | None) -> Quadratic:
    """Without products `made` beforehand, the Gram matrix is made on demand."""
    if made is None:
        gram, pull = OnDemand(problem.rows, problem.ridge), _pull(problem)
    else:
        matrix, pull = made
        if problem.ridge is not None:
            index = positions(matrix)
            matrix += jnp.where(index[:, None] == index[None], problem.ridge, 0)
        gram = Stored(matrix)
    diagonal = gram.diagonal()
    net = pull if problem.cost is None else pull - problem.cost
    merit = problem.hint if problem.tangent else net - diagonal / 2
    assert merit is not None
    centre = argmax(jnp.where(problem.kept, merit, -jnp.inf))
    square = jnp.zeros_like(pull[0]) if problem.query is None else dot(problem.query, problem.query)
    if not (problem.cone or problem.tangent):
        corner = take(diagonal, centre)
        square = jnp.maximum(square - 2 * take(pull, centre) + corner, tolerance.eps(pull) * corner)
    return Quadratic(gram, diagonal, net, problem.kept, centre, gram.row(centre), jnp.sqrt(square))
