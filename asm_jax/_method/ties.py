"""Which of a list's points are tied with the final basis, and the face that they span."""

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, length, matmul, nonzero, norm, positions, total
from asm_jax._control import anywhere, varying, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method import face, points
from asm_jax._method.source import Mixture, prepend
from asm_jax._problem import Face, Objective, Problem, Ties
from asm_jax._status import Status, demoted

# A Gram matrix knows heights to √eps only. So many of those make a direction of a face.
GRAM_HEIGHT = 8


def screened(ties: Ties) -> Face:
    """The basis, as a success, if it must be the face. Else the points that may be on that.

    This quick look reads the points as they are, so that a batch can share them.
    """
    problem, weights = ties.problem, ties.weights
    held = weights > 0
    outside = problem.kept & ~held & ties.solved
    if problem.ridge is None and problem.factored is None and ties.residual is not None:
        # A basis that spans the space, or a facet of the set, is complete.
        outside &= total(held) + jnp.any(ties.residual != 0).astype(jnp.int32) < problem.full_face

    def tied(outside: Array) -> Array:
        if ties.tied is not None:
            return outside & ties.tied
        if problem.factored is not None:
            return outside & _tied_in_gram(problem, weights)
        # A square that overflows or vanishes only adds suspects.
        least = (problem.points.shape[1] * float(jnp.finfo(weights.dtype).tiny)) ** 0.5
        costs = _relative_costs(problem, ties, norm(problem.points) + least)
        return outside & ~(costs > tolerance.TIED * tolerance.eps(costs))

    # It takes two points to lie on both sides of the basis.
    outside = when(anywhere(total(outside) > 1), tied, varying(outside, ties))
    complete = total(outside) < 2
    return Face(held | outside & ~complete, demoted(jnp.int32(Status.SUCCESS), complete))


def _relative_costs(objective: Objective, ties: Ties, lengths: Array) -> Array:
    """Their sizes, over those of their terms. If the residual is 0, every point is tied."""
    assert ties.residual is not None and ties.unit is not None
    weights, residual, unit = ties.weights, ties.residual / ties.unit, ties.unit
    reduced_costs, reach = objective.reduced_costs(weights, residual, unit), norm(residual)
    spread = dot(weights, lengths)
    if not objective.cone:
        reduced_costs, lengths = reduced_costs - dot(weights, reduced_costs), lengths + spread
    if objective.ridge is not None:
        root = jnp.sqrt(objective.ridge)
        reach, lengths = jnp.hypot(reach, length(root / unit * weights)), jnp.hypot(lengths, root)
    sizes = lengths * (reach + tolerance.ACCEPTED * tolerance.eps(reach) * spread / unit)
    return jnp.where(jnp.any(residual != 0), jnp.abs(reduced_costs) / nonzero(sizes), 0)


def _tied_in_gram(problem: Problem, weights: Array) -> Array:
    assert problem.factored is not None
    gram = problem.factored.gram
    reduced_costs, lengths = matmul(gram, weights), jnp.sqrt(jnp.abs(jnp.diagonal(gram)))
    sizes = lengths * dot(weights, lengths)
    if problem.cost is not None:
        reduced_costs, sizes = reduced_costs + problem.cost, sizes + jnp.abs(problem.cost)
    noise = tolerance.TIED * tolerance.eps(gram) * (sizes + dot(weights, sizes))
    return jnp.abs(reduced_costs - dot(weights, reduced_costs)) <= noise


def whole_face(ties: Ties, suspects: Face) -> Face:
    """The basis, and those of the `suspects` that complete it."""
    problem, weights, wanted = ties.problem, ties.weights, suspects.status != Status.SUCCESS.value
    held, centre, eps = weights > 0, argmax(weights), tolerance.eps(weights)
    seen = problem if problem.cone else points.seen_from(problem, centre, problem.target)
    lengths, costs = length(seen.points), jnp.zeros_like(weights)
    if ties.tied is None and problem.factored is None:
        costs = _relative_costs(seen, ties, lengths)
    tied = suspects.mask & (held | (costs <= tolerance.TIED * eps))

    # A cone's row with a ridge is a spring. Of two opposite ones only one acts at a time, so the
    # springs that act are those on one side of a generic plane through the rigid rows.
    spring = jnp.zeros_like(held)
    if problem.cone and problem.ridge is not None:
        spring = jnp.sqrt(problem.ridge) > eps**0.25 * lengths

    bare = Objective(problem.points, cone=problem.cone)
    source = points.face_list(bare, tied & ~spring, centre, dot(weights, lengths))
    source = source._replace(costs=costs)
    start = Mixture(positions(weights), jnp.where(spring, 0, weights))
    basis, _ = bases.factorise(source, start, min(len(held), problem.full_face), len(held))
    least = 0.0 if problem.factored is None else GRAM_HEIGHT * eps**0.5
    shares = source.kept.astype(weights.dtype)
    outward = -prepend(dot(shares, source.heads), matmul(shares, source.rows))
    basis, _ = face.completed(source, basis, jnp.zeros_like(outward), wanted, outward, least)

    joined = source.record(Mixture(basis.vertices.label, basis.held.astype(weights.dtype)))
    acting = tied & spring & (matmul(problem.points, face.generic(basis, 0)[1:]) > 0)
    return Face(held | wanted & ((joined.weights > 0) | acting), jnp.int32(Status.SUCCESS))
