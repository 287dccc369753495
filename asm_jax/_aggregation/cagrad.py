"""CAGrad's direction, by a search over one number.

With ḡ the mean gradient and p(s) the projection of −s·ḡ onto the gradients' hull, the direction is
ḡ + p(s)/s at the s where ‖p(s)‖/s, which falls with s, equals the radius c‖ḡ‖. If the hull holds
the origin there may be no such s. The direction is then the limit as s → 0, where the hull
becomes a cone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._aggregation.tasks import Tasks, face_of, factor_of, nearest
from asm_jax._api.solver import Solver
from asm_jax._arrays import argmax, length, matmul, nonzero, take, total
from asm_jax._control import anywhere, repeat, select
from asm_jax._linear import tolerance
from asm_jax._linear.tolerance import TIED
from asm_jax._problem import Answer, Problem

# A min-norm point within this many rounding errors of 0 has no direction to speak of.
VANISHED = 256

# The rounding errors in ‖p(s)‖.
NOISE = 4

# A root is found if its face would move it by no more rounding errors than this.
SETTLED = 8

# From this c on, a step may be as long as ḡ to within rounding. Their difference then shows only
# in what is left of ḡ off the face.
WIDE = 0.5


# So many values of s may come from the formula for one face. The bracket is halved after that.
PROPOSALS = 8


class _Search(NamedTuple):
    tries: Array
    running: Array
    proposed: Array  # The root if the last face were the final one, or else 0.
    low: Array
    high: Array
    stationary: Array  # Whether the hull holds the origin.
    step: Array  # The weights of p(s)/s on the rows, at the last s.
    last: Answer
    status: Array  # The worst of all the solves.


def cagrad_weights(tasks: Tasks, solver: Solver, c: Array) -> tuple[Array, Array]:
    unit, limits = jnp.max(tasks.sizes), jnp.finfo(tasks.sizes.dtype)
    mean, c = tasks.sizes / unit / len(tasks.sizes), jnp.asarray(c, unit.dtype)
    # Any shorter, and the weights of the longest gradient beside it would vanish.
    lengths = jnp.maximum(tasks.sizes / unit, limits.tiny / limits.eps)
    fixed, centre = lax.stop_gradient(c), matmul(mean, tasks.rows)
    # A mean that is rounding error has no direction, and would give derivatives of noise.
    radius = jnp.where(length(centre) > TIED * limits.eps * total(mean), fixed * length(centre), 0)

    on_cone, distance, cone_status = tasks.onto_cone(-mean, solver)
    within = jnp.where(
        fixed < WIDE,
        length(matmul(lax.stop_gradient(on_cone), tasks.rows)) <= radius,
        (1 - fixed) * (1 + fixed) <= (distance / nonzero(length(centre))) ** 2,
    )
    search = _root(*lax.stop_gradient((tasks.rows, lengths, centre, fixed, within)), solver)
    rootless = search.stationary & within | (radius == 0)

    face = face_of(Problem(tasks.rows * lengths[:, None]), search.last, solver, (tasks.gram, c))
    on_hull = _on_sphere(
        tasks, lengths, mean, c, face & ~rootless, jnp.where(rootless, 0, search.step)
    )
    step = jnp.where(radius == 0, 0, jnp.where(rootless, on_cone, on_hull))
    weights = jnp.where(c >= 0, unit * (mean + step), jnp.nan)
    return weights, jnp.maximum(
        search.status, jnp.where(search.stationary | rootless, cone_status, 0)
    )


def _root(
    rows: Array, lengths: Array, mean: Array, c: Array, within: Array, solver: Solver
) -> _Search:
    """Try s = 0, and then each face's own root, safeguarded by bisection on the logarithm of s.

    There is no root if the hull holds the origin, and the cone's step is `within` the radius.
    """
    limits, points = jnp.finfo(c.dtype), rows * lengths[:, None]
    sizes, radius = length(points), nonzero(c * length(mean))

    def narrow(search: _Search) -> _Search:
        index = search.tries
        proposing = (search.proposed > search.low) & (search.proposed < search.high)
        middle = jnp.where(proposing, search.proposed, jnp.sqrt(search.low) * jnp.sqrt(search.high))
        s = jnp.where(index == 0, 0, middle)
        solution = nearest(Problem(points, -s * mean), solver)
        assert solution.point is not None
        size, rounding = length(solution.point), limits.eps * matmul(solution.weights, sizes)
        stationary = jnp.where(index == 0, size <= VANISHED * rounding, search.stationary)
        # Around the origin ‖p(s)‖/s is level, and of two s that tie the larger is more accurate.
        below_root = size + jnp.where(stationary, NOISE * rounding, 0) > radius * s
        # On a face, p(s) is the origin's foot, less s times the part of ḡ along the face.
        both = jnp.stack([solution.point / middle, mean])
        foot, off = length(across := _across(points, solution.weights > 0, both))
        excess = (1 - c) * (1 + c) + (foot - off) / length(mean) * ((foot + off) / length(mean))
        # That fails if rounding error has given a flat face one more dimension.
        implied = jnp.sqrt(jnp.abs(excess + c * c)) * length(mean) * s
        sound = jnp.abs(implied - size) <= VANISHED * rounding + tolerance.half_digits(size) * size
        face_decides = (c >= WIDE) & sound & ~stationary
        below_root = jnp.where(face_decides, excess > 0, below_root)
        low = jnp.where(below_root & (index > 0), s, search.low)
        high = jnp.where(below_root | (index == 0), search.high, s)

        # ‖p(s)‖²/s² is the sum of those two parts' squares, of which only the foot's falls with s.
        total_square, along = length(mean) ** 2, length(mean - across[1])
        slack = jnp.where(
            c >= WIDE,
            off * off - (1 - c) * (1 + c) * total_square,
            (radius - along) * (radius + along),
        )
        trusted = (sound | (index == 0)) & ~stationary
        face_has_root = trusted & (slack > 0) & (index < PROPOSALS)
        proposed = jnp.where(face_has_root, middle * foot / jnp.sqrt(nonzero(jnp.abs(slack))), 0)

        same_face = proposing & jnp.all((solution.weights > 0) == (search.last.weights > 0))
        same_root = trusted & (jnp.abs(proposed - s) <= SETTLED * limits.eps * s)
        found, rootless = same_face & same_root, stationary & within
        # Bisection takes a try for each digit, and about ten for the exponent.
        running = ~(found | rootless) & (index < limits.nmant + 10 + PROPOSALS)
        step = solution.weights * (lengths / middle)
        status = jnp.maximum(search.status, solution.status)
        after = _Search(index, running, proposed, low, high, stationary, step, solution, status)
        return select(search.running, after, search)._replace(tries=index + 1)

    low = jnp.maximum(limits.eps * jnp.min(lengths) / radius, limits.tiny)
    high = jnp.minimum(nonzero(jnp.max(sizes)) / radius, limits.max)
    zeros, zero = jnp.zeros_like(lengths), jnp.int32(0)
    blank = Answer(zeros, zeros, zeros, zeros[0], zero, zero)
    start = _Search(
        zero, jnp.bool_(True), zeros[0], low, high, jnp.bool_(False), zeros, blank, zero
    )
    return repeat(lambda search: anywhere(search.running), narrow, start, (points, radius))


def _across(points: Array, face: Array, vectors: Array) -> Array:
    """What is left of `vectors` without their parts along the `face`."""
    corner = take(points, argmax(jnp.where(face, -length(points), -jnp.inf)))
    axes = factor_of(jnp.where(face[:, None], points - corner[None], 0))[0].Q
    return vectors - matmul(matmul(vectors, axes.T), axes)


def _on_sphere(
    tasks: Tasks, lengths: Array, mean: Array, c: Array, face: Array, known: Array
) -> Array:
    """The `known` step, with its derivatives.

    The steps that help the tasks of its `face` alike form a line, and it stays where that line
    meets the sphere.
    """
    heights = jnp.where(face, jnp.min(jnp.where(face, lengths, 1)) / lengths, 0)
    lifted = tasks.lifted(heights)
    step = lifted.solve(face, -matmul(tasks.gram, mean), known)
    along = lifted.solve(face, heights)

    slack = c * c * tasks.inner(mean, mean) - tasks.inner(step, step)
    slack -= lax.stop_gradient(slack)
    # The product of `step` and `along`. They are nearly orthogonal, so it would cancel if summed.
    square = tasks.inner(along, along)
    slope = square * (matmul(heights, step) / nonzero(matmul(heights, along)))
    # Below this, the fourth power of the slope that second derivatives hold would vanish.
    crossing = slope > jnp.finfo(slope.dtype).tiny ** 0.25
    slope = jnp.where(crossing, slope, 1)
    move = slack / (slope + jnp.sqrt(slope * slope + square * slack))
    return step + jnp.where(crossing, move * along, 0)
