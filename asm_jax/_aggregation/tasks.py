"""Task gradients as short rows, and how the weights on a face of them move."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._api.points import checked_answer, limits_for
from asm_jax._api.results import flagged
from asm_jax._api.solver import Solver
from asm_jax._arrays import dot, length, matmul, outer
from asm_jax._control import anywhere, repeat, select, varying
from asm_jax._implicit import Linear, carrying, implicit, linear_solve, when_differentiated
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor, spanning_any
from asm_jax._linear.tolerance import DEPENDENT
from asm_jax._problem import Answer, Problem
from asm_jax._search.run import whole_face

# Up to this many tasks a solve takes microseconds, and a crash would not repay its compilation.
FEW_TASKS = 8

# Weighted rows that are this power of eps times as long as their sum leave it under a quarter of
# its digits. They are taken to cancel.
CANCELLING = -0.75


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
        problem = Problem(self.rows, point, cone=True)

        def attempt(carry: tuple[Answer, Array, Array]) -> tuple[Answer, Array, Array]:
            """Rows that cancel to all but rounding error take weights whose own rounding would
            harm a task. A second attempt has a ridge, under which they cancel exactly."""
            earlier, wanted, ridge = carry
            found = nearest(Problem(rows, point, ridge, cone=True), solver)
            cancelling = matmul(found.weights, length(rows)) > eps**CANCELLING * length(point)
            again = wanted & cancelling & (ridge == 0)
            return select(wanted, found, earlier), again, ridge + eps / 8

        rows, point, zero = *lax.stop_gradient((self.rows, point)), jnp.zeros((), point.dtype)
        blank = Answer(0 * rows[:, 0], point, point, zero, jnp.int32(0), jnp.int32(0))
        found = repeat(lambda x: anywhere(x[1]), attempt, (blank, jnp.bool_(True), zero), rows)[0]
        face = face_of(problem, found, solver, self.gram)
        # As a product of matrices, under `vmap` this is one that XLA's CUDA compiler fails to tile.
        weights = self.solve(face, dot(self.gram, query[None]), found.weights)
        return weights, length(found.residual), found.status

    def solve(self, face: Array, side: Array, known: Array | None = None) -> Array:
        """The weights on `face` with `gram @ weights = side` there, which may be `known`."""
        system = face, self.rows, self.gram
        if known is not None:
            return implicit(known, side, system, _apply, _inverse)
        return linear_solve(partial(_apply, system), _inverse(system), varying(side, system))


def _apply(system: tuple[Array, Array, Array], weights: Array) -> Array:
    face, _, gram = system
    return jnp.where(face, matmul(gram, jnp.where(face, weights, 0)), 0)


def _inverse(system: tuple[Array, Array, Array]) -> Linear:
    face, rows, _ = system
    factor, lengths = factor_of(jnp.where(face[:, None], rows, 0))
    return lambda side: factor.solve(side / lengths) / lengths


def factor_of(rows: Array) -> tuple[Factor, Array]:
    """Of the rows that are independent beyond rounding error, and the lengths of all."""
    return spanning_any(rows, DEPENDENT * tolerance.eps(rows))


def nearest(problem: Problem, solver: Solver) -> Answer:
    """With NaN for weights if the problem is not finite."""
    limits = limits_for(problem, solver)._replace(crash=len(problem.points) > FEW_TASKS)
    answer = checked_answer(problem, None, limits, problem.points.dtype)
    return answer._replace(weights=flagged(answer.weights, answer.status))


def face_of(problem: Problem, answer: Answer, solver: Solver, variables: PyTree) -> Array:
    """The answer's basis, or its whole face wherever the `variables` are differentiated."""

    def face(whole: bool, given: tuple[Problem, Answer, PyTree]) -> Array:
        problem, answer, _ = given
        if not whole:
            return answer.weights > 0
        return whole_face(problem, answer, limits_for(problem, solver))

    return when_differentiated(face, (problem, answer, variables))
