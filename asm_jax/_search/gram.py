"""The problem in inner products, and what a guess made from them holds.

A Gram matrix squares the condition number, so it only ever proposes a basis. `certify` tests the
proposal on the points themselves, and the method takes over if it fails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, matmul, positions, take, varying
from asm_jax._problem import Problem

# XLA is several times faster on a short, very wide product in blocks that stay in the cache.
BLOCK = 4096


class Quadratic(NamedTuple):
    """Minimise ½ weights · gram · weights − pull · weights."""

    gram: Array  # With the ridge.
    diagonal: Array
    pull: Array
    kept: Array
    centre: Array  # The best single vertex.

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


def gram_of(rows: Array) -> Array:
    """`rows @ rows.T`."""
    m, n = rows.shape
    if m * m * n <= 512:
        return jnp.sum(rows[:, None] * rows[None], -1)
    return sum_over_blocks(lambda block: matmul(block, block.T), rows)


def sum_over_blocks(function: Callable[[Array], Array], rows: Array) -> Array:
    """The sum of `function` over blocks of the columns."""
    n = rows.shape[1]
    if n < 4 * BLOCK:
        return function(rows)

    def accumulate(index: Array, total: Array) -> Array:
        return total + function(lax.dynamic_slice_in_dim(rows, index * BLOCK, BLOCK, axis=1))

    rest = function(rows[:, n - n % BLOCK :])
    return lax.fori_loop(0, n // BLOCK, accumulate, varying(rest, rows))


def quadratic(problem: Problem, gram: Array) -> Quadratic:
    index = positions(gram)
    if problem.ridge is not None:
        gram = gram + jnp.where(index[:, None] == index[None], problem.ridge, 0)
    diagonal = gram.ravel()[:: len(gram) + 1]
    pull = matmul(problem.rows, problem.query)
    pull = pull if problem.cost is None else pull - problem.cost
    merit = problem.hint if problem.tangent else pull - diagonal / 2
    assert merit is not None
    return Quadratic(
        gram, diagonal, pull, problem.kept, argmax(jnp.where(problem.kept, merit, -jnp.inf))
    )
