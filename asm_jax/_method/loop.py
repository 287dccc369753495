"""Run the method's steps to their end, and check the answer against the vertices."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import matmul, nonzero, norm, total
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method.source import Candidates, Frame, Mixture, Source
from asm_jax._method.state import Diagnostics, State
from asm_jax._method.step import step
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot
from asm_jax._status import Status

# An answer that fails the check gets a new factorisation and more steps, up to this many in all.
ATTEMPTS = 3

Record = TypeVar("Record")

# From a residual to a part of the source that holds the vertex which violates it most.
Narrow = Callable[[Array], Candidates]


class Limits(NamedTuple):
    """A `Solver`'s settings, with the defaults filled in for one shape."""

    max_steps: int
    capacity: int
    rtol: float
    capacity_limited: bool  # Whether a basis may need more than `capacity`.
    batch_size: int | None = None
    crash: bool = True  # Whether a crash basis may come first.
    block: int | None = None  # So many rows of a growing factor are read at a time, or else all.
    at_once: bool = False  # Whether a loop's test stops the host, as on an accelerator.


class Outcome(NamedTuple):
    mixture: Mixture
    residual: Lifted  # query − point, in the caller's units.
    status: Integer
    steps: Integer


def run(
    source: Source,
    start: Mixture,
    limits: Limits,
    steps: Integer | int = 0,
    narrow: Narrow | None = None,
) -> Outcome:
    """Solve from `start`, which took `steps` to find."""
    return run_observed(source, start, limits, None, steps=steps, narrow=narrow)[0]


def run_observed(
    source: Source,
    start: Mixture,
    limits: Limits,
    record: Record,
    after_step: Callable[[Record, State, State], Record] = lambda record, *_: record,
    steps: Integer | int = 0,
    narrow: Narrow | None = None,
) -> tuple[Outcome, Record]:
    """`run`, with a record that sees the states before and after each step."""

    def running(carry: tuple[State, Record]) -> Array:
        return anywhere(carry[0].running)

    def descend(candidates: Candidates, carry: tuple[State, Record]) -> tuple[State, Record]:
        def take_step(carry: tuple[State, Record]) -> tuple[State, Record]:
            state, record = carry
            after = advance(candidates, state, limits)
            return after, after_step(record, state, after)

        return repeat(running, take_step, carry)

    def one_round(narrow: Narrow, carry: tuple[State, Record]) -> tuple[State, Record]:
        """Price a subset of the vertices. Repeat until it was chosen at the final residual."""
        before = carry[0]
        after, record = descend(narrow(before.residual), carry)
        stale = (after.steps > before.steps) | ~before.diagnostics.suitable
        return after._replace(running=before.running & after.diagnostics.suitable & stale), record

    def attempt(carry: tuple[Outcome, Record, Array]) -> tuple[Outcome, Record, Array]:
        outcome, record, failures = carry
        inner = (begin(source, outcome, unfinished(carry), limits), record)
        if narrow is None:
            state, record = descend(source, inner)
        else:
            state, record = repeat(running, partial(one_round, narrow), inner)
        # Factors drift only by steps, so `max_steps` bounds the attempts that end that way.
        failures += (~state.diagnostics.drifted).astype(jnp.int32)
        outcome = conclude(source, state, limits)
        return select(unfinished(carry), (outcome, record, failures), carry)

    def unfinished(carry: tuple[Outcome, Record, Array]) -> Array:
        outcome, _, failures = carry
        return (outcome.status == Status.INACCURATE.value) & (failures < ATTEMPTS)

    solvable = source.status == Status.SUCCESS.value
    unsolved = Outcome(
        start._replace(weights=jnp.where(solvable, start.weights, 0)),
        jnp.zeros_like(source.frame.target[1:]),
        jnp.where(solvable, Status.INACCURATE.value, source.status),
        jnp.asarray(steps, jnp.int32),
    )
    carry = (unsolved, record, jnp.int32(0))
    return repeat(lambda carry: anywhere(unfinished(carry)), attempt, carry, source)[:2]


def begin(source: Source, so_far: Outcome, running: Flag, limits: Limits) -> State:
    start = so_far.mixture._replace(weights=jnp.where(running, so_far.mixture.weights, 0))
    basis, weights = bases.factorise(source, start, limits.capacity)
    weights = _normalised(weights, source.frame) * basis.lengths
    residual = bases.target(basis, source.frame) - matmul(weights, basis.factor.rows)
    no = jnp.bool_(False)
    diagnostics = Diagnostics(no, no, residual[0])
    return State(basis, weights, residual, so_far.steps, running, no, diagnostics)


def _normalised(weights: PerSlot, frame: Frame) -> Array:
    return weights if frame.lift is None else weights / nonzero(total(weights))


def advance(source: Candidates, state: State, limits: Limits) -> State:
    """One step. The threshold rises as a solve drags on, which ends any cycle among ties."""
    growth = (1 + state.steps // (4 * limits.capacity + 16)).astype(state.residual.dtype)
    factor = jnp.minimum(tolerance.VIOLATION * growth * growth, tolerance.ACCEPTED)
    threshold = jnp.maximum(factor * tolerance.eps(factor), limits.rtol)
    return step(source, state, limits.max_steps, threshold)


def conclude(source: Source, state: State, limits: Limits) -> Outcome:
    """Check the weights to be returned.

    They are optimal if the residual is that of their point, is orthogonal to the basis's face,
    and has no vertex beyond it. The first two are tested on the vertices themselves. The third is
    the last step's verdict, which for a cone relies on the factor to tell which rows cancel.
    """
    basis, frame, residual = state.basis, source.frame, state.residual
    rows, lengths = basis.factor.rows, basis.lengths
    weights = _normalised(state.weights / nonzero(lengths), frame)
    terms = tolerance.magnitude(weights * lengths, frame.target)
    actual = bases.target(basis, frame) - matmul(weights * lengths, rows)
    defect = norm((actual - residual)[1:]) / nonzero(terms)
    reduced_costs = tolerance.relative(matmul(rows, residual), basis.costs, residual, terms)
    stationarity = jnp.max(jnp.where(basis.held, jnp.abs(reduced_costs), 0))

    accepted = max(tolerance.ACCEPTED * tolerance.eps(terms), limits.rtol)
    optimal = (defect <= accepted) & (stationarity <= accepted)
    optimal &= state.diagnostics.violation <= accepted
    optimal &= state.diagnostics.suitable & jnp.isfinite(terms * terms)
    if frame.lift is not None:
        optimal &= jnp.any(weights > 0)  # Beside a distant query, no other test would notice.
    status = jnp.int32(Status.INACCURATE)
    if limits.capacity_limited:
        full = jnp.all(basis.held) & (state.diagnostics.violation > accepted)
        status = jnp.where(full, Status.CAPACITY.value, status)
    status = jnp.where(state.steps >= limits.max_steps, Status.MAX_STEPS.value, status)
    status = jnp.where(optimal, Status.SUCCESS.value, status)

    residual = jnp.where(optimal, residual, actual)[1 : len(frame.target)]
    residual = jnp.where(tolerance.negligible(residual, terms), 0, residual * frame.unit)
    # A vertex that has only just entered must survive into the next factorisation.
    entered = state.diagnostics.drifted & basis.held & (weights == 0)
    weights = jnp.where(entered, 1 / tolerance.as_infinite(terms), weights)
    mixture = source.record(Mixture(basis.factor.labels, weights))
    return Outcome(mixture, residual, status, state.steps)
