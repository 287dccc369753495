"""Smoothed support functions, of the few forms that every ready-made set is built from.

A form's points are linear in its weights w, which lie in a ball, a cube or a simplex W. With the
heights y = u @ columns, its support function is h(u) = max y·w over W. The smoothed one is

    max  y·w − ½ Σ zones·(w − centre)²,    attained at the projection of centre + y / zones onto W.

For a centre of 0 that is Huber's function: it is quadratic within a zone around each kink. So a
flat face is only a large curvature, and ties, edges and rims need no code. Its gradient is a point
of the set. If the weights equal the centre, that point attains the exact support, for any zones.

Every float array of a form is a vector of the space or a matrix of such columns. The weights of all
its parts stand in one vector, and so do their zones and slacks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import zip_longest
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from asm_jax._arrays import (
    across,
    argmax,
    dot,
    length,
    matmul,
    nonzero,
    outer,
    stacked,
    take,
    total,
    unit,
)
from asm_jax._control import anywhere, repeat, varying
from asm_jax._shapes import Integer, Points, RowMask, Scalar, Vector

PerWeight = Float[Array, " weights"]
Columns = Float[Array, "n weights"]


class Support(NamedTuple):
    """The smoothed support function in one direction."""

    value: Scalar
    point: Vector
    weights: PerWeight
    slacks: PerWeight  # The multipliers of the bounds of W. They are 0 within a zone.


class Tangents(NamedTuple):
    """The point moves by `columns @ (shares * change)` if the weights change within their face."""

    columns: Columns
    shares: PerWeight  # The weight of the member of a hull that each belongs to, or else 1.


class Ellipsoid(eqx.Module):
    """The weights lie in the unit ball."""

    columns: Columns

    @property
    def count(self) -> int:
        return self.columns.shape[1]

    def sizes(self) -> PerWeight:
        return jnp.broadcast_to(length(self.columns.ravel()), self.count)

    def point(self, weights: PerWeight) -> Vector:
        return matmul(self.columns, weights)

    def support(self, direction: Vector, centre: PerWeight, zones: PerWeight) -> Support:
        heights = matmul(direction, self.columns)
        free = centre + heights / zones
        excess = jnp.maximum(self._norms(free), 1)
        weights = free / excess
        value = dot(heights, weights) - dot(zones, (weights - centre) ** 2) / 2
        return Support(value, self.point(weights), weights, zones * (excess - 1))

    def tangents(self, weights: PerWeight, slacks: PerWeight) -> Tangents:
        radial = outer(self.point(weights), jnp.where(slacks > 0, weights, 0))
        return Tangents(self.columns - radial, jnp.ones_like(weights))

    def moved(self, weights: PerWeight, slacks: PerWeight, change: PerWeight) -> PerWeight:
        moved = weights + change
        return moved / jnp.where(slacks > 0, self._norms(jnp.where(slacks > 0, moved, 1)), 1)

    def _norms(self, weights: PerWeight) -> Array:
        return jnp.sqrt(dot(weights, weights))


class Segments(Ellipsoid):
    """A sum of segments, each of which is an ellipsoid with one column."""

    def sizes(self) -> PerWeight:
        return length(self.columns.T)

    def tangents(self, weights: PerWeight, slacks: PerWeight) -> Tangents:
        return Tangents(jnp.where(slacks[None] > 0, 0, self.columns), jnp.ones_like(weights))

    def _norms(self, weights: PerWeight) -> Array:
        return jnp.abs(weights)


class Simplex(eqx.Module):
    """The hull of the kept columns, or of `members` that are moved to them.

    Its own weights sum to 1, and come before those of the members.
    """

    columns: Float[Array, "n m"]
    kept: RowMask
    members: tuple[Sum, ...] = ()

    @property
    def count(self) -> int:
        return len(self.kept) + sum(x.count for x in self.members)

    def sizes(self) -> PerWeight:
        inner = [x.sizes() for x in self.members]
        size = jnp.max(jnp.concatenate([length(self.columns.T), *inner]))
        return jnp.concatenate([jnp.broadcast_to(size, len(self.kept)), *inner])

    def point(self, weights: PerWeight) -> Vector:
        return matmul(self._vertices(weights), self._own(weights))

    def support(self, direction: Vector, centre: PerWeight, zones: PerWeight) -> Support:
        inner = [x.support(direction, *own) for x, *own in self._each(centre, zones)]
        heights, centre, zone = matmul(direction, self.columns), self._own(centre), zones[0]
        if inner:
            heights += stacked([x.value for x in inner])
        top = jnp.max(jnp.where(self.kept, heights, -jnp.inf))
        excess = _over_level(jnp.where(self.kept, centre + (heights - top) / zone, -1 / zone - 2))
        weights = jnp.maximum(excess, 0)
        return Support(
            dot(heights, weights) - zone * total((weights - centre) ** 2) / 2,
            matmul(self._beside([x.point for x in inner]), weights),
            jnp.concatenate([weights, *(x.weights for x in inner)]),
            jnp.concatenate([zone * jnp.maximum(-excess, 0), *(x.slacks for x in inner)]),
        )

    def tangents(self, weights: PerWeight, slacks: PerWeight) -> Tangents:
        inner = [x.tangents(*own) for x, *own in self._each(weights, slacks)]
        vertices, own, face = self._vertices(weights), self._own(weights), self._own(slacks) == 0
        edges = jnp.where(face[None], vertices - matmul(vertices, _uniform(face, own))[:, None], 0)
        shares = [own[i] * x.shares for i, x in enumerate(inner)]
        return Tangents(
            jnp.concatenate([edges, *(x.columns for x in inner)], 1),
            jnp.concatenate([jnp.ones_like(own), *shares]),
        )

    def moved(self, weights: PerWeight, slacks: PerWeight, change: PerWeight) -> PerWeight:
        inner = [x.moved(*own) for x, *own in self._each(weights, slacks, change)]
        face, change = self._own(slacks) == 0, self._own(change)
        change = jnp.where(face, change - dot(change, _uniform(face, change)), 0)
        return jnp.concatenate([self._own(weights) + change, *inner])

    def _own(self, x: PerWeight) -> Array:
        return x[: len(self.kept)]

    def _each(self, *arrays: PerWeight) -> Iterator[tuple]:
        return _with_slices(self.members, arrays, len(self.kept))

    def _vertices(self, weights: PerWeight) -> Array:
        return self._beside([x.point(own) for x, own in self._each(weights)])

    def _beside(self, points: list[Vector]) -> Array:
        return self.columns + stacked(points).T if points else self.columns


class Sum(eqx.Module):
    """The Minkowski sum of a point and of some forms. Every set's own form is one of these."""

    offset: Vector
    terms: tuple[Ellipsoid | Simplex, ...]

    @property
    def count(self) -> int:
        return sum(x.count for x in self.terms)

    @property
    def is_curved(self) -> bool:
        inner = (y for x in self.terms if isinstance(x, Simplex) for y in x.members)
        return any(type(x) is Ellipsoid for x in self.terms) or any(x.is_curved for x in inner)

    def __add__(self, other: Sum) -> Sum:
        return Sum(self.offset + other.offset, self.terms + other.terms)

    def mapped(self, linear: Callable[[Array], Array]) -> Sum:
        """Its image under a linear map, which takes a vector or a matrix of columns."""
        return jax.tree.map(lambda x: linear(x) if eqx.is_inexact_array(x) else x, self)

    def sizes(self) -> PerWeight:
        """The length of each weight's part, by which an angle becomes its zone."""
        return self._joined([x.sizes() for x in self.terms])

    def point(self, weights: PerWeight) -> Vector:
        return sum((x.point(own) for x, own in self._each(weights)), self.offset)

    def support(self, direction: Vector, centre: PerWeight, zones: PerWeight) -> Support:
        parts = [x.support(direction, *own) for x, *own in self._each(centre, zones)]
        return Support(
            sum((x.value for x in parts), dot(self.offset, direction)),
            sum((x.point for x in parts), self.offset),
            self._joined([x.weights for x in parts]),
            self._joined([x.slacks for x in parts]),
        )

    def tangents(self, weights: PerWeight, slacks: PerWeight) -> Tangents:
        parts = [x.tangents(*own) for x, *own in self._each(weights, slacks)]
        columns = jnp.concatenate([self.offset[:, None][:, :0], *(x.columns for x in parts)], 1)
        return Tangents(columns, self._joined([x.shares for x in parts]))

    def moved(self, weights: PerWeight, slacks: PerWeight, change: PerWeight) -> PerWeight:
        """The changed weights, brought back to their face of W."""
        return self._joined([x.moved(*own) for x, *own in self._each(weights, slacks, change)])

    def _each(self, *arrays: PerWeight) -> Iterator[tuple]:
        return _with_slices(self.terms, arrays, 0)

    def _joined(self, parts: list[Array]) -> PerWeight:
        return jnp.concatenate([self.offset[:0], *parts])


def ellipsoid(centre: Vector, axes: Points) -> Sum:
    return Sum(centre, (Ellipsoid(axes.T),))


def segments(centre: Vector, halves: Points) -> Sum:
    return Sum(centre, (Segments(halves.T),))


def point(x: Vector) -> Sum:
    return Sum(x, ())


def segment(start: Vector, end: Vector) -> Sum:
    return segments(start / 2 + end / 2, (end / 2 - start / 2)[None])


def ball(radius: Scalar, n: int) -> Sum:
    return ellipsoid(jnp.zeros(n, radius.dtype), radius * jnp.eye(n, dtype=radius.dtype))


def disc(radius: Scalar, axis: Vector) -> Sum:
    return ellipsoid(jnp.zeros_like(axis), radius * across(unit(axis)))


def hull(points: Points, kept: RowMask, members: tuple[Sum, ...] = ()) -> Sum:
    """It is centred on a kept point, so that where it lies costs no accuracy."""
    first = take(varying(points, kept), argmax(kept))
    columns = jnp.where(kept[None], points.T - first[:, None], 0)
    return Sum(first, (Simplex(columns, kept | ~jnp.any(kept), members),))


def hull_of(forms: Sequence[Sum], kept: RowMask) -> Sum:
    members = tuple(Sum(jnp.zeros_like(x.offset), x.terms) for x in forms)
    return hull(stacked([x.offset for x in forms]), kept, members)


def one_of(forms: Sequence[Sum], index: Integer) -> Sum:
    """The sum of them all, with all but one scaled to 0. Terms of one kind share their weights."""
    forms = [x.mapped(lambda y, i=i: jnp.where(index == i, y, 0)) for i, x in enumerate(forms)]
    terms: list = [y for x in forms for y in x.terms if isinstance(y, Simplex)]
    for kind in Ellipsoid, Segments:
        for alike in zip_longest(*([y.columns for y in x.terms if type(y) is kind] for x in forms)):
            alike = [x for x in alike if x is not None]
            count = max(x.shape[1] for x in alike)
            padded = (jnp.pad(x, ((0, 0), (0, count - x.shape[1]))) for x in alike)
            terms.append(kind(reduce(jnp.add, padded)))
    return Sum(reduce(jnp.add, (x.offset for x in forms)), tuple(terms))


def _with_slices(forms: Sequence, arrays: Sequence[PerWeight], start: int) -> Iterator[tuple]:
    for form in forms:
        yield form, *(x[start : start + form.count] for x in arrays)
        start += form.count


def _uniform(face: Bool[Array, " m"], like: Array) -> Array:
    return face.astype(like.dtype) / nonzero(total(face).astype(like.dtype))


def _over_level(x: Array) -> Array:
    """x less the level that makes its positive entries sum to 1, by Michelot's iteration."""

    def level(held: RowMask) -> Scalar:
        return (total(jnp.where(held, x, 0)) - 1) / total(held).astype(x.dtype)

    def raised(levels: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return levels[1], jnp.maximum(levels[1], level(x > levels[1]))

    first = jnp.max(x) - 1
    levels = raised((first, first))
    if len(x) > 2:  # Of two entries, the first level holds the right ones.
        levels = repeat(lambda levels: anywhere(levels[1] > levels[0]), raised, levels)
    return x - levels[1]
