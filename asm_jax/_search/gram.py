"""The problem in inner products, and what a guess made from them holds.

A Gram matrix squares the condition number, so it only ever proposes a basis. `certify` tests the
proposal on the points themselves, and the method takes over if it fails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, dot, matmul, positions, take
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


class Quadratic(NamedTuple):
    """Minimise ½ weights · gram · weights − pull · weights."""

    gram: Array  # With the ridge.
    diagonal: Array
    pull: Array
    kept: Array
    centre: Array  # The best single vertex.
    reach: Array  # The distance from it, or from the apex of a cone, to the query.

    def radii(self, cone: bool) -> Array:
        """The vertices' distances from the centre, or from the apex of a cone."""
        if cone:
            return jnp.sqrt(self.diagonal)
        squares = (
            self.diagonal - 2 * take(self.gram, self.centre) + take(self.diagonal, self.centre)
        )
        return jnp.sqrt(jnp.maximum(squares, 0))


class Guess(NamedTuple):
    weights: Array
    basis: Array
    steps: Array
    correction: Callable[[Array], Array]  # From slopes to the change of weights that levels them.


def products(problem: Problem, in_kernel: bool) -> Products:
    rows = problem.rows
    m, n = rows.shape
    if m * m * n <= TINY:
        gram = jnp.sum(rows[:, None] * rows[None], -1)
    elif in_kernel:
        gram = lax.map(lambda row: matmul(rows, row), rows)
    else:
        gram = sum_over_blocks(lambda block: jnp.inner(block, block, precision="highest"), rows)
    return Products(
        gram, jnp.zeros(m, rows.dtype) if problem.query is None else matmul(rows, problem.query)
    )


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


def quadratic(problem: Problem, made: Products) -> Quadratic:
    gram, pull = made
    index = positions(gram)
    if problem.ridge is not None:
        gram = gram + jnp.where(index[:, None] == index[None], problem.ridge, 0)
    diagonal = gram.ravel()[:: len(gram) + 1]
    net = pull if problem.cost is None else pull - problem.cost
    merit = problem.hint if problem.tangent else net - diagonal / 2
    assert merit is not None
    centre = argmax(jnp.where(problem.kept, merit, -jnp.inf))
    square = jnp.zeros_like(pull[0]) if problem.query is None else dot(problem.query, problem.query)
    if not (problem.cone or problem.tangent):
        corner = take(diagonal, centre)
        square = jnp.maximum(square - 2 * take(pull, centre) + corner, tolerance.eps(pull) * corner)
    return Quadratic(gram, diagonal, net, problem.kept, centre, jnp.sqrt(square))
