"""Which of a list's points are tied with the final basis: their reduced cost is 0 as well.

For a point x, with p for the answer and r for its residual, that is |(x − p)·r| ≤ TIED·eps·‖x‖·‖r‖.
The lengths are first taken from the origin, which is quick, and then from a vertex of the basis.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import dot, length, matmul, nonzero, norm, total
from asm_jax._control import anywhere, varying, when
from asm_jax._linear import tolerance
from asm_jax._problem import Answer, Objective, Problem, Ties
from asm_jax._shapes import PerRow, RowMask
from asm_jax._status import Status


def face_without_ties(problem: Problem, answer: Answer) -> RowMask:
    """The basis, or for a query in a simplex all the vertices.

    Its boundary is a kink, and so gets the derivative of its inside.
    """
    held = answer.weights > 0
    if not problem.is_plain_hull:
        return held
    inside = jnp.all(answer.residual == 0) & (total(problem.kept) <= problem.full_face)
    return held | problem.kept & inside & (answer.status == Status.SUCCESS.value)


def candidates(problem: Problem, answer: Answer) -> RowMask:
    """The points that would join that face if they were tied."""
    held = face_without_ties(problem, answer)
    outside = problem.kept & ~held & (answer.status == Status.SUCCESS.value)
    if problem.ridge is not None or problem.factored is not None:
        return outside
    # A basis that spans the space, or a facet of the set, is complete.
    apart = jnp.any(answer.residual != 0).astype(jnp.int32)
    return outside & (total(held) + apart < problem.full_face)


def screened(solved: tuple[Problem, Answer]) -> RowMask:
    """The suspects. There are none if the basis must span the face.

    This quick look reads the points as they are, so that a batch can share them.
    """
    problem, (weights, _, residual, unit, _, _) = solved
    outside = candidates(*solved)

    def tied(outside: RowMask) -> RowMask:
        if problem.factored is not None:
            return outside & _tied_in_gram(problem, weights)
        # A square that overflows or vanishes only adds suspects.
        least = (problem.points.shape[1] * float(jnp.finfo(weights.dtype).tiny)) ** 0.5
        costs = _relative_costs(problem, weights, residual, unit, norm(problem.points) + least)
        return outside & ~(costs > tolerance.TIED * tolerance.eps(costs))

    # It takes two points to lie on both sides of the basis. In a Gram matrix a lone tie counts too.
    fewest = 2 if problem.factored is None else 1
    outside = when(anywhere(total(outside) >= fewest), tied, varying(outside, solved))
    return outside & (total(outside) >= fewest)


def confirmed(seen: Objective, weights: PerRow, ties: Ties) -> tuple[RowMask, PerRow]:
    """The suspects that are tied, and their relative costs, as `seen` from the heaviest vertex."""
    bare = dataclasses.replace(seen, cost=None)  # A system's costs are not the problem's.
    costs = _relative_costs(bare, weights, ties.residual, ties.unit, length(seen.points))
    return ties.suspects & (costs <= tolerance.TIED * tolerance.eps(costs)), costs


def _relative_costs(
    objective: Objective, weights: PerRow, residual: Array, unit: Array, lengths: PerRow
) -> PerRow:
    """Their sizes, over those of their terms. If the residual is 0, every point is tied."""
    residual = residual / unit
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
