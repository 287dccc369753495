"""Task gradients as short rows, and how the weights on a face of them move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api.points import project_cone
from asm_jax._api.solver import Solver
from asm_jax._arrays import length, matmul, nonzero, outer
from asm_jax._control import select, varying
from asm_jax._known import carrying, linear_solve
from asm_jax._method.tolerance import DEPENDENT


class Tasks(NamedTuple):
    """Rows with the lengths and angles of the gradients, each over its size.

    The sizes stay out of every product, since the square of a nearly solved task's would vanish.
    Derivatives go through `gram` alone: the rows of dependent gradients have none.
    """

    rows: Array
    gram: Array
    sizes: Array
    parameters: int  # The length of a gradient.

    def inner(self, first: Array, second: Array) -> Array:
        """The product of two combinations of the rows."""
        value = matmul(matmul(first, self.rows), matmul(second, self.rows))
        return carrying(value, matmul(first, matmul(self.gram, second)))

    def lifted(self, heights: Array) -> "Tasks":
        """With one more coordinate, which makes the rows of a hull's face independent."""
        rows = jnp.concatenate([self.rows, heights[:, None]], 1)
        return self._replace(rows=rows, gram=self.gram + outer(heights, heights))

    def onto_cone(self, query: Array, solver: Solver) -> tuple[Array, Array, Array]:
        """The weights, the distance and the status of the projection of the combination `query`."""
        point, eps = matmul(query, self.rows), float(jnp.finfo(self.rows.dtype).eps)
        plain = project_cone(point, self.rows, solver=solver)
        # Rows that cancel to all but rounding error take weights whose own rounding would harm a
        # task. This ridge has them cancel exactly.
        damped = project_cone(point, self.rows, ridge=eps / 8, solver=solver)
        wild = matmul(plain.weights, length(self.rows)) > eps**-0.75 * length(point)
        found = select(wild, damped, plain)
        weights = self.solve(found.weights > 0, matmul(self.gram, query), found.weights)
        return weights, found.distance, found.status

    def solve(self, face: Array, side: Array, known: Array | None = None) -> Array:
        """The weights on `face` with `gram @ weights = side` there, which may be `known`."""

        def apply(weights: Array) -> Array:
            return jnp.where(face, matmul(self.gram, jnp.where(face, weights, 0)), 0)

        def invert(side: Array) -> Array:
            _, transform = orthonormalised(jnp.where(face[:, None], self.rows, 0))
            return matmul(matmul(transform, jnp.where(face, side, 0)), transform)

        return linear_solve(apply, invert, varying(side, (face, self.rows, self.gram)), known)


def orthonormalised(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows, with 0 for each dependent one, and the matrix that takes `rows` to them."""
    (count, width), noise = rows.shape, DEPENDENT * jnp.finfo(rows.dtype).eps * length(rows)
    joined = jnp.concatenate([rows, jnp.eye(count, dtype=rows.dtype)], 1)

    def add(index: Array, done: Array) -> Array:
        row = joined[index]
        for _ in range(2):
            row -= matmul(matmul(done[:, :width], row[:width]), done)
        height = length(row[:width])
        return done.at[index].set(jnp.where(height > noise[index], row / nonzero(height), 0))

    done = lax.fori_loop(0, count, add, 0 * joined)
    return done[:, :width], done[:, width:]
