"""The whole face of the answer for a list of points, from the suspects that `ties.py` names."""

from functools import partial

import jax.numpy as jnp
from jax.tree_util import Partial

from asm_jax._arrays import (
    argmax,
    diagonal_of,
    dot,
    least_of,
    length,
    matmul,
    nonzero,
    norm,
    outer,
    positions,
    take,
)
from asm_jax._control import anywhere, repeat, varying, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method import face, points
from asm_jax._method.basis import Basis
from asm_jax._method.points import PointList
from asm_jax._method.source import Mixture, Vertex, prepend
from asm_jax._method.ties import confirmed
from asm_jax._problem import Objective, Ties
from asm_jax._shapes import Integer, PerRow, Points, RowMask, Scalar

# A Gram matrix fixes its points to within eps over the least pivot of its factor, and at worst to
# within √eps. A height counts if it is so many times the first, or the second.
BY_PIVOT = 32
AT_WORST = 8

# Below this many times √eps, a vertex seems tied even if it lies off the face, along the normal.
AT_BEST = 2

# A point that has weight gives way to a tied one only if that is this many times as tall.
PREFERRED = 16

# A cone's row is soft if the root of the ridge exceeds this power of eps of its length. Below that
# it is hard to within √eps, which is as well as a tie is known.
SOFT = 0.25


def whole_face(objective: Objective, weights: PerRow, ties: Ties) -> RowMask:
    """The points that span the face of the answer with these `weights`."""
    find = partial(_by_probes if objective.factored is None else _by_heights, objective, weights)
    held = varying(weights > 0, (objective, weights, ties))
    return when(anywhere(jnp.any(ties.suspects)), lambda _: find(ties), held)


def factorised(
    seen: Objective, weights: PerRow, kept: RowMask, capacity: int
) -> tuple[PointList, Basis]:
    """The unit rows of the `kept` points, and a basis of those that have weight.

    A point that depends on the others to rounding error adds nothing to a face, and is left out.
    """
    source = points.of_face(seen, weights, kept)
    start = Mixture(positions(weights), jnp.where(kept, weights, 0))
    return source, bases.factorise(source, start, capacity, tries=len(weights))[0]


def completed(
    source: PointList, seen: Objective, weights: PerRow, ties: Ties, basis: Basis
) -> Basis:
    """With the source's tied points, for as long as some lie on both sides of the basis's span."""
    tied, costs = confirmed(seen, weights, ties)
    among = source._replace(kept=source.kept & (tied | (weights > 0)))
    return face.completed(Partial(_furthest, among, costs), source.frame, basis, jnp.any(tied))[0]


def _by_probes(objective: Objective, weights: PerRow, ties: Ties) -> RowMask:
    """A ridge's coordinates would make every point independent, so they are left out."""
    held, m, seen = weights > 0, len(weights), points.from_heaviest(objective, weights)
    bare, soft = Objective(seen.points, cone=seen.cone), _soft(objective)
    source, basis = factorised(
        bare, weights, (held | ties.suspects) & ~soft, min(m, bare.full_face)
    )
    basis = completed(source, seen, weights, ties, basis)
    # Of two opposite soft rows only one acts at a time. So those act that lie on one side of a
    # generic plane through the hard rows.
    acting = soft & (matmul(seen.points, face.generic(basis)[1:]) > 0)
    return held | basis.factor.holds(m) | acting & confirmed(seen, weights, ties)[0]


def _soft(objective: Objective) -> RowMask:
    if not objective.cone or objective.ridge is None:
        return jnp.zeros(len(objective.points), bool)
    least = tolerance.eps(objective.points) ** SOFT * length(objective.points)
    return jnp.sqrt(objective.ridge) > least


def _furthest(
    source: PointList, costs: PerRow, basis: Basis, misses: Integer, side: Scalar
) -> tuple[Vertex, Scalar]:
    """A `face.Probe` of the source's points, which are all tied to within those reduced `costs`.

    It looks mostly toward their mean, or away from it. At a kink the second then finds nothing, so
    the face stays small.
    """
    shares = source.kept.astype(costs.dtype)
    away = face.unit_across(basis, -prepend(dot(shares, source.heads), matmul(shares, source.rows)))
    direction = side * face.unit_across(basis, away + face.generic(basis, misses) / 4)
    products = source._replace(costs=None).reduced_costs(direction)
    label = argmax(products - costs)
    vertex = source.vertex(label)
    # The apex of a cone is in every span, but is no vertex.
    found = jnp.any(basis.held) | (take(products, label) > 0)
    return vertex._replace(row=jnp.where(found, vertex.row, 0)), take(costs, label)


def _by_heights(objective: Objective, weights: PerRow, ties: Ties) -> RowMask:
    """For the factor of a Gram matrix: Gram–Schmidt's choice of the points, the tallest first.

    Such a matrix cannot tell a lone tie from a weight of up to eps / height², which is likelier.
    The largest face is right for that weight, and is one of the pieces for a true tie. The basis
    may be a thin simplex within it, whose points would magnify the rounding of the weights.
    """
    held, seen = weights > 0, points.from_heaviest(objective, weights)
    source = points.of_face(Objective(seen.points), weights, held | ties.suspects)
    least = _least_heights(objective.points, weights, source.frame.lift)

    def choose(carry: tuple[Points, RowMask]) -> tuple[Points, RowMask]:
        left, chosen = carry
        heights = jnp.where(norm(left) > least, norm(left), 0)
        index = argmax(jnp.where(held, PREFERRED * heights, heights))
        here = (positions(held) == index) & (heights > 0)
        axis = jnp.where(jnp.any(here), take(left, index) / nonzero(take(heights, index)), 0)
        return jnp.where(here[:, None], 0, left - outer(matmul(left, axis), axis)), chosen | here

    rows = jnp.concatenate([source.heads[:, None], source.rows], 1)
    start = jnp.where(source.kept[:, None], rows, 0), held & False
    return repeat(lambda x: anywhere(jnp.any(norm(x[0]) > least)), choose, start, least)[1]


def _least_heights(factor: Points, weights: PerRow, lift: Scalar | None) -> PerRow:
    """For unit rows. The Gram matrix's errors follow the points' lengths, and not the face's.

    A point that has weight, though, leaves only if it is low on the face's own scale.
    """
    assert lift is not None
    eps, lengths, pivots = tolerance.eps(weights), length(factor), diagonal_of(factor)
    by_pivot = BY_PIVOT * eps / least_of(pivots / nonzero(lengths), pivots > 0)
    least = jnp.clip(by_pivot, *(x * tolerance.half_digits(weights) for x in (AT_BEST, AT_WORST)))
    return least * jnp.where(weights > 0, 1, jnp.maximum(1, dot(weights, lengths) / lift))
