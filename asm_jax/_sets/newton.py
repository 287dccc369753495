"""The least support of a form over unit normals, by Newton's method on the sphere.

For the form of A − B, that least value is minus the signed distance. The zones of `smoothed.py` are
an angle μ times each part's size. An attempt has two phases:

1. Newton's steps, with a bisection along each, minimise the smoothed support function.
2. Newton's steps on the exact conditions then turn the normal and change the weights together.

The second is fast, but needs the first to have found the right face. If it fails, its best weights
become the centre, as in the method of multipliers, and the next attempt has a smaller μ. Between
two nearly parallel faces, that goes on until μ is below their tilt. All this is in float64.
"""

from typing import NamedTuple

import jax.numpy as jnp

from asm_jax._arrays import across, dot, matmul, norm, peak
from asm_jax._control import anywhere, repeat, select
from asm_jax._sets.smoothed import PerWeight, Sum, Support, Tangents
from asm_jax._sets.system import EPS, FLAT, Hessian, hessian, in_own_unit
from asm_jax._shapes import Flag, Integer, Scalar, Vector

# The error of the exact conditions, in units of the sets' size, at which the steps end, and the
# most that an answer may have where rounding stops them sooner.
SETTLED, ACCEPTED = 32 * EPS, 512 * EPS

# A slope or a height this small is rounding error, which a step would only magnify.
NOISE = 4 * EPS

# The first μ, which rounds off no more than a start is usually wrong by, and the least.
WIDEST, NARROWEST = 1e-2, 16 * EPS

LONGEST = 0.5  # The longest step, in radians.
ATTEMPTS = 15  # Enough for μ to fall tenfold each time.
DESCENTS = 20  # The most steps of one first phase.


class Minimum(NamedTuple):
    """A normal and weights. They are exact for data that are moved by `error`."""

    normal: Vector
    weights: PerWeight
    slacks: PerWeight  # As angles. Those within the accepted error are 0, so that ties are faces.
    error: Scalar


class _Iterate(NamedTuple):
    normal: Vector
    support: Support
    error: Scalar


def minimised(form: Sum, start: Vector, wanted: Flag, angle: Scalar | float = WIDEST) -> Minimum:
    """The stationary point that lies downhill from `start`."""
    form, sizes, _ = in_own_unit(form)

    def attempt(carry: tuple[_Iterate, _Iterate, Scalar, Integer, Flag]) -> tuple:
        last, best, angle, count, running = carry
        last = _descended(form, sizes, last, angle, running)
        last = _solved(form, sizes, last, angle, 3 * count, running)
        best = select(running & (last.error < best.error), last, best)
        running &= best.error > jnp.where(angle > NARROWEST, SETTLED, ACCEPTED)
        # The error that is left between two flat faces is their tilt.
        angle = jnp.maximum(jnp.minimum(angle / 10, last.error / 4), NARROWEST)
        return last, best, angle, count + 1, running & (count < ATTEMPTS)

    zero, none = jnp.zeros_like(start[0]), jnp.zeros_like(sizes)
    first = _Iterate(start, Support(zero, start, none, none), zero + jnp.inf)
    carry = first, first, zero + angle, jnp.int32(0), wanted
    normal, at, error = repeat(lambda carry: anywhere(carry[4]), attempt, carry, form)[1]
    slacks = jnp.where(at.slacks > ACCEPTED * sizes, at.slacks / sizes, 0)
    return Minimum(normal, at.weights, slacks, error)


def is_local_minimum(form: Sum, found: Minimum) -> Flag:
    """Whether no direction has negative curvature. In overlap, the point may be a saddle."""
    form, sizes, _ = in_own_unit(form)
    distance = -dot(form.point(found.weights), found.normal)
    tangents = form.tangents(found.weights, found.slacks)
    compliances = (found.slacks + NARROWEST) * sizes
    return jnp.all(hessian(across(found.normal), distance, tangents, compliances).pivots > -FLAT)


def _descended(
    form: Sum, sizes: PerWeight, start: _Iterate, angle: Scalar, wanted: Flag
) -> _Iterate:
    """The first phase. It ends with a step that stays within the zones, and so on one face."""
    centre, zones = start.support.weights, angle * sizes

    def advance(carry: tuple[Vector, Support, Integer, Flag]) -> tuple:
        normal, at, count, running = carry
        tangents, compliances, curvature = _linearised(form, normal, at, zones)
        turn = _step(curvature, at.point)
        change = matmul(turn, tangents.columns) / compliances
        near = (norm(turn) <= 3 * angle) & (_largest(change) <= 0.1)
        normal, at = _searched(form, centre, zones, (normal, at), turn, running)
        return normal, at, count + 1, running & ~near & (count < DESCENTS)

    carry = start.normal, form.support(start.normal, centre, zones), jnp.int32(0), wanted
    normal, at, *_ = repeat(lambda carry: anywhere(carry[3]), advance, carry, (form, zones))
    return _Iterate(normal, at, jnp.full_like(angle, jnp.inf))


def _searched(
    form: Sum,
    centre: PerWeight,
    zones: PerWeight,
    start: tuple[Vector, Support],
    turn: Vector,
    wanted: Flag,
) -> tuple[Vector, Support]:
    """Bisect until the slope has a tenth of its size, which is within the zone of any kink."""
    level, highest = -dot(start[1].point, turn) / 10, start[1].value + 2 * NOISE

    def halve(carry: tuple[Scalar, Scalar, Scalar, Vector, Support, Flag]) -> tuple:
        low, high, fraction, _, _, running = carry
        normal = _turned(start[0], fraction * turn)
        at = form.support(normal, centre, zones)
        slope = dot(_misalignment(at.point, normal), turn)
        beyond, short = (slope > level) | (at.value > highest), (slope < -level) & (fraction < 1)
        low, high = jnp.where(beyond, low, fraction), jnp.where(beyond, fraction, high)
        going = (beyond | short) & ((high - low) * norm(turn) > EPS)
        return select(running, (low, high, (low + high) / 2, normal, at, going), carry)

    zero, one = jnp.zeros_like(level), jnp.ones_like(level)
    carry = zero, one, one, *start, wanted
    return repeat(lambda carry: anywhere(carry[5]), halve, carry, (form, turn, zones))[3:5]


def _solved(
    form: Sum, sizes: PerWeight, start: _Iterate, angle: Scalar, patience: Integer, wanted: Flag
) -> _Iterate:
    """The second phase. Its zones only damp the change of the weights, and fall with the error.

    So many steps as `patience` may gain nothing. Along a curved kink, a good step first leaves it.
    """

    def advance(carry: tuple[_Iterate, _Iterate, Scalar, Integer, Flag]) -> tuple:
        (normal, at, _), best, angle, patience, running = carry
        tangents, compliances, curvature = _linearised(form, normal, at, angle * sizes)
        heights = matmul(normal, tangents.columns)
        pull = jnp.where(jnp.abs(heights) > NOISE * sizes, heights, 0) / compliances
        turn = _step(curvature, at.point + matmul(tangents.columns, tangents.shares * pull))
        change = pull + matmul(turn, tangents.columns) / compliances
        weights = form.moved(at.weights, at.slacks, change)
        found = _checked(form, sizes, _turned(normal, turn), weights)

        # Where a line touches a rim, the error falls only to two thirds at each step.
        patience -= (~(found.error < 0.7 * best.error)).astype(jnp.int32)
        best = select(running & (found.error < best.error), found, best)
        running &= (patience >= 0) & (best.error > SETTLED)
        return found, best, jnp.maximum(best.error / 4, NARROWEST), patience, running

    carry = start, start, angle, patience, wanted
    return repeat(lambda carry: anywhere(carry[4]), advance, carry, (form, sizes))[1]


def _checked(form: Sum, sizes: PerWeight, normal: Vector, weights: PerWeight) -> _Iterate:
    """The exact conditions: the weights are their own centre, and the point is along the normal.

    The zones are as wide as the set, so that they magnify no rounding error.
    """
    at = form.support(normal, weights, sizes)
    error = jnp.maximum(norm(_misalignment(at.point, normal)), _largest(at.weights - weights))
    return _Iterate(normal, at, error)


def _linearised(
    form: Sum, normal: Vector, at: Support, zones: PerWeight
) -> tuple[Tangents, PerWeight, Hessian]:
    tangents, compliances = form.tangents(at.weights, at.slacks), at.slacks + zones
    distance = -dot(at.point, normal)
    return tangents, compliances, hessian(across(normal), distance, tangents, compliances)


def _step(curvature: Hessian, gradient: Vector) -> Vector:
    """Newton's, with each curvature counted by its size, so that it goes downhill."""
    slopes = matmul(curvature.directions, gradient)
    slopes = jnp.where(jnp.abs(slopes) > NOISE, slopes, 0)
    step = -matmul(slopes / (jnp.abs(curvature.pivots) + EPS), curvature.directions)
    return step * (LONGEST / jnp.maximum(norm(step), LONGEST))


def _turned(normal: Vector, turn: Vector) -> Vector:
    return (normal + turn) / norm(normal + turn)


def _misalignment(point: Vector, normal: Vector) -> Vector:
    return point - dot(point, normal) * normal


def _largest(change: PerWeight) -> Scalar:
    return peak(change) if len(change) else jnp.zeros((), change.dtype)
