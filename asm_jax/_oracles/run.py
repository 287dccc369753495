"""Solve for one pair of sets, or under `vmap` for the whole batch. It has no derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from asm_jax._arrays import dot
from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch, in_lock_step
from asm_jax._batching.schedule import Attempt, Machine, Solve, Stage, run, traced_once
from asm_jax._contact import depth, pairs
from asm_jax._contact.pairs import Contact
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture, warm_or_cold
from asm_jax._oracles import newton
from asm_jax._oracles.source import Sets, Supports, supports
from asm_jax._oracles.system import Linearised, on_whole_face
from asm_jax._problem import Face
from asm_jax._search import plan
from asm_jax._shapes import Flag, Integer, Scalar, Vector
from asm_jax._status import Status, demoted

# The sets, a vector of their size and dtype, and a warm start whose labels are directions.
Given = tuple[Sets, Vector, Mixture | None]

# The expanding polytope never ends on a curved set. It stops when it knows the depth to this share.
RESOLUTION = 2.0**-10
EDGES = 64  # Of the expanding polygon, in the plane.

# After so many steps of the method, Newton's method usually converges in three or four rounds.
FIRST_STEPS = 12


class Settings(NamedTuple):
    limits: Limits
    own: bool  # Whether the oracles are all the library's, and so are known to suit a kernel.


def search(given: Given, settings: Settings, signed: bool) -> Contact:
    """If the distance is `signed`, the pairs that touch or overlap go on to seek their depth."""
    limits = settings.limits
    if not signed:
        return _batched(given, settings, traced_once(_nearest, limits))

    def deepened(at_once: bool) -> Solve:
        return traced_once(_deepened, limits._replace(at_once=at_once))

    return _batched(given, settings, traced_once(_if_apart, limits), deepened)


def with_whole_face(sets: Sets, contact: Contact, settings: Settings) -> tuple[Contact, Linearised]:
    return _batched((sets, contact.normal, contact), settings, traced_once(_with_whole_face))


def _batched(
    given: tuple, settings: Settings, first: Solve, second: Callable[[bool], Solve] | None = None
) -> Any:
    """The `second` stage, if any, takes what the first leaves. It depends on `Limits.at_once`."""

    def both(given: tuple) -> Contact:
        if second is None:
            return first(given)
        (answer, done), finish = first(given), second(False)
        return when(anywhere(~done), lambda x: select(done, x, finish((given, x))), answer)

    if not settings.own:
        return in_lock_step(both, given)
    longest = max(max(x.shape, default=1) for x in jax.tree.leaves(given[0]))
    sizes = plan.Sizes(longest, len(given[1]), settings.limits.capacity)

    def runner(batch: Batch, machine: Machine) -> Contact:
        how = plan.for_sets(sizes, machine)
        finish = None if second is None else Stage(how, second(machine.at_once(batch.size)))
        return run(batch, machine, Stage(how, first), finish)

    like = jax.eval_shape(first, given)
    like = like if second is None else like.answer
    return dispatch(runner, given, like, settings.limits.batch_size)


def _nearest(limits: Limits, given: Given) -> Contact:
    """The method converges only linearly on a curve. So it pauses after so many steps for Newton's
    method, and goes on for four times as many if that fails."""
    sets, like, warm = given
    source, capacity = supports(sets, like), limits.capacity

    def attempt(carry: tuple[Contact, Mixture, Integer, Flag]) -> tuple:
        before, start, budget, running = carry
        status = jnp.where(running, source.status, Status.EMPTY.value)
        paused = limits._replace(max_steps=jnp.minimum(budget, limits.max_steps))
        first = pairs.nearest(source._replace(status=status), start, paused, before.steps)
        ended = (first.status != Status.MAX_STEPS.value) | (budget >= limits.max_steps)

        # While the sets may still overlap, Newton's method is seldom worth a try.
        apart = running & (source.status == Status.SUCCESS.value) & ~first.meeting
        promising = ended | (_depth_along(source, first.normal) < 0) | (budget > 8 * capacity)
        found, passed = newton.polished(source, first, apart & promising, ended)
        passed &= found.distance >= -tolerance.ACCEPTED * source.noise
        found = found._replace(distance=jnp.maximum(found.distance, 0))

        # A caller's own tolerance asks for no more than the method's test, but a derivative does.
        rough = first._replace(
            status=demoted(first.status, ~apart | (limits.rtol > 0)),
            face=Face(first.face.mask, ~apart),
            normal=jnp.where(first.meeting, 0, first.normal),
        )
        budget = 4 * jnp.minimum(budget, 2**28)
        after = select(passed, found, rough), first.basis, budget, ~(passed | ended)
        return select(running, after, carry)

    warm = None if warm is None else _asked_anew(sets, warm)
    start = warm_or_cold(warm, source.centre, source.frame, capacity)
    zero, count = 0 * source.size, jnp.int32(0)
    blank = Contact(start, Face(start.weights > 0, count > 0), like, zero, zero, count, count)
    carry = blank, start, count + FIRST_STEPS, jnp.bool_(True)
    return repeat(lambda carry: anywhere(carry[3]), attempt, carry, source)[0]


def _asked_anew(sets: Sets, warm: Mixture) -> Mixture:
    labels = jax.vmap(sets.label)(warm.labels)
    sound = jnp.all(jnp.isfinite(labels), (1, 2))
    return Mixture(jnp.where(sound[:, None, None], labels, 0), jnp.where(sound, warm.weights, 0))


def _depth_along(source: Supports, normal: Vector) -> Scalar:
    return dot(source.offset_of(source.furthest(normal)) - source.origin, normal)


def _if_apart(limits: Limits, given: Given) -> Attempt:
    contact = _nearest(limits, given)
    return Attempt(contact, ~depth.is_needed(contact))


def _deepened(limits: Limits, unfinished: tuple[Given, Contact]) -> Contact:
    (sets, like, _), first = unfinished
    source = supports(sets, like)
    examine, rounding = partial(_examined, source), tolerance.ACCEPTED * source.noise
    return depth.deepened(source, first, limits, EDGES, examine, RESOLUTION, rounding)


def _examined(
    source: Supports, _: Supports, nearest: Contact, fixed: Flag, wanted: Flag
) -> depth.Examined:
    """Newton's method goes on from a round of the search, and its Hessian tells a minimum."""
    found, passed = newton.polished(source, nearest, wanted, wanted)
    whole, system = on_whole_face(source, found, passed)
    whole = whole._replace(normal=found.normal)  # The one that passed the test.
    lesser = _depth_along(source, found.normal)
    gained = wanted & (lesser <= tolerance.ACCEPTED * source.noise - nearest.distance)
    passed &= gained
    found = select(passed, whole, nearest._replace(face=Face(nearest.face.mask, jnp.bool_(False))))
    normal, lesser = select(gained, (whole.normal, lesser), (nearest.normal, -nearest.distance))
    found = found._replace(status=demoted(nearest.status, passed & system.definite))
    return depth.Examined(found, normal, lesser, passed | fixed)


def _with_whole_face(given: tuple[Sets, Vector, Contact]) -> tuple[Contact, Linearised]:
    sets, like, contact = given
    return on_whole_face(supports(sets, like), contact, contact.status == Status.SUCCESS.value)
