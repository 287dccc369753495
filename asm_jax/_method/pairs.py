"""Two hulls as one source: the differences a[i] − b[j], which are never all formed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, every, largest, matmul, nonzero, row_sums, some, take, total
from asm_jax._method import loop
from asm_jax._method.source import Frame, Mixture, Vertex, frame_of, lifted, warm_or_cold
from asm_jax._status import Status


class Hull(NamedTuple):
    points: Array
    mask: Array | None

    @property
    def rows(self) -> Array:
        return self.points if self.mask is None else jnp.where(self.mask[:, None], self.points, 0)

    @property
    def kept(self) -> Array:
        return jnp.ones(len(self.points), bool) if self.mask is None else self.mask

    def heights(self, direction: Array) -> Array:
        return jnp.where(self.kept, matmul(self.rows, direction), -jnp.inf)

    def centred(self, index: Array) -> "Hull":
        return self._replace(points=self.points - take(self.points, index)[None])


class Differences(NamedTuple):
    """The `Source` whose labels are pairs of row numbers."""

    frame: Frame
    status: Array
    a: Hull  # Each is centred on a vertex of its own, so that where it lies costs no accuracy.
    b: Hull

    def vertex(self, label: Array) -> Vertex:
        offset = take(self.a.points, label[0]) - take(self.b.points, label[1])
        return lifted(label, offset, self.frame)

    def entering(self, residual: Array, held: Mixture) -> Vertex:
        return self.vertex(_furthest(self.a, self.b, residual[1:]))

    def record(self, held: Mixture) -> Mixture:
        return held


def _furthest(a: Hull, b: Hull, direction: Array) -> Array:
    return jnp.stack([argmax(a.heights(direction)), argmax(b.heights(-direction))])


def _middle(hull: Hull) -> Array:
    shares = hull.kept.astype(hull.points.dtype)
    return matmul(shares / nonzero(total(shares)), hull.rows)


def solve(
    a: Hull, b: Hull, warm: Mixture | None, limits: loop.Limits
) -> tuple[loop.Outcome, Array]:
    """Find the difference nearest the origin. Also returns the unit of length that it used."""
    apart = _middle(b) - _middle(a)
    centre = _furthest(a, b, apart / nonzero(row_sums(jnp.abs(apart))))
    offset = take(b.points, centre[1]) - take(a.points, centre[0])
    a, b = a.centred(centre[0]), b.centred(centre[1])
    widths = [largest(row_sums(jnp.abs(hull.rows))) for hull in (a, b)]
    frame = frame_of(offset, (widths[0] + widths[1]) / (2 * len(offset) ** 0.5))

    filled = some(a.kept) & some(b.kept)
    status = jnp.where(filled, Status.SUCCESS.value, jnp.int32(Status.EMPTY))
    finite = every(jnp.isfinite(apart)) & (jnp.isfinite(frame.unit) | ~filled)
    status = jnp.where(finite, status, Status.NONFINITE.value)

    if warm is not None:
        last = jnp.array([[len(a.points) - 1, len(b.points) - 1]], jnp.int32)
        labels = jnp.clip(warm.labels, 0, last)
        warm = Mixture(
            labels, jnp.where(a.kept[labels[:, 0]] & b.kept[labels[:, 1]], warm.weights, 0)
        )
    start = warm_or_cold(warm, centre, frame, limits.capacity)
    return loop.run(Differences(frame, status, a, b), start, limits), frame.unit
