"""Task gradients as short rows, and how the weights on a face of them move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api.points import project_cone
from asm_jax._api.solver import Solver
from asm_jax._arrays import length, matmul, nonzero, outer
from asm_jax._control import varying
from asm_jax._known import carrying, linear_solve


class Tasks(NamedTuple):
    """Rows with the lengths and angles of the gradients, each over its size.

    The sizes stay out of every product, since the square of a nearly solved task's would vanish.
    Derivatives go through `gram` alone: the rows of dependent gradients have none.
    """

    rows: Array
    gram: Array
    sizes: Array

    def inner(self, first: Array, second: Array) -> Array:
        """The product of two combinations of the rows."""
        value = matmul(matmul(first, self.rows), matmul(second, self.rows))
        return carrying(value, matmul(first, matmul(self.gram, second)))

    def lifted(self, heights: Array) -> "Tasks":
        """With one more coordinate, which makes the rows of a hull's face independent."""
        rows = jnp.concatenate([self.rows, heights[:, None]], 1)
        return Tasks(rows, self.gram + outer(heights, heights), self.sizes)

    def onto_cone(self, query: Array, solver: Solver) -> tuple[Array, Array]:
        """The weights and the status of the projection of the combination `query`."""
        point, eps = matmul(query, self.rows), float(jnp.finfo(self.rows.dtype).eps)
        plain = project_cone(point, self.rows, solver=solver)
        # Rows that cancel to all but rounding error take weights whose own rounding would harm a
        # task. This ridge has them cancel exactly.
        damped = project_cone(point, self.rows, ridge=eps / 8, solver=solver)
        wild = matmul(plain.weights, length(self.rows)) > eps**-0.75 * length(point)
        known = jnp.where(wild, damped.weights, plain.weights)
        status = jnp.where(wild, damped.status, plain.status)
        return self.solve(known > 0, matmul(self.gram, query), known), status

    def solve(self, face: Array, side: Array, known: Array | None = None) -> Array:
        """The weights on `face` with `gram @ weights = side` there, which may be `known`."""

        def apply(weights: Array) -> Array:
            return jnp.where(face, matmul(self.gram, jnp.where(face, weights, 0)), 0)

        def invert(side: Array) -> Array:
            transform = _orthonormalising(jnp.where(face[:, None], self.rows, 0))
            return matmul(matmul(transform, jnp.where(face, side, 0)), transform)

        return linear_solve(apply, invert, varying(side, (face, self)), known)


def _orthonormalising(rows: Array) -> Array:
    """The matrix that takes `rows` to orthonormal ones: Gram–Schmidt, twice. Zero rows stay so."""
    count, width = rows.shape
    joined = jnp.concatenate([rows, jnp.eye(count, dtype=rows.dtype)], 1)

    def add(index: Array, done: Array) -> Array:
        row = joined[index]
        for _ in range(2):
            row -= matmul(matmul(done[:, :width], row[:width]), done)
        height = length(row[:width])
        return done.at[index].set(jnp.where(height > 0, row / nonzero(height), 0))

    return lax.fori_loop(0, count, add, 0 * joined)[:, width:]
