"""Complete the final basis until it spans the whole face that holds the point.

The point's derivative in the query is the projector onto that face. The basis spans less if the
point lies on a smaller simplex within it, through a tie or through plain convergence to rounding
error. So vertices whose reduced cost is zero, and which are independent of those held, join with
weight 0. They do so while there are such vertices on both sides of the basis's span, since the span
is otherwise a face already. So a lone near-tie changes nothing, and at a true kink the result is
one of the pieces that meet there.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, hashed, matmul, nonzero, norm, total
from asm_jax._control import anywhere, repeat, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method.basis import Basis
from asm_jax._method.source import Candidates, Mixture, Source, Vertex, prepend
from asm_jax._problem import Face
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot, SlotMask, Vector

# A probe that finds a vertex off the face is tried again with a smaller perturbation. There are
# so many, from √eps down to this many rounding errors.
PROBES = 5
LEAST_PERTURBATION = 8


class _Search(NamedTuple):
    basis: Basis
    normal: Lifted
    misses: Integer  # Since a vertex last joined.
    running: Flag
    fits: Flag


class _Side(NamedTuple):
    """What a probe has found so far, on its two sides."""

    vertex: Vertex  # The last.
    outside: Array  # Whether each is outside the basis's span,
    tied: Array  # and whether each is on the face.
    tried: Integer  # How many sides.


def around(
    source: Source, labels: Array, weights: PerSlot, normal: Vector, wanted: Flag
) -> tuple[Array, Face]:
    """The face with that `normal`, around the vertices that have weight, if it is `wanted`.

    The vertices that complete it take the other slots, so their labels are returned too.
    """
    held = weights > 0
    # A basis that spans the space, or a facet of the set, is complete.
    wanted &= total(held) + jnp.any(normal != 0).astype(jnp.int32) <= len(normal)
    start = Mixture(labels, jnp.where(wanted, weights, 0))
    basis, shares = bases.factorise(source, start, len(weights))
    inside = matmul(shares, basis.factor.rows)
    normal = prepend(-dot(inside[1:], normal) / nonzero(inside[0]), normal)
    larger, fits = completed(source, basis, normal, wanted, taken=held)
    joined = larger.held & ~held
    labels = jnp.where(jnp.expand_dims(joined, range(1, labels.ndim)), larger.factor.labels, labels)
    return labels, Face(held | joined, fits)


def completed(
    source: Candidates,
    basis: Basis,
    normal: Lifted,
    wanted: Flag,
    outward: Lifted | None = None,
    taken: SlotMask | bool = False,
) -> tuple[Basis, Array]:
    """The larger basis, if it is `wanted`, and whether it fits in the slots that are not `taken`.

    The face is that of the lifted `normal`, or the whole source if that is 0. Perturbing it in a
    generic direction across the basis's span breaks the tie in favour of a vertex outside it.
    At a kink, probes that lean `outward`, away from the tied vertices, keep the face small.
    """
    eps, root_eps = tolerance.eps(normal), tolerance.half_digits(normal)

    def probed(search: _Search, perturbation: Array, side: _Side) -> _Side:
        factor, normal = search.basis.factor, search.normal
        direction = normal + jnp.where(side.tried == 0, -perturbation, perturbation)
        vertex = source.entering(direction, Mixture(factor.labels, factor.held))
        combination, remainder = factor.split(vertex.row)
        height = norm(remainder)
        noise = eps * (1 + norm(combination))
        product = dot(vertex.row, normal)
        reduced_cost = product if vertex.cost is None else product - vertex.cost
        # A near copy of a held vertex has a small reduced cost too, but leads off the face.
        tied = product >= -tolerance.NEGLIGIBLE * noise
        tied &= jnp.abs(reduced_cost) <= root_eps * height
        outside = height > tolerance.ACCEPTED * noise
        # The apex of a cone is in every span, but is no vertex.
        outside &= jnp.any(factor.held) | (dot(vertex.row, direction) > 0)
        return _Side(vertex, side.outside & outside, side.tied & tied, side.tried + 1)

    def extend(search: _Search) -> _Search:
        basis, normal, misses, running, fits = search
        normal = _reorthogonalised(basis, normal)
        probe = generic(basis, total(basis.held) * PROBES + misses)
        if outward is not None:
            probe = _unit_across(basis, probe / 4 + _unit_across(basis, outward))
        progress = misses.astype(normal.dtype) / (PROBES - 1)
        size = root_eps * (LEAST_PERTURBATION * root_eps) ** progress
        perturbation = jnp.where(jnp.any(normal != 0), size, 1) * probe
        blank = basis.vertex(jnp.int32(0))
        vertex, running, tied, _ = repeat(
            lambda side: anywhere(side.outside) & (side.tried < 2),
            partial(probed, search._replace(normal=normal), perturbation),
            _Side(blank, running, running, jnp.int32(0)),
            (source, search),
        )
        free = ~(basis.held | taken)
        fits &= ~(running & tied) | jnp.any(free)
        joining = running & tied & fits

        def grow(basis: Basis) -> Basis:
            return bases.add(basis, source.frame, vertex, argmax(free), joining)

        size, basis = total(basis.held), when(anywhere(joining), grow, basis)
        misses = jnp.where(total(basis.held) > size, 0, misses + 1)
        return _Search(basis, normal, misses, running & (misses < PROBES), fits)

    start = _Search(basis, normal / nonzero(norm(normal)), jnp.int32(0), wanted, jnp.bool_(True))
    found = repeat(lambda search: anywhere(search.running), extend, start, source)
    return found.basis, found.fits


def _reorthogonalised(basis: Basis, normal: Lifted) -> Array:
    """One step of refinement that makes `normal` orthogonal to the held rows themselves."""
    products = jnp.where(basis.held, matmul(basis.factor.rows, normal), 0)
    return normal - matmul(matmul(basis.factor.T, products), basis.factor.Q)


def generic(basis: Basis, seed: Array | int) -> Array:
    """A unit vector orthogonal to the basis, with no pattern that data could share."""
    return _unit_across(basis, hashed(basis.factor.Q.shape[1], seed, basis.factor.Q))


def _unit_across(basis: Basis, vector: Array) -> Array:
    vector = basis.factor.across(vector)
    return vector / nonzero(norm(vector))
