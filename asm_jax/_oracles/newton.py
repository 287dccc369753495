"""Newton's method on the normal, which restores the digits that the method loses on a curve.

The method's answer is the nearest point of a polytope inside the set, and has half the digits. Its
face may be wrong by as little. So each round is one of three moves, as in any active-set method:
a vertex whose weight would be negative leaves, one that the step would cross joins, or the normal
takes the step. The rounds end when the answer passes the optimality test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, length, matmul, nonzero, norm, positions, put, take, total
from asm_jax._contact.pairs import Contact
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._linear import tolerance
from asm_jax._method.moves import ratios
from asm_jax._method.source import Mixture
from asm_jax._oracles import face, vertices
from asm_jax._oracles.face import Flat, slot_of, with_slot
from asm_jax._oracles.source import Supports, tilted
from asm_jax._oracles.system import Unknowns, curvature, jitter_of, linearised
from asm_jax._oracles.vertices import Piece
from asm_jax._problem import Face
from asm_jax._shapes import Flag, Integer, PerSlot, Scalar, SlotMask, Vector
from asm_jax._status import Status

# Two or three rounds are the rule. Each change of the face takes one more.
ROUNDS = 24

# The longest step, in radians. Only the search for a depth comes near it.
LONGEST = 0.25


class _State(NamedTuple):
    pieces: Piece
    chosen: SlotMask  # Whether each was asked again, in a direction clear of ties.
    weights: PerSlot
    held: SlotMask
    normal: Vector
    top: Scalar  # The set's height along the normal, over the source's centre. At first it is ∞.
    jitter: Scalar  # See `jitter_of`. It is known from the first step on.
    running: Flag
    passed: Flag
    rounds: Integer


def polished(source: Supports, first: Contact, wanted: Flag, patient: Flag) -> tuple[Contact, Flag]:
    """The stationary point near `first`, and whether it passed the test. Its distance is signed.

    Unless it is `patient`, it gives up early.
    """

    def advance(before: _State) -> _State:
        state = _merged(source, _with_vertices(source, before))
        flat, weights = face.spanned(
            source, state.pieces, state.weights, state.held, state.normal, state.jitter
        )
        state = state._replace(weights=weights, held=flat.factor.held)
        passed = _is_stationary(source, state)
        running = before.running & ~passed & (before.rounds < most)
        state = state._replace(passed=passed, running=running)
        state = when(
            anywhere(running), lambda x: select(running, _moved(source, x, flat), x), state
        )
        return select(before.running, state, before)._replace(rounds=before.rounds + 1)

    (labels, weights), zero = first.basis, 0 * source.size
    most = jnp.where(patient, ROUNDS + len(weights) // 2, ROUNDS // 3)
    held = weights > tolerance.NEGLIGIBLE * tolerance.eps(weights)
    start = _State(
        pieces=Piece(labels, first.normal[None] - labels[:, 0], jnp.zeros_like(labels[:, 1:])),
        chosen=held & False,
        weights=jnp.where(held, weights, 0),
        held=held,
        normal=first.normal,
        top=zero + jnp.inf,
        jitter=zero,
        running=wanted,
        passed=wanted & False,
        rounds=jnp.int32(0),
    )
    last = repeat(lambda state: anywhere(state.running), advance, start, (source, most))
    distance = dot(source.origin - _point(source, last), last.normal)
    found = first._replace(
        basis=Mixture(last.pieces.label, last.weights),
        face=Face(last.weights > 0, jnp.bool_(True)),
        normal=last.normal,
        distance=distance,
        status=jnp.int32(Status.SUCCESS),
    )
    return found, last.passed


def _offsets(source: Supports, state: _State) -> Array:
    return jnp.where(state.held[:, None], source.offset_of(state.pieces.label), 0)


def _point(source: Supports, state: _State) -> Vector:
    return matmul(state.weights, _offsets(source, state))


def _with_vertices(source: Supports, state: _State) -> _State:
    """Bring each vertex to the present normal."""
    point = _point(source, state)

    def update(
        slot: Integer, wanted: Flag, carry: tuple[Piece, SlotMask]
    ) -> tuple[Piece, SlotMask]:
        pieces, chosen = carry
        piece = vertices.followed(source, slot_of(pieces, slot))
        trusted, aim = take(chosen, slot), (state.normal, point, slot + state.rounds)
        stale = wanted & ~(trusted & vertices.is_near(source, piece))
        piece, trusted = vertices.asked_again(source, piece, trusted, aim, stale)
        piece = vertices.caught_up(source, piece, state.normal, stale)
        return with_slot(pieces, slot, piece, wanted), put(chosen, slot, trusted)

    start = state.pieces, state.chosen
    pieces, chosen = vertices.over_slots(state.held & state.running, update, start, (source, state))
    return state._replace(pieces=pieces, chosen=chosen)


def _reach(source: Supports, pieces: Piece, jitter: Scalar) -> PerSlot:
    """How far each vertex would slide if its lean turned a little. On a rim, that is far."""
    lean = jnp.minimum(length(pieces.move), vertices.OFFSET * source.angle)
    return vertices.radius_of(jitter) * lean / 8


def _merged(source: Supports, state: _State) -> _State:
    """A vertex within reach of a heavier one is on the same piece, and hands it its weight.

    If all the vertices lean the same way, they may be a short chord of one rim. That would leave
    the normal free to tilt, so their reach is then as long as the rim is wide.
    """
    offsets, weights, slots = _offsets(source, state), state.weights, positions(state.weights)
    leans = state.pieces.move / nonzero(length(state.pieces.move))[:, None]
    alike = jnp.all(matmul(leans, take(leans, argmax(weights))) > 0.5, where=state.held)
    reach = _reach(source, state.pieces, state.jitter) * jnp.where(alike, 16, 1).astype(leans.dtype)

    def merge(
        slot: Integer, wanted: Flag, carry: tuple[PerSlot, SlotMask]
    ) -> tuple[PerSlot, SlotMask]:
        weights, held = carry
        near = held & (length(offsets - take(offsets, slot)[None]) < reach)
        heaviest = argmax(jnp.where(near, weights, -1))
        moving = wanted & jnp.any(near) & (heaviest != slot)
        moved = put(
            weights + jnp.where(slots == heaviest, take(weights, slot), 0), slot, 0 * reach[0]
        )
        return select(moving, (moved, held & (slots != slot)), carry)

    weights, held = vertices.over_slots(
        state.held & (state.jitter > 0), merge, (weights, state.held), (source, state)
    )
    return state._replace(weights=weights, held=held)


def _is_stationary(source: Supports, state: _State) -> Flag:
    """Whether the vertices are the set's, none lies beyond them, and the query is above them."""
    normal, allowed = state.normal, tolerance.ACCEPTED * source.noise
    apart = source.origin - _point(source, state)
    slack = tolerance.ACCEPTED * tolerance.eps(apart) * length(apart)
    aligned = length(apart - dot(apart, normal) * normal) <= allowed / 2 + slack
    level = jnp.abs(matmul(_offsets(source, state), normal) - state.top) <= allowed
    # On a facet the normal fixes the vertices only as well as its own rounding allows.
    excused = jnp.where(total(state.held) >= len(normal), 8 * state.jitter, 0)
    excused = jnp.minimum(excused, source.size / 16) / (source.angle * source.size)
    excess = dot(state.weights, jnp.where(state.held, vertices.excess(source, state.pieces), 0))
    sound = excess <= jnp.square(vertices.EXCESS + excused)
    return aligned & sound & jnp.all(level | ~state.held)


def _moved(source: Supports, state: _State, flat: Flat) -> _State:
    pieces, weights, held, normal = state.pieces, state.weights, state.held, state.normal
    offsets = _offsets(source, state)
    turn, target, bend = _step(source, state, flat)
    jitter = jitter_of(source, bend)

    # A vertex leaves if it takes more than rounding error to keep its weight from being negative.
    shortfalls = target * length(offsets - flat.point[None])
    negative = held & (shortfalls < -tolerance.NEGLIGIBLE * source.noise)
    weights, left = _toward(weights, target, negative)

    # A vertex joins if the new normal finds it beyond the face, and on another piece.
    turned = (normal + turn) / norm(normal + turn)
    new = vertices.asked(source.sets, tilted(turned), normal)
    vertex = source.offset_of(new.label)
    # As in the method, the threshold rises as the rounds drag on, which ends any cycle among ties.
    threshold = tolerance.NEGLIGIBLE * (1 + state.rounds // 8).astype(turn.dtype) * source.noise
    beyond = dot(vertex - matmul(weights, offsets), turned) > threshold
    error = vertices.blur(source, new) + 2 * new.travel + state.jitter
    reach = error + pieces.travel + _reach(source, pieces, jitter)
    other = jnp.all(length(offsets - vertex[None]) > reach, where=held)
    # A short turn that slides the vertices far is along a rim. Their leans must follow it first.
    short = norm(turn) < vertices.OFFSET * source.angle
    along_rim = short & (norm(matmul(bend, turn)) > 2 * source.angle)
    joining = ~jnp.any(negative) & ~along_rim & beyond & other & ~jnp.all(held)
    slot = argmax(~held)
    joined = joining & (positions(held) == slot)
    # If it depends on the others, it takes the place of one.
    shares, _, independent = flat.split(flat.row(source, new), error / source.size)
    exchanged = weights + jnp.where(joining & ~independent, 2 * jnp.where(joined, 1, -shares), 0)
    weights, replaced = _toward(weights, exchanged, exchanged < 0)

    stepping = ~jnp.any(negative) & ~joining
    pieces = pieces._replace(move=pieces.move + jnp.where(stepping, turn, 0)[None])
    top = dot(source.offset_of(new.label[1:] - new.slide), turned)
    return state._replace(
        pieces=with_slot(pieces, slot, new, joining),
        chosen=state.chosen & ~joined,
        weights=weights / nonzero(total(weights)),
        held=held & ~left & ~replaced | joined,
        normal=jnp.where(stepping, turned, normal),
        top=jnp.where(stepping, top, jnp.inf),
        jitter=jitter,
    )


def _step(source: Supports, state: _State, flat: Flat) -> tuple[Vector, PerSlot, Array]:
    """Newton's turn of the normal, the weights that go with it, and the curvature."""
    normal, size, point = state.normal, source.size, _point(source, state)

    def parts(slot: Integer, turn: Vector) -> Array:
        return source.sets.parts(take(state.pieces.label, slot)[0] + turn)

    bend, _ = curvature(source, parts, state.weights)
    distance = dot(source.origin - point, normal)
    misalignment = (source.origin - point - distance * normal) / size
    # Between concentric sets, rounding error alone would turn the normal at will.
    curving = flat.curving(misalignment)
    misalignment -= jnp.where(
        norm(curving) * size <= 2 * tolerance.NEGLIGIBLE * source.noise, curving, 0
    )
    heights = jnp.where(state.held, matmul(_offsets(source, state) - point[None], normal), 0)
    side = Unknowns(misalignment, -heights / size, 0 * size, 0 * size)
    turn, change, *_ = linearised(source, flat, bend, distance / size).solve(side)
    fraction = LONGEST / jnp.maximum(norm(turn), LONGEST)
    return fraction * turn, state.weights + fraction * change, bend


def _toward(weights: PerSlot, target: PerSlot, blocking: SlotMask) -> tuple[PerSlot, SlotMask]:
    """The ratio test: go to `target`, or until a `blocking` weight is 0, whose slot it marks."""
    fractions = jnp.where(blocking, ratios(weights, target), 2)
    blocker = argmax(-fractions)
    left = blocking & (positions(weights) == blocker)
    weights += jnp.minimum(take(fractions, blocker), 1) * (target - weights)
    return jnp.where(left, 0, jnp.maximum(weights, 0)), left
