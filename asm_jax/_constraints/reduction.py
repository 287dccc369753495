"""Coordinates in which a program is the projection onto a polyhedron with unit rows.

Each coordinate is first scaled by P's diagonal. Then x moves only within A's null space, by
`step(y)`, for which the objective's curvature is ½‖y‖². This reads P, G and A alone, so a batch
that shares them does it once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import length, matmul, nonzero, norm, positions
from asm_jax._constraints.program import Program, joined
from asm_jax._linear.cholesky import inverse_factor
from asm_jax._method import basis as bases
from asm_jax._method import tolerance
from asm_jax._method.points import point_list
from asm_jax._method.source import Mixture
from asm_jax._problem import Problem


class Norm(NamedTuple):
    """The lengths of the rows and of A's, when the coordinates are multiplied by `scale`."""

    scale: Array | None
    rows: Array
    equalities: Array | None
    curvature: Array | None  # P's largest entry.

    def of_force(self, force: Array) -> Array:
        return length(force if self.scale is None else force * self.scale)

    def of_point(self, x: Array) -> Array:
        return length(x if self.scale is None else x / self.scale)


class Space(NamedTuple):
    """A's null space, in the scaled coordinates."""

    scale: Array | None
    normals: Array | None  # Orthonormal rows, or zero ones, that span A's.
    inverse: Array | None  # `b @ inverse` solves Ax = b. It is zero in A's dependent rows.

    def scaled(self, rows: Array) -> Array:
        return rows if self.scale is None else rows * jnp.broadcast_to(self.scale, rows.shape)

    def along(self, rows: Array) -> Array:
        if self.normals is None:
            return rows
        return rows - matmul(matmul(rows, self.normals.T), self.normals)

    def flat(self, program: Program, lengths: Array) -> Array:
        """The program's rows within the space. Those that A fixes are exactly 0."""
        axes = jnp.eye(len(program.q), dtype=lengths.dtype) if program.bounded else None
        rows = self.scaled(joined(program.G, axes))
        if self.normals is None or self.inverse is None or program.A is None:
            return rows
        # A row that is a combination of A's keeps the rounding error of that combination.
        shares = matmul(joined(program.G, axes), self.inverse.T)
        terms = lengths + matmul(jnp.abs(shares), length(self.scaled(program.A)))
        rows = self.along(self.along(rows))
        free = length(rows) > tolerance.DEPENDENT * tolerance.eps(rows) * terms
        return jnp.where(free[:, None], rows, 0)


class Reduction(NamedTuple):
    space: Space
    factor: Array | None  # F, where FᵀF inverts P within the space.
    rows: Array  # In the new coordinates, with length 1 or 0.
    lengths: Array  # What they were divided by.
    live: Array  # Their length now.
    norms: tuple[Norm, ...]  # The caller's, and the scaled one if that differs.

    def pull(self, force: Array) -> Array:
        """The transpose of `step`."""
        force = self.space.along(self.space.scaled(force))
        return force if self.factor is None else matmul(self.factor, force)

    def step(self, y: Array) -> Array:
        y = y if self.factor is None else matmul(y, self.factor)
        return self.space.scaled(self.space.along(y))

    def ridge(self, program: Program) -> Array | None:
        """A soft row is a ridge on its multiplier."""
        if program.softness is None:
            return None
        ridge = program.softness / self.lengths / self.lengths
        return jnp.minimum(ridge, float(jnp.finfo(ridge.dtype).max) ** 0.75)


def reduced(program: Program, batch_size: int | None) -> tuple[Reduction, Array]:
    """The reduction, and whether P is definite on A's null space."""
    space = _null_space(program)
    norms = (_norm(program, None),)
    norms += () if space.scale is None else (_norm(program, space.scale),)
    rows, factor, definite = space.flat(program, norms[-1].rows), None, jnp.bool_(True)
    if program.P is not None:
        size = jnp.maximum(norms[-1].curvature, 1)  # pyright: ignore
        matrix = space.scaled(space.scaled(program.P).T)
        if space.normals is not None:
            # Across the space any curvature will do, since no step goes there.
            matrix = space.along(space.along(matrix).T)
            matrix += size * matmul(space.normals.T, space.normals)
        factor, definite = inverse_factor(matrix, size, batch_size)
        rows = matmul(rows, factor.T)
    # The scaled rows' lengths are known, so these squares can neither overflow nor vanish.
    lengths = nonzero(norms[-1].rows)
    if factor is None and space.normals is None:
        shares = (norms[-1].rows > 0).astype(lengths.dtype)
    else:
        shares = norm(rows / lengths[:, None])
    lengths, live = lengths * nonzero(shares), (shares > 0).astype(lengths.dtype)
    return Reduction(space, factor, rows / lengths[:, None], lengths, live, norms), definite


def _null_space(program: Program) -> Space:
    space = Space(None if program.P is None else _scale(program.P, program.A), None, None)
    if program.A is None:
        return space
    source = point_list(Problem(space.scaled(program.A), cone=True))
    labels = positions(program.A)
    every = Mixture(labels, jnp.ones_like(source.lengths))
    basis, _ = bases.factorise(source, every, len(labels))
    normals = basis.orthonormal[:, 1:]
    owns = (basis.vertices.label[None] == labels[:, None]) & basis.held[None]
    inverse = matmul(owns.astype(normals.dtype), matmul(basis.transform.T, normals))
    inverse = space.scaled(inverse / nonzero(source.lengths)[:, None])
    return Space(space.scale, normals, inverse)


def _scale(P: Array, A: Array | None) -> Array:
    """Powers of 2, which round nothing. A coordinate that only A pins gets the smallest."""
    diagonal = jnp.abs(jnp.diagonal(P))
    largest = nonzero(jnp.max(diagonal))
    faint = diagonal <= (0 if A is None else tolerance.eps(P) * largest)
    exponents = jnp.frexp(jnp.where(faint, largest, diagonal))[1]
    return jnp.ldexp(jnp.ones_like(diagonal), -(exponents // 2))


def _norm(program: Program, scale: Array | None) -> Norm:
    scaled = Space(scale, None, None).scaled
    P, G, A = program.P, program.G, program.A
    axes = scaled(jnp.ones(len(program.q), program.q.dtype)) if program.bounded else None
    return Norm(
        scale,
        joined(None if G is None else length(scaled(G)), axes),
        None if A is None else length(scaled(A)),
        None if P is None else jnp.max(jnp.abs(scaled(scaled(P).T))),
    )


def balancing(program: Program, space: Space, force: Array) -> tuple[Array | None, Array]:
    """The equality multipliers that cancel most of `force`, and the force that is left."""
    if program.A is None or space.inverse is None:
        return None, force
    multipliers = -matmul(space.inverse, force)
    multipliers -= matmul(space.inverse, force + matmul(multipliers, program.A))
    return multipliers, force + matmul(multipliers, program.A)
