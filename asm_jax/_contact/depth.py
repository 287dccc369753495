"""The penetration depth of two hulls, from a sequence of nearest points.

With D the hull of the differences a − b, the depth along a unit vector u is the support function
h(u) = max D·u, and the answer is its least value. The point (h(u) + margin)·u lies outside D, and
the normal u' at its nearest point has h(u') ≤ h(u). If u' = u and that point's face is a facet, u
is a local minimum. There may be many, so this starts from several directions.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, hashed, nonzero, norm, positions, take, total
from asm_jax._contact import pairs, starts
from asm_jax._contact.pairs import Contact, Hull
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._method import face, loop
from asm_jax._method.source import BySupport, Mixture, frame_of, warm_or_cold
from asm_jax._shapes import Flag, Integer, Scalar, Vector
from asm_jax._status import Status, demoted

# The most directions to start from.
STARTS = 16

# The query stands at least this many times √eps of the hulls' size outside D, so that the normal of
# its nearest point keeps half the digits. Later rounds restore the rest.
CLEARANCE = 4

# The most rounding errors of the hulls' width by which the contact points may miss the normal.
MISALIGNMENT = 256


class _Bound(NamedTuple):
    """The least depth along any direction so far. The answer cannot exceed it."""

    direction: Vector
    depth: Scalar

    def lowered(self, direction: Vector, depth: Scalar) -> "_Bound":
        return select(depth < self.depth, _Bound(direction, depth), self)


class _Search(NamedTuple):
    best: Contact
    bound: _Bound
    direction: Vector
    depth: Scalar  # Along that.
    start: Mixture
    untried: Array  # For each sample.
    starts: Array
    rounds: Integer  # From this start,
    stalls: Integer  # and those of them that gained nothing.
    running: Flag


def is_needed(first: Contact) -> Flag:
    """Whether the hulls may touch or overlap, for all that their nearest points show."""
    return demoted(first.status, ~first.meeting) == Status.INACCURATE.value


class Round(NamedTuple):
    """Where a round of the search begins."""

    direction: Vector
    depth: Scalar  # Along that, or more.
    start: Mixture
    stalls: Integer
    running: Flag


class Descent(NamedTuple):
    """What a round has found."""

    contact: Contact  # It is a success only if it is a local minimum.
    normal: Vector  # From which to go on,
    depth: Scalar  # and the depth along it, which is infinite if there is no normal.
    basis: Mixture  # The next round's start.
    stationary: Flag
    failed: Flag


def depth_along(source: BySupport, direction: Vector) -> Scalar:
    """The support function of the source's differences."""
    return dot(_support(source, direction), direction)


def _support(source: BySupport, direction: Vector) -> Vector:
    return source.offset_of(source.furthest(direction)) - source.frame.query


def from_outside(source: BySupport, limits: loop.Limits, this: Round) -> tuple[BySupport, Descent]:
    """A round's nearest point, and the source whose query it is nearest to."""
    direction, depth, start, stalls, running = this
    frame, unit = source.frame, source.frame.unit
    shift = depth + jnp.maximum(depth / 16, CLEARANCE * tolerance.half_digits(unit) * unit)
    status = jnp.where(running, source.status, Status.EMPTY.value)
    assert frame.lift is not None
    frame = frame_of(frame.query + shift * direction, frame.lift * unit)
    moved = dataclasses.replace(source, frame=frame, status=status)
    start = warm_or_cold(start, source.furthest(direction), frame, limits.capacity)
    nearest = pairs.nearest(moved, start, limits)
    normal, outside = nearest.normal, nearest.distance > 0
    depth = depth_along(source, normal)

    roundings = jnp.minimum(8 * (1 + stalls) ** 2, MISALIGNMENT).astype(depth.dtype)
    fixed = shift * norm(normal - direction) <= roundings * tolerance.eps(unit) * unit
    failed = (nearest.status != Status.SUCCESS.value) | ~outside
    found = nearest._replace(distance=-depth), normal, jnp.where(outside, depth, jnp.inf)
    return moved, Descent(*found, nearest.basis, fixed, failed)


def of_hulls(hulls: tuple[Hull, Hull], first: Contact, limits: loop.Limits) -> Contact:
    source, _ = pairs.differences(hulls)
    noise = tolerance.ACCEPTED * tolerance.eps(first.unit) * source.frame.unit

    def descend(this: Round) -> Descent:
        """No depth is below 0. Otherwise a fixed point off a facet is a saddle."""
        moved, descent = from_outside(source, limits, this)
        mixture, _, normal, distance, _, status, _ = nearest = descent.contact
        wanted = descent.stationary & ~descent.failed
        labels, whole = face.around(moved, *mixture, normal, wanted)
        minimum = wanted & ((total(whole.mask) >= len(normal)) | (-distance <= noise))
        status = demoted(jnp.where(whole.fits, status, Status.CAPACITY.value), minimum)
        found = nearest._replace(basis=Mixture(labels, mixture.weights), face=whole, status=status)
        return descent._replace(contact=found)

    edges = len(source.a.kept) + len(source.b.kept) + 2
    return deepened(source, first, descend, starts.Precision(noise, 0.0, edges), limits.at_once)


def deepened(
    source: BySupport,
    first: Contact,
    descend: Callable[[Round], Descent],
    precision: starts.Precision,
    at_once: bool,
) -> Contact:
    """The least depth that is found. If none passes the check, the status is `INACCURATE`.

    A local minimum is no success if it exceeds a depth that was seen by more than the `precision`.
    """
    unit, n, (noise, resolution, _) = source.frame.unit, len(first.normal), precision
    wanted = is_needed(first) & (source.status == Status.SUCCESS.value)
    support = partial(_support, source)
    samples, depths, floors = starts.proposed(support, n, precision, wanted, at_once)

    def next_start(search: _Search, wanted: Flag) -> _Search:
        """The shallowest sample near which a lesser depth may still lie."""
        least = jnp.where(
            search.best.status == Status.SUCCESS.value, -search.best.distance, jnp.inf
        )
        candidates = search.untried & (floors < least * (1 - resolution) - noise) & (least > noise)
        index, zero = argmax(jnp.where(candidates, -depths, -jnp.inf)), 0 * search.rounds
        direction = take(samples, index)
        depth = depth_along(source, direction)
        running = jnp.any(candidates) & (search.starts < STARTS)
        fresh = search._replace(
            bound=search.bound.lowered(direction, jnp.where(running, depth, jnp.inf)),
            direction=direction,
            depth=depth,
            start=search.start._replace(weights=0 * search.start.weights),
            untried=search.untried & (positions(depths) != index),
            starts=search.starts + 1,
            rounds=zero,
            stalls=zero,
            running=running,
        )
        return select(wanted, fresh, search)

    def advance(search: _Search) -> _Search:
        best, bound, direction, depth, start, *_, rounds, stalls, running = search
        this = Round(direction, depth, start, stalls, running)
        found, normal, lesser, mixture, fixed, failed = descend(this)
        passed, had = (x.status == Status.SUCCESS.value for x in (found, best))
        deeper = passed & (found.distance > best.distance + noise / 8)
        steps = best.steps + found.steps
        best = select(jnp.where(had, deeper, lesser < jnp.inf), found, best)._replace(steps=steps)

        # A stationary point that is no minimum is left behind by a nudge.
        nudged = normal + jnp.where(fixed, hashed(n, rounds, normal) / 16, 0)
        nudged /= nonzero(norm(nudged))
        # The nudge may deepen it by as much as the hulls are wide.
        ceiling = lesser + jnp.where(fixed, norm(nudged - normal) * 2 * n**0.5 * unit, 0)
        stalls += (lesser >= depth).astype(jnp.int32)
        after = search._replace(
            best=best,
            bound=bound.lowered(normal, lesser),
            direction=nudged,
            depth=ceiling,
            start=mixture,
            rounds=rounds + 1,
            stalls=stalls,
        )
        after = next_start(after, passed | failed | (rounds >= 32 + 8 * n))
        return select(running, after, search)

    axis, zero = (positions(first.normal) == 0).astype(unit.dtype), jnp.int32(0)
    normal = jnp.where(first.distance > 0, first.normal, axis)
    best = first._replace(normal=normal, status=demoted(first.status, ~wanted))
    untried = jnp.ones(len(samples), bool)
    start = _Bound(normal, depth_along(source, normal)), normal, first.distance, first.basis
    search = next_start(_Search(best, *start, untried, zero, zero, zero, wanted), wanted)
    best, bound, *_ = repeat(lambda x: anywhere(x.running), advance, search, source)
    allowed = resolution * jnp.abs(bound.depth) + noise
    refused = best._replace(
        normal=bound.direction, distance=-bound.depth, status=jnp.int32(Status.INACCURATE)
    )
    return select(wanted & (-best.distance > bound.depth + allowed), refused, best)
