"""Linear algebra on a few points in a few dimensions, written out one number at a time.

Under `vmap` each number is an array over the batch, so XLA vectorises every operation across it.
"""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax import _arrays
from asm_jax._control import varying
from asm_jax._linear import tolerance
from asm_jax._shapes import Flag, Integer, Scalar, Vector

Numbers = Sequence[Scalar]  # One for each coordinate, or for each vertex.

# Up to so many numbers are written out. The work on a simplex doubles with each vertex.
FEW = 4


class Edges(NamedTuple):
    """From one vertex of a face to all the other points, and Gram–Schmidt's factor of the face:

        vectors[k] = axes[k] + Σ multiples[k][j]·axes[j], over the earlier j.

    The vertex that they start from has changed places with the first point.
    """

    first: list[Flag]  # For each point, whether it is that vertex.
    origin: Numbers
    vectors: Sequence[Numbers]
    lengths: Numbers
    held: list[Flag]  # Whether each edge lies in the face.
    axes: list[Numbers]
    multiples: list[Numbers]
    inverses: Numbers  # Of the axes' squared lengths, and 0 off the face.
    thick: Flag  # Whether the axes are so nearly orthogonal that two passes are enough.


def edges_of(points: Sequence[Numbers], held: Sequence[Flag], first: list[Flag]) -> Edges:
    origin, *others = zip(*(swapped(first, x) for x in zip(*points, strict=True)), strict=True)
    vectors, held = [less(x, origin) for x in others], swapped(first, held)[1:]
    lengths, axes, multiples, inverses, thick = list(map(norm, vectors)), [], [], [], []
    for axis, size, on_face in zip(vectors, lengths, held, strict=True):
        multiples.append([])
        for other, inverse in zip(axes, inverses, strict=True):
            multiples[-1].append(dot(other, axis) * inverse)
            axis = less(axis, other, multiples[-1][-1])
        square, thin = dot(axis, axis), tolerance.ACCEPTED * tolerance.eps(size) * size**2
        axes.append(axis)
        inverses.append(jnp.where(on_face, 1 / square, 0))
        thick.append(~on_face | (square >= thin) & tolerance.has_squares(size))
    return Edges(first, origin, vectors, lengths, held, axes, multiples, inverses, every(thick))


def least_squares(edges: Edges, target: Numbers, costs: Numbers) -> tuple[Numbers, Numbers]:
    """The y that minimises ½‖target − y @ vectors‖² + costs·y on the face, and its residual."""
    costs = list(costs)
    for k in range(1, len(costs)):
        costs[k] -= dot(edges.multiples[k], costs[:k])

    def one_pass(_: Array, carry: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        shares, residual = carry
        each = zip(edges.axes, costs, edges.inverses, strict=True)
        more = [(dot(axis, residual) - cost) * inverse for axis, cost, inverse in each]
        shares = [x + y for x, y in zip(shares, more, strict=True)]
        return shares, less(residual, mixed(more, edges.axes))

    start = varying(([jnp.zeros_like(x) for x in costs], list(target)), (edges, target, costs))
    shares, residual = lax.fori_loop(jnp.int32(0), jnp.int32(2), one_pass, start)
    for k in reversed(range(1, len(shares))):
        shares[:k] = less(shares[:k], edges.multiples[k], shares[k])
    return shares, residual


def swapped(first: list[Flag], values: Sequence[Array]) -> list[Array]:
    """The values, with the `first` one and the one in front changing places."""
    later = list(zip(first[1:], values[1:], strict=True))
    front = reduce(lambda front, x: jnp.where(*x, front), later, values[0])
    return [front, *(jnp.where(flag, values[0], x) for flag, x in later)]


def least(values: Numbers) -> list[Flag]:
    """For each value, whether it is the first of the least."""
    return [
        every((x < y) if j < i else (x <= y) for j, y in enumerate(values) if j != i)
        for i, x in enumerate(values)
    ]


def length(vector: Vector) -> Scalar:
    """As in `_arrays.py`. A CPU reduces a batch of short vectors several times too slowly."""
    if len(vector) > FEW:
        return _arrays.length(vector)
    size = total(jnp.abs(vector))
    return _arrays.flushed(size * norm([x / _arrays.nonzero(size) for x in vector]))


def peak(vector: Vector) -> Scalar:
    """Likewise. Written out, it would be repeated in each user, so a short one compares bits."""
    if len(vector) > FEW:
        return _arrays.peak(vector)
    bits = lax.bitcast_convert_type(jnp.abs(vector), f"int{8 * vector.dtype.itemsize}")
    return lax.bitcast_convert_type(jnp.max(bits), vector.dtype)


def every(flags: Iterable[Flag]) -> Flag:
    return reduce(operator.and_, flags)


def count(flags: Iterable[Flag]) -> Integer:
    return total(x.astype(jnp.int32) for x in flags)


def total(terms: Iterable[Scalar]) -> Scalar:
    return reduce(operator.add, terms)


def dot(a: Iterable[Scalar], b: Iterable[Scalar]) -> Scalar:
    return total(x * y for x, y in zip(a, b, strict=True))


def norm(vector: Numbers) -> Scalar:
    return jnp.sqrt(dot(vector, vector))


def less(a: Numbers, b: Numbers, times: Scalar | None = None) -> list[Scalar]:
    return [x - (y if times is None else times * y) for x, y in zip(a, b, strict=True)]


def mixed(weights: Numbers, rows: Sequence[Numbers]) -> list[Scalar]:
    return [dot(weights, column) for column in zip(*rows, strict=True)]
