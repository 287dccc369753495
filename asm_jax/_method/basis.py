"""The basis: a fixed number of slots, with a factorisation that follows vertices in and out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from asm_jax._arrays import argmax, dot, matmul, nonzero, norm, outer, positions, put, take, total
from asm_jax._control import anywhere, repeat, varying, when
from asm_jax._linear import tolerance
from asm_jax._method.source import Frame, Mixture, Source, Vertex
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot, SlotMask


class Basis(NamedTuple):
    """`orthonormal = transform @ vertices.row` over the held slots, and zero elsewhere.

    `transform` need not be triangular, so no slot ever moves and no step solves a system.
    """

    held: SlotMask
    vertices: Vertex  # One for each slot.
    orthonormal: Float[Array, "slots width"]
    transform: Float[Array, "slots slots"]


def factorise(
    source: Source, start: Mixture, capacity: int, tries: int | None = None
) -> tuple[Basis, Array]:
    """A new basis of the heaviest vertices of `start`, less dependent ones, and their weights.

    It `tries` so many of them, or by default one for each slot.
    """
    frame, dtype = source.frame, start.weights.dtype
    blank = jax.eval_shape(source.vertex, start.labels[0])
    vertices = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), blank)
    width = len(frame.target) + (0 if frame.root_ridge is None else capacity)
    rows, square = jnp.zeros((capacity, width), dtype), jnp.zeros((capacity, capacity), dtype)
    empty = Basis(jnp.zeros(capacity, bool), vertices._replace(row=rows), rows, square)

    def load(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, weights, waiting, left = carry
        index = argmax(waiting)
        larger = add(basis, frame, source.vertex(take(start.labels, index)), left > 0)
        weights = jnp.where(larger.held & ~basis.held, take(waiting, index), weights)
        return larger, weights, jnp.where(positions(waiting) == index, 0, waiting), left - 1

    count = jnp.minimum(total(start.weights > 0), tries or capacity)
    carry = empty, square[0], start.weights, count
    return repeat(lambda carry: anywhere(carry[3] > 0), load, carry, source)[:2]


def renewed(basis: Basis, frame: Frame, wanted: Flag) -> Basis:
    """The same vertices in the same slots, factorised afresh if `wanted`. There is no ridge."""

    def load(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        fresh, waiting = carry
        slot = argmax(waiting)
        vertex = jax.tree.map(lambda x: take(x, slot), fresh.vertices)
        fresh = add(fresh, frame, vertex, jnp.any(waiting), slot)
        return fresh, waiting & (positions(waiting) != slot)

    def from_nothing(basis: Basis) -> Basis:
        orthonormal, transform = (jnp.where(wanted, 0, x) for x in basis[2:])
        carry = Basis(basis.held & ~wanted, basis.vertices, orthonormal, transform)
        return repeat(lambda x: anywhere(jnp.any(x[1])), load, (carry, basis.held & wanted))[0]

    return when(anywhere(wanted), from_nothing, varying(basis, wanted))


def target(basis: Basis, frame: Frame) -> Lifted:
    """The frame's target, as wide as the basis's rows."""
    return jnp.pad(frame.target, (0, basis.orthonormal.shape[1] - len(frame.target)))


def split(basis: Basis, row: Lifted) -> tuple[PerSlot, Lifted]:
    """`row` as a combination of the basis's rows plus a remainder: Gram–Schmidt, twice.

    The combination is refined against the vertices themselves. Otherwise each new vertex would
    inherit the error in `transform`, divided by its height.
    """
    along = matmul(basis.orthonormal, row)
    remainder = row - matmul(along, basis.orthonormal)
    remainder -= matmul(matmul(basis.orthonormal, remainder), basis.orthonormal)
    combination = matmul(along, basis.transform)
    missed = matmul(basis.orthonormal, row - matmul(combination, basis.vertices.row))
    return combination + matmul(missed, basis.transform), remainder


def amplification(frame: Frame, combination: PerSlot) -> Array | float:
    """How many rows' rounding errors lie in the height and the reduced cost of such a combination.

    In a cone, a row that enters on that error alone gets a weight as large as the error is small.
    A hull's weights are bounded, so there it only takes another row's place.
    """
    return 1 + total(jnp.abs(combination)) if frame.lift is None else 1.0


def add(
    basis: Basis, frame: Frame, vertex: Vertex, wanted: Flag, slot: Integer | None = None
) -> Basis:
    """Put `vertex` in a free slot, if it is `wanted`, there is one, and it is not dependent."""
    slot = argmax(~basis.held) if slot is None else slot
    here = positions(basis.held) == slot
    if frame.root_ridge is not None:
        root = take(frame.root_ridge, vertex.label) if frame.root_ridge.ndim else frame.root_ridge
        ridge = jnp.where(here, root / nonzero(vertex.length), 0)
        vertex = vertex._replace(row=jnp.concatenate([vertex.row, ridge]))
    combination, remainder = split(basis, vertex.row)
    height = norm(remainder)
    noise = tolerance.DEPENDENT * tolerance.eps(height) * amplification(frame, combination)
    independent = height > noise
    independent &= wanted & ~take(basis.held, slot) & jnp.isfinite(combination[0])
    scale, recipe = 1 / nonzero(height), jnp.where(here, 1, -combination)
    entry = Basis(independent, vertex, scale * remainder, scale * recipe)

    def enter(old: Array, new: Array) -> Array:
        return put(old, slot, jnp.where(independent, new, take(old, slot)))

    return jax.tree.map(enter, basis, entry)


def drop(basis: Basis, leaving: SlotMask) -> Basis:
    """Free the slot that `leaving` marks, if any, with one Householder reflection.

    It gathers that column of `transform` into that row, so no other row uses the vertex.
    """
    column = jnp.where(jnp.any(leaving), take(basis.transform.T, argmax(leaving)), 0)
    size, pivot = norm(column), total(jnp.where(leaving, column, 0))
    normal = jnp.where(leaving, column + jnp.where(pivot < 0, -size, size), column)
    scaled = normal / nonzero(size * (size + jnp.abs(pivot)))

    def reflect(matrix: Array) -> Array:
        return jnp.where(leaving[:, None], 0, matrix - outer(scaled, matmul(normal, matrix)))

    return basis._replace(
        held=basis.held & ~leaving,
        orthonormal=reflect(basis.orthonormal),
        transform=jnp.where(leaving[None], 0, reflect(basis.transform)),
    )


def reduced_costs(basis: Basis, residual: Lifted) -> PerSlot:
    """row·residual − cost for each held row. They are 0 at the affine projection."""
    products, costs = matmul(basis.vertices.row, residual), basis.vertices.cost
    return jnp.where(basis.held, products if costs is None else products - costs, 0)


def project(
    basis: Basis, frame: Frame, weights: PerSlot, residual: Lifted
) -> tuple[PerSlot, Lifted, Flag]:
    """Move a point and its residual to the target's projection onto the basis's affine hull.

    The residual is updated and not recomputed, so its rounding error shrinks with the steps.
    Otherwise that error would be new at each step, and could undo a vertex that has just entered.
    Its first coordinate carries the multiplier of the weights' sum, which makes it orthogonal to
    every held row.

    A second pass starts from the vertices themselves, and removes the error that updates have
    left in `transform`. The last result says whether that error is too large for one such pass.
    """
    axis = basis.orthonormal[:, 0]

    def correct(residual: Lifted, excess: Array | float) -> tuple[Array, Array]:
        if basis.vertices.cost is None:
            move = matmul(basis.orthonormal, residual)
        else:
            move = matmul(basis.transform, reduced_costs(basis, residual))
        if frame.lift is None:
            return move, residual
        multiplier = -(excess + dot(axis, move)) / nonzero(dot(axis, axis))
        first = positions(residual) == 0
        return move + multiplier * axis, residual + jnp.where(first, multiplier, 0)

    move, residual = correct(residual, 0.0)
    change = matmul(move, basis.transform)
    shift = matmul(change, basis.vertices.row)
    repair, residual = correct(residual - shift, shift[0])
    drifted = tolerance.drifted(norm(move), norm(repair), norm(residual) + norm(change), weights)
    change += matmul(repair, basis.transform)
    return weights + change, residual - matmul(repair, basis.orthonormal), drifted
