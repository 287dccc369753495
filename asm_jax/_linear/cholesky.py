"""Cholesky's factor of a Gram matrix, which may be singular."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, diagonal_of, matmul, nonzero, positions, put, take
from asm_jax._batching.dispatch import batched
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._problem import Objective

T = TypeVar("T", bound=Objective)

# A squared height within this many rounding errors of its point's squared length is noise.
NOISE = 8


def cholesky(gram: Array, batch_size: int | None = None) -> Array:
    """Rows whose products are `gram`, by Cholesky's method with pivoting.

    Column i is the direction that point i adds to those before it, or 0 if it adds none.
    """
    return batched(_cholesky, gram, batch_size)


def with_own_factor(objective: T) -> tuple[T, Array]:
    """With a factor of its own if the shared one does not fit, and whether it fits now."""
    if objective.factored is None or objective.factored.fits is None:
        return objective, jnp.bool_(True)
    gram, fits, rows, rounding = objective.factored
    assert fits is not None and rows is not None and rounding is not None

    def refactorised(shared: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jnp.where(rows[:, None] & rows[None], gram, 0)
        scale = nonzero(jnp.max(jnp.abs(own)))
        points = _cholesky(own / scale)
        misfit = jnp.max(jnp.abs(own / scale - matmul(points, points.T)))
        return select(fits, shared, (points * jnp.sqrt(scale), misfit <= rounding))

    points, fitting = when(anywhere(~fits), refactorised, (objective.points, fits))
    return dataclasses.replace(objective, points=points), fitting


def _cholesky(gram: Array) -> Array:
    diagonal = jnp.maximum(diagonal_of(gram), 0)
    noise = NOISE * tolerance.eps(gram) * diagonal

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, heights = carry
        pivot = argmax(jnp.where(heights > noise, heights, 0))
        height = jnp.sqrt(take(heights, pivot))
        column = (take(gram, pivot) - matmul(take(columns.T, pivot), columns)) / nonzero(height)
        # No point has more height left than this, unless rounding has made `gram` indefinite.
        bound = jnp.where(heights == -jnp.inf, 0, jnp.sqrt(jnp.maximum(heights, 0) + noise))
        wanted = jnp.any(heights > noise)
        here = (positions(heights) == pivot) & wanted
        column = jnp.where(here, height, jnp.where(wanted, jnp.clip(column, -bound, bound), 0))
        heights = jnp.where(here, -jnp.inf, heights - column * column)
        return put(columns, pivot, take(columns, pivot) + column), heights

    carry = jnp.zeros_like(gram), diagonal
    return repeat(lambda carry: anywhere(jnp.any(carry[1] > noise)), eliminate, carry)[0].T
