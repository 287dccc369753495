"""The method on a program's dual, a cone with costs, in Goldfarb and Idnani's form.

With `change` for the change in the multipliers, which are the cone's weights, it solves

    minimise ½‖y‖² + gradient·y   subject to   excess + rows @ y ≤ ridge * change.

The gradient and the excess include the multipliers that it starts from. So its rounding error
follows the size of the correction, and not the size of those multipliers.

1. Newton's step makes the held rows tight. A row whose multiplier reaches 0 on the way leaves.
2. The most violated row enters. Its multiplier grows until it is met, and again rows may leave.
   If it depends on the held rows and none leaves, it conflicts with them.
3. When no row is violated, steps 1 and 2 are repeated once, to remove the error of the way there.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, matmul, norm, over_square, peak, positions, take, total
from asm_jax._constraints.program import joined
from asm_jax._control import anywhere, repeat, when
from asm_jax._linear import tolerance
from asm_jax._linear.qr import Factor, Row, factorised
from asm_jax._shapes import Flag, Integer, PerRow, PerSlot, Points, RowMask, Scalar, Vector
from asm_jax._status import Status


class Rows(NamedTuple):
    """Unit rows. There are more `lengths` than rows if the last ones also serve negated."""

    matrix: Points
    lengths: PerRow  # What they were divided by.
    ridge: Array | None

    @classmethod
    def of(cls, matrix: Points, lengths: PerRow, inverse_penalty: Array | None) -> "Rows":
        """A soft row is a ridge on its multiplier."""
        if inverse_penalty is None:
            return cls(matrix, lengths, None)
        limits = jnp.finfo(lengths.dtype)  # The ridge's square must fit too.
        ridge = jnp.clip(
            over_square(inverse_penalty, lengths), limits.tiny, float(limits.max) ** 0.5
        )
        return cls(matrix, lengths, jnp.where(inverse_penalty > 0, ridge, 0))

    @property
    def negated(self) -> int:
        return len(self.lengths) - len(self.matrix)

    def row(self, label: Array) -> Row:
        beyond = label >= len(self.matrix)
        entries = take(self.matrix, jnp.where(beyond, label - self.negated, label))
        ridge = None if self.ridge is None else take(self.ridge, label)
        return jnp.where(beyond, -entries, entries), ridge

    def times(self, y: Vector) -> Array:
        values = matmul(self.matrix, y)
        return joined(values, -values[len(values) - self.negated :])

    def combined(self, weights: Array) -> Array:
        m = len(self.matrix)
        return matmul(weights[:m] - jnp.pad(weights[m:], (m - self.negated, 0)), self.matrix)

    def factor(self, priority: PerRow, capacity: int, block: int | None) -> Factor:
        """With one slot to spare, for the entering row."""
        noise, n = tolerance.DEPENDENT * tolerance.eps(priority), self.matrix.shape[1]
        capacity = min(capacity, len(priority), n if self.ridge is None else capacity)
        return factorised(self.row, priority, capacity, noise, block, spare=1)


class Subproblem(NamedTuple):
    rows: Rows
    gradient: Vector
    excess: PerRow
    start: PerRow  # The multipliers.
    allowed: PerRow  # A row enters if it is broken by more.
    tolerable: PerRow  # It is left broken by up to this much, if that is other rows' `allowed`.
    rounding: PerRow  # The error in each row, which decides whether it depends on others.
    noise: float  # The relative error in a row's product with y.


class Answer(NamedTuple):
    y: Vector
    change: PerRow  # In the multipliers. For `INFEASIBLE`, it is the ray of the rows that conflict.
    factor: Factor
    steps: Integer
    status: Integer


class _Iterate(NamedTuple):
    factor: Factor
    weights: PerSlot  # The entering row's is in a slot that is not held yet.
    change: PerSlot  # In those weights. A large weight would round a small change away.
    y: Vector
    held: RowMask
    tolerated: RowMask  # Broken, but feasible within the tolerance.
    unbalanced: Scalar  # The share of the gradient that is still to be cancelled.
    path: Scalar  # The length that y's rounding error is relative to.
    in_newton: Flag  # Whether Newton's step is under way.
    repeated: Flag  # Whether step 3 has begun.
    running: Flag
    steps: Integer
    status: Integer


def solve(problem: Subproblem, factor: Factor, max_steps: Array | int, wanted: Flag) -> Answer:
    """Start from the rows of `factor`. Other rows lose their multipliers."""
    rows, start, held = problem.rows, problem.start, factor.holds(len(problem.start))
    gradient = problem.gradient - rows.combined(jnp.where(held, 0, start))
    weights, no = jnp.where(factor.held, start[factor.labels], 0), jnp.bool_(False)
    progress = jnp.ones_like(start[0]), peak(gradient), ~no, no, wanted, jnp.int32(0)
    vectors = weights, jnp.zeros_like(weights), jnp.zeros_like(gradient), held, held & no
    first = _Iterate(factor, *vectors, *progress, jnp.int32(Status.SUCCESS))
    step = partial(_step, problem._replace(gradient=gradient), max_steps)
    last = repeat(lambda x: anywhere(x.running), step, first, problem[:7])

    conflicting = last.status == Status.INFEASIBLE.value
    used = last.factor.scattered(last.weights, len(start)) > 0
    change = jnp.where(used | conflicting, last.factor.scattered(last.change, len(start)), -start)
    return Answer(last.y, change, last.factor, last.steps, last.status)


class _Choice(NamedTuple):
    """What a step is to do. A problem that has finished does neither."""

    newton: Flag
    entering: Flag
    label: Integer  # The entering row's,
    slot: Integer  # and its place in the factor.
    pending: Flag  # Whether it began to enter in an earlier step.
    excess: PerRow  # At the present y.
    noise: Scalar  # The rounding error of a row's product with y.


class _Direction(NamedTuple):
    """Along it y falls by `left`, and the weights grow by `shares`."""

    factor: Factor  # With the entering row in its slot.
    change: PerSlot
    unmet: PerSlot  # Each slot's excess.
    offset: PerSlot  # The part of Newton's step that lies within the held rows' span.
    left: Vector
    shares: PerSlot
    height: Scalar  # Of the entering row, over that span.


class _Length(NamedTuple):
    amount: Scalar  # It is infinite along a ray that no row ends.
    independent: Flag  # Whether y moves. A dependent row moves only the weights.
    blocked: Flag  # Whether a multiplier reaches 0 first,
    leaving: Integer  # and its slot.


def _step(problem: Subproblem, max_steps: Array | int, state: _Iterate) -> _Iterate:
    """Add or drop one row, or take Newton's step on those that are held."""
    choice = _chosen(problem, state)
    way = _direction(problem, state, choice)
    length = _ratio_test(problem, state, choice, way)
    tolerated = _is_tolerated(problem, state, choice, way, length)
    status = state.status
    for failure, failed in (
        (Status.CAPACITY, ~length.blocked & (total(way.factor.held) == len(state.weights) - 1)),
        (Status.MAX_STEPS, state.steps >= max_steps),
        (Status.INFEASIBLE, length.amount == jnp.inf),
    ):
        status = jnp.where(choice.entering & ~tolerated & failed, failure.value, status)
    return _moved(state._replace(status=status), choice, way, length, tolerated)


def _chosen(problem: Subproblem, state: _Iterate) -> _Choice:
    """The most violated row enters. The threshold rises if that drags on, which ends any cycle."""
    rows, factor, weights, y = problem.rows, state.factor, state.weights, state.y
    slot = argmax(jnp.where(factor.held, -1, weights))
    pending = take(weights, slot) > 0
    growth = jnp.square(1 + state.steps // (4 * len(weights) + 16)).astype(y.dtype)
    excess, noise = problem.excess + rows.times(y), problem.noise * state.path * growth
    unweighted = excess if rows.ridge is None else excess + rows.ridge * problem.start
    open_rows = ~state.held & ~state.tolerated
    broken = jnp.where(open_rows & (unweighted > growth * problem.allowed + noise), unweighted, 0)
    label = jnp.where(pending, take(factor.labels, slot), argmax(broken))
    found = pending | (take(broken, label) > 0)
    newton = state.running & (state.in_newton | ~found & ~state.repeated)
    return _Choice(newton, state.running & ~newton & found, label, slot, pending, excess, noise)


def _direction(problem: Subproblem, state: _Iterate, choice: _Choice) -> _Direction:
    """The part of the gradient, or of the entering row, that is orthogonal to the held rows."""
    newton, entering, label, slot, pending, excess, _ = choice
    factor = state.factor.with_row(slot, label, row := problem.rows.row(label))
    own = entering & (positions(state.weights) == slot)
    change = jnp.where(own & ~pending, -take(problem.start, label), state.change)
    unmet = excess[factor.labels] - (0 if factor.ridge is None else factor.ridge * change)
    offset = matmul(factor.T, jnp.where(newton & factor.held, unmet, 0))
    vector = jnp.where(newton, state.unbalanced * problem.gradient, row[0])
    left, shares = factor.orthogonalised(vector, own.astype(vector.dtype), offset)
    # The second pass starts from the rows themselves, and removes the error of updates to T.
    left = jnp.where(newton, left, matmul(shares, factor.rows))
    left, shares = factor.orthogonalised(left, shares, offset)
    return _Direction(factor, change, unmet, offset, left, shares, factor.height(left, shares))


def _ratio_test(problem: Subproblem, state: _Iterate, choice: _Choice, way: _Direction) -> _Length:
    """A whole step meets the entering row, or is Newton's. A multiplier may reach 0 sooner."""
    factor, shares = way.factor, way.shares
    least = tolerance.DEPENDENT * dot(jnp.abs(shares), problem.rounding[factor.labels])
    spanned = factor.ridge is None and total(factor.held) == len(state.y)
    independent = choice.newton | (jnp.where(spanned, 0, way.height) > least)
    violation = jnp.maximum(take(way.unmet, choice.slot), 0)
    whole = jnp.where(independent, over_square(violation, way.height), jnp.inf)
    whole = jnp.where(choice.newton, 1, whole)
    falling = factor.held & (shares < jnp.where(independent, 0, -least))
    ratios = jnp.where(falling, state.weights / -shares, jnp.inf)
    leaving = argmax(-ratios)
    first = take(ratios, leaving)
    return _Length(jnp.minimum(first, whole), independent, first < whole, leaving)


def _is_tolerated(
    problem: Subproblem, state: _Iterate, choice: _Choice, way: _Direction, length: _Length
) -> Flag:
    """Whether the violation is no more than the error of the held rows that this one depends on."""
    factor, sizes, violation = way.factor, jnp.abs(way.shares), take(way.unmet, choice.slot)
    own = violation + dot(way.shares, jnp.where(factor.held, way.unmet, 0))
    inherited = dot(sizes, problem.allowed[factor.labels])
    inherited = jnp.minimum(inherited, take(problem.tolerable, choice.label))
    inherited += total(sizes) * choice.noise
    inherited += jnp.where(length.independent, 0, way.height * norm(state.y))
    undecided = choice.entering & (~choice.pending | (length.amount == jnp.inf))
    return undecided & (jnp.minimum(own, violation) <= inherited)


def _moved(
    state: _Iterate, choice: _Choice, way: _Direction, length: _Length, tolerated: Flag
) -> _Iterate:
    """Take the step. Then the entering row joins, or else the blocking one leaves."""
    newton, entering, leaving = choice.newton, choice.entering, length.leaving
    running = (newton | entering) & (state.status == Status.SUCCESS.value)
    moving = running & ~tolerated
    joining, dropping = moving & entering & ~length.blocked, moving & length.blocked
    amount = jnp.where(moving, length.amount, 0)

    slots, labels = positions(state.weights), positions(state.held)
    emptied = dropping & (slots == leaving) | tolerated & (slots == choice.slot)
    change = jnp.where(emptied, 0, way.change + amount * way.shares)
    entered, dropped = labels == choice.label, labels == take(way.factor.labels, leaving)
    factor = way.factor.inserted(choice.slot, way.left, way.shares, way.height, joining)
    move, repeating = jnp.where(length.independent, amount * way.left, 0), newton & ~state.in_newton
    path = jnp.where(repeating, peak(state.y), state.path) + peak(joined(move, amount * way.offset))
    return _Iterate(
        factor=when(anywhere(dropping), lambda x: x.without(leaving, dropping), factor),
        weights=jnp.where(emptied, 0, jnp.maximum(state.weights + amount * way.shares, 0)),
        change=jnp.where(entering & (state.status == Status.INFEASIBLE.value), way.shares, change),
        y=state.y - move,
        held=(state.held | joining & entered) & ~(dropping & dropped),
        tolerated=state.tolerated & ~newton | tolerated & entered,
        unbalanced=jnp.where(newton, (1 - amount) * state.unbalanced, state.unbalanced),
        path=path,
        in_newton=newton & dropping,
        repeated=state.repeated | repeating,
        running=running,
        steps=state.steps + (joining | dropping).astype(jnp.int32),
        status=state.status,
    )
