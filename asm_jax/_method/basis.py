"""The basis: some lifted vertices in a fixed number of slots, and the QR factor of their rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, matmul, nonzero, norm, positions, put, take, total
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor
from asm_jax._method.source import Frame, Mixture, Source, Vertex
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot, Scalar, SlotMask


class Basis(NamedTuple):
    """Under a ridge, each slot's row has one more coordinate, which is its own."""

    factor: Factor
    lengths: PerSlot  # Those of the vertices, as are the costs.
    costs: PerSlot | None

    @property
    def held(self) -> SlotMask:
        return self.factor.held

    def vertex(self, slot: Integer) -> Vertex:
        slots = Vertex(self.factor.labels, self.factor.rows, self.lengths, self.costs)
        return jax.tree.map(lambda x: take(x, slot), slots)


def factorise(
    source: Source, start: Mixture, capacity: int, tries: int | None = None
) -> tuple[Basis, Array]:
    """A new basis of the heaviest vertices of `start`, less dependent ones, and their weights.

    It `tries` so many of them, or by default one for each slot. If `start` has one entry for each
    slot, its vertices keep their places.
    """
    frame, dtype = source.frame, start.weights.dtype
    blank, zeros = jax.eval_shape(source.vertex, start.labels[0]), jnp.zeros(capacity, dtype)
    labels = jnp.zeros((capacity, *blank.label.shape), blank.label.dtype)
    width = len(frame.target) + (0 if frame.root_ridge is None else capacity)
    empty = Basis(Factor.empty(labels, width, dtype), zeros, None if blank.cost is None else zeros)

    def load(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, weights, waiting, left = carry
        index = argmax(waiting)
        slot = index if len(waiting) == capacity else argmax(~basis.held)
        larger = add(basis, frame, source.vertex(take(start.labels, index)), slot, left > 0)
        weights = jnp.where(larger.held & ~basis.held, take(waiting, index), weights)
        return larger, weights, jnp.where(positions(waiting) == index, 0, waiting), left - 1

    count = jnp.minimum(total(start.weights > 0), tries or capacity)
    carry = empty, zeros, start.weights, count
    return repeat(lambda carry: anywhere(carry[3] > 0), load, carry, source)[:2]


def target(basis: Basis, frame: Frame) -> Lifted:
    """The frame's target, as wide as the basis's rows."""
    return jnp.pad(frame.target, (0, basis.factor.Q.shape[1] - len(frame.target)))


def amplification(frame: Frame, combination: PerSlot) -> Array | float:
    """How many rows' rounding errors lie in the height and the reduced cost of such a combination.

    In a cone, a row that enters on that error alone gets a weight as large as the error is small.
    A hull's weights are bounded, so there it only takes another row's place.
    """
    return 1 + total(jnp.abs(combination)) if frame.lift is None else 1.0


def add(basis: Basis, frame: Frame, vertex: Vertex, slot: Integer, wanted: Flag) -> Basis:
    """Put `vertex` in that slot, if it is `wanted`, the slot is free, and it is not dependent."""
    here = positions(basis.held) == slot
    if frame.root_ridge is not None:
        ridge = jnp.where(here, frame.root_ridge / nonzero(vertex.length), 0)
        vertex = vertex._replace(row=jnp.concatenate([vertex.row, ridge]))
    combination, remainder = basis.factor.split(vertex.row)
    height = norm(remainder)
    noise = tolerance.DEPENDENT * tolerance.eps(height) * amplification(frame, combination)
    joining = wanted & (height > noise) & ~take(basis.held, slot) & jnp.isfinite(combination[0])
    label, row, length, cost = select(joining, vertex, basis.vertex(slot))
    factor = basis.factor.with_row(slot, label, (row, None))
    return Basis(
        factor.inserted(slot, remainder, jnp.where(here, 1, -combination), height, joining),
        put(basis.lengths, slot, length),
        None if basis.costs is None or cost is None else put(basis.costs, slot, cost),
    )


def reduced_costs(basis: Basis, residual: Lifted) -> PerSlot:
    """row·residual − cost for each held row. They are 0 at the affine projection."""
    products, costs = matmul(basis.factor.rows, residual), basis.costs
    return jnp.where(basis.held, products if costs is None else products - costs, 0)


def project(
    basis: Basis, frame: Frame, weights: PerSlot, residual: Lifted, excess: Scalar | float = 0.0
) -> tuple[PerSlot, Lifted, Flag]:
    """Move a point and its residual to the target's projection onto the basis's affine hull.

    The residual is updated and not recomputed, so its rounding error shrinks with the steps.
    Otherwise that error would be new at each step, and could undo a vertex that has just entered.
    Its first coordinate carries the multiplier of the weights' sum, which makes it orthogonal to
    every held row. The move also removes any `excess` of the point's own first coordinate.

    A second pass starts from the vertices themselves, and removes the error that updates have
    left in T. The last result says whether that error is too large for one such pass.
    """
    (Q, T), rows = basis.factor[:2], basis.factor.rows
    axis = Q[:, 0]

    def correct(residual: Lifted, excess: Array | float) -> tuple[Array, Array]:
        if basis.costs is None:
            move = matmul(Q, residual)
        else:
            move = matmul(T, reduced_costs(basis, residual))
        if frame.lift is None:
            return move, residual
        multiplier = -(excess + dot(axis, move)) / nonzero(dot(axis, axis))
        first = positions(residual) == 0
        return move + multiplier * axis, residual + jnp.where(first, multiplier, 0)

    move, residual = correct(residual, excess)
    change = matmul(move, T)
    shift = matmul(change, rows)
    repair, residual = correct(residual - shift, excess + shift[0])
    drifted = tolerance.drifted(norm(move), norm(repair), norm(residual) + norm(change), weights)
    change += matmul(repair, T)
    return weights + change, residual - matmul(repair, Q), drifted
