"""Run the method's steps to their end, and check the answer against the vertices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import matmul, nonzero, norm, varying
from asm_jax._method import basis as bases
from asm_jax._method import tolerance
from asm_jax._method.source import Mixture, Source
from asm_jax._method.step import State, step
from asm_jax._status import Status

# An answer that fails the check gets a new factorisation and more steps, up to this many in all.
ATTEMPTS = 3


class Limits(NamedTuple):
    """A `Solver`'s settings, with the defaults filled in for one shape."""

    max_steps: int
    capacity: int
    rtol: float
    cramped: bool  # Whether a basis may need more than `capacity`.


class Outcome(NamedTuple):
    mixture: Mixture
    residual: Array  # query − point, in the caller's units.
    status: Array
    steps: Array


def run(source: Source, start: Mixture, limits: Limits, steps: Array | int = 0) -> Outcome:
    """Solve from `start`, which took `steps` to find."""
    return finish(source, unsolved(source, start, steps), limits)


def finish(source: Source, so_far: Outcome, limits: Limits) -> Outcome:
    """Take steps for as long as the outcome is `INACCURATE`."""

    def unfinished(carry: tuple[Outcome, Array]) -> Array:
        outcome, attempts = carry
        return (outcome.status == Status.INACCURATE.value) & (attempts < ATTEMPTS)

    def attempt(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        outcome, attempts = carry
        state = begin(source, outcome, limits)
        state = lax.while_loop(lambda s: s.running, lambda s: advance(source, s, limits), state)
        return conclude(source, state, limits), attempts + 1

    carry = (so_far, jnp.int32(0))
    return lax.while_loop(unfinished, attempt, varying(carry, (source, carry)))[0]


def unsolved(source: Source, start: Mixture, steps: Array | int) -> Outcome:
    solvable = source.status == Status.SUCCESS.value
    return Outcome(
        start._replace(weights=jnp.where(solvable, start.weights, 0)),
        jnp.zeros_like(source.frame.target[1:]),
        jnp.where(solvable, Status.INACCURATE.value, source.status),
        jnp.asarray(steps, jnp.int32),
    )


def begin(source: Source, so_far: Outcome, limits: Limits) -> State:
    basis = bases.factorise(source, so_far.mixture, limits.capacity)
    running = so_far.status == Status.INACCURATE.value
    residual = bases.target(basis, source.frame)
    state = State(basis, so_far.steps, running, running, residual, residual[0])
    return varying(state, state)


def advance(source: Source, state: State, limits: Limits) -> State:
    """One step. The threshold rises as a solve drags on, which ends any cycle among ties."""
    growth = jnp.minimum(1 + state.steps // (4 * limits.capacity + 16), 8)
    threshold = tolerance.VIOLATION * tolerance.eps(state.residual)
    threshold = jnp.maximum(threshold * growth.astype(state.residual.dtype), limits.rtol)
    return step(source, state, limits.max_steps, threshold)


def conclude(source: Source, state: State, limits: Limits) -> Outcome:
    """Check the weights to be returned. Nothing here relies on the factorisation.

    They are optimal if the residual is that of their point, is orthogonal to the basis's face,
    and has no vertex beyond it.
    """
    basis, frame, residual = state.basis, source.frame, state.residual
    vertices = basis.vertices
    weights = basis.weights / nonzero(vertices.length)
    if frame.lift is not None:
        weights = weights / nonzero(jnp.sum(weights))
    terms = tolerance.magnitude(weights * vertices.length, frame.target)
    actual = bases.target(basis, frame) - matmul(weights * vertices.length, vertices.row)
    defect = norm((actual - residual)[1:]) / nonzero(terms)
    tilts = tolerance.relative(matmul(vertices.row, residual), vertices.cost, residual, terms)
    tilt = jnp.max(jnp.where(basis.held, jnp.abs(tilts), 0))

    accepted = max(tolerance.ACCEPTED * tolerance.eps(terms), limits.rtol)
    optimal = (defect <= accepted) & (tilt <= accepted) & (state.violation <= accepted)
    optimal &= state.suitable & jnp.isfinite(terms * terms)
    status = jnp.int32(Status.INACCURATE)
    if limits.cramped:
        full = jnp.all(basis.held) & (state.violation > accepted)
        status = jnp.where(full, Status.CAPACITY.value, status)
    status = jnp.where(state.steps >= limits.max_steps, Status.MAX_STEPS.value, status)
    status = jnp.where(optimal, Status.SUCCESS.value, status)

    residual = jnp.where(optimal, residual, actual)[1 : len(frame.target)]
    residual = jnp.where(tolerance.negligible(residual, terms), 0, residual * frame.unit)
    return Outcome(source.record(Mixture(vertices.label, weights)), residual, status, state.steps)
