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

import jax
import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, hashed, matmul, nonzero, norm, total
from asm_jax._control import anywhere, repeat, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method import loop
from asm_jax._method.basis import Basis
from asm_jax._method.source import Candidates, Mixture, Source, Vertex
from asm_jax._method.state import State
from asm_jax._problem import Face
from asm_jax._shapes import Flag, Integer, Lifted, Scalar
from asm_jax._status import Status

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


class Solved(NamedTuple):
    """The answer from a source whose vertices are not listed."""

    outcome: loop.Outcome
    unit: Scalar  # Of length.
    labels: Array  # The basis's, with the rest of the face in slots that have no weight.
    face: Face


def run(
    source: Source, start: Mixture, limits: loop.Limits, whole: bool | Callable[[Array], Array]
) -> Solved:
    """Run the method. The face is its final basis, which is completed if it must be `whole`.

    That may also be decided by a function of the residual.
    """
    unit, success = source.frame.unit, jnp.int32(Status.SUCCESS)
    if not whole:
        outcome = loop.run(source, start, limits)
        labels, weights = outcome.mixture
        return Solved(outcome, unit, labels, Face(weights > 0, success))

    def complete(_: tuple[Array, Face], last: State, outcome: loop.Outcome) -> tuple[Array, Face]:
        basis, apart = last.basis, jnp.any(outcome.residual != 0)
        # A basis that spans the space, or a facet of the set, is complete.
        wanted = total(basis.held) + apart.astype(jnp.int32) < len(last.residual)
        wanted &= (outcome.status == success) & (whole is True or whole(outcome.residual))
        fresh = bases.renewed(basis, source.frame, wanted & last.dropped & _has_drifted(basis))
        larger, status = completed(source, fresh, jnp.where(apart, last.residual, 0), wanted)
        mask = (outcome.mixture.weights > 0) | larger.held & ~basis.held
        return larger.vertices.label, Face(mask, status)

    unsolved = start.labels, Face(start.weights < 0, success)
    outcome, (labels, face) = loop.run_observed(source, start, limits, unsolved, at_end=complete)
    return Solved(outcome, unit, labels, face)


def completed(
    source: Candidates,
    basis: Basis,
    normal: Lifted,
    wanted: Flag,
    outward: Lifted | None = None,
    least_height: float = 0.0,
) -> tuple[Basis, Array]:
    """The larger basis, if it is `wanted`, and `CAPACITY` if it had too few slots.

    The face is that of the lifted `normal`, or the whole source if that is 0. Perturbing it in a
    generic direction across the basis's span breaks the tie in favour of a vertex outside it.
    At a kink, probes that lean `outward`, away from the tied vertices, keep the face small.
    """
    eps = tolerance.eps(normal)

    def probed(search: _Search, perturbation: Array, side: _Side) -> _Side:
        basis, normal = search.basis, search.normal
        direction = normal + jnp.where(side.tried == 0, -perturbation, perturbation)
        vertex = source.entering(direction, Mixture(basis.vertices.label, basis.held))
        # Updates may have left the factors half their digits, so the rows themselves decide.
        combination, _ = bases.split(basis, vertex.row)
        remainder = vertex.row - matmul(combination, basis.vertices.row)
        missed = matmul(matmul(basis.orthonormal, remainder), basis.transform)
        height = norm(remainder - matmul(missed, basis.vertices.row))
        noise = eps * (1 + norm(combination))
        product = dot(vertex.row, normal)
        reduced_cost = product if vertex.cost is None else product - vertex.cost
        # A near copy of a held vertex has a small reduced cost too, but leads off the face.
        tied = product >= -tolerance.NEGLIGIBLE * noise
        tied &= jnp.abs(reduced_cost) <= eps**0.5 * height
        outside = height > least_height + tolerance.ACCEPTED * noise
        # The apex of a cone is in every span, but is no vertex.
        outside &= jnp.any(basis.held) | (dot(vertex.row, direction) > 0)
        return _Side(vertex, side.outside & outside, side.tied & tied, side.tried + 1)

    def extend(search: _Search) -> _Search:
        basis, normal, misses, running, fits = search
        probe = generic(basis, total(basis.held) * PROBES + misses)
        if outward is not None:
            probe = _unit_across(basis, probe / 4 + _unit_across(basis, outward))
        progress = misses.astype(normal.dtype) / (PROBES - 1)
        size = eps**0.5 * (LEAST_PERTURBATION * eps**0.5) ** progress
        perturbation = jnp.where(jnp.any(normal != 0), size, 1) * probe
        blank = jax.tree.map(lambda x: x[0], basis.vertices)
        vertex, running, tied, _ = repeat(
            lambda side: anywhere(side.outside) & (side.tried < 2),
            partial(probed, search, perturbation),
            _Side(blank, running, running, jnp.int32(0)),
            (source, search),
        )
        joining = running & tied

        grow = partial(bases.add, frame=source.frame, vertex=vertex, wanted=joining)
        fits &= ~(joining & jnp.all(basis.held))
        size, basis = total(basis.held), when(anywhere(joining), grow, basis)
        misses = jnp.where(total(basis.held) > size, 0, misses + 1)
        return _Search(
            basis, _reorthogonalised(basis, normal), misses, running & (misses < PROBES), fits
        )

    start = _Search(basis, normal / nonzero(norm(normal)), jnp.int32(0), wanted, jnp.bool_(True))
    found = repeat(lambda search: anywhere(search.running), extend, start, source)
    return found.basis, jnp.where(found.fits, Status.SUCCESS.value, jnp.int32(Status.CAPACITY))


def _has_drifted(basis: Basis) -> Array:
    """Whether the factors have lost half their digits.

    A vertex that entered on rounding error and left again can do that, unseen by the last steps.
    """
    shares = jnp.where(basis.held, hashed(len(basis.held), 0, basis.transform), 0)
    along = matmul(basis.orthonormal, matmul(shares, basis.vertices.row))
    error = norm(matmul(along, basis.transform) - shares)
    return error > tolerance.eps(along) ** 0.5 * norm(shares)


def _reorthogonalised(basis: Basis, normal: Lifted) -> Array:
    """One step of refinement that makes `normal` orthogonal to the held rows themselves."""
    products = jnp.where(basis.held, matmul(basis.vertices.row, normal), 0)
    return normal - matmul(matmul(basis.transform, products), basis.orthonormal)


def generic(basis: Basis, seed: Array | int) -> Array:
    """A unit vector orthogonal to the basis, with no pattern that data could share."""
    return _unit_across(basis, hashed(basis.orthonormal.shape[1], seed, basis.orthonormal))


def _unit_across(basis: Basis, vector: Array) -> Array:
    for _ in range(2):
        vector -= matmul(matmul(basis.orthonormal, vector), basis.orthonormal)
    return vector / nonzero(norm(vector))
