"""The penetration depth of two hulls, from a sequence of nearest points.

With D the hull of the differences a − b, the depth along a unit vector u is the support function
h(u) = max D·u, and the answer is its least value. The point (h(u) + margin)·u lies outside D, and
the normal u' at its nearest point has h(u') ≤ h(u). If u' = u and that point's face is a facet, u
is a local minimum. There may be many, so this starts from several directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, hashed, length, nonzero, norm, positions, take, total
from asm_jax._contact import pairs, starts
from asm_jax._contact.pairs import Hull
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._method import face, loop
from asm_jax._method.source import Mixture, frame_of, warm_or_cold
from asm_jax._shapes import Flag, Integer, Scalar, Vector
from asm_jax._status import Status, demoted

# The most directions to start from.
STARTS = 16

# The most rounding errors of the hulls' width by which the contact points may miss the normal.
MISALIGNMENT = 256


class Contact(NamedTuple):
    solved: face.Solved  # Its basis and face. The residual is along the normal.
    normal: Vector
    distance: Scalar
    status: Integer  # Until the depth has been sought, hulls that are not apart have `INACCURATE`.


class _Search(NamedTuple):
    best: Contact
    direction: Vector
    depth: Scalar  # Along that.
    start: Mixture
    untried: Array  # For each sample.
    starts: Array
    rounds: Integer  # From this start,
    stalls: Integer  # and those of them that gained nothing.
    running: Flag


def if_apart(
    hulls: tuple[Hull, Hull], warm: Mixture | None, limits: loop.Limits, whole: bool
) -> Contact:
    solved = pairs.solve(hulls, warm, limits, whole)
    _, residual, status, _ = solved.outcome
    distance, axis = length(residual), (positions(residual) == 0).astype(residual.dtype)
    apart = distance > tolerance.ACCEPTED * tolerance.eps(distance) * solved.unit
    normal = jnp.where(distance > 0, residual / nonzero(distance), axis)
    return Contact(solved, normal, distance, demoted(status, apart))


def deepened(hulls: tuple[Hull, Hull], first: Contact, limits: loop.Limits) -> Contact:
    """`first`, or the least depth that is found if its hulls touch or overlap."""
    source, _ = pairs.differences(hulls)
    unit, n, eps = source.frame.unit, len(first.normal), tolerance.eps(first.normal)
    offset, width = source.frame.target[1:] * unit, source.frame.lift * unit  # pyright: ignore
    noise = tolerance.ACCEPTED * eps * unit
    wanted = (first.status == Status.INACCURATE.value) & (source.status == Status.SUCCESS.value)

    def support(direction: Vector) -> Vector:
        return source.offset_of(source.furthest(direction)) - offset

    edges = len(source.a.kept) + len(source.b.kept) + 2
    samples, depths, floors = starts.proposed(support, n, edges, noise, wanted)

    def next_start(search: _Search, wanted: Flag) -> _Search:
        """The shallowest sample near which a lesser depth may still lie."""
        least = jnp.where(
            search.best.status == Status.SUCCESS.value, -search.best.distance, jnp.inf
        )
        candidates = search.untried & (floors < least - noise) & (least > noise)
        index, zero = argmax(jnp.where(candidates, -depths, -jnp.inf)), 0 * search.rounds
        direction = take(samples, index)
        fresh = search._replace(
            direction=direction,
            depth=dot(support(direction), direction),
            start=search.start._replace(weights=0 * search.start.weights),
            untried=search.untried & (positions(depths) != index),
            starts=search.starts + 1,
            rounds=zero,
            stalls=zero,
            running=jnp.any(candidates) & (search.starts < STARTS),
        )
        return select(wanted, fresh, search)

    def descend(search: _Search) -> _Search:
        best, direction, depth, start, *_, rounds, stalls, running = search
        shift = depth + jnp.maximum(depth / 16, 4 * eps**0.5 * unit)
        allowed = jnp.minimum(8 * (1 + stalls) ** 2, MISALIGNMENT).astype(depth.dtype) * eps * unit

        def is_fixed(residual: Vector) -> Array:
            return shift * norm(residual / nonzero(length(residual)) - direction) <= allowed

        status = jnp.where(running, source.status, Status.EMPTY.value)
        moved = source._replace(frame=frame_of(offset + shift * direction, width), status=status)
        start = warm_or_cold(start, source.furthest(direction), moved.frame, limits.capacity)
        solved = face.run(moved, start, limits, is_fixed)
        mixture, residual, status, steps = solved.outcome
        normal = residual / nonzero(length(residual))
        lesser = dot(support(normal), normal)

        # No depth is below 0. Otherwise a fixed point off a facet is a saddle, and is left behind.
        fixed, failed = (
            is_fixed(residual),
            (status != Status.SUCCESS.value) | ~jnp.any(residual != 0),
        )
        minimum = fixed & ~failed & ((total(solved.face.mask) >= n) | (lesser <= noise))
        status = jnp.where(status == Status.SUCCESS.value, solved.face.status, status)
        found = Contact(solved, normal, -lesser, demoted(status, minimum))
        passed, had = (x.status == Status.SUCCESS.value for x in (found, best))
        better = jnp.where(
            had, passed & (found.distance > best.distance + noise / 8), jnp.any(residual != 0)
        )
        best = select(better, found, best)
        outcome = best.solved.outcome._replace(steps=search.best.solved.outcome.steps + steps)
        best = best._replace(solved=best.solved._replace(outcome=outcome))
        nudged = normal + jnp.where(fixed, hashed(n, rounds, normal) / 16, 0)
        nudged /= nonzero(norm(nudged))
        # The nudge may deepen it by as much as the hulls are wide.
        bound = lesser + jnp.where(fixed, norm(nudged - normal) * 2 * n**0.5 * unit, 0)
        stalls += (lesser >= depth).astype(jnp.int32)
        after = search._replace(
            best=best,
            direction=nudged,
            depth=bound,
            start=mixture,
            rounds=rounds + 1,
            stalls=stalls,
        )
        after = next_start(after, minimum | failed | (rounds >= 32 + 8 * n))
        return select(running, after, search)

    zero, start = jnp.int32(0), first.solved.outcome.mixture
    search = _Search(
        first,
        first.normal,
        first.distance,
        start,
        jnp.ones(len(samples), bool),
        zero,
        zero,
        zero,
        wanted,
    )
    return repeat(lambda x: anywhere(x.running), descend, next_start(search, wanted), source).best
