"""Take rounds until a phase has its verdict: pose, correct, read, and settle any conflict.

The phase only picks which problem is posed and how its answer is read. So the dual loop is traced
once, and a batch whose problems are in different phases advances together.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from asm_jax._batching.schedule import Pass, Stage
from asm_jax._constraints import conditions, conflict, model, phases
from asm_jax._constraints.conflict import Conflict
from asm_jax._constraints.correction import Corrected, Given, Posed, Relaxation, Settings, corrected
from asm_jax._constraints.phases import Phase, Progress
from asm_jax._constraints.program import Optimum, Program, Start
from asm_jax._constraints.reduction import Metric, Reduction
from asm_jax._constraints.statement import screened
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._shapes import Flag, Integer, PerRow
from asm_jax._status import Status

T = TypeVar("T")

# The most rounds in all. Ordinary programs take three to five.
ROUNDS = 40


class Task(NamedTuple):
    program: Program
    start: Start | None
    status: Integer  # It is final unless it is `SUCCESS`.
    steps: Integer  # Taken so far.


class _State(NamedTuple):
    progress: Progress
    relaxation: Relaxation

    @property
    def running(self) -> Flag:
        return self.progress.phase != Phase.DONE.value


def solve(
    task: Task, reduction: Reduction, metric: Metric, settings: Settings, how: Pass
) -> Optimum:
    """The arrays are float64. Each part of a round is a `Stage`, and so takes one pytree."""
    begin, pose, correct, read, settle = (
        Stage(how, partial(part, settings)) for part in (_begin, _pose, _correct, _read, _settle)
    )
    given, first = begin((task, reduction, metric))

    def advance(state: _State) -> _State:
        posed = pose((given, state))
        new = correct((given, state, posed))
        state, suspects, any_suspects = read((given, state, posed, new))
        found = Conflict(posed, new, suspects)
        return when(anywhere(any_suspects), lambda state: settle((given, state, found)), state)

    return repeat(lambda state: anywhere(state.running), advance, first, given).progress.answer


def _begin(settings: Settings, arrays: tuple[Task, Reduction, Metric]) -> tuple[Given, _State]:
    (program, start, status, steps), reduction, metric = arrays
    program, status = screened(program, status, settings.eps)
    stands = (status == Status.NONFINITE.value) | reduction.factors.convex
    status = jnp.where(stands, status, Status.NOT_DEFINITE.value)
    status = jnp.where(status == Status.SUCCESS.value, Status.INACCURATE.value, status)
    given = model.modelled(program, reduction, metric, settings.eps)
    origin, none = jnp.zeros_like(program.q), jnp.zeros_like(program.limits)
    progress = phases.started(
        given, start, Optimum(origin, none, origin[0], origin[0], status, steps)
    )
    return given, _State(progress, Relaxation(none, none, origin[0] + settings.eps))


def _pose(settings: Settings, arrays: tuple[Given, _State]) -> Posed:
    given, (progress, relaxation) = arrays
    gradient = model.gradient(given, progress.point, progress.multipliers, settings.eps)
    options = [pose(given, progress, gradient, relaxation.resolution) for pose in phases.POSES]
    return _chosen(progress.phase, options)


def _correct(settings: Settings, arrays: tuple[Given, _State, Posed]) -> Corrected:
    given, state, posed = arrays
    spent = state.progress.answer.steps
    return corrected(given, posed, state.relaxation, settings, spent, state.running)


def _read(
    settings: Settings, arrays: tuple[Given, _State, Posed, Corrected]
) -> tuple[_State, PerRow, Flag]:
    """The next state, the multipliers of any rows that conflict, and whether there are any."""
    given, state, posed, new = arrays
    (before, relaxation), program = state, posed.of(given.program)
    excess = conditions.excess(program, new.point, new.multipliers)
    broken = conditions.broken(program, excess, new.multipliers)
    options = [read(given, settings, before, new, broken) for read in phases.READERS]
    after = _chosen(before.phase, options)

    limited = (new.status == Status.MAX_STEPS.value) | (new.status == Status.CAPACITY.value)
    unsolved = limited & (after.answer.status == Status.INACCURATE.value)
    status = jnp.where(unsolved, new.status, after.answer.status)
    after = after._replace(
        phase=jnp.where(limited | (before.rounds >= ROUNDS), Phase.DONE.value, after.phase),
        rounds=before.rounds + 1,
        refinements=jnp.where(after.phase == before.phase, after.refinements, 0),
        answer=after.answer._replace(status=status, steps=before.answer.steps + new.steps),
    )
    on_the_set = state.running & (before.phase != Phase.RAY.value)
    applied = jnp.where(on_the_set & (new.status == Status.SUCCESS.value), relaxation.pending, 0)
    relaxation = Relaxation(
        relaxation.applied + applied, relaxation.pending - applied, relaxation.resolution
    )
    suspects = jnp.where(on_the_set, conflict.suspects(given, new, broken, settings.eps), 0)
    return select(state.running, _State(after, relaxation), state), suspects, jnp.any(suspects != 0)


def _settle(settings: Settings, arrays: tuple[Given, _State, Conflict]) -> _State:
    given, state, found = arrays
    progress, answer = state.progress, state.progress.answer
    proof, proved, relaxation = conflict.settled(
        given, found, progress.point, state.relaxation, settings.eps
    )
    empty = answer._replace(multipliers=proof, status=jnp.int32(Status.INFEASIBLE))
    ended = progress._replace(phase=jnp.int32(Phase.DONE), answer=empty)
    progress = select(proved & (answer.status != Status.SUCCESS.value), ended, progress)
    return select(jnp.any(found.suspects != 0), _State(progress, relaxation), state)


def _chosen(phase: Integer, options: list[T]) -> T:
    index = jnp.minimum(phase, len(options) - 1)
    return jax.tree.map(lambda *x: lax.select_n(index, *x), *options)
