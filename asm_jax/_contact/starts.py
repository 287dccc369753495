"""The directions from which `depth.py` starts its search for the least penetration depth."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, hashed, norm, put, take
from asm_jax._contact import expanding
from asm_jax._control import repeat
from asm_jax._shapes import Flag, Points, Scalar

# How many directions are sampled beyond 3-D.
SAMPLES = 64


class Starts(NamedTuple):
    directions: Points
    estimates: Array  # Of the depth that each leads to.
    floors: Array  # A start is not worth trying once a depth below this is known.


class Precision(NamedTuple):
    """How well a set's least depth can be known."""

    noise: Scalar  # Depths that differ by no more are equal.
    resolution: float  # A start that could lessen the depth only by this share is not tried.
    edges: int  # The most that a polygon needs for that, in the plane.


def proposed(
    support: expanding.Support, n: int, precision: Precision, wanted: Flag, at_once: bool
) -> Starts:
    """For a set in n dimensions."""
    noise, resolution, most = precision
    if n == 3:
        normals, distances = expanding.nearest_facets(support, noise, resolution, wanted, at_once)
        return Starts(normals, distances, distances)
    if n == 2:
        directions = expanding.nearest_edge(support, most, noise, wanted)[None]
    else:
        vectors = hashed(SAMPLES // 2 * n, 0, noise).reshape(-1, n)
        directions = jnp.concatenate([vectors, -vectors]) / jnp.tile(norm(vectors), 2)[:, None]

    def evaluate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, depths = carry
        direction = take(directions, index)
        return index + 1, put(depths, index, dot(support(direction), direction))

    start = jnp.int32(0), jnp.zeros_like(directions[:, 0])
    depths = repeat(lambda carry: carry[0] < len(directions), evaluate, start, (noise, wanted))[1]
    return Starts(directions, depths, jnp.full_like(depths, -jnp.inf))
