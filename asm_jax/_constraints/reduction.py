"""Coordinates y in which a program has no equalities, a diagonal P and unit rows.

A change of x is `unmet @ inverse + (stretch * y) @ directions`. The first term makes up what Ax
lacks, and the directions span A's null space and are conjugate in P. None of this reads q or the
limits, so a batch that shares its matrices does it once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import (
    diagonal_of,
    finite_or_zero,
    least_of,
    length,
    matmul,
    nonzero,
    norm,
    over_square,
    peak,
    total,
)
from asm_jax._constraints import sides
from asm_jax._constraints.program import Program, joined
from asm_jax._constraints.units import equilibrated
from asm_jax._linear import tolerance
from asm_jax._linear.subspaces import conjugate, null_space
from asm_jax._shapes import Flag, PerRow, RowMask, Vector

Matrices = tuple[Array | None, Array | None]  # P and A.


class Factors(NamedTuple):
    """What P and A alone decide."""

    units: Vector  # In these, the directions have about unit length.
    inverse: Array | None  # `b @ inverse` solves Ax = b. It is 0 in A's redundant rows.
    directions: Array | None  # The axes. Each dimension that A removes leaves a row of zeros.
    curvatures: Vector  # Along each direction.
    flat: Array  # Whether that is no more than the rounding error of P.
    convex: Flag  # Whether P is positive semidefinite on A's null space.


class Reduction(NamedTuple):
    factors: Factors
    products: Array  # Of the inequalities with the directions, but for the lower bounds.
    heights: Array | None  # Of those rows over the span of A's, relative to their rounding error.

    def stretched(
        self,
        program: Program,
        stretch: Vector | None,
        eps: Array | float,
        measure: Callable[[Array], Array] = length,
    ) -> "Reduced":
        """A row that lies in the span of A's to within `eps` counts as 0."""
        lengths = measure(_times(self.products, stretch))
        if self.heights is not None:
            lengths = jnp.where(self.heights > tolerance.DEPENDENT * eps, lengths, 0)
        factors = jnp.where(lengths > 0, 1 / nonzero(lengths), 0)
        lengths = nonzero(sides.repeated(program, lengths))
        return Reduced(self.factors, self.products, stretch, factors, lengths)

    def magnification(self, program: Program, reduced: "Reduced") -> PerRow:
        """For each unit row: its relative error, over that of the data which it was made from."""
        if self.heights is None:
            return jnp.ones_like(reduced.lengths)
        factors = 1 / jnp.where(reduced.normalisers > 0, self.heights, 1)
        return sides.repeated(program, factors)


class Reduced(NamedTuple):
    """The program in the coordinates y."""

    factors: Factors
    products: Array
    stretch: Vector | None
    normalisers: Array  # For each row of the products: 1 over its length, or 0 if it has none.
    lengths: PerRow  # Of all the inequalities, and 1 for those that have none.

    def unit_rows(self) -> Array:
        """Making them costs no more than fetching a stored copy would."""
        return _times(self.products, self.stretch) * self.normalisers[:, None]

    def step(self, y: Vector) -> Vector:
        y, directions = _times(y, self.stretch), self.factors.directions
        return y if directions is None else matmul(y, directions)

    def gradient(self, gradient: Vector) -> Vector:
        """In y: the transpose of `step`."""
        return _times(along(self.factors, gradient), self.stretch)

    def eliminated(
        self, program: Program, gradient: Vector, excess: PerRow
    ) -> tuple[Vector, Vector, PerRow]:
        """The move that meets the equalities, then the gradient in y and the other rows' excess."""
        m, inverse = program.inequalities, self.factors.inverse
        if inverse is None:
            return jnp.zeros_like(gradient), self.gradient(gradient), excess
        move = -matmul(excess[m:], inverse)
        gradient, excess = gradient + program.times_P(move), excess + program.rows(move)
        return move, self.gradient(gradient), excess[:m]

    def eliminated_terms(
        self, program: Program, gradient: Vector, excess: PerRow
    ) -> tuple[Vector, PerRow]:
        """The sizes of the terms of `eliminated`'s gradient and excess, from its arguments'."""
        m, inverse, directions = program.inequalities, self.factors.inverse, self.factors.directions
        if inverse is not None:
            move = matmul(excess[m:], jnp.abs(inverse))
            gradient += program.absolute().times_P(move)
            excess += program.row_terms(move)
        gradient = gradient if directions is None else matmul(jnp.abs(directions), gradient)
        return _times(gradient, self.stretch), excess[:m]

    def completed(self, program: Program, gradient: Vector, change: PerRow) -> PerRow:
        """A `change` in the inequalities' multipliers, followed by one in the equalities'.

        That cancels as much as it can of what the first leaves of the `gradient`.
        """
        if (inverse := self.factors.inverse) is None:
            return change
        gradient += program._replace(A=None, limits=change).rows_transposed(change)
        return joined(change, -matmul(inverse, gradient))


class Metric(NamedTuple):
    """Lengths are those of x / units."""

    units: Vector
    sizes: PerRow  # The lengths of all the rows.
    widths: Vector  # The lengths of the directions.
    curvatures: Vector  # Along a unit length of each.

    def norm(self, x: Vector) -> Array:
        return peak(x / self.units)

    def distances(self, program: Program) -> PerRow:
        """From the origin to each row's plane, or 0 if it has none."""
        found = finite_or_zero(jnp.abs(program.limits) / nonzero(self.sizes))
        return jnp.where(self.sizes > 0, found, 0)

    def nearest(self, program: Program) -> Array:
        """The distance to the nearest plane that misses the origin, or 0 if none does."""
        distances = self.distances(program)
        return finite_or_zero(least_of(distances, distances > 0))

    def reach(self, program: Program, active: RowMask | bool = False) -> Array:
        """The distance to the furthest row that the origin breaks, or that is `active`."""
        counted = program.equal | (program.limits < 0) | active
        return peak(jnp.where(counted, self.distances(program), 0))


def factorise(eps: float, matrices: Matrices) -> Factors:
    """For data that was rounded to `eps`. At least one of the matrices is given."""
    P, A = matrices
    like = next(x[0] for x in matrices if x is not None)
    found = _identity(like)
    if P is not None:
        found = found._replace(units=equilibrated(diagonal_of(P), A, eps))
    units = found.units
    if A is not None:
        lengths = nonzero(length(_times(A, units)))[:, None]
        basis, inverse = null_space(_times(A, units) / lengths, eps)
        found = found._replace(directions=basis, inverse=_times(inverse, units) / lengths)
    if P is None:
        return found
    # Rounding may have left a row that should be 0 with a negative diagonal.
    peaks = total(jnp.abs(P))
    kept = jnp.where((diagonal_of(P) > 0) | (peaks > eps * jnp.max(peaks)), units, 0)
    P = P * kept[:, None] * kept[None]
    size = nonzero(jnp.max(total(jnp.abs(P))))
    directions, curvatures, curved, convex = conjugate(P / size, found.directions, eps)
    flat = ~curved if A is None else ~curved & (norm(directions) > 0)
    curvatures = size * jnp.abs(curvatures)
    return Factors(units, found.inverse, _times(directions, units), curvatures, flat, convex)


def factors_of(program: Program, factorise: Callable[[Matrices], Factors]) -> Factors:
    P, q, _, A = program[:4]
    return _identity(q) if P is None and A is None else factorise((P, A))


def reduced(program: Program, factors: Factors) -> Reduction:
    q, G = program.q, program.G

    def times_rows(vectors: Array) -> Array:
        of_G = None if G is None else matmul(G, vectors.T)
        return joined(of_G, vectors.T if program.bounded else None)

    if factors.directions is None:
        axes = jnp.eye(len(q), dtype=q.dtype) if program.bounded else None
        return Reduction(factors, joined(G, axes), None)
    products = times_rows(factors.directions)
    if factors.inverse is None:
        return Reduction(factors, products, None)
    # A row that is a combination of A's keeps the rounding error of that combination.
    sizes, shares = sizes_of(program, factors.units), jnp.abs(times_rows(factors.inverse))
    terms = sizes[: len(products)] + matmul(shares, sizes[program.inequalities :])
    return Reduction(factors, products, norm(products / nonzero(terms)[:, None]))


def metric_of(eps: float, given: tuple[Program, Factors]) -> Metric:
    """Unlike the factors' own units, these heed G. A projection keeps the caller's units."""
    (program, factors), (P, _, G, A) = given, given[0][:4]
    units = widths = factors.units
    if P is not None and factors.directions is not None:
        units = equilibrated(diagonal_of(P), None if G is None and A is None else joined(G, A), eps)
        widths = nonzero(norm(factors.directions / units[None]))
    return Metric(units, sizes_of(program, units), widths, over_square(factors.curvatures, widths))


def for_derivatives(
    program: Program, reduction: Reduction, metric: Metric, active: RowMask, eps: float
) -> Reduced:
    """Coordinates in which P would be the identity, if flat directions had the least curvature.

    An `active` row counts even if it lies in the span of A's to the data's `eps`.
    """
    curved = ~reduction.factors.flat & (metric.curvatures > 0)
    least = nonzero(finite_or_zero(least_of(metric.curvatures, curved)))
    stretch = 1 / (metric.widths * jnp.sqrt(jnp.where(curved, metric.curvatures, least)))
    resolution = jnp.where(sides.either(program, active), tolerance.eps(stretch), eps)
    return reduction.stretched(program, None if program.P is None else stretch, resolution)


def along(factors: Factors, gradient: Vector) -> Vector:
    """The slope along each direction."""
    return gradient if factors.directions is None else matmul(factors.directions, gradient)


def redundant(program: Program, factors: Factors) -> RowMask:
    """The equalities that were left out, as combinations of the others."""
    if factors.inverse is None:
        return program.equal
    return jnp.pad(total(jnp.abs(factors.inverse)) == 0, (program.inequalities, 0))


def _identity(like: Vector) -> Factors:
    ones = jnp.ones_like(like)
    return Factors(ones, None, None, ones, jnp.zeros(len(like), bool), jnp.bool_(True))


def sizes_of(program: Program, units: Vector) -> PerRow:
    of_G, of_A = (None if x is None else length(_times(x, units)) for x in (program.G, program.A))
    return joined(of_G, *(units, units) * program.bounded, of_A)


def _times(rows: Array, scale: Vector | None) -> Array:
    return rows if scale is None else rows * jnp.broadcast_to(scale, rows.shape)
