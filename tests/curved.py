"""Curved sets whose projections have closed forms, which JAX can differentiate.

Each family maps its arrays to a set, and the same arrays and a query to the projection.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asm_jax import sets


class Family(NamedTuple):
    draw: Callable  # From a generator and the dimension to the arrays.
    shape: Callable
    project: Callable


def norm(x):
    return jnp.sqrt(x @ x + 1e-60)


def onto_ball(x, radius):
    return x * jnp.minimum(1, radius / norm(x))


def onto_segment(x, start, end):
    return start + jnp.clip((x - start) @ (end - start) / norm(end - start) ** 2, 0, 1) * (
        end - start
    )


def rounded(x, core, radius):
    return core + onto_ball(x - core, radius)


def onto_ellipsoid(x, center, axes):
    """By bisection on the multiplier. Newton's last steps give it derivatives."""

    def inner(t):
        return jnp.linalg.solve(axes @ axes.T + t * jnp.eye(len(axes)), axes @ (x - center))

    def excess(t):
        return 1 / norm(inner(t)) - 1

    squares, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(axes @ axes.T))
    side = jax.lax.stop_gradient(axes @ (x - center)) @ vectors

    def halve(_, ends):
        middle = ends.mean()
        return jnp.where(
            norm(side / (squares + middle)) > 1, ends.at[0].set(middle), ends.at[1].set(middle)
        )

    t = jax.lax.fori_loop(0, 100, halve, jnp.array([0.0, 1]) * norm(side)).mean()
    for _ in range(2):
        value, slope = jax.jvp(excess, (t,), (1.0,))
        t -= value / slope
    return center + inner(jnp.where(norm(side / squares) > 1, t, 0)) @ axes


def about_axis(x, start, end):
    axis = (end - start) / norm(end - start)
    along = (x - start) @ axis
    return axis, along, x - start - along * axis


def onto_cylinder(x, start, end, radius):
    return onto_segment(x, start, end) + onto_ball(about_axis(x, start, end)[2], radius)


def onto_cone(x, base, apex, radius):
    axis, along, across = about_axis(x, base, apex)
    out, height = norm(across), norm(apex - base)
    side = onto_segment(x, base + radius * across / out, apex)
    inside = (along >= 0) & (out / radius + along / height <= 1)
    return jnp.where(inside, x, jnp.where((along < 0) & (out < radius), x - along * axis, side))


def onto_two_balls(x, first, second, radius):
    """The hull of balls with radii r and r / 2 is the union of the balls between them."""
    _, along, across = about_axis(x, first, second)
    span = norm(second - first)
    sine = radius / 2 / span
    t = jnp.clip((along - norm(across) * sine / jnp.sqrt(1 - sine**2)) / span, 0, 1)
    return rounded(x, first + t * (second - first), radius * (1 - t / 2))


def turned(skew):
    """Cayley's rotation."""
    eye, skew = jnp.eye(len(skew), dtype=skew.dtype), skew - skew.T
    return jnp.linalg.solve(eye - skew, eye + skew)


def discs(radii):
    def oracle(direction):
        pairs = direction.reshape(-1, 2)
        return -(radii[:, None] * pairs / jnp.linalg.norm(pairs, axis=1, keepdims=True)).ravel()

    return oracle


def _radius(rng):
    return np.array(rng.uniform(0.5, 1.5))


def _segment(rng, n):
    start, axis = rng.standard_normal((2, n)) / n**0.5
    return start, start + axis / np.linalg.norm(axis) * rng.uniform(1, 2), _radius(rng)


def _axes(rng, k, n):
    frame = np.linalg.qr(rng.standard_normal((n, n)))[0][:k]
    return np.exp(rng.uniform(-2, 0.5, (k, 1))) * frame


def _half(rng, n):
    return rng.uniform(0.5, 1.5, n) / n**0.5


FAMILIES = {
    "ball": Family(
        lambda rng, n: (rng.standard_normal(n) / n**0.5, _radius(rng)),
        sets.Ball,
        lambda x, center, radius: rounded(x, center, radius),
    ),
    "ellipsoid": Family(
        lambda rng, n: (rng.standard_normal(n) / n**0.5, _axes(rng, n, n)),
        sets.Ellipsoid,
        onto_ellipsoid,
    ),
    "flat ellipsoid": Family(
        lambda rng, n: (rng.standard_normal(n) / n**0.5, _axes(rng, n - 1, n)),
        sets.Ellipsoid,
        onto_ellipsoid,
    ),
    "capsule": Family(
        _segment,
        sets.Capsule,
        lambda x, start, end, radius: rounded(x, onto_segment(x, start, end), radius),
    ),
    "cylinder": Family(_segment, sets.Cylinder, onto_cylinder),
    "cone": Family(_segment, sets.Cone, onto_cone),
    "rounded cylinder": Family(
        _segment,
        lambda start, end, radius: sets.MinkowskiSum(
            sets.Cylinder(start, end, radius), sets.Ball(0 * start, radius / 4)
        ),
        lambda x, start, end, radius: rounded(x, onto_cylinder(x, start, end, radius), radius / 4),
    ),
    "two balls": Family(
        _segment,
        lambda first, second, radius: sets.HullOf(
            sets.Ball(first, radius), sets.Ball(second, radius / 2)
        ),
        onto_two_balls,
    ),
    "turned box": Family(
        lambda rng, n: (_half(rng, n), rng.standard_normal((n, n)) / n**0.5),
        lambda half, skew: sets.Affine(sets.Box(-half, half), turned(skew)),
        lambda x, half, skew: turned(skew) @ jnp.clip(x @ turned(skew), -half, half),
    ),
    "rounded box": Family(
        lambda rng, n: (_half(rng, n), _radius(rng) / 4),
        lambda half, radius: sets.MinkowskiSum(sets.Box(-half, half), sets.Ball(0 * half, radius)),
        lambda x, half, radius: rounded(x, jnp.clip(x, -half, half), radius),
    ),
    "discs": Family(
        lambda rng, n: (2 * _half(rng, n)[: n // 2],),
        discs,
        lambda x, radii: jax.vmap(onto_ball)(x.reshape(-1, 2), radii).ravel(),
    ),
}
