"""The basis: a fixed number of slots, with a factorisation that follows vertices in and out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, dot, matmul, nonzero, norm, outer, positions, put, take, varying
from asm_jax._method import tolerance
from asm_jax._method.source import Frame, Mixture, Source, Vertex


class Basis(NamedTuple):
    """`orthonormal = transform @ vertices.row` over the held slots, and zero elsewhere.

    `transform` need not be triangular, so no slot ever moves and no step solves a system.
    """

    held: Array  # (capacity,)
    vertices: Vertex  # (capacity, ...)
    weights: Array  # (capacity,): a point of the hull, as a combination of the rows.
    orthonormal: Array  # (capacity, width)
    transform: Array  # (capacity, capacity)


def factorise(source: Source, start: Mixture, capacity: int) -> Basis:
    """A new basis of the heaviest vertices of `start`, less those that are dependent."""
    frame, dtype = source.frame, start.weights.dtype
    blank = jax.eval_shape(source.vertex, start.labels[0])
    vertices = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), blank)
    width = len(frame.target) + (0 if frame.root_ridge is None else capacity)
    rows, square = jnp.zeros((capacity, width), dtype), jnp.zeros((capacity, capacity), dtype)
    empty = Basis(jnp.zeros(capacity, bool), vertices._replace(row=rows), square[0], rows, square)

    def load(_: Array, carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = carry
        index = argmax(waiting)
        vertex = source.vertex(take(start.labels, index))
        basis = add(basis, frame, vertex, take(waiting, index) * vertex.length)
        return basis, put(waiting, index, jnp.zeros((), dtype))

    count = jnp.minimum(jnp.sum(start.weights > 0, dtype=jnp.int32), capacity)
    carry = varying((empty, start.weights), (source, start))
    return lax.fori_loop(jnp.int32(0), count, load, carry)[0]


def target(basis: Basis, frame: Frame) -> Array:
    """The frame's target, as wide as the basis's rows."""
    return jnp.pad(frame.target, (0, basis.orthonormal.shape[1] - len(frame.target)))


def split(basis: Basis, row: Array) -> tuple[Array, Array]:
    """`row` as a combination of the basis's rows plus a remainder: Gram–Schmidt, twice."""
    along = matmul(basis.orthonormal, row)
    remainder = row - matmul(along, basis.orthonormal)
    again = matmul(basis.orthonormal, remainder)
    remainder = remainder - matmul(again, basis.orthonormal)
    return matmul(along + again, basis.transform), remainder


def add(basis: Basis, frame: Frame, vertex: Vertex, weight: Array) -> Basis:
    """Put `vertex` in a free slot, which must exist. The slot stays free if it is dependent."""
    slot = argmax(~basis.held)
    here = positions(basis.held) == slot
    if frame.root_ridge is not None:
        ridge = jnp.where(here, frame.root_ridge / nonzero(vertex.length), 0)
        vertex = vertex._replace(row=jnp.concatenate([vertex.row, ridge]))
    combination, remainder = split(basis, vertex.row)
    height = norm(remainder)
    independent = height > tolerance.DEPENDENT * tolerance.eps(height)
    scale = jnp.where(independent, 1 / nonzero(height), 0)
    recipe = jnp.where(here, 1, -combination)
    weight = jnp.where(independent, weight, 0)
    entry = Basis(independent, vertex, weight, scale * remainder, scale * recipe)
    return jax.tree.map(lambda old, new: put(old, slot, new), basis, entry)


def drop(basis: Basis, slot: Array) -> Basis:
    """Free `slot` with one Householder reflection.

    It gathers that column of `transform` into that row, so no other row uses the vertex.
    """
    here = positions(basis.held) == slot
    column = take(basis.transform.T, slot)
    size, pivot = norm(column), take(column, slot)
    normal = jnp.where(here, column + jnp.where(pivot < 0, -size, size), column)
    scaled = normal / nonzero(size * (size + jnp.abs(pivot)))

    def reflect(matrix: Array) -> Array:
        reflected = matrix - outer(scaled, matmul(normal, matrix))
        return put(reflected, slot, jnp.zeros_like(matrix[0]))

    return basis._replace(
        held=basis.held & ~here,
        orthonormal=reflect(basis.orthonormal),
        transform=jnp.where(here[None], 0, reflect(basis.transform)),
    )


def slopes(basis: Basis, residual: Array) -> Array:
    """How fast the objective falls along each held row. Zero at the affine projection."""
    slope, costs = matmul(basis.vertices.row, residual), basis.vertices.cost
    return jnp.where(basis.held, slope if costs is None else slope - costs, 0)


def project(basis: Basis, frame: Frame) -> tuple[Array, Array]:
    """The weights and the residual of the target's projection onto the basis's affine hull.

    The residual's first coordinate carries the multiplier of the weights' sum, which makes it
    orthogonal to every held row. The second pass starts from the vertices themselves, and so
    removes the error that updates have left in `transform`.
    """
    goal = target(basis, frame)
    axis = basis.orthonormal[:, 0]

    def correct(residual: Array, reached: Array | float) -> tuple[Array, Array]:
        if basis.vertices.cost is None:
            move = matmul(basis.orthonormal, residual)
        else:
            move = matmul(basis.transform, slopes(basis, residual))
        if frame.lift is None:
            return move, residual
        multiplier = (frame.lift - reached - dot(axis, move)) / nonzero(dot(axis, axis))
        return move + multiplier * axis, residual + jnp.where(positions(goal) == 0, multiplier, 0)

    move, goal = correct(goal, 0.0)
    weights = matmul(move, basis.transform)
    point = matmul(weights, basis.vertices.row)
    move, residual = correct(goal - point, point[0])
    return weights + matmul(move, basis.transform), residual - matmul(move, basis.orthonormal)
