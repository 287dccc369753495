"""The linearised conditions of a form's least support, which each step and each derivative solve.

At a stationary normal u, the point is −δ·u, and the weights attain the support. A turn t across u,
and a change c of the weights within their face, then obey

    δ·t + columns @ (shares·c) = a,        shares·(t @ columns − slacks·c) = b.

Adding the zones to the slacks gives the compliances. It makes c a function of t, and leaves the
Hessian on the sphere:

    H = δ·I + G Gᵀ,    where G = columns · √(shares / compliances).

A flat face makes G so large that H itself would lose δ to rounding. So H is never formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import across, argmax, dot, length, matmul, nonzero, outer, positions, take
from asm_jax._control import varying
from asm_jax._sets.smoothed import PerWeight, Sum, Tangents
from asm_jax._shapes import Points, RowMask, Scalar, Vector

EPS = 2.0**-52

# Less curvature than this, in units of the sets' size, is none, as between coaxial shapes.
FLAT = 2.0**-36

# Each round of refinement multiplies a derivative's error by the zones' angle over the tilt between
# two faces.
REFINEMENTS = 4


class Hessian(NamedTuple):
    """H is diagonal in these `directions`, whose lengths are near 1."""

    directions: Points
    pivots: Array


def in_own_unit(form: Sum) -> tuple[Sum, PerWeight, Scalar]:
    """The form in a unit of its own size, the sizes of its parts, and that unit."""
    sizes = form.sizes()
    unit = nonzero(jnp.max(jnp.append(sizes, length(form.offset))))
    sizes = jnp.where(sizes > EPS**2 * unit, sizes / unit, 1)
    return form.mapped(lambda x: x / unit), sizes, unit


def hessian(frame: Points, distance: Scalar, tangents: Tangents, compliances: PerWeight) -> Hessian:
    """Make the rows of `frame` conjugate, by the pivoted Gram-Schmidt process on them and on G."""

    def conjugate(_: Array, carry: tuple[Points, Array, RowMask]) -> tuple[Points, Array, RowMask]:
        rows, images, waiting = carry
        k = argmax(jnp.where(waiting, dot(images, images), -1))
        row, image, waiting = take(rows, k), take(images, k), waiting & (positions(rows) != k)
        products = distance * matmul(rows, row) + matmul(images, image)
        multiples = jnp.where(waiting, products / (jnp.abs(take(products, k)) + FLAT), 0)
        return rows - outer(multiples, row), images - outer(multiples, image), waiting

    images = matmul(frame, tangents.columns) * jnp.sqrt(tangents.shares / compliances)[None]
    start = varying((frame, images, jnp.ones(len(frame), bool)), (images, distance))
    rows, images, _ = lax.fori_loop(jnp.int32(0), jnp.int32(len(frame) - 1), conjugate, start)
    return Hessian(rows, distance * dot(rows, rows) + dot(images, images))


class Stationary(NamedTuple):
    """Where the conditions are linearised."""

    normal: Vector  # It is 0 if the sets are only known to meet. Every weight is then free.
    distance: Scalar
    weights: PerWeight
    slacks: PerWeight  # As angles.
    angle: Scalar  # Of the zones. It must exceed the form's relative rounding error.
    eps: Scalar  # Of the dtype that the fields above were rounded to.


def solve(form: Sum, at: Stationary, side: Array) -> Array:
    """(t, c) for the right sides (a, b), with no zones.

    Where the weights are not unique, as between parallel faces, each round of refinement adds the
    same large change that moves nothing. The last two rounds measure it, and it is taken out.
    """
    form, sizes, unit = in_own_unit(form)
    normal, n, outside = at.normal, len(at.normal), jnp.any(at.normal != 0)
    # The normal and the weights may have been rounded to float32.
    normal /= nonzero(length(normal))
    tangents = form.tangents(form.moved(at.weights, at.slacks, 0 * sizes), at.slacks)
    (columns, shares), slacks = tangents, at.slacks * sizes
    compliances = slacks + at.angle * sizes

    # Within the set any small δ gives the same answer. This one is below the curvature that a thin
    # set has across it, and above the rounding error that a flat set has there.
    distance = jnp.where(outside, at.distance / unit, jnp.sqrt(at.angle) / 16)
    frame = jnp.concatenate([0 * normal[None], across(normal)])[:n]
    frame = jnp.where(outside, frame, jnp.eye(n, dtype=normal.dtype))
    directions, pivots = hessian(frame, distance, tangents, compliances)
    inverses = jnp.where(pivots > FLAT + 8 * at.eps * jnp.abs(distance), 1 / nonzero(pivots), 0)
    a, b = side[:n] / unit, side[n:] / unit / nonzero(shares)

    # The pull is rounding error over a tiny compliance, and the step cancels it only if both uses
    # see the same number. XLA may compute it for each use in its own way, unless a loop carries it.
    def refine(_: Array, carry: tuple[Array, Array, PerWeight]) -> tuple[Array, Array, PerWeight]:
        _, x, pull = carry
        misalignment = a - distance * x[:n] - matmul(columns, shares * (x[n:] + pull))
        more = matmul(inverses * matmul(directions, misalignment), directions)
        moved = x + jnp.concatenate([more, pull + matmul(more, columns) / compliances])
        return x, moved, (matmul(moved[:n], columns) - slacks * moved[n:] - b) / compliances

    zeros = jnp.zeros_like(side)
    start = varying((zeros, zeros, -b / compliances), (side, directions))
    before, last, _ = lax.fori_loop(jnp.int32(0), jnp.int32(REFINEMENTS), refine, start)
    return last - REFINEMENTS * (last - before)
