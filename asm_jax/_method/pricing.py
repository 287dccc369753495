"""Partial pricing: most steps read only a few promising points of a long list."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, take
from asm_jax._method import loop
from asm_jax._method.points import PointList, answer_of, point_list
from asm_jax._method.source import Frame, Mixture, Vertex
from asm_jax._problem import Answer, Problem


class Subset(NamedTuple):
    """What a step reads from. Its labels are those of the whole list."""

    labels: Array
    chosen: PointList

    @property
    def frame(self) -> Frame:
        return self.chosen.frame

    def entering(self, residual: Array, held: Mixture) -> Vertex:
        vertex = self.chosen.entering(residual, held)
        return vertex._replace(label=take(self.labels, vertex.label))


def subset(whole: PointList, residual: Array, size: int) -> Subset:
    """The steepest of each of `size` groups, and so the steepest of all.

    The groups interleave, because neighbours in a list are often neighbours in space.
    """
    reduced_costs = whole.reduced_costs(residual)
    padded = jnp.pad(reduced_costs, (0, -len(reduced_costs) % size), constant_values=-jnp.inf)
    grid = padded.reshape(-1, size)
    labels = jax.vmap(argmax, 1)(grid) * size + jnp.arange(size, dtype=jnp.int32)
    fields = {name: getattr(whole, name) for name in ("rows", "heads", "lengths", "costs", "kept")}
    chosen = {name: x[labels] for name, x in fields.items() if x is not None}
    return Subset(labels, whole._replace(**chosen))


def solve(problem: Problem, warm_start: Array | None, limits: loop.Limits, size: int) -> Answer:
    """Solve by the method, pricing `size` points at a time. The problem must have no ridge."""
    whole = point_list(problem)
    start = whole.start(warm_start)
    outcome = loop.run(whole, start, limits, narrow=lambda r: subset(whole, r, size))
    return answer_of(problem, whole, outcome)
