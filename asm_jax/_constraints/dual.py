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
    excusable: PerRow  # It is left broken by up to this much, if that is other rows' `allowed`.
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
    excused: RowMask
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


def _step(problem: Subproblem, max_steps: Array | int, state: _Iterate) -> _Iterate:
    """Add or drop one row, or take Newton's step on those that are held."""
    rows, factor, weights, y = problem.rows, state.factor, state.weights, state.y
    slot = argmax(jnp.where(factor.held, -1, weights))
    pending, waiting = take(weights, slot) > 0, positions(weights) == slot

    # The most violated row enters. The threshold rises if that drags on, which ends any cycle.
    growth = jnp.square(1 + state.steps // (4 * len(weights) + 16)).astype(y.dtype)
    excess, noise = problem.excess + rows.times(y), problem.noise * state.path * growth
    unweighted = excess if rows.ridge is None else excess + rows.ridge * problem.start
    open_rows = ~state.held & ~state.excused
    broken = jnp.where(open_rows & (unweighted > growth * problem.allowed + noise), unweighted, 0)
    label = jnp.where(pending, take(factor.labels, slot), argmax(broken))
    found = pending | (take(broken, label) > 0)
    newton = state.running & (state.in_newton | ~found & ~state.repeated)
    entering = state.running & ~newton & found

    # Both kinds of step take a vector's part beside the held rows.
    factor = factor.with_row(slot, label, row := rows.row(label))
    change = jnp.where(waiting & entering & ~pending, -take(problem.start, label), state.change)
    unmet = excess[factor.labels] - (0 if factor.ridge is None else factor.ridge * change)
    offset = matmul(factor.T, jnp.where(newton & factor.held, unmet, 0))
    vector = jnp.where(newton, state.unbalanced * problem.gradient, row[0])
    left, direction = factor.orthogonalised(vector, (entering & waiting).astype(y.dtype), offset)
    # The second pass starts from the rows themselves, and removes the error of updates to T.
    left = jnp.where(newton, left, matmul(direction, factor.rows))
    left, direction = factor.orthogonalised(left, direction, offset)

    # The ratio test. A dependent row moves only the weights, along a ray.
    height, spread = factor.height(left, direction), total(jnp.abs(direction))
    least = tolerance.DEPENDENT * dot(jnp.abs(direction), problem.rounding[factor.labels])
    spanned = factor.ridge is None and total(factor.held) == len(y)
    independent = newton | (jnp.where(spanned, 0, height) > least)
    violation, falling = take(unmet, slot), direction < jnp.where(independent, 0, -least)
    whole = jnp.where(independent, over_square(jnp.maximum(violation, 0), height), jnp.inf)
    ratios = jnp.where(factor.held & falling, weights / -direction, jnp.inf)
    leaving, whole = argmax(-ratios), jnp.where(newton, 1, whole)
    blocked, amount = take(ratios, leaving) < whole, jnp.minimum(take(ratios, leaving), whole)

    # A violation may be no more than the error of the held rows that this one depends on.
    own = violation + dot(direction, jnp.where(factor.held, unmet, 0))
    inherited = dot(jnp.abs(direction), problem.allowed[factor.labels])
    inherited = jnp.minimum(inherited, take(problem.excusable, label)) + spread * noise
    inherited += jnp.where(independent, 0, height * norm(y))
    excused = (
        entering & (~pending | (amount == jnp.inf)) & (jnp.minimum(own, violation) <= inherited)
    )

    status = state.status
    for failure, failed in (
        (Status.CAPACITY, ~blocked & (total(factor.held) == len(weights) - 1)),
        (Status.MAX_STEPS, state.steps >= max_steps),
        (Status.INFEASIBLE, amount == jnp.inf),
    ):
        status = jnp.where(entering & ~excused & failed, failure.value, status)
    running = (newton | entering) & (status == Status.SUCCESS.value)
    moving = running & ~excused
    joining, blocked = moving & entering & ~blocked, moving & blocked
    amount = jnp.where(moving, amount, 0)

    emptied = blocked & (positions(weights) == leaving) | excused & waiting
    change = jnp.where(emptied, 0, change + amount * direction)
    entered, places = positions(excess) == label, positions(excess)
    held = (state.held | joining & entered) & ~(blocked & (places == take(factor.labels, leaving)))
    factor = factor.inserted(slot, left, direction, height, joining)
    move, repeating = jnp.where(independent, amount * left, 0), newton & ~state.in_newton
    return _Iterate(
        factor=when(anywhere(blocked), lambda x: x.without(leaving, blocked), factor),
        weights=jnp.where(emptied, 0, jnp.maximum(weights + amount * direction, 0)),
        change=jnp.where(entering & (status == Status.INFEASIBLE.value), direction, change),
        y=y - move,
        held=held,
        excused=state.excused & ~newton | excused & entered,
        unbalanced=jnp.where(newton, (1 - amount) * state.unbalanced, state.unbalanced),
        path=jnp.where(repeating, peak(y), state.path) + peak(joined(move, amount * offset)),
        in_newton=newton & blocked,
        repeated=state.repeated | repeating,
        running=running,
        steps=state.steps + (joining | blocked).astype(jnp.int32),
        status=status,
    )
