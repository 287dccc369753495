"""The Gram matrix swept on a basis, in which a step of the method is one pivot.

For a vertex outside the basis, the diagonal holds its squared height over the affine hull, and the
right side its violation of optimality. For one inside they hold minus the inverse KKT matrix and
the weight, each times the vertex's `scale`. A pivot changes the matrix by one of rank one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import dot, matmul, nonzero, positions, put, take
from asm_jax._problem import Problem, System
from asm_jax._search.gram import Gram, Quadratic, Stored
from asm_jax._shapes import Flag, Integer, PerRow, RowMask

# An eta file is read this many entries at a time.
STRIDE = 4


class Layout(NamedTuple):
    """How a tableau is kept."""

    entries: int  # The length of its eta file.
    flush: bool = False  # Whether a full file is applied to the matrix. If not, the pivots end.
    strided: bool = True  # Whether a loop reads only the file's entries, or one product all of it.


class EtaFile(NamedTuple):
    """`gram`, less `shift` along each axis, less outer(column, column) × reciprocal for each pivot.

    A step needs just one row, and these delayed updates are usually far smaller than the matrix.
    """

    gram: Gram
    shift: Array
    columns: Array  # (entries, m)
    reciprocals: Array
    filled: Integer

    @property
    def is_full(self) -> Flag:
        return self.filled >= len(self.columns)

    def row(self, index: Integer) -> Array:
        def replay(stride: Array, row: Array) -> Array:
            first = stride * STRIDE
            factors = lax.dynamic_slice(
                self.columns, (first, index), (STRIDE, 1), allow_negative_indices=False
            )
            for i in range(STRIDE):
                factor = factors[i, 0] * take(self.reciprocals, first + i)
                row -= factor * take(self.columns, first + i)
            return row

        return self._replayed(replay, self._first_row(index))

    def times(self, vector: Array) -> Array:
        def replay(stride: Array, product: Array) -> Array:
            columns = take(self.columns.reshape(-1, STRIDE, len(vector)), stride)
            reciprocals = take(self.reciprocals.reshape(-1, STRIDE), stride)
            return product - matmul(matmul(columns, vector) * reciprocals, columns)

        return self._replayed(replay, self._first_product(vector))

    def _first_row(self, index: Integer) -> Array:
        return self.gram.row(index) - take(self.shift, index) - self.shift

    def _first_product(self, vector: Array) -> Array:
        return self.gram.times(vector) - dot(self.shift, vector) - self.shift * dot(vector, 1)

    def _replayed(self, replay: Callable[[Array, Array], Array], vector: Array) -> Array:
        strides = lax.div(self.filled + (STRIDE - 1), jnp.int32(STRIDE))
        return lax.fori_loop(jnp.int32(0), strides, replay, vector)

    def fetched(self, entries: tuple[Array, ...]) -> tuple[Array, ...]:
        return entries

    def less(self, column: Array, reciprocal: Array) -> "EtaFile":
        # Since this reads the column, XLA writes it after the replay, and need not copy the file.
        reciprocal = jnp.where(jnp.isnan(column[0]), 0, reciprocal)
        return self._replace(
            columns=put(self.columns, self.filled, column),
            reciprocals=put(self.reciprocals, self.filled, reciprocal),
            filled=self.filled + 1,
        )

    def flushed(self) -> "EtaFile":
        """The same matrix with an empty file, at the cost of one matrix product."""
        assert isinstance(self.gram, Stored)
        change = matmul(self.columns.T * self.reciprocals[None], self.columns)
        gram = self.gram._replace(matrix=self.gram.matrix - change)
        return self._replace(gram=gram, reciprocals=0 * self.reciprocals, filled=0 * self.filled)


class _ReadWhole(EtaFile):
    """For an accelerator. The entries that are not filled have a reciprocal of 0."""

    def fetched(self, entries: tuple[Array, ...]) -> tuple[Array, ...]:
        """Were they fetched by the kernel that updates their arrays, XLA would copy each array."""
        return lax.optimization_barrier(entries)

    def less(self, column: Array, reciprocal: Array) -> "EtaFile":
        reciprocals = jnp.where(
            positions(self.columns) == self.filled, reciprocal, self.reciprocals
        )
        columns = put(self.columns, self.filled, column)
        return self._replace(columns=columns, reciprocals=reciprocals, filled=self.filled + 1)

    def _less_updates(self, vector: Array, products: Callable[[Array], Array]) -> Array:
        return vector - matmul(products(self.columns) * self.reciprocals, self.columns)

    def row(self, index: Integer) -> Array:
        return self._less_updates(self._first_row(index), lambda x: take(x.T, index))

    def times(self, vector: Array) -> Array:
        return self._less_updates(self._first_product(vector), lambda x: matmul(x, vector))


class Tableau(NamedTuple):
    matrix: EtaFile  # As a change of rank one, a pivot leaves its diagonal off by 2 × scale.
    diagonal: Array
    values: PerRow
    basis: RowMask
    scale: Array

    @property
    def weights(self) -> Array:
        return jnp.where(self.basis, self.values / self.scale, 0)

    def correction(self, reduced_costs: PerRow) -> Array:
        """The change of weights that makes the `reduced_costs` equal on the basis."""
        side = jnp.where(self.basis, reduced_costs / self.scale, 0)
        return jnp.where(self.basis, 2 * side - self.matrix.times(side) / self.scale, 0)

    def pivot(self, index: Integer, wanted: Flag) -> "Tableau":
        """Move one vertex into the basis, or out of it. If not `wanted`, only the file grows."""
        matrix, diagonal, values, basis, scale = self
        here = (positions(values) == index) & wanted
        entries = tuple(take(x, index) for x in (diagonal, values, basis, scale))
        height, value, inside, size = matrix.fetched(entries)
        reciprocal = jnp.where(wanted, 1 / nonzero(height), 0)
        entry = height + jnp.where(inside, size, -size)
        column = jnp.where(here, entry, matrix.row(index))
        lowered = diagonal - column * (column * reciprocal)
        return Tableau(
            matrix.less(column, reciprocal),
            jnp.where(here, -size * (size * reciprocal), lowered),
            values - column * (value * reciprocal),
            basis ^ here,
            scale,
        )


def cone_tableau(form: Quadratic, layout: Layout) -> Tableau:
    """Of the empty basis."""
    kind = EtaFile if layout.strided else _ReadWhole
    scale = nonzero(form.diagonal + take(form.diagonal, form.centre))
    columns = jnp.zeros((layout.entries, len(scale)), scale.dtype)
    reciprocals = jnp.zeros(layout.entries, scale.dtype)
    matrix = kind(form.gram, jnp.zeros_like(scale), columns, reciprocals, jnp.int32(0))
    return Tableau(matrix, form.diagonal, form.linear, jnp.zeros(len(scale), bool), scale)


def first_tableau(objective: Problem | System, form: Quadratic, layout: Layout) -> Tableau:
    """Of a cone's empty basis, or of a hull's centre alone."""
    empty = cone_tableau(form, layout)
    if objective.cone:
        return empty
    corner, scale = take(form.diagonal, form.centre), empty.scale
    here = positions(scale) == form.centre
    shift = form.central - corner / 2 - jnp.where(here, scale, 0)
    diagonal = jnp.where(here, 0, form.diagonal - 2 * form.central + corner)
    values = form.linear - take(form.linear, form.centre)
    if objective.weight_sum:
        values = jnp.where(here, scale, values - form.central + corner)
    return Tableau(empty.matrix._replace(shift=shift), diagonal, values, here, scale)
