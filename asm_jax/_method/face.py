"""Complete the final basis until it spans the whole face that holds the point.

The point's derivative in the query is the projector onto that face. The basis spans less if the
point lies on a smaller simplex within it, through a tie or through plain convergence to rounding
error. So vertices whose reduced cost is zero, and which are independent of those held, join with
weight 0. They do so while there are such vertices on both sides of the basis's span, since the span
is otherwise a face already. So a lone near-tie changes nothing, and at a true kink the result is
one of the pieces that meet there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from asm_jax._arrays import argmax, dot, hashed, matmul, nonzero, norm, total
from asm_jax._control import anywhere, repeat, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method.basis import Basis
from asm_jax._method.source import Frame, Mixture, Source, Vertex, prepend
from asm_jax._problem import Face
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot, Scalar, SlotMask, Vector

# A probe that finds a vertex off the face is tried again with a smaller perturbation. There are
# so many, from √eps down to this many rounding errors.
PROBES = 5
LEAST_PERTURBATION = 8

# From a basis, the misses so far and a side, which is ±1, to the vertex of the face that lies
# furthest to that side of the basis's span, and its reduced cost. It is also a pytree.
Probe = Callable[[Basis, Integer, Scalar], tuple[Vertex, Scalar]]


class _Search(NamedTuple):
    basis: Basis
    misses: Integer  # Since a vertex last joined.
    running: Flag
    fits: Flag


class _Sides(NamedTuple):
    """What a probe has found so far, on its two sides."""

    vertex: Vertex  # The last.
    outside: Flag  # Whether each is outside the basis's span,
    tied: Flag  # and whether each is on the face.
    tried: Integer


def around(
    source: Source, labels: Array, weights: PerSlot, normal: Vector, wanted: Flag
) -> tuple[Array, Face]:
    """The face with that `normal`, around the vertices that have weight, if it is `wanted`.

    The vertices that complete it take the other slots, so their labels are returned too. A normal
    of 0 stands for the whole source.
    """
    held = weights > 0
    # A basis that spans the space, or a facet of the set, is complete.
    wanted &= total(held) + jnp.any(normal != 0).astype(jnp.int32) <= len(normal)
    start = Mixture(labels, jnp.where(wanted, weights, 0))
    basis, shares = bases.factorise(source, start, len(weights))
    inside = matmul(shares, basis.factor.rows)
    normal = prepend(-dot(inside[1:], normal) / nonzero(inside[0]), normal)
    probe = Partial(_by_perturbation, source, normal / nonzero(norm(normal)))
    larger, fits = completed(probe, source.frame, basis, wanted, taken=held)
    joined = larger.held & ~held
    labels = jnp.where(jnp.expand_dims(joined, range(1, labels.ndim)), larger.factor.labels, labels)
    return labels, Face(held | joined, fits)


def _by_perturbation(
    source: Source, normal: Lifted, basis: Basis, misses: Integer, side: Scalar
) -> tuple[Vertex, Scalar]:
    """Perturbing the normal across the basis's span breaks a tie in favour of a vertex outside."""
    factor, root_eps = basis.factor, tolerance.half_digits(normal)
    # One step of refinement makes the normal orthogonal to the held rows themselves.
    normal -= matmul(matmul(factor.T, bases.reduced_costs(basis, normal)), factor.Q)
    progress = misses.astype(normal.dtype) / (PROBES - 1)
    size = root_eps * (LEAST_PERTURBATION * root_eps) ** progress
    direction = normal + side * jnp.where(jnp.any(normal != 0), size, 1) * generic(basis, misses)
    vertex = source.entering(direction, Mixture(factor.labels, factor.held))
    return vertex, dot(vertex.row, normal)


def completed(
    probe: Probe, frame: Frame, basis: Basis, wanted: Flag, taken: SlotMask | bool = False
) -> tuple[Basis, Flag]:
    """The larger basis, if it is `wanted`, and whether it fits in the slots that are not `taken`.

    The last probe is within rounding error of the normal, so what it finds is tied by the source's
    own account. The probes can therefore run out only on near copies of the held vertices.
    """
    eps, root_eps = tolerance.eps(frame.unit), tolerance.half_digits(frame.unit)

    def probed(search: _Search, so_far: _Sides) -> _Sides:
        side = (2 * so_far.tried - 1).astype(frame.unit.dtype)
        vertex, reduced_cost = probe(search.basis, search.misses, side)
        combination, remainder = search.basis.factor.split(vertex.row)
        height, last = norm(remainder), search.misses == PROBES - 1
        outside = height > tolerance.DEPENDENT * eps * (1 + total(jnp.abs(combination)))
        level = reduced_cost >= -tolerance.NEGLIGIBLE * eps * (1 + norm(combination))
        # A near copy of a held vertex has a small reduced cost too, but leads off the face.
        tied = (level | last) & (jnp.abs(reduced_cost) <= root_eps * height)
        return _Sides(vertex, so_far.outside & outside, so_far.tied & tied, so_far.tried + 1)

    def extend(search: _Search) -> _Search:
        basis, misses, running, fits = search
        vertex, running, tied, _ = repeat(
            lambda sides: anywhere(sides.outside) & (sides.tried < 2),
            partial(probed, search),
            _Sides(basis.vertex(jnp.int32(0)), running, running, jnp.int32(0)),
            (probe, search),
        )
        free = ~(basis.held | taken)
        fits &= ~(running & tied) | jnp.any(free)
        joining = running & tied & fits

        def grow(basis: Basis) -> Basis:
            return bases.add(basis, frame, vertex, argmax(free), joining)

        larger = when(anywhere(joining), grow, basis)
        misses += running.astype(jnp.int32)
        misses = jnp.where(total(larger.held) > total(basis.held), 0, misses)
        return _Search(larger, misses, running & fits & (misses < PROBES), fits)

    start = _Search(basis, jnp.int32(0), wanted, jnp.bool_(True))
    found = repeat(lambda search: anywhere(search.running), extend, start, probe)
    return found.basis, found.fits


def generic(basis: Basis, misses: Integer | int = 0) -> Lifted:
    """A unit vector orthogonal to the basis, with no pattern that data could share."""
    Q = basis.factor.Q
    return unit_across(basis, hashed(Q.shape[1], total(basis.held) * PROBES + misses, Q))


def unit_across(basis: Basis, vector: Lifted) -> Lifted:
    vector = basis.factor.across(vector)
    return vector / nonzero(norm(vector))
