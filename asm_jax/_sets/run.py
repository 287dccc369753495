"""Solve for one pair of sets, or under `vmap` for the whole batch. It has no derivative.

The paper's method decides whether the sets are apart, and gives the first normal. In overlap the
search of `_contact/depth.py` gives it. Newton's method finishes either. Ready-made sets are solved
in float64 throughout. A caller's oracle is asked in the dtype that it was traced for.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp

from asm_jax._arrays import argmax, take
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch, in_lock_step
from asm_jax._batching.schedule import Attempt, Machine, one_then_other
from asm_jax._contact import pairs
from asm_jax._contact.depth import Descent, Round, deepened, from_outside, is_needed
from asm_jax._contact.pairs import Contact
from asm_jax._contact.run import Stages, staged
from asm_jax._contact.starts import Precision
from asm_jax._control import anywhere, repeat, select
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture, warm_or_cold
from asm_jax._sets import newton
from asm_jax._sets.finish import finished, first_places, planned, precision, wide
from asm_jax._sets.source import Sets, Supports, supports
from asm_jax._shapes import Flag, Integer, Vector
from asm_jax._status import Status, demoted

# The sets, a vector of their size and dtype, and a warm start whose labels are directions.
Given = tuple[Sets, Vector, Mixture | None]

# The expanding polytope never ends on a curved set. It stops when it knows the depth to this share.
RESOLUTION = 2.0**-10
EDGES = 64  # Of the expanding polygon, in the plane.

# The method's steps before Newton's method is first tried. A model needs the face's vertices too.
# Every two dimensions add one, because Newton's steps cost n times as much.
FIRST_STEPS, FIRST_STEPS_OF_ORACLES = 3, 11


def search(given: Given, limits: Limits, signed: bool) -> Contact:
    """If the distance is `signed`, the pairs that touch or overlap go on to seek their depth."""
    (sets, vector, _), limits = given, limits._replace(rtol=0.0)
    if not sets.ready_made:
        first, second = partial(_nearest, limits), partial(_deepened, limits)
        solve = partial(one_then_other, first, second) if signed else lambda x: first(x).answer
        return in_lock_step(solve, given)

    def runner(batch: Batch, machine: Machine) -> Contact:
        return staged(_IN_FLOAT64, how(machine), limits, signed, batch, machine)

    how, like = planned(sets[:2]), _unsolved(sets, vector, limits.capacity)  # pyright: ignore
    return dispatch(runner, given, like, limits.batch_size, x64=True)


def _unsolved(sets: Sets, like: Vector, capacity: int) -> Contact:
    zero, count = jnp.zeros((), like.dtype), jnp.int32(0)
    basis = Mixture(
        jnp.zeros((capacity, 3, len(like)), like.dtype), jnp.zeros(capacity, like.dtype)
    )
    return Contact(basis, first_places(sets, basis), 0 * like, zero, zero, count, count)


def _nearest(limits: Limits, given: Given) -> Attempt:
    """The method converges only linearly on a curve. So it pauses after a few steps for Newton's
    method, and goes on for four times as many if that does not show the sets to be apart."""
    sets, like, warm = given
    source = supports(sets, like)
    first_steps = (FIRST_STEPS if sets.ready_made else FIRST_STEPS_OF_ORACLES) + len(like) // 2

    def attempt(carry: tuple[Attempt, Mixture, Integer, Flag]) -> tuple:
        (before, separated), start, budget, running = carry
        status = jnp.where(running, source.status, Status.EMPTY.value)
        paused = limits._replace(max_steps=jnp.minimum(budget, limits.max_steps))
        live = dataclasses.replace(source, status=status)
        first = pairs.nearest(live, start, paused, before.steps)
        first = first._replace(face=first_places(sets, first.basis))
        ended = (first.status != Status.MAX_STEPS.value) | (budget >= limits.max_steps)

        apart = running & (source.status == Status.SUCCESS.value) & ~first.meeting
        normal = first.normal if warm is None else select(budget > 0, first.normal, hint)
        found, depth, _ = finished(source, first._replace(normal=normal), limits.batch_size, apart)
        passed = apart & (found.status == Status.SUCCESS.value) & (depth <= precision(source))
        separated |= apart & (depth < -precision(source))

        found = found._replace(distance=jnp.maximum(found.distance, 0))
        rough = first._replace(
            status=demoted(first.status, ~apart),
            face=select(apart, found.face, first.face),
            normal=jnp.where(first.meeting, 0, first.normal),
        )
        done = passed | separated | ~is_needed(rough)
        after = Attempt(select(passed, found, rough), jnp.where(ended | passed, done, separated))
        budget = jnp.clip(4 * jnp.minimum(budget, 2**28), first_steps)
        return select(running, (after, first.basis, budget, ~(passed | ended)), carry)

    warm = None if warm is None else _asked_anew(sets, warm)
    start, budget = warm_or_cold(warm, source.centre, source.frame, limits.capacity), first_steps
    if warm is not None:
        # An earlier answer's direction is its normal, which no step of the method would improve.
        hint = take(start.labels, argmax(start.weights))[0]
        budget = jnp.where(jnp.any(warm.weights > 0), 0, jnp.int32(budget))
    unsolved = Attempt(_unsolved(sets, like, limits.capacity), jnp.bool_(False))
    carry = unsolved, start, jnp.asarray(budget, jnp.int32), jnp.bool_(True)
    return repeat(lambda carry: anywhere(carry[3]), attempt, carry, source)[0]


def _asked_anew(sets: Sets, warm: Mixture) -> Mixture:
    labels = jax.vmap(sets.label)(warm.labels)
    sound = jnp.all(jnp.isfinite(labels), (1, 2))
    return Mixture(jnp.where(sound[:, None, None], labels, 0), jnp.where(sound, warm.weights, 0))


def _deepened(limits: Limits, unfinished: tuple[Given, Contact]) -> Contact:
    (sets, like, _), first = unfinished
    source = supports(sets, like)
    descend = _by_newton if sets.ready_made else _from_outside
    known = Precision(precision(source), RESOLUTION, EDGES)
    return deepened(source, first, partial(descend, source, first, limits), known, limits.at_once)


def _by_newton(source: Supports, first: Contact, limits: Limits, this: Round) -> Descent:
    """A form is known everywhere, so Newton's method goes all the way down from a start.

    Its smoothing may lead it into a worse basin. It then starts again, with less smoothing.
    """
    start = first._replace(normal=this.direction, steps=0 * first.steps)
    angle = newton.WIDEST / 16 ** this.stalls.astype(this.depth.dtype)
    found, depth, minimum = finished(source, start, limits.batch_size, this.running, angle)
    gained = depth <= this.depth + precision(source)
    stationary = gained & (found.status == Status.SUCCESS.value)
    found = found._replace(status=demoted(found.status, gained & minimum))
    normal, depth = select(gained, (found.normal, depth), (this.direction, this.depth))
    return Descent(found, normal, depth, this.start, stationary, ~stationary & (this.stalls >= 2))


def _from_outside(source: Supports, _: Contact, limits: Limits, this: Round) -> Descent:
    """A model holds only nearby. So the rounds go as for hulls, and Newton's method ends them."""
    rough = from_outside(source, limits, this)[1]
    nearest = rough.contact._replace(face=first_places(source.sets, rough.basis))
    found, lesser, minimum = finished(source, nearest, limits.batch_size, ~rough.failed)
    gained = ~rough.failed & (lesser <= rough.depth + precision(source))
    stationary = gained & (found.status == Status.SUCCESS.value)
    status = demoted(nearest.status, stationary & minimum)
    found = select(stationary, found, nearest)._replace(status=status)
    normal, lesser = select(gained, (found.normal, lesser), (rough.normal, rough.depth))
    return Descent(found, normal, lesser, rough.basis, stationary | rough.stationary, rough.failed)


_IN_FLOAT64 = Stages(partial(wide, _nearest), partial(wide, _deepened))
