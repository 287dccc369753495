"""The paper's rules for the entering vertex. The solver's own takes the steepest unit row."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, norm
from asm_jax._linear import tolerance
from asm_jax._method.points import PointList
from asm_jax._method.source import Frame, Mixture, Vertex


class Ruled(eqx.Module):
    """A list of points as a `Source`, with one of the paper's entering rules."""

    points: PointList
    rule: str = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    @property
    def frame(self) -> Frame:
        return self.points.frame

    @property
    def status(self) -> Array:
        return self.points.status

    def vertex(self, label: Array) -> Vertex:
        return self.points.vertex(label)

    def entering(self, residual: Array, held: Mixture) -> Vertex:
        reduced_costs = self.points.reduced_costs(residual, held)
        noise = max(2 * tolerance.ACCEPTED * tolerance.eps(residual), 2 * self.rtol)
        noise *= norm(residual)
        merit = reduced_costs * self.points.lengths if self.rule == "most_violated" else 1.0
        # With no clear violation left, the steepest vertex decides whether the method has ended.
        chosen = argmax(jnp.where(reduced_costs > noise, merit, 0))
        return self.vertex(jnp.where(jnp.any(reduced_costs > noise), chosen, argmax(reduced_costs)))

    def record(self, held: Mixture) -> Mixture:
        return self.points.record(held)
