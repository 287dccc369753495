"""A few promising points of a long list, so that most steps need not read the whole of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import take
from asm_jax._method import loop
from asm_jax._method.points import PointList, answer_of, point_list
from asm_jax._method.source import Frame, Mixture, Vertex
from asm_jax._problem import Answer, Problem


class Shortlist(NamedTuple):
    """What a step reads from. Its labels are those of the whole list."""

    labels: Array
    chosen: PointList

    @property
    def frame(self) -> Frame:
        return self.chosen.frame

    def entering(self, residual: Array, held: Mixture) -> Vertex:
        vertex = self.chosen.entering(residual, held)
        return vertex._replace(label=take(self.labels, vertex.label))


def shortlist(whole: PointList, residual: Array, size: int) -> Shortlist:
    """The steepest of each of `size` groups, and so the steepest of all.

    The groups interleave, because neighbours in a list are often neighbours in space.
    """
    slopes = whole.slopes(residual)
    grid = jnp.pad(slopes, (0, -len(slopes) % size), constant_values=-jnp.inf).reshape(-1, size)
    labels = jnp.argmax(grid, 0).astype(jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)
    fields = {name: getattr(whole, name) for name in ("rows", "heads", "lengths", "costs", "kept")}
    chosen = {name: x[labels] for name, x in fields.items() if x is not None}
    return Shortlist(labels, whole._replace(**chosen))


def solve(problem: Problem, hint: Array | None, limits: loop.Limits, size: int) -> Answer:
    """Solve by the method, on shortlists of `size` points. The problem must have no ridge."""
    whole = point_list(problem)
    start = whole.start(hint)
    outcome = loop.run(whole, start, limits, narrow=lambda r: shortlist(whole, r, size))
    return answer_of(problem, whole, outcome)
