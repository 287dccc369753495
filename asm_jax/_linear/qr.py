"""A QR factorisation of some rows, in a fixed number of slots, that follows them in and out.

It is kept as Q = T @ rows, with orthonormal rows in Q. A row enters by Gram–Schmidt, and leaves by
one Householder reflection of Q and T. Either costs O(slots × n). T need not be triangular, so no
slot ever moves and no update solves a system.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from asm_jax._arrays import argmax, dot, length, matmul, nonzero, outer, positions, put, take, total
from asm_jax._control import anywhere, repeat, varying
from asm_jax._linear import tolerance
from asm_jax._shapes import Flag, Integer, PerSlot, Scalar, SlotMask, Vector

# Each pass of Gram–Schmidt leaves eps times what it found of the part along the rows.
PASSES = 4

Pair = tuple[Array, Array]  # A vector, and the combination of the rows that is part of it.
Row = tuple[Array, Array | None]  # Its entries and its ridge.


class Factor(NamedTuple):
    """Q = T @ rows and QQᵀ + T diag(ridge) Tᵀ = I on the held slots. Both are 0 elsewhere."""

    Q: Float[Array, "slots n"]
    T: Float[Array, "slots slots"]
    held: SlotMask
    labels: Array  # By which the caller knows each row.
    rows: Array
    ridge: Array | None

    @classmethod
    def empty(cls, labels: Array, width: int, dtype: jnp.dtype, ridged: bool = False) -> "Factor":
        """With a free slot for each of the `labels`."""
        rows, square = (jnp.zeros((len(labels), x), dtype) for x in (width, len(labels)))
        held = jnp.zeros(len(labels), bool)
        return cls(rows, square, held, labels, rows, square[0] if ridged else None)

    def combination(self, vector: Vector) -> PerSlot:
        """The combination of the held rows that is nearest `vector`."""
        return matmul(matmul(self.Q, vector), self.T)

    def across(self, vector: Vector) -> Vector:
        """`vector`, less its part along the held rows: Gram–Schmidt, twice."""
        for _ in range(2):
            vector -= matmul(matmul(self.Q, vector), self.Q)
        return vector

    def split(self, vector: Vector) -> tuple[PerSlot, Vector]:
        """Both of those, with the combination refined against the rows themselves.

        Otherwise each new row would inherit the error in T, divided by its height.
        """
        combination = self.combination(vector)
        combination += self.combination(vector - matmul(combination, self.rows))
        return combination, self.across(vector)

    def solve(self, side: Array) -> Array:
        """The w with (rows @ rows.T + diag(ridge)) @ w = side on the held rows, both by label."""
        along = matmul(self.T, jnp.where(self.held, side[self.labels], 0))
        return self.scattered(matmul(along, self.T), len(side))

    def scattered(self, values: PerSlot, count: int) -> Array:
        """From one value for each slot to one for each of `count` labels."""
        return varying(jnp.zeros(count, values.dtype), (self, values)).at[self.labels].add(values)

    def holds(self, count: int) -> Array:
        """For each of `count` labels, whether its row is held."""
        return self.scattered(self.held.astype(self.T.dtype), count) > 0

    def with_row(self, slot: Integer, label: Array, row: Row) -> "Factor":
        """The row waits in that free slot, until it is `inserted`."""
        ridge = None if self.ridge is None or row[1] is None else put(self.ridge, slot, row[1])
        labels, rows = put(self.labels, slot, label), put(self.rows, slot, row[0])
        return self._replace(labels=labels, rows=rows, ridge=ridge)

    def orthogonalised(
        self, vector: Vector, combination: PerSlot, offset: PerSlot | float = 0.0
    ) -> tuple[Array, Array]:
        """One pass of Gram–Schmidt, which adds the same multiples of the rows to both."""
        along = matmul(self.Q, vector) - offset
        if self.ridge is not None:
            along += matmul(self.T, self.ridge * combination)
        return vector - matmul(along, self.Q), combination - matmul(along, self.T)

    def reorthogonalised(
        self, one_pass: Callable[[Array, Array], Pair], start: Pair, shrunk: float, wanted: Flag
    ) -> tuple[Array, Array, Array]:
        """Passes, from a length of about 1, until one has not `shrunk` it by that factor.

        It also gives the height.
        """

        def again(state: tuple[Array, ...]) -> tuple[Array, ...]:
            left = one_pass(*state[:2])
            height = self.height(*left)
            return *left, height, state[3] & (shrunk * height < state[2]), state[4] + 1

        state = varying((*start, jnp.ones_like(start[0][0]), wanted, jnp.int32(0)), self)
        vector, combination, height, *_ = repeat(
            lambda x: anywhere(x[3] & (x[4] < PASSES)), again, state
        )
        return vector, combination, height

    def by_blocks(
        self, size: int | None, filled: Integer, vector: Vector, combination: PerSlot
    ) -> Pair:
        """A pass that reads only the first slots, which are `filled`, so many at a time."""
        if size is None or len(self.held) <= 2 * size:
            return self.orthogonalised(vector, combination)

        def block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            Q, T = (
                lax.dynamic_slice_in_dim(x, carry[0], size, allow_negative_indices=False)
                for x in self[:2]
            )
            return carry[0] + size, *self._replace(Q=Q, T=T).orthogonalised(*carry[1:])

        return repeat(lambda carry: carry[0] < filled, block, (0 * filled, vector, combination))[1:]

    def height(self, vector: Vector, combination: PerSlot) -> Array:
        extra = 0 if self.ridge is None else dot(self.ridge * combination, combination)
        return jnp.sqrt(matmul(vector, vector) + extra)

    def inserted(
        self, slot: Integer, vector: Vector, combination: PerSlot, height: Scalar, wanted: Flag
    ) -> "Factor":
        """With the waiting row, of which `vector` is what is left beside the others."""
        scale = 1 / nonzero(height)
        Q = put(self.Q, slot, jnp.where(wanted, scale * vector, take(self.Q, slot)))
        T = put(self.T, slot, jnp.where(wanted, scale * combination, take(self.T, slot)))
        return self._replace(Q=Q, T=T, held=self.held | wanted & (positions(self.held) == slot))

    def without(self, slot: Integer, wanted: Flag) -> "Factor":
        """A Householder reflection gathers that column of T in that row, which is then cleared."""
        leaving = wanted & (positions(self.held) == slot)
        normal, scaled = householder(jnp.where(wanted, take(self.T.T, slot), 0), slot)
        Q, T = (
            jnp.where(leaving[:, None], 0, x - outer(scaled, matmul(normal, x))) for x in self[:2]
        )
        return self._replace(Q=Q, T=jnp.where(leaving[None], 0, T), held=self.held & ~leaving)


def householder(column: Array, index: Integer) -> tuple[Array, Array]:
    """u and v, where I − vuᵀ reflects `column` onto that axis."""
    size, pivot = jnp.sqrt(dot(column, column)), take(column, index)
    normal = column + jnp.where(positions(column) == index, jnp.where(pivot < 0, -size, size), 0)
    return normal, normal / nonzero(size * (size + jnp.abs(pivot)))


def factorised(
    row: Callable[[Array], Row],
    priority: Array,
    capacity: int,
    noise: float,
    block: int | None,
    spare: int = 0,
) -> Factor:
    """Of the rows with the highest positive `priority`, less those that depend on the others.

    No row is longer than 1. It is dependent if its height is below `noise` times the coefficients
    of its combination.
    """
    (entries, ridge), dtype = row(jnp.int32(0)), priority.dtype
    labels = jnp.zeros(capacity + spare, jnp.int32)
    empty = Factor.empty(labels, len(entries), dtype, ridge is not None)

    def load(carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
        factor, waiting, slot = carry
        label, wanted = argmax(waiting), slot < count
        factor = factor.with_row(slot, label, new := row(label))

        one_pass = partial(factor.by_blocks, block, slot)
        start = new[0], (positions(factor.held) == slot).astype(dtype)
        if block is None and noise >= tolerance.eps(priority):
            # Two passes are enough for a height above rounding error, and a loop would cost more.
            left, combination = one_pass(*one_pass(*start))
            height = factor.height(left, combination)
        else:
            left, combination, height = factor.reorthogonalised(one_pass, start, 2, wanted)
        independent = wanted & (height > noise * total(jnp.abs(combination)))
        factor = factor.inserted(slot, left, combination, height, independent)
        return factor, jnp.where(positions(waiting) == label, 0, waiting), slot + 1

    count, carry = jnp.minimum(total(priority > 0), capacity), (empty, priority, jnp.int32(0))
    return repeat(lambda carry: anywhere(carry[2] < count), load, carry, entries)[0]


def spanning(rows: Array, priority: Array, noise: float) -> Factor:
    """Likewise for the rows of a matrix, with a slot for each."""
    return factorised(lambda index: (take(rows, index), None), priority, len(rows), noise, None)


def spanning_any(rows: Array, noise: float) -> tuple[Factor, Array]:
    """Of rows of any length, in their order. It holds them over their lengths, and gives those."""
    lengths = length(rows)
    units = rows / nonzero(lengths)[:, None]
    return spanning(units, (lengths > 0).astype(rows.dtype), noise), nonzero(lengths)
