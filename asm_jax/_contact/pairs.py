"""Two hulls as one source: the differences a[i] − b[j], which are never all formed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._arrays import argmax, length, matmul, nonzero, total
from asm_jax._linear import tolerance
from asm_jax._method import face, loop
from asm_jax._method.source import BySupport, Mixture, Source, frame_of, warm_or_cold
from asm_jax._problem import Face, positive_on
from asm_jax._shapes import Flag, Integer, Points, RowMask, Scalar, Vector
from asm_jax._status import Status


class Hull(NamedTuple):
    points: Points
    mask: RowMask | None

    @property
    def rows(self) -> Array:
        return self.points if self.mask is None else jnp.where(self.mask[:, None], self.points, 0)

    @property
    def kept(self) -> Array:
        return jnp.ones(len(self.points), bool) if self.mask is None else self.mask


class _Shape(NamedTuple):
    """A hull with its vertices as columns, so that a pass over them is vectorised in 3D too."""

    columns: Array
    kept: RowMask

    def vertex(self, index: Integer) -> Array:
        return lax.dynamic_index_in_dim(self.columns, index, 1, False, allow_negative_indices=False)

    def furthest(self, direction: Vector) -> Array:
        return argmax(jnp.where(self.kept, matmul(direction, self.columns), -jnp.inf))

    def centred(self, index: Integer) -> "_Shape":
        return self._replace(columns=self.columns - self.vertex(index)[:, None])

    def width(self) -> Array:
        """Once centred. It is not finite if a kept vertex is not."""
        sizes = matmul(jnp.ones(len(self.columns), self.columns.dtype), jnp.abs(self.columns))
        return jnp.max(jnp.where(self.kept, sizes, 0)) / len(self.columns) ** 0.5


class Differences(BySupport):
    """The `Source` whose labels are pairs of row numbers."""

    a: _Shape  # Each is centred on a vertex of its own, so that where it lies costs no accuracy.
    b: _Shape

    def offset_of(self, label: Array) -> Array:
        return self.a.vertex(label[0]) - self.b.vertex(label[1])

    def furthest(self, direction: Vector) -> Array:
        return _furthest(self.a, self.b, direction)


def _furthest(a: _Shape, b: _Shape, direction: Vector) -> Array:
    return jnp.stack([a.furthest(direction), b.furthest(-direction)])


def differences(hulls: tuple[Hull, Hull]) -> tuple[Differences, Array]:
    """The source whose query is the origin, and the label of its centre."""
    a, b = (_Shape(hull.rows.T, hull.kept) for hull in hulls)
    apart = b.vertex(argmax(b.kept)) - a.vertex(argmax(a.kept))
    centre = _furthest(a, b, apart / nonzero(total(jnp.abs(apart))))
    offset = b.vertex(centre[1]) - a.vertex(centre[0])
    a, b = a.centred(centre[0]), b.centred(centre[1])
    width = a.width() / 2 + b.width() / 2
    frame = frame_of(offset, width)

    status = jnp.where(
        jnp.any(a.kept) & jnp.any(b.kept), Status.SUCCESS.value, jnp.int32(Status.EMPTY)
    )
    status = jnp.where(
        jnp.isfinite(width) & jnp.isfinite(frame.unit), status, Status.NONFINITE.value
    )
    return Differences(frame, status, a, b), centre


class Contact(NamedTuple):
    """The answer for two hulls. The weighted differences sum to −distance × normal."""

    basis: Mixture  # Any slots of the face that have no weight hold labels too.
    face: PyTree  # A `Face` of that basis, or for sets the place of the point in each.
    normal: Vector  # A unit vector, or 0 if the hulls are only known to meet.
    distance: Scalar
    unit: Scalar
    status: Integer
    steps: Integer

    @property
    def meeting(self) -> Flag:
        """Whether the hulls overlap, or touch to within rounding error."""
        return ~(self.distance > tolerance.ACCEPTED * tolerance.eps(self.unit) * self.unit)


def solve(hulls: tuple[Hull, Hull], warm: Mixture | None, limits: loop.Limits) -> Contact:
    """Find the difference nearest the origin. Its face is the basis, until that is completed."""
    source, centre = differences(hulls)
    a, b = source.a, source.b
    if warm is not None:
        last = jnp.array([[len(a.kept) - 1, len(b.kept) - 1]], jnp.int32)
        labels = jnp.clip(warm.labels, 0, last)
        kept = a.kept[labels[:, 0]] & b.kept[labels[:, 1]]
        warm = Mixture(labels, jnp.where(kept, warm.weights, 0))
    return nearest(source, warm_or_cold(warm, centre, source.frame, limits.capacity), limits)


def nearest(
    source: Source, start: Mixture, limits: loop.Limits, steps: Integer | int = 0
) -> Contact:
    """Run the method from a `start` that took so many `steps` to find."""
    basis, residual, status, steps = loop.run(source, start, limits, steps)
    distance, on_basis = length(residual), Face(basis.weights > 0, jnp.bool_(True))
    normal = residual / nonzero(distance)
    return Contact(basis, on_basis, normal, distance, source.frame.unit, status, steps)


def with_whole_face(given: tuple[tuple[Hull, Hull], Contact]) -> Contact:
    hulls, contact = given
    (labels, weights), solved = contact.basis, contact.status == Status.SUCCESS.value
    inside = positive_on(weights, contact.face.mask)
    labels, whole = face.around(differences(hulls)[0], labels, inside, contact.normal, solved)
    return contact._replace(basis=Mixture(labels, weights), face=whole)
