"""CAGrad's direction, by a search over one number.

With ḡ the mean gradient and p(s) the projection of −s·ḡ onto the gradients' hull, the direction is
ḡ + p(s)/s at the s where ‖p(s)‖/s, which falls with s, equals the radius c‖ḡ‖. If the hull holds
the origin there may be no such s. The direction is then the limit as s → 0, where the hull
becomes a cone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api.points import project
from asm_jax._api.solver import Solver
from asm_jax._arrays import length, matmul, nonzero
from asm_jax._control import varying
from asm_jax.optim._tasks import Tasks

# A min-norm point within this many rounding errors of 0 has no direction to speak of.
VANISHED = 256

# The rounding errors in ‖p(s)‖.
NOISE = 4


class _Search(NamedTuple):
    low: Array
    high: Array
    stationary: Array  # Whether the hull holds the origin.
    step: Array  # The weights of p(s)/s on the rows, at the last s.
    status: Array


def cagrad_weights(tasks: Tasks, solver: Solver, c: Array) -> tuple[Array, Array]:
    unit, limits = jnp.max(tasks.sizes), jnp.finfo(tasks.sizes.dtype)
    mean, c = tasks.sizes / unit / len(tasks.sizes), jnp.asarray(c, unit.dtype)
    # Any shorter, and the weights of the longest gradient beside it would vanish.
    lengths = jnp.maximum(tasks.sizes / unit, limits.tiny / limits.eps)
    radius = lax.stop_gradient(c) * length(matmul(mean, tasks.rows))

    search = _bisect(tasks.rows, lengths, matmul(mean, tasks.rows), nonzero(radius), solver)
    on_cone, cone_status = tasks.onto_cone(-mean, solver)
    within = length(matmul(lax.stop_gradient(on_cone), tasks.rows)) <= radius
    rootless = search.stationary & within | (radius == 0)

    on_hull = _on_sphere(tasks, lengths, mean, c, jnp.where(rootless, 0, search.step))
    step = jnp.where(radius == 0, 0, jnp.where(rootless, on_cone, on_hull))
    weights = jnp.where(c >= 0, unit * (mean + step), jnp.nan)
    return weights, jnp.where(rootless, cone_status, search.status)


def _bisect(rows: Array, lengths: Array, mean: Array, radius: Array, solver: Solver) -> _Search:
    """Try s = 0, then halve the bracket on the logarithm of s, down to rounding error."""
    limits, points = jnp.finfo(radius.dtype), rows * lengths[:, None]
    sizes = length(points)

    def halve(index: Array, search: _Search) -> _Search:
        middle = jnp.sqrt(search.low) * jnp.sqrt(search.high)
        s = jnp.where(index == 0, 0, middle)
        solution = project(-s * mean, points, solver=solver)
        size, rounding = length(solution.point), limits.eps * matmul(solution.weights, sizes)
        stationary = jnp.where(index == 0, size <= VANISHED * rounding, search.stationary)
        # Around the origin ‖p(s)‖/s is level, and of two s that tie the larger is more accurate.
        small = size + jnp.where(stationary, NOISE * rounding, 0) > radius * s
        low = jnp.where(small & (index > 0), s, search.low)
        high = jnp.where(small | (index == 0), search.high, s)
        return _Search(
            low, high, stationary, solution.weights * (lengths / middle), solution.status
        )

    low = jnp.maximum(limits.eps * jnp.min(lengths) / radius, limits.tiny)
    high = jnp.minimum(nonzero(jnp.max(sizes)) / radius, limits.max)
    start = _Search(low, high, jnp.bool_(False), jnp.zeros_like(lengths), jnp.int32(0))
    return lax.fori_loop(0, limits.nmant + 10, halve, varying(start, (points, radius)))


def _on_sphere(tasks: Tasks, lengths: Array, mean: Array, c: Array, known: Array) -> Array:
    """The `known` step, with its derivatives.

    The steps that help the tasks of its face alike form a line, and it stays where that line
    meets the sphere.
    """
    face = known > 0
    heights = jnp.where(face, jnp.min(jnp.where(face, lengths, 1)) / lengths, 0)
    lifted = tasks.lifted(heights)
    step = lifted.solve(face, -matmul(tasks.gram, mean), known)
    along = lifted.solve(face, heights)

    slack = c * c * tasks.inner(mean, mean) - tasks.inner(step, step)
    slack -= lax.stop_gradient(slack)
    slope = tasks.inner(step, along)
    crossing = slope > jnp.finfo(slope.dtype).tiny ** 0.25
    slope = jnp.where(crossing, slope, 1)
    move = slack / (slope + jnp.sqrt(slope * slope + tasks.inner(along, along) * slack))
    return step + jnp.where(crossing, move * along, 0)
