"""Complete the final basis until it spans the whole face that holds the point.

The point's derivative in the query is the projector onto that face. The basis spans less if the
point lies on a smaller simplex within it, through a tie or through plain convergence to rounding
error. So vertices whose reduced cost is zero, and which are independent of those held, join with
weight 0. They do so while there are such vertices on both sides of the basis's span, since the span
is otherwise a face already. So a lone near-tie changes nothing, and at a true kink the result is
one of the pieces that meet there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import dot, matmul, nonzero, norm, total
from asm_jax._control import anywhere, repeat
from asm_jax._method import basis as bases
from asm_jax._method import tolerance
from asm_jax._method.basis import Basis
from asm_jax._method.source import Candidates, Mixture, Vertex
from asm_jax._status import Status

# A probe that finds a vertex off the face is tried again with a smaller tilt. There are so many
# tilts, from √eps down to this many rounding errors.
TILTS = 5
LEAST_TILT = 8


class _Search(NamedTuple):
    basis: Basis
    normal: Array
    misses: Array  # Since a vertex last joined.
    running: Array
    fits: Array


def completed(
    source: Candidates,
    basis: Basis,
    normal: Array,
    wanted: Array,
    outward: Array | None = None,
    least_height: float = 0.0,
) -> tuple[Basis, Array]:
    """The larger basis, if it is `wanted`, and `CAPACITY` if it had too few slots.

    The face is that of the lifted `normal`, or the whole source if that is 0. Tilting the normal in
    a generic direction across the basis's span breaks the tie in favour of a vertex outside it.
    At a kink, tilts that lean `outward`, away from the tied vertices, keep the face small.
    """
    eps = tolerance.eps(normal)

    def probed(basis: Basis, normal: Array, tilt: Array) -> tuple[Vertex, Array, Array]:
        """The vertex in that direction, whether it is outside the span, and whether it is tied."""
        vertex = source.entering(normal + tilt, Mixture(basis.vertices.label, basis.held))
        # Updates may have left the factors half their digits, so the rows themselves decide.
        combination, _ = bases.split(basis, vertex.row)
        remainder = vertex.row - matmul(combination, basis.vertices.row)
        missed = matmul(matmul(basis.orthonormal, remainder), basis.transform)
        height = norm(remainder - matmul(missed, basis.vertices.row))
        noise = eps * (1 + norm(combination))
        product = dot(vertex.row, normal)
        slope = product if vertex.cost is None else product - vertex.cost
        # A near copy of a held vertex has a small slope too, but leads off the face.
        tied = (product >= -tolerance.NEGLIGIBLE * noise) & (jnp.abs(slope) <= eps**0.5 * height)
        return vertex, height > least_height + tolerance.ACCEPTED * noise, tied

    def extend(search: _Search) -> _Search:
        basis, normal, misses, running, fits = search
        probe = generic(basis, total(basis.held) * TILTS + misses)
        if outward is not None:
            probe = _unit_across(basis, probe / 4 + _unit_across(basis, outward))
        size = eps**0.5 * (LEAST_TILT * eps**0.5) ** (misses.astype(normal.dtype) / (TILTS - 1))
        tilt = jnp.where(jnp.any(normal != 0), size, 1) * probe
        vertex, outside, tied = probed(basis, normal, tilt)
        _, opposite_outside, opposite_tied = probed(basis, normal, -tilt)
        running &= outside & opposite_outside
        joining = running & tied & opposite_tied

        larger = bases.add(basis, source.frame, vertex, joining)
        misses = jnp.where(total(larger.held) > total(basis.held), 0, misses + 1)
        fits &= ~(joining & jnp.all(basis.held))
        return _Search(larger, _levelled(larger, normal), misses, running & (misses < TILTS), fits)

    normal = _levelled(basis, normal / nonzero(norm(normal)))
    start = _Search(basis, normal, jnp.int32(0), wanted, jnp.bool_(True))
    found = repeat(lambda search: anywhere(search.running), extend, start, source)
    return found.basis, jnp.where(found.fits, Status.SUCCESS.value, jnp.int32(Status.CAPACITY))


def _levelled(basis: Basis, normal: Array) -> Array:
    """One step of refinement that makes `normal` orthogonal to the held rows themselves."""
    return normal - matmul(
        matmul(basis.transform, bases.products(basis, normal)), basis.orthonormal
    )


def generic(basis: Basis, seed: Array | int) -> Array:
    """A unit vector orthogonal to the basis, with no pattern that data could share.

    It comes from a hash of each coordinate's number, and so is the same on every platform.
    """
    bits = lax.iota(jnp.uint32, basis.orthonormal.shape[1])
    bits += jnp.uint32(0x9E3779B9) * (jnp.uint32(seed) + 1)
    for factor in 0x85EBCA6B, 0xC2B2AE35:  # MurmurHash3's multipliers.
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return _unit_across(basis, (bits >> 8).astype(basis.orthonormal.dtype) / 2**24 - 0.5)


def _unit_across(basis: Basis, vector: Array) -> Array:
    for _ in range(2):
        vector -= matmul(matmul(basis.orthonormal, vector), basis.orthonormal)
    return vector / nonzero(norm(vector))
