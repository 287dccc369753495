"""Guess the basis by running the method on the Gram matrix's tableau.

Each step pivots on one vertex. It loads one that is waiting from a warm start, or else drops one
whose weight is not positive, or else adds the one with the largest violation. It ends when there is
none of the three.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import dot, matmul, nonzero, positions, take, total
from asm_jax._control import anywhere, varying, when
from asm_jax._linear import tolerance
from asm_jax._method.moves import ratios
from asm_jax._method.source import usable
from asm_jax._problem import Problem, System
from asm_jax._search.gram import Quadratic
from asm_jax._search.tableau import Layout, Tableau, cone_tableau, first_tableau
from asm_jax._shapes import Integer, PerRow, RowMask

# A squared height below this many rounding errors is too uncertain to pivot on.
SMALLEST_PIVOT = 64

# A pivot on a squared height below this share of the vertex's scale magnifies the tableau's errors.
# A long crash that took many would lose its way, so there another vertex first leaves for it.
THIN = 1e-3

# The kinds of pivot, the most urgent last, and where they stand in a choice's bits.
_ADD, _DROP, _LOAD = 1, 2, 3
_RANK = 29


class TwoSided(NamedTuple):
    """For a cone whose rows have costs. Some may also be used backward, at a cost of their own."""

    signs: Array | None  # The direction that each row's cost in the tableau is for.
    widths: Array | None  # The sum of its two costs.


class Pivoting(NamedTuple):
    tableau: Tableau
    weights: PerRow | None  # From a warm start: a point of the hull, in the units of the values.
    waiting: RowMask | None  # Still to be loaded.
    choice: Integer  # The next pivot's kind, merit and index, from the high bits down. 0 for none.
    steps: Integer
    two_sided: TwoSided | None = None


class _Rules(NamedTuple):
    max_steps: int  # With 0, only a warm start's vertices are loaded.
    noise: float = 1  # A violation of fewer rounding errors than this is ignored.
    thin: float | None = None  # In the manner of `THIN`.
    full: int | None = None  # Beside a basis of this size, every height is rounding error.


def for_points(
    problem: Problem, warm_start: PerRow | None, form: Quadratic, max_steps: int, layout: Layout
) -> Pivoting:
    """Load a warm start's vertices, then add and drop until the Gram matrix sees no violation."""
    zero, tableau = jnp.int32(0), first_tableau(problem, form, layout)
    weights, waiting = None, form.kept & False if layout.flush else None
    if warm_start is not None:
        weights, waiting = usable(warm_start) * tableau.scale, warm_start > 0
    start = varying(Pivoting(tableau, weights, waiting, zero, zero), (problem, form))
    if not layout.flush:
        return _pivoted(_Rules(max_steps), layout, form, start)

    # A vertex that enters on noise costs a few steps. One that is missed costs the method a
    # factorisation of the whole basis, which for a large problem is far more.
    rules = _Rules(max_steps, noise=1 / 64, thin=THIN, full=problem.full_face)
    if problem.ridge is not None:
        rules = rules._replace(noise=1 / 4096, full=None)

    def settle(_: Array, state: Pivoting) -> Pivoting:
        """Pivot to the end, then see whether the points themselves ask for more."""
        state = _pivoted(rules, layout, form, state)
        return state._replace(tableau=_refreshed(problem, form, state.tableau))

    return lax.fori_loop(0, 2, settle, start)


def for_rows(
    form: Quadratic, two_sided: TwoSided, waiting: RowMask | None, max_steps: int, layout: Layout
) -> Pivoting:
    """Find a crash basis for a program's dual, where an entering row may depend on the basis."""
    zero, waiting = jnp.int32(0), form.kept & False if waiting is None else waiting
    state = Pivoting(cone_tableau(form, layout), None, waiting, zero, zero, two_sided)
    rules = _Rules(max_steps, noise=4, thin=SMALLEST_PIVOT * tolerance.eps(form.linear))
    return _pivoted(rules, layout, form, varying(state, (form, state)))


def loaded(system: System, form: Quadratic, layout: Layout) -> Tableau:
    """The tableau whose basis is the system's face, less any vertex that it cannot tell apart."""
    zero = jnp.int32(0)
    state = Pivoting(first_tableau(system, form, layout), None, system.kept, zero, zero)
    return _pivoted(_Rules(max_steps=0), layout, form, varying(state, (system, form))).tableau


def _pivoted(rules: _Rules, layout: Layout, form: Quadratic, state: Pivoting) -> Pivoting:
    state = _choose(rules, form, state)
    if not layout.flush:
        return _fill(rules, form, state)

    def fill_and_flush(state: Pivoting) -> Pivoting:
        state = _fill(rules, form, state)
        return when(_unfinished(state), _flushed, state)

    return lax.while_loop(_unfinished, fill_and_flush, state)


def _unfinished(state: Pivoting) -> Array:
    return anywhere(state.choice > 0)


def _fill(rules: _Rules, form: Quadratic, state: Pivoting) -> Pivoting:
    """Pivot until there is nothing to choose, or the eta file is full."""

    def advance(state: Pivoting) -> Pivoting:
        tableau, weights, waiting, choice, steps, two_sided = state
        kind, index = choice >> _RANK, choice & _index_bits(len(form.kept))
        if weights is not None:
            affine = jnp.where(tableau.basis, tableau.values, 0)
            to_zero = ratios(take(weights, index), take(affine, index))
            fraction = jnp.where(kind == _DROP, to_zero, (kind == _ADD).astype(affine.dtype))
            weights = jnp.maximum(weights + fraction * (affine - weights), 0)
        # A row in or near the basis's span is only read, to find the one that it must replace.
        height, scale = take(tableau.diagonal, index), take(tableau.scale, index)
        dependent = rules.thin is not None and (kind == _ADD) & ~(height > rules.thin * scale)
        moving = jnp.where(dependent, False, choice > 0)
        steps += ((choice > 0) & (kind != _LOAD)).astype(jnp.int32)
        state = Pivoting(tableau.pivot(index, moving), weights, waiting, choice, steps, two_sided)
        state = _choose(rules, form, state)
        if rules.thin is None:
            return state

        def make_room(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            here = dependent & (positions(form.kept) == index)
            choice = jnp.where(steps < rules.max_steps, _replaced(state, index), 0)
            return carry[0] | here, jnp.where(dependent, choice, carry[1])

        assert state.waiting is not None
        waiting, choice = when(anywhere(dependent), make_room, (state.waiting, state.choice))
        return state._replace(waiting=waiting, choice=choice)

    return lax.while_loop(
        lambda x: anywhere((x.choice > 0) & ~x.tableau.matrix.is_full), advance, state
    )


def _independent(tableau: Tableau) -> Array:
    return tableau.diagonal > SMALLEST_PIVOT * tolerance.eps(tableau.scale) * tableau.scale


def _choose(rules: _Rules, form: Quadratic, state: Pivoting) -> Pivoting:
    """Choose the next pivot, by one maximum over integers, which is faster than any argmax.

    From a cold start, it is cheapest to drop the vertex whose negative weight matters most. That
    could cycle, but a crash has a limit on its steps. It could also throw away a warm start, which
    therefore gets the ratio test.
    """
    state = _turned(state)
    (_, diagonal, values, basis, scale), weights, waiting, _, steps, two_sided = state
    values = values if two_sided is None or two_sided.signs is None else values * two_sided.signs
    eps, unit = tolerance.eps(values), 1 / take(scale, form.centre)
    outside = form.kept & ~basis
    free = outside & _independent(state.tableau)
    if rules.full is not None:
        free &= total(basis) < rules.full
    kind, merit = jnp.zeros_like(positions(values)), diagonal * unit
    if rules.max_steps:
        noise = rules.noise * eps * (form.diagonal + jnp.abs(form.linear))
        kind = jnp.where((free if two_sided is None else outside) & (values > noise), _ADD, kind)
        kind = jnp.where(basis & (values <= 0), _DROP, kind)
        kind = jnp.where(steps < rules.max_steps, kind, 0)
        if weights is None:
            merit = jnp.where(basis, values * (values / nonzero(diagonal)), values) * unit
        else:
            merit = jnp.where(basis, 1 / (ratios(weights, values) + eps), values * unit)
    if waiting is not None:
        waiting &= free
        kind, merit = jnp.where(waiting, _LOAD, kind), jnp.where(waiting, diagonal * unit, merit)
    return state._replace(waiting=waiting, choice=_best(kind, merit))


def _best(kind: Array, merit: Array) -> Array:
    bits = lax.bitcast_convert_type(jnp.abs(merit).astype(jnp.float32), jnp.int32) >> (31 - _RANK)
    choices = kind << _RANK | bits & ~_index_bits(len(merit)) | positions(merit)
    return jnp.max(jnp.where(kind > 0, choices, 0))


def _replaced(state: Pivoting, index: Integer) -> Array:
    """The drop that makes room for the row just read, by the ratio test along its ray.

    The ray of an independent row ends. If nothing leaves before that, the row is simply loaded.
    """
    updates, diagonal, values, basis, scale = state.tableau
    shares, eps = take(updates.columns, updates.filled - 1), tolerance.eps(values)
    if state.two_sided is not None and (signs := state.two_sided.signs) is not None:
        values, shares = values * signs, shares * signs * take(signs, index)
    shares = jnp.where(shares > tolerance.half_digits(shares) * scale, shares, 0)
    ends = take(_independent(state.tableau), index)
    far = jnp.where(ends, take(values, index) / nonzero(take(diagonal, index)), 1 / eps)
    fractions = ratios(values, values - far * shares)
    drop = _best(jnp.where(basis & (fractions <= 1), _DROP, jnp.int32(0)), 1 / fractions)
    return jnp.where(ends & (drop == 0), _LOAD << _RANK | index, drop)


def _turned(state: Pivoting) -> Pivoting:
    """Each row outside the basis faces the way in which it is violated, if it is."""
    if state.two_sided is None or state.two_sided.signs is None:
        return state
    (signs, widths), values = state.two_sided, state.tableau.values
    assert signs is not None and widths is not None
    turning = ~state.tableau.basis & (-signs * values > widths)
    tableau = state.tableau._replace(values=jnp.where(turning, values + signs * widths, values))
    turned = TwoSided(jnp.where(turning, -signs, signs), widths)
    return state._replace(tableau=tableau, two_sided=turned)


def _index_bits(m: int) -> int:
    return 2 ** (m - 1).bit_length() - 1


def _flushed(state: Pivoting) -> Pivoting:
    return state._replace(tableau=state.tableau._replace(matrix=state.tableau.matrix.flushed()))


def _refreshed(problem: Problem, form: Quadratic, tableau: Tableau) -> Tableau:
    """The right side, rid of the rounding error of many pivots."""
    weights = tableau.weights
    reduced_costs = problem.reduced_costs(weights, problem.target - matmul(weights, problem.points))
    change = tableau.correction(
        reduced_costs if problem.cone else reduced_costs - dot(weights, reduced_costs)
    )
    reduced_costs -= form.gram.times(change)
    reduced_costs -= 0 if problem.cone else dot(weights, reduced_costs)
    values = jnp.where(tableau.basis, (weights + change) * tableau.scale, reduced_costs)
    return tableau._replace(values=values)
