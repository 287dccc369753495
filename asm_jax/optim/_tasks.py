"""Task gradients as short rows, and projections onto their hull and their cone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api.results import flagged, raising
from asm_jax._api.solver import Solver, limits_of
from asm_jax._arrays import matmul, outer
from asm_jax._derivative import differentiable
from asm_jax._known import carrying
from asm_jax._problem import Answer, Problem
from asm_jax._search.plan import search


class Tasks(NamedTuple):
    """Rows with the lengths and angles of the gradients. Derivatives go through `gram` alone."""

    rows: Array  # (tasks, tasks)
    gram: Array

    def scaled(self, factors: Array) -> "Tasks":
        rows = self.rows * lax.stop_gradient(factors)[:, None]
        return Tasks(rows, self.gram * outer(factors, factors))

    def square(self, weights: Array) -> Array:
        """The squared length of a combination of the gradients."""
        point = matmul(weights, self.rows)
        return carrying(matmul(point, point), matmul(weights, matmul(self.gram, weights)))

    def search(self, query: Array, solver: Solver, cone: bool = False) -> Answer:
        """Project the combination of the gradients whose weights are `query`."""
        problem = Problem(self.rows, matmul(query, self.rows), cone=cone)
        return search(problem, limits_of(solver, len(query)), guess=False)

    def weights(self, query: Array, answer: Answer, solver: Solver, cone: bool = False) -> Array:
        """The weights of that projection, with their derivatives."""
        change = carrying(jnp.zeros_like(self.gram), self.gram)
        point, cost = matmul(query, self.rows), -matmul(change, query)
        problem = Problem(self.rows, point, cost=cost, curvature=change, cone=cone)
        projection = differentiable(problem, answer, limits_of(solver, len(query)), solver.autodiff)
        return raising(flagged(projection.weights, answer.status), answer.status, solver)

    def project(self, query: Array, solver: Solver, cone: bool = False) -> Array:
        return self.weights(query, self.search(query, solver, cone), solver, cone)

    @property
    def mean(self) -> Array:
        return jnp.full(len(self.rows), 1 / len(self.rows), self.rows.dtype)
