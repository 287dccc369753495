"""Solve a program by the method, in rounds, until it passes its check or is proved infeasible.

Each round is one least-distance problem, so the method is compiled once:

- `_PROVE` comes first, and looks for any point that meets the hard rows. It ignores the objective,
  whose skew or distant minimum would blur a proof.
- `_SOLVE` corrects the point. Rows with large multipliers are held as equalities, so that the
  correction, and with it its rounding error, is small. The ratio test frees one that must leave.
- `_SETTLE` follows where soft rows pull hard against each other. The rounding error of their forces
  has then pushed the point along them. So they are made rigid where they stand, which leaves the
  optimum as it is and needs only small multipliers.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, finite_or_zero, length, matmul, nonzero, positions, take
from asm_jax._constraints.conditions import Defects, accepted, defects, proves_empty
from asm_jax._constraints.distance import Shortest, shortest
from asm_jax._constraints.guess import unconstrained
from asm_jax._constraints.program import Optimum, Program
from asm_jax._constraints.reduction import Reduction, balancing
from asm_jax._control import anywhere, repeat, select
from asm_jax._method import tolerance
from asm_jax._method.loop import Limits
from asm_jax._method.moves import ratios
from asm_jax._search.certify import CANCELLING
from asm_jax._status import Status

ROUNDS = 24
_PROVE, _SOLVE, _SETTLE = range(3)

# A set with no interior can be emptied by rounding. Then its rows move out by this many rounding
# errors, three times as many at each further try, up to a limit that the check still accepts.
SLACK, MOST_SLACK = 2, 18

# A soft row that the method takes for hard can empty it too. So then the root of each ridge is
# raised to this many times the slack.
SOFTEST = 512


class _Round(NamedTuple):
    best: Optimum
    found: Defects
    kind: Array
    slack: Array
    rests: Array  # The point before it last settled, and after. NaN until it has.
    hint: Array
    rounds: Array


class _Rows(NamedTuple):
    """Unit rows, and what they were divided by."""

    rows: Array
    lengths: Array


def solve(
    program: Program,
    reduction: Reduction,
    hint: Array | None,
    status: Array,
    limits: Limits,
    steps: Array | int,
) -> Optimum:
    """Solve after `steps` spent on the `hint`, unless `status` is already not `SUCCESS`."""
    x, zeros = jnp.zeros_like(program.q), jnp.zeros_like(program.upper)
    found = defects(program, reduction, x, zeros)
    status = jnp.where(status == Status.SUCCESS.value, Status.INACCURATE.value, status)
    of_equalities = None if program.b is None else jnp.zeros_like(program.b)
    best = Optimum(x, zeros, of_equalities, found.gap, status, jnp.asarray(steps, jnp.int32))
    best = _unless_contradictory(program, reduction, best)

    flat = reduction.space.flat(program, reduction.norms[-1].rows)
    widths = jnp.where(length(flat) > 0, length(flat), nonzero(reduction.norms[-1].rows))
    advance = partial(_advance, program, reduction, _Rows(flat / widths[:, None], widths), limits)
    hint, zero = zeros if hint is None else hint, jnp.int32(0)
    state = _Round(best, found, jnp.int32(_PROVE), x[0], jnp.stack([x, x]) + jnp.nan, hint, zero)
    return repeat(lambda state: anywhere(_unfinished(state)), advance, state, program).best


def _unfinished(state: _Round) -> Array:
    # At a corner where many rows meet, each coordinate may need a round to change its row.
    limit = ROUNDS + len(state.best.point)
    return (state.best.status == Status.INACCURATE.value) & (state.rounds < limit)


def _advance(
    program: Program, reduction: Reduction, flat: _Rows, limits: Limits, state: _Round
) -> _Round:
    proving, settling = state.kind == _PROVE, state.kind == _SETTLE
    unit = select(proving, flat, _Rows(reduction.rows, reduction.lengths))
    x, multipliers, moved, answer = _corrected(program, reduction, unit, limits, state)
    found = defects(program, reduction, x, multipliers)

    met = moved & ~settling & (found.error <= accepted(x, limits.rtol))
    own, forces = _forces(program, reduction, x, multipliers)
    clashing = jnp.max(jnp.where(_soft(program), forces, 0)) > CANCELLING * own
    near = tolerance.eps(x) ** 0.6 * (length(x) + found.reach)
    at_rest = jnp.any(length(x[None] - state.rests) <= near)
    limited = (answer.status == Status.MAX_STEPS.value) | (answer.status == Status.CAPACITY.value)
    status = jnp.where(limited & ~proving, answer.status, Status.INACCURATE.value)
    status = jnp.where(met & (at_rest | ~clashing), Status.SUCCESS.value, status)
    best = Optimum(x, multipliers, found.equality_multipliers, found.gap, status, answer.steps)

    proof = jnp.where(_soft(program), 0, answer.weights / unit.lengths)
    proof /= nonzero(jnp.max(jnp.abs(proof)))
    of_equalities = balancing(program, reduction.space, program.force(proof))[0]
    empty = proves_empty(program, reduction, proof, of_equalities)

    # A ray along a soft row shows that the method took it for hard.
    sound = answer.exists | moved & ~jnp.any(_soft(program) & (answer.weights != 0))
    slack = jnp.clip(3 * state.slack, SLACK, MOST_SLACK)
    after = _Round(
        select(empty, _proved(best, proof, of_equalities), best),
        found,
        jnp.where(met, _SETTLE, jnp.int32(_SOLVE)),
        jnp.where(sound, state.slack, slack),
        jnp.where(settling & moved, jnp.stack([state.best.point, x]), state.rests),
        jnp.where(moved, multipliers, state.hint),
        state.rounds,
    )
    return select(_unfinished(state), after, state)._replace(rounds=state.rounds + 1)


def _corrected(
    program: Program, reduction: Reduction, unit: _Rows, limits: Limits, state: _Round
) -> tuple[Array, Array, Array, Shortest]:
    """The next point and multipliers, whether they are new, and what the method found."""
    (x, before), found, (rows, lengths) = state.best[:2], state.found, unit
    proving, settling, eps = state.kind == _PROVE, state.kind == _SETTLE, tolerance.eps(x)
    own, forces = _forces(program, reduction, x, before)
    rigid = ~_soft(program) | (forces > jnp.maximum(own, eps**0.5 * jnp.max(forces)))
    ridge, boost = _ridge(program, reduction, state, settling & rigid)
    move, y, held = _aim(program, reduction, state, boost)

    heights, reached = found.heights + program.rows(move) - program.give(held), matmul(rows, y)
    spans = found.spans + reduce(jnp.minimum, (n.rows * n.of_point(move) for n in reduction.norms))
    room = state.slack * eps * (spans / lengths + length(y) * reduction.live)

    def violation(sign: int, sides: Array) -> Array:
        """Of those sides, once the point has gone where it would without them."""
        sides = jnp.where(held == 0, sides, program.sides(held))
        excess = sign * (heights - sides)
        excess = jnp.where(settling & rigid, jnp.minimum(excess, 0), excess)
        excess -= state.slack * eps * jnp.abs(finite_or_zero(sides))
        excess = excess / lengths + sign * reached - room
        return jnp.where(proving & _soft(program) | ~_unfinished(state), -jnp.inf, excess)

    above, below = violation(1, program.upper), violation(-1, program.floors)
    hint = jnp.where(proving, 0, state.hint) * lengths
    answer = shortest(rows, above, below, ridge, hint, limits, state.best.steps)

    # Without a solution, the weights are a ray, along which the multipliers may still move.
    change = boost * answer.weights / lengths
    far = jnp.max(jnp.abs(held) * lengths) / nonzero(jnp.max(jnp.abs(answer.weights))) / eps**0.5
    goal = jnp.where(answer.exists, held + change, before + far * answer.weights / lengths)
    signs = jnp.sign(held)
    fractions = jnp.where(held == 0, 2, ratios(signs * before, signs * goal))
    blocking = argmax(-fractions)
    fraction = take(fractions, blocking)
    blocked, fraction = fraction <= 1, jnp.minimum(fraction, 1)
    multipliers = jnp.where(blocked, before + fraction * (goal - before), goal)
    multipliers = jnp.where(blocked & (positions(held) == blocking), 0, multipliers)
    multipliers = jnp.where(jnp.isfinite(program.sides(multipliers)), multipliers, 0)
    # After settling, the multipliers that are more than the others' rounding error stay.
    large = settling & (forces > tolerance.ACCEPTED * eps * jnp.max(forces))
    multipliers = jnp.where(large, before, multipliers)

    point = x + jnp.where(answer.exists, fraction * (move + reduction.step(y + answer.y)), 0)
    moved = (answer.exists | blocked) & ~proving & jnp.isfinite(length(point) + length(multipliers))
    point = program.snapped(point, multipliers)
    return *select(moved, (point, multipliers), (x, before)), moved, answer


def _soft(program: Program) -> Array:
    return jnp.zeros(len(program.upper), bool) if program.softness is None else program.softness > 0


def _forces(
    program: Program, reduction: Reduction, x: Array, multipliers: Array
) -> tuple[Array, Array]:
    """The size of the objective's force, and of each row's."""
    own = length(reduction.pull(program.curved(x))) + length(reduction.pull(program.q))
    return own, jnp.abs(multipliers) * reduction.lengths * reduction.live


def _ridge(
    program: Program, reduction: Reduction, state: _Round, rigid: Array
) -> tuple[Array | None, Array]:
    """The round's ridge, and the factor on the objective that keeps every penalty within reach."""
    ridge, one = reduction.ridge(program), jnp.ones_like(state.slack)
    if ridge is None:
        return None, one
    wanted = (SOFTEST * state.slack * tolerance.eps(ridge)) ** 2 / nonzero(ridge)
    boost = jnp.maximum(jnp.max(jnp.where(ridge > 0, wanted, 0)), 1)
    boost = jnp.where(state.kind == _SOLVE, boost, one)
    return jnp.where(rigid, 0, boost * ridge), boost


def _aim(
    program: Program, reduction: Reduction, state: _Round, boost: Array
) -> tuple[Array, Array, Array]:
    """The move to the equalities, the y that the rows alone hold back, and the held multipliers."""
    (x, multipliers), found, lengths = state.best[:2], state.found, reduction.lengths
    # A force that is rounding error would only push the point about, above all from where it rests.
    noise = jnp.where(jnp.isnan(state.rests[0, 0]), tolerance.NEGLIGIBLE, MOST_SLACK + 0 * boost)
    force = jnp.where(found.imbalance <= noise * tolerance.eps(x), 0, found.force / boost)
    force = jnp.where(state.kind == _SETTLE, program.curved(x) + program.q, force)
    move, y = unconstrained(program, reduction, force, found.unmet)

    # A multiplier that is small beside the error may have to go, so it starts afresh.
    weights = jnp.where(state.kind == _SOLVE, multipliers * lengths, 0)
    excess = (found.heights - program.give(multipliers) - program.sides(weights)) / lengths
    error = length(y) + jnp.max(jnp.where(weights == 0, jnp.maximum(excess, 0), jnp.abs(excess)))
    free = jnp.abs(weights) <= CANCELLING * boost * error
    y += matmul(jnp.where(free, weights / boost, 0), reduction.rows)
    return move, jnp.where(state.kind == _PROVE, 0, y), jnp.where(free, 0, multipliers)


def _proved(best: Optimum, proof: Array, of_equalities: Array | None) -> Optimum:
    return best._replace(
        multipliers=proof,
        equality_multipliers=of_equalities,
        status=jnp.int32(Status.INFEASIBLE),
    )


def _unless_contradictory(program: Program, reduction: Reduction, best: Optimum) -> Optimum:
    """`best`, or the proof that the dependent row of A which is furthest off cannot be met."""
    A, inverse, lengths = program.A, reduction.space.inverse, reduction.norms[-1].equalities
    if A is None or program.b is None or inverse is None or lengths is None:
        return best
    unmet = program.b - matmul(A, matmul(program.b, inverse))
    row = argmax(jnp.where(unmet == 0, 0, jnp.abs(unmet) / lengths))
    proof = balancing(program, reduction.space, take(A, row))[0]
    assert proof is not None
    proof += (positions(unmet) == row).astype(proof.dtype)
    proof *= -jnp.sign(take(unmet, row))
    empty = proves_empty(program, reduction, best.multipliers, proof)
    empty &= best.status == Status.INACCURATE.value
    return select(empty, _proved(best, best.multipliers, proof), best)
