"""Guess the basis by running the method on the Gram matrix, where a step is one pivot.

Swept on the basis, the Gram matrix becomes a tableau. For a vertex outside the basis its diagonal
holds the squared height over the affine hull, and its right side the violation of optimality.
For one inside they hold minus the inverse KKT matrix and the weight, each times the vertex's
`scale`. A pivot changes the tableau by a matrix of rank one. That change is only logged, because
a step needs just one row, and the log is usually far smaller than the matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import LONG_REDUCTION, dot, largest, matmul, nonzero, positions, put, take
from asm_jax._control import varying, when
from asm_jax._method import tolerance
from asm_jax._method.source import usable
from asm_jax._method.step import ratios
from asm_jax._problem import Problem
from asm_jax._search.gram import Gram, Guess, Quadratic, Stored
from asm_jax._search.kernel import as_one_kernel

# A squared height below this many rounding errors is too uncertain to pivot on.
SMALLEST_PIVOT = 64

# The log is read this many entries at a time.
STRIDE = 4


class Tableau(NamedTuple):
    diagonal: Array
    values: Array
    basis: Array
    # The pivots so far have subtracted outer(column, column) × reciprocal from the matrix.
    columns: Array  # (room, m)
    reciprocals: Array
    logged: Array


class _Rules(NamedTuple):
    tangent: bool
    max_steps: int
    noise: float  # A violation of fewer rounding errors than this is ignored.


class _State(NamedTuple):
    tableau: Tableau
    weights: Array | None  # From a warm start: a point of the hull, in the units of the values.
    hinted: Array | None  # Still to be loaded.
    choice: Array  # The next pivot's kind, merit and index, from the high bits down. 0 for none.
    steps: Array


def guess(problem: Problem, form: Quadratic, max_steps: int, room: int, fold: bool) -> Guess:
    """Load the hinted vertices, then add and drop until the Gram matrix sees no violation.

    The log has `room` entries. When it is full the guess ends, or if `fold`, one matrix product
    applies the log to the matrix and empties it.
    """
    scale = nonzero(form.diagonal + take(form.diagonal, form.centre))
    shift, tableau = _first_tableau(problem, form, scale, room)
    hinted = None if problem.hint is None else problem.hint > 0
    # A vertex that enters on noise costs a few steps. One that is missed costs the method a
    # factorisation of the whole basis, which for a large problem is far more.
    rules = _Rules(problem.tangent, max_steps, noise=1 / 64 if fold else 1)
    fill = partial(_fill, rules)
    weights = None if problem.hint is None or problem.tangent else usable(problem.hint) * scale
    state = _next(rules, form, scale, _State(tableau, weights, hinted, jnp.int32(0), jnp.int32(0)))
    state = varying(state, (problem, form))

    def fill_and_fold(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        matrix, state = carry
        given = (form._replace(gram=matrix), scale, shift, state)
        state = as_one_kernel(fill, given) if len(scale) < LONG_REDUCTION else fill(given)
        return when(state.choice > 0, _folded, (matrix, state))

    def settle(_: Array, carry: tuple[Array, _State]) -> tuple[Array, _State]:
        """Pivot to the end, then see whether the points themselves ask for more."""
        matrix, state = lax.while_loop(lambda carry: carry[1].choice > 0, fill_and_fold, carry)
        if problem.tangent:
            return matrix, state
        correction = partial(_correction, matrix, shift, scale, state.tableau)
        tableau = _refreshed(problem, form, scale, state.tableau, correction)
        return matrix, _next(rules, form, scale, state._replace(tableau=tableau))

    if fold:
        matrix, state = lax.fori_loop(0, 2, settle, (varying(form.gram, state), state))
    else:
        matrix, state = form.gram, fill((form, scale, shift, state))
    tableau = state.tableau
    weights = jnp.where(tableau.basis, tableau.values / scale, 0)
    return Guess(
        weights, tableau.basis, state.steps, partial(_correction, matrix, shift, scale, tableau)
    )


def _correction(
    matrix: Array, shift: Array, scale: Array, tableau: Tableau, slopes: Array
) -> Array:
    side = jnp.where(tableau.basis, slopes / scale, 0)

    def subtract(entry: Array, product: Array) -> Array:
        column = take(tableau.columns, entry)
        return product - dot(column, side) * take(tableau.reciprocals, entry) * column

    # As a change of rank one, a pivot leaves the diagonal too large by twice the scale.
    product = matrix.times(side) - dot(shift, side) - shift * dot(side, 1) - 2 * scale * side
    product = lax.fori_loop(jnp.int32(0), tableau.logged, subtract, product)
    return jnp.where(tableau.basis, -product / scale, 0)


def _refreshed(
    problem: Problem,
    form: Quadratic,
    scale: Array,
    tableau: Tableau,
    correction: Callable[[Array], Array],
) -> Tableau:
    """The right side, rid of the rounding error of many pivots."""
    weights = jnp.where(tableau.basis, tableau.values / scale, 0)
    slopes = matmul(problem.rows, problem.target - matmul(weights, problem.rows))
    slopes -= 0 if problem.cost is None else problem.cost
    slopes -= 0 if problem.ridge is None else problem.ridge * weights
    change = correction(slopes if problem.cone else slopes - dot(weights, slopes))
    slopes -= form.gram.times(change)
    slopes -= 0 if problem.cone else dot(weights, slopes)
    return tableau._replace(values=jnp.where(tableau.basis, (weights + change) * scale, slopes))


def _folded(carry: tuple[Array, _State]) -> tuple[Array, _State]:
    matrix, state = carry
    full = state.tableau
    matrix = Stored(matrix.matrix - matmul(full.columns.T * full.reciprocals[None], full.columns))
    emptied = full._replace(reciprocals=0 * full.reciprocals, logged=0 * full.logged)
    return matrix, state._replace(tableau=emptied)


def _first_tableau(
    problem: Problem, form: Quadratic, scale: Array, room: int
) -> tuple[Array, Tableau]:
    """The tableau of the centre alone, or of a cone's empty basis.

    Its matrix is the Gram matrix less the first result along each axis.
    """
    log = jnp.zeros((room, len(scale)), scale.dtype), jnp.zeros(room, scale.dtype), jnp.int32(0)
    if problem.cone:
        return jnp.zeros_like(scale), Tableau(
            form.diagonal, form.pull, jnp.zeros_like(form.kept), *log
        )
    here = positions(scale) == form.centre
    row, corner = form.central, take(form.diagonal, form.centre)
    values = form.pull - take(form.pull, form.centre)
    values = (
        jnp.where(here, 0, values)
        if problem.tangent
        else jnp.where(here, scale, values - row + corner)
    )
    diagonal = jnp.where(here, 0, form.diagonal - 2 * row + corner)
    return row - corner / 2 - jnp.where(here, scale, 0), Tableau(diagonal, values, here, *log)


def _pivot(tableau: Tableau, index: Array, row: Array, scale: Array) -> Tableau:
    """Move one vertex into the basis, or out of it. `row` is its row before the logged pivots."""
    diagonal, values, basis, columns, reciprocals, logged = tableau

    def replay(stride: Array, row: Array) -> Array:
        for entry in (stride * STRIDE + i for i in range(STRIDE)):
            column = take(columns, entry)
            row -= take(column, index) * take(reciprocals, entry) * column
        return row

    row = lax.fori_loop(
        jnp.int32(0), lax.div(logged + (STRIDE - 1), jnp.int32(STRIDE)), replay, row
    )
    here = positions(values) == index
    reciprocal = 1 / nonzero(take(diagonal, index))
    column = jnp.where(here, diagonal + jnp.where(basis, scale, -scale), row)
    return Tableau(
        jnp.where(here, -scale * (scale * reciprocal), diagonal - column * (column * reciprocal)),
        values - column * (take(values, index) * reciprocal),
        basis ^ here,
        put(columns, logged, column),
        put(reciprocals, logged, reciprocal),
        logged + 1,
    )


_ADD, _DROP, _LOAD = 1, 2, 3
_RANK = 29


def _index_bits(m: int) -> int:
    return 2 ** (m - 1).bit_length() - 1


def _next(rules: _Rules, form: Quadratic, scale: Array, state: _State) -> _State:
    """Choose the next pivot.

    One maximum over integers is several times faster than an argmax for each kind of pivot.

    From a cold start, it is cheapest to drop the vertex whose negative weight matters most. That
    could cycle, but a guess has a limit on its steps. It could also throw away a warm start, which
    therefore gets the ratio test.
    """
    (diagonal, values, basis, *_), weights, hinted, _, steps = state
    unit = 1 / take(scale, form.centre)
    eps = tolerance.eps(values)
    free = form.kept & ~basis & (diagonal > SMALLEST_PIVOT * eps * scale)
    kind, merit = jnp.zeros_like(positions(values)), diagonal * unit
    if not rules.tangent:
        noise = rules.noise * eps * (form.diagonal + jnp.abs(form.pull))
        kind = jnp.where(free & (values > noise), _ADD, kind)
        kind = jnp.where(basis & (values <= 0), _DROP, kind)
        kind = jnp.where(steps < rules.max_steps, kind, 0)
        if weights is None:
            merit = jnp.where(basis, values * (values / nonzero(diagonal)), values) * unit
        else:
            merit = jnp.where(basis, 1 / (ratios(weights, values) + eps), values * unit)
    if hinted is not None:
        hinted &= free
        kind, merit = jnp.where(hinted, _LOAD, kind), jnp.where(hinted, diagonal * unit, merit)
    merit = jnp.abs(merit).astype(jnp.float32)
    bits = lax.bitcast_convert_type(merit, jnp.int32) >> (31 - _RANK)
    choices = kind << _RANK | bits & ~_index_bits(len(values)) | positions(values)
    return state._replace(hinted=hinted, choice=largest(jnp.where(kind > 0, choices, 0)))


def _fill(rules: _Rules, given: tuple[Quadratic, Array, Array, _State]) -> _State:
    """Pivot until there is nothing to choose, or the log is full."""
    form, scale, shift, state = given
    room = len(state.tableau.columns)

    def advance(state: _State) -> _State:
        index = state.choice & _index_bits(len(scale))
        row = form.gram.row(index) - take(shift, index) - shift
        kind, weights = state.choice >> _RANK, state.weights
        if weights is not None:
            affine = jnp.where(state.tableau.basis, state.tableau.values, 0)
            blocked = ratios(take(weights, index), take(affine, index))
            fraction = jnp.where(kind == _DROP, blocked, (kind == _ADD).astype(scale.dtype))
            weights = jnp.maximum(weights + fraction * (affine - weights), 0)
        steps = state.steps + (kind != _LOAD).astype(jnp.int32)
        tableau = _pivot(state.tableau, index, row, scale)
        return _next(rules, form, scale, state._replace(tableau=tableau, weights=weights, steps=steps))

    return lax.while_loop(lambda s: (s.choice > 0) & (s.tableau.logged < room), advance, state)
