"""A matrix's null space, and directions within it that make a quadratic form diagonal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import (
    argmax,
    diagonal_of,
    dot,
    matmul,
    nonzero,
    norm,
    outer,
    positions,
    put,
    take,
    total,
)
from asm_jax._control import anywhere, repeat
from asm_jax._linear import tolerance
from asm_jax._linear.qr import householder

# A curvature is negative if it is below 0 by this many rounding errors of its terms.
NEGATIVE = 128


class NullSpace(NamedTuple):
    basis: Array  # (n, n): orthonormal rows, and a zero one for each dimension that is lost.
    inverse: Array  # `b @ inverse` is the shortest x with Ax = b. It is 0 in redundant rows.


class Conjugate(NamedTuple):
    directions: Array  # Rows with `directions @ P @ directions.T` diagonal.
    curvatures: Array  # That diagonal.
    curved: Array  # Whether each is above the rounding error of P.
    semidefinite: Array


class _Elimination(NamedTuple):
    found: Conjugate
    duals: Array  # P times each direction, over its curvature.
    heights: Array  # The curvature that each row of the basis has left.
    least: Array  # And the least that it may have.
    step: Array


def null_space(A: Array, eps: Array | float) -> NullSpace:
    """For unit or zero rows that were rounded to `eps`, by Householder's QR with pivoting."""

    def reflect(carry: tuple[NullSpace, Array, Array]) -> tuple[NullSpace, Array, Array]:
        (basis, inverse), left, going = carry
        index = argmax(dot(left, left))
        row, here = take(A, index), positions(A) == index
        shares = matmul(inverse, row)
        # The basis's own error then acts only on what the earlier rows leave of this one.
        column = matmul(basis, row - matmul(shares, A))
        height = norm(column)
        going &= height > tolerance.DEPENDENT * eps * (1 + total(jnp.abs(shares)))
        column, slot = jnp.where(going, column, 0), argmax(jnp.abs(column))
        across = matmul(column, basis) / nonzero(height)
        normal, scaled = householder(column, slot)
        basis -= outer(scaled, matmul(normal, basis))
        basis = jnp.where((going & (positions(basis) == slot))[:, None], 0, basis)
        inverse += outer(jnp.where(here, 1, -shares), across / nonzero(height))
        return NullSpace(basis, inverse), left - outer(matmul(left, across), across), going

    carry = NullSpace(jnp.eye(A.shape[1], dtype=A.dtype), jnp.zeros_like(A)), A, jnp.bool_(True)
    basis, inverse = repeat(lambda carry: anywhere(carry[2]), reflect, carry)[0]
    return NullSpace(basis - matmul(matmul(basis, A.T), inverse), inverse)


def conjugate(P: Array, basis: Array | None, eps: float) -> Conjugate:
    """Gram–Schmidt on a basis, or on the axes, in the inner product of P. The most curved go first.

    Each curvature is measured on P itself, since a pivot's own error can hide that it is 0.
    P was rounded to `eps`.
    """
    diagonal = jnp.abs(diagonal_of(P))

    def eliminate(carry: _Elimination) -> _Elimination:
        (directions, curvatures, kept, semidefinite), duals, heights, least, step = carry
        pivot = argmax(heights)
        here = positions(P) == pivot
        if basis is None:
            direction = here.astype(P.dtype) - matmul(take(duals.T, pivot), directions)
        else:  # It may mix coordinates of very different curvature, so it takes two passes.
            direction = take(basis, pivot)
            for _ in range(2):
                direction -= matmul(matmul(duals, direction), directions)
        image, terms = matmul(P, direction), dot(direction * direction, diagonal)
        if basis is not None:  # The direction leaves the subspace by its own rounding error.
            terms += norm(direction) * (norm(image) + 16 * eps * norm(direction))
        curvature, uncertainty = dot(direction, image), NEGATIVE * eps * terms
        curved = curvature > tolerance.DEPENDENT * eps * terms
        semidefinite &= curvature + uncertainty >= take(least, pivot)

        # By Cauchy and Schwarz, a product with a flat direction demands curvature of the other.
        # That other is what a row of the basis has left beside the curved directions so far.
        left = image - matmul(matmul(directions, image), duals)
        products = left if basis is None else matmul(basis, left)
        demanded = products * (products / jnp.maximum(uncertainty, jnp.finfo(P.dtype).tiny))
        least = jnp.where(curved, least, jnp.maximum(least, demanded))
        reciprocal = jnp.where(curved, 1 / nonzero(curvature), 0)
        heights = jnp.where(here, -jnp.inf, heights - products * (reciprocal * products))
        curvatures, kept = jnp.where(here, curvature, curvatures), kept | here & curved
        found = Conjugate(put(directions, pivot, direction), curvatures, kept, semidefinite)
        return _Elimination(found, put(duals, pivot, reciprocal * image), heights, least, step + 1)

    heights = diagonal if basis is None else dot(matmul(basis, P), basis)
    zeros, axes = jnp.zeros_like(P), jnp.eye(len(P), dtype=P.dtype) if basis is None else basis
    flat = Conjugate(axes, zeros[0], jnp.zeros(len(P), bool), jnp.bool_(True))
    first, curving = (
        _Elimination(flat, zeros, heights, zeros[0], jnp.int32(0)),
        anywhere(jnp.any(P != 0)),
    )
    return repeat(lambda x: curving & (x.step < len(P)), eliminate, first, (P, basis)).found
