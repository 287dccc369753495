"""Guess the basis by running the method on the Gram matrix, where a step is one pivot."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import argmax, matmul, nonzero, outer, positions, take, varying
from asm_jax._method import tolerance
from asm_jax._method.step import step_back
from asm_jax._problem import Problem
from asm_jax._search.gram import Guess, Quadratic

# A squared height over the basis below this many rounding errors is too uncertain to pivot on.
SMALLEST_PIVOT = 64


class Tableau(NamedTuple):
    """The Gram matrix, swept on the basis.

    On the basis, `matrix` is minus the inverse of the face's KKT matrix and `values` are the
    weights of the affine projection. Off it, `diagonal` holds each vertex's squared height over
    the affine hull, and `values` its violation of the optimality conditions.
    """

    matrix: Array
    diagonal: Array
    values: Array
    basis: Array


def first_tableau(problem: Problem, form: Quadratic) -> Tableau:
    """The tableau of the centre alone, or of a cone's empty basis."""
    if problem.cone:
        return Tableau(form.gram, form.diagonal, form.pull, jnp.zeros_like(form.kept))
    here = positions(form.pull) == form.centre
    row = take(form.gram, form.centre)
    row_less_corner = row - take(row, form.centre)
    matrix = form.gram - row[:, None] - row_less_corner[None]
    matrix = jnp.where(
        here[:, None] | here[None], (here[:, None] ^ here[None]).astype(row.dtype), matrix
    )
    total = 0 if problem.tangent else 1
    values = form.pull - take(form.pull, form.centre) - total * row_less_corner
    return Tableau(
        matrix, form.diagonal - row - row_less_corner, jnp.where(here, total, values), here
    )


def pivot(tableau: Tableau, index: Array) -> Tableau:
    """Move one vertex into the basis, or out of it."""
    matrix, diagonal, values, basis = tableau
    here = positions(values) == index
    column = jnp.where(here, jnp.where(basis, 1, -1).astype(values.dtype), take(matrix, index))
    scaled = column / nonzero(take(diagonal, index))
    others = (~here).astype(values.dtype)
    return Tableau(
        matrix * outer(others, others) - outer(scaled, column),
        diagonal * others - scaled * column,
        values * others - scaled * take(values, index),
        basis ^ here,
    )


class _State(NamedTuple):
    tableau: Tableau
    weights: Array
    hinted: Array
    index: Array  # The next pivot, or −1 for none.
    steps: Array


def guess(problem: Problem, form: Quadratic, max_steps: int) -> Guess:
    """Load the hinted vertices, then add and drop until the Gram matrix sees no violation."""
    eps = tolerance.eps(form.pull)
    noise = eps * (form.diagonal + jnp.abs(form.pull))
    smallest = SMALLEST_PIVOT * eps * (form.diagonal + take(form.diagonal, form.centre))
    max_steps = min(max_steps, 4 * len(noise) + 16)

    def choose(tableau: Tableau, weights: Array, hinted: Array, steps: Array) -> _State:
        _, heights, values, basis = tableau
        free = form.kept & ~basis & (heights > smallest)
        hinted &= free
        loading = jnp.any(hinted)
        if problem.tangent:
            index = jnp.where(loading, argmax(jnp.where(hinted, heights, 0)), -1)
            return _State(tableau, weights, hinted, index, steps)
        suitable = ~jnp.any(basis & (values <= 0))
        stepped, leaving, _ = step_back(weights, values, basis)
        weights = jnp.where(suitable, jnp.where(basis, values, 0), stepped)
        # The vertex that lowers the distance most makes for fewer steps than the most violating.
        gains = jnp.where(free & (values > noise), values * (values / nonzero(heights)), 0)
        entering = argmax(gains)
        index = jnp.where(suitable, jnp.where(take(gains, entering) > 0, entering, -1), leaving)
        index = jnp.where(steps < max_steps, index, -1)
        counted = index >= 0
        if problem.hint is not None:
            index, counted = jnp.where(loading, argmax(hinted), index), counted & ~loading
            weights = jnp.where(loading, basis.astype(weights.dtype), weights)
        return _State(tableau, weights, hinted, index, steps + counted.astype(jnp.int32))

    def advance(state: _State) -> _State:
        tableau = pivot(state.tableau, state.index)
        return choose(tableau, state.weights, state.hinted, state.steps)

    tableau = first_tableau(problem, form)
    hinted = jnp.zeros_like(form.kept) if problem.hint is None else problem.hint > 0
    state = choose(tableau, jnp.zeros_like(noise), hinted, jnp.int32(0))
    state = lax.while_loop(lambda state: state.index >= 0, advance, varying(state, (problem, form)))
    matrix, _, values, basis = state.tableau

    def correction(slopes: Array) -> Array:
        return jnp.where(basis, -matmul(matrix, jnp.where(basis, slopes, 0)), 0)

    return Guess(jnp.where(basis, values, 0), basis, state.steps, correction)
