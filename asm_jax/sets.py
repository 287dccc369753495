"""Ready-made convex sets, for `project_oracle`, `hull_distance` and `signed_distance`.

Each is an Equinox module and an oracle: `shape(direction)` is a point of it that minimises
`point @ direction`. Its `size` is the dimension, which may be any. Its fields are its arguments,
and all are differentiable. Batch a set with `jax.vmap`, and sets of mixed types with `stack`.

An argument that describes no set, such as a negative radius, raises a `ValueError`. Where it is
traced, the status is `NONFINITE` instead.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial, reduce

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._api.conversion import Input
from asm_jax._api.convex import (
    ConvexSet,
    Oracle,
    form_of,
    is_empty,
    is_finite,
    is_valid,
    lower_end,
    lowest,
    negative,
    on_rim,
    refuse_batch,
)
from asm_jax._api.inputs import Arguments
from asm_jax._arrays import argmax, dot, matmul, stacked, take, unit
from asm_jax._control import varying
from asm_jax._sets.smoothed import (
    Sum,
    ball,
    disc,
    ellipsoid,
    hull,
    hull_of,
    one_of,
    point,
    segment,
    segments,
)

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "Capsule",
    "Cone",
    "Cylinder",
    "Ellipsoid",
    "Hull",
    "HullOf",
    "MinkowskiSum",
    "stack",
]


class Ball(ConvexSet):
    """The Euclidean ball with a `center` of shape `(n,)` and a scalar `radius`.

    Examples:
        >>> ball = asm_jax.sets.Ball([0.0, 0.0], 1.0)
        >>> print(asm_jax.project_oracle([3.0, 4.0], ball).point.round(3))
        [0.6 0.8]
    """

    center: Array
    radius: Array
    _AXES = (("center", "n"), ("radius", ""))

    def __init__(self, center: Input, radius: Input) -> None:
        self._store(center=center, radius=radius)

    def _lowest(self, direction: Array) -> Array:
        return self.center - self.radius * unit(direction)

    def _form(self) -> Sum:
        return point(self.center) + ball(self.radius, len(self.center))

    def _faults(self) -> dict[str, Array]:
        return negative(self.radius)


class Ellipsoid(ConvexSet):
    """The points `center + u @ axes` with ‖u‖ ≤ 1. `axes` has shape `(k, n)`, and any rank."""

    center: Array
    axes: Array
    _AXES = (("center", "n"), ("axes", "k n"))

    def __init__(self, center: Input, axes: Input) -> None:
        self._store(center=center, axes=axes)

    def _lowest(self, direction: Array) -> Array:
        return self.center - matmul(unit(matmul(self.axes, direction)), self.axes)

    def _form(self) -> Sum:
        return ellipsoid(self.center, self.axes)


class Box(ConvexSet):
    """The points between `lower` and `upper`, which are finite and have shape `(n,)`."""

    lower: Array
    upper: Array
    _AXES = (("lower", "n"), ("upper", "n"))

    def __init__(self, lower: Input, upper: Input) -> None:
        self._store(lower=lower, upper=upper)

    def _lowest(self, direction: Array) -> Array:
        return jnp.where(direction > 0, self.lower, self.upper)

    def _form(self) -> Sum:
        return segments(self.lower / 2 + self.upper / 2, jnp.diag(self.upper / 2 - self.lower / 2))

    def _faults(self) -> dict[str, Array]:
        return {"`lower` exceeds `upper`": self.lower > self.upper}


class Capsule(ConvexSet):
    """The points within `radius` of the segment from `start` to `end`."""

    start: Array
    end: Array
    radius: Array
    _AXES = (("start", "n"), ("end", "n"), ("radius", ""))

    def __init__(self, start: Input, end: Input, radius: Input) -> None:
        self._store(start=start, end=end, radius=radius)

    def _lowest(self, direction: Array) -> Array:
        return lower_end(self.start, self.end, direction) - self.radius * unit(direction)

    def _form(self) -> Sum:
        return segment(self.start, self.end) + ball(self.radius, len(self.start))

    def _faults(self) -> dict[str, Array]:
        return negative(self.radius)


class Cylinder(ConvexSet):
    """The cylinder of that `radius` whose flat ends have their centres at `start` and `end`."""

    start: Array
    end: Array
    radius: Array
    _AXES = (("start", "n"), ("end", "n"), ("radius", ""))

    def __init__(self, start: Input, end: Input, radius: Input) -> None:
        self._store(start=start, end=end, radius=radius)

    def _lowest(self, direction: Array) -> Array:
        rim = on_rim(direction, self.end - self.start)
        return lower_end(self.start, self.end, direction) - self.radius * rim

    def _form(self) -> Sum:
        return segment(self.start, self.end) + disc(self.radius, self.end - self.start)

    def _faults(self) -> dict[str, Array]:
        return negative(self.radius) | {
            "`start` equals `end`, so it has no axis": jnp.all(self.start == self.end, -1),
        }


class Cone(ConvexSet):
    """The hull of an `apex` and of a disc across the axis, with its centre at `base`."""

    base: Array
    apex: Array
    radius: Array
    _AXES = (("base", "n"), ("apex", "n"), ("radius", ""))

    def __init__(self, base: Input, apex: Input, radius: Input) -> None:
        self._store(base=base, apex=apex, radius=radius)

    def _lowest(self, direction: Array) -> Array:
        axis = self.apex - self.base
        rim = -self.radius * on_rim(direction, axis)
        return jnp.where(dot(axis - rim, direction) > 0, self.base + rim, self.apex)

    def _form(self) -> Sum:
        base = point(self.base) + disc(self.radius, self.apex - self.base)
        return hull_of([base, point(self.apex)], jnp.ones(2, bool))

    def _faults(self) -> dict[str, Array]:
        return negative(self.radius) | {
            "`base` equals `apex`, so it has no axis": jnp.all(self.base == self.apex, -1),
        }


class Hull(ConvexSet):
    """The convex hull of the rows of `points`, or of those where `mask` is `True`."""

    points: Array
    mask: Array | None
    _AXES = (("points", "m n"), ("mask", "m"))

    def __init__(self, points: Input, mask: Input | None = None) -> None:
        self._store(points=points)
        self.mask = None if mask is None else jnp.asarray(Arguments().mask("mask", "m", mask))

    def _lowest(self, direction: Array) -> Array:
        rows = varying(self._rows(), direction)
        return take(rows, argmax(jnp.where(self._kept(), -matmul(rows, direction), -np.inf)))

    def _form(self) -> Sum:
        return hull(self._rows(), self._kept())

    def _kept(self) -> Array:
        return jnp.ones(len(self.points), bool) if self.mask is None else self.mask

    def _rows(self) -> Array:
        return jnp.where(self._kept()[:, None], self.points, 0)

    def _is_empty(self) -> Array:
        return ~jnp.any(self._kept())

    def _is_valid(self) -> Array:
        return is_finite(self._rows())


class Affine(ConvexSet):
    """The points `matrix @ x + shift` for x in `set`: a pose, or any other linear image.

    `matrix` has shape `(n, set.size)`, and `shift` has shape `(n,)`. Either may be left out.
    """

    set: Oracle
    matrix: Array | None
    shift: Array | None
    _AXES = (("matrix", "n inner"), ("shift", "n"))

    def __init__(
        self, set: Oracle, matrix: Input | None = None, shift: Input | None = None
    ) -> None:
        self.set = set
        self._store(matrix=matrix, shift=shift)

    def _members(self) -> tuple[Oracle, ...]:
        return (self.set,)

    def _lowest(self, direction: Array) -> Array:
        if self.matrix is None:
            found = lowest(self.set, direction)
        else:
            found = matmul(self.matrix, lowest(self.set, matmul(direction, self.matrix)))
        return found if self.shift is None else found + self.shift

    def _form(self) -> Sum:
        form = form_of(self.set)
        form = form if self.matrix is None else form.mapped(partial(matmul, self.matrix))
        return form if self.shift is None else form + point(self.shift)


class MinkowskiSum(ConvexSet):
    """The sums of one point from each of the `sets`. Adding a `Ball` rounds a shape off."""

    sets: tuple[Oracle, ...]

    def __init__(self, *sets: Oracle) -> None:
        self.sets = sets

    def _members(self) -> tuple[Oracle, ...]:
        return self.sets

    def _lowest(self, direction: Array) -> Array:
        return reduce(jnp.add, (lowest(x, direction) for x in self.sets))

    def _form(self) -> Sum:
        return reduce(Sum.__add__, map(form_of, self.sets))


class HullOf(ConvexSet):
    """The convex hull of the union of the `sets`, such as the volume that a moving body sweeps."""

    sets: tuple[Oracle, ...]

    def __init__(self, *sets: Oracle) -> None:
        self.sets = sets

    def _members(self) -> tuple[Oracle, ...]:
        return self.sets

    def _lowest(self, direction: Array) -> Array:
        points = varying(stacked([lowest(x, direction) for x in self.sets]), direction)
        empty = stacked([is_empty(x) for x in self.sets])
        heights = jnp.where(empty, np.inf, dot(points, direction[None]))
        return take(points, argmax(jnp.where(jnp.isnan(heights), np.inf, -heights)))

    def _form(self) -> Sum:
        kept = stacked([~is_empty(x) for x in self.sets])
        return hull_of([form_of(x) for x in self.sets], kept)

    def _is_empty(self) -> Array:
        return jnp.all(stacked([is_empty(x) for x in self.sets]))


class OneOf(ConvexSet):
    """The one of the `sets` that `index` names. A batch of these is what `stack` returns."""

    sets: tuple[Oracle, ...]
    index: Array
    _AXES = (("index", ""),)

    def _members(self) -> tuple[Oracle, ...]:
        return self.sets

    def _lowest(self, direction: Array) -> Array:
        return self._chosen([lowest(x, direction) for x in self.sets])

    def _form(self) -> Sum:
        return one_of([form_of(x) for x in self.sets], self.index)

    def _is_empty(self) -> Array:
        return self._chosen([is_empty(x) for x in self.sets])

    def _is_valid(self) -> Array:
        return self._chosen([is_valid(x) for x in self.sets])

    def _chosen(self, each: list[Array]) -> Array:
        return reduce(
            lambda x, i: jnp.where(self.index == i, each[i], x), range(len(each)), each[0]
        )


def stack(shapes: Sequence[ConvexSet]) -> ConvexSet:
    """One set whose arrays have a leading axis. Under `jax.vmap` it is each of `shapes` in turn.

    The shapes have one size, and any types. One solver then serves them all, and it holds each
    distinct type once. Hulls of different lengths count as one type. Gradients reach the shapes'
    own arrays.

    Examples:
        >>> shapes = [asm_jax.sets.Ball([0.0, 0.0], 1.0), asm_jax.sets.Box([0.0, 0.0], [1.0, 2.0])]
        >>> query = jnp.array([0.0, 5.0])
        >>> distance = lambda shape: asm_jax.project_oracle(query, shape).distance
        >>> print(jax.vmap(distance)(asm_jax.sets.stack(shapes)).round(3))
        [4. 3.]
    """
    if not shapes or not all(isinstance(x, ConvexSet) for x in shapes):
        raise TypeError("`stack` takes a sequence of at least one set. Wrap points in `Hull`.")
    if len(sizes := {x.size for x in shapes}) > 1:
        raise ValueError(f"`stack` needs sets of one size, but they have sizes {sorted(sizes)}.")
    for shape in shapes:
        refuse_batch(shape)
    types = [_type_of(x) for x in shapes]
    distinct = list(dict.fromkeys(types))

    def batch(kind: Hashable) -> ConvexSet:
        """Where a shape has another type, the first of this type fills its place."""
        arrays, rest = eqx.partition(shapes[types.index(kind)], eqx.is_array)
        filler = eqx.combine(lax.stop_gradient(arrays), rest)
        each = (x if own == kind else filler for x, own in zip(shapes, types, strict=True))
        return jax.tree.map(_batched, *each, is_leaf=_is_hull)

    with jax.numpy_dtype_promotion("standard"):
        batches = list(map(batch, distinct))
    index = jnp.array([distinct.index(x) for x in types], jnp.int32)
    return OneOf(tuple(batches), index) if len(batches) > 1 else batches[0]


def _is_hull(node: object) -> bool:
    return type(node) is Hull


def _type_of(shape: ConvexSet) -> Hashable:
    leaves, structure = jax.tree.flatten(shape, _is_hull)
    return structure, *(
        x.size if _is_hull(x) else x.shape if eqx.is_array(x) else id(x) for x in leaves
    )


def _batched(first: PyTree, *others: PyTree) -> PyTree:
    nodes = first, *others
    if not _is_hull(first):
        return jnp.stack(nodes) if eqx.is_array(first) else first
    lacking = [max(len(x.points) for x in nodes) - len(x.points) for x in nodes]
    points = [jnp.pad(x.points, ((0, k), (0, 0))) for x, k in zip(nodes, lacking, strict=True)]
    masks = [jnp.pad(x._kept(), (0, k)) for x, k in zip(nodes, lacking, strict=True)]
    return Hull(jnp.stack(points), jnp.stack(masks))
