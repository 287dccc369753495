"""The linear system behind a derivative: factorise the face, complete it, and solve with that.

The face starts as the answer's basis. `ties.py` names the points that may lie on it too, and
`face.py` takes those that add a direction. The solve is then step 1 of the method, once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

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
    total,
)
from asm_jax._control import anywhere, repeat, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method import face, points
from asm_jax._method.basis import Basis
from asm_jax._method.points import PointList
from asm_jax._method.source import Mixture, prepend
from asm_jax._method.ties import confirmed
from asm_jax._problem import Change, Objective, System, Ties
from asm_jax._shapes import Flag, PerRow, Points, RowMask, Scalar, SlotMask
from asm_jax._status import Status

# A Gram matrix fixes its points to within eps over the least pivot of its factor, and at worst to
# within √eps. A height counts if it is so many times the first, or the second.
BY_PIVOT = 32
AT_WORST = 8

# Below this many times √eps, a vertex seems tied even if it lies off the face, along the normal.
AT_BEST = 2

# A cone's row is a spring if the root of the ridge exceeds this power of eps of its length. Below
# that it is rigid to within √eps, which is as well as a tie is known.
SPRING = 0.25


class _Factorised(NamedTuple):
    source: PointList  # Unit rows for the directions within the face.
    basis: Basis
    fits: Flag


def solve(system: System, ties: Ties | None, capacity: int) -> Change:
    """Without `ties`, the points that have weight are known to span the face."""
    if ties is not None and system.ridge is not None:
        # The ridge's coordinates would make every point independent, so the face is found first.
        base = positive_on(system.base, whole_face(system, system.base, ties))
        system, ties = dataclasses.replace(system, base=base), None
    source, basis, fits = _factorised(system, system.base, ties, capacity)
    goal, zeros = bases.target(basis, source.frame), jnp.zeros_like(basis.lengths)
    weights, residual, _ = bases.project(basis, source.frame, zeros, goal)
    change = basis.factor.scattered(weights / nonzero(basis.lengths), len(system.base))
    found = fits & (source.status == Status.SUCCESS.value)
    return Change(change, residual[1 : len(source.frame.target)], total(basis.held), found)


def whole_face(objective: Objective, weights: PerRow, ties: Ties) -> RowMask:
    """The points that have weight, and those of the suspects that complete their face."""
    wanted, spring = jnp.any(ties.suspects), jnp.zeros_like(ties.suspects)
    if objective.cone and objective.ridge is not None:
        soft = tolerance.eps(weights) ** SPRING * length(objective.points)
        spring = jnp.sqrt(objective.ridge) > soft
    rigid = jnp.where(wanted, weights, 0)
    capacity = min(len(weights), objective.full_face)
    basis = _factorised(objective, rigid, ties, capacity, spring).basis
    mask = (weights > 0) | basis.factor.holds(len(weights))
    if not objective.cone or objective.ridge is None:
        return mask
    # Of two opposite springs only one acts at a time. So those act that lie on one side of a
    # generic plane through the rigid rows.
    tied = confirmed(objective, weights, ties)[0]
    return mask | tied & spring & (matmul(objective.points, face.generic(basis, 0)[1:]) > 0)


def positive_on(weights: PerRow, mask: RowMask) -> PerRow:
    """The `weights`, made positive on the whole `mask`, and 0 off it."""
    return jnp.where(mask, jnp.maximum(weights, jnp.finfo(weights.dtype).tiny), 0)


def _factorised(
    objective: Objective,
    weights: PerRow,
    ties: Ties | None,
    capacity: int,
    springs: RowMask | None = None,
) -> _Factorised:
    """Seen from the heaviest vertex. If `springs` are given, they and the ridge are left out."""
    held, centre, one = weights > 0, argmax(weights), jnp.ones_like(weights[0])
    seen = objective if objective.cone else points.seen_from(objective, centre, objective.target)
    bare = seen if springs is None else Objective(seen.points, cone=seen.cone)
    kept = held if ties is None else held | ties.suspects
    kept = kept if springs is None else kept & ~springs
    radii = points.radii_of(bare, kept)
    lift = None if objective.cone else points.lift_of(radii, dot(weights, radii))
    source = points.lifted_list(bare, kept, centre, lift, one)
    start = Mixture(positions(weights), jnp.where(kept, weights, 0))
    basis, _ = bases.factorise(source, start, capacity, len(weights))

    # A point that depends on the others to rounding error adds nothing to the face. One that found
    # no slot might have.
    roomy = capacity >= len(weights) or (bare.ridge is None and capacity >= objective.full_face)
    fits = ~jnp.all(basis.held) | (total(held) <= capacity) | roomy
    if ties is None:
        return _Factorised(source, basis, fits)

    def complete(found: tuple[Basis, Flag]) -> tuple[Basis, Flag]:
        if objective.factored is None:
            larger, room = _between(source, found[0], confirmed(seen, weights, ties), held)
        else:
            least = _least_height(objective.points, weights, source.frame.lift)
            larger, room = _with_tallest(source, found[0], ties.suspects, least)
        return larger, found[1] & (room | roomy)

    return _Factorised(source, *when(anywhere(jnp.any(ties.suspects)), complete, (basis, fits)))


def _between(
    source: PointList, basis: Basis, tied: tuple[RowMask, PerRow], held: RowMask
) -> tuple[Basis, Flag]:
    """With tied points, while some lie on both sides of the basis. It takes the most tied first."""
    among = source._replace(kept=source.kept & (held | tied[0]), costs=tied[1])
    shares = among.kept.astype(source.rows.dtype)
    outward = -prepend(dot(shares, source.heads), matmul(shares, source.rows))
    start = basis._replace(costs=jnp.zeros_like(basis.lengths))
    larger, fits = face.completed(among, start, 0 * outward, jnp.any(tied[0]), outward)
    costs = None if source.costs is None else source.costs[larger.factor.labels]
    return larger._replace(costs=costs), fits


def _with_tallest(
    source: PointList, basis: Basis, tied: RowMask, least: Scalar
) -> tuple[Basis, Flag]:
    """With every tied point that is more than the `least` height above the others' span.

    A Gram matrix cannot tell a lone tie from a weight of up to eps / height², which is likelier.
    The largest face is right for that weight, and is one of the pieces for a true tie.
    """

    def grow(carry: tuple[Basis, Points, SlotMask]) -> tuple[Basis, Points, SlotMask]:
        """Take one more axis out of the tied rows. If none is waiting, the tallest joins first."""
        basis, left, used = carry
        joining = jnp.all(used == basis.held) & ~jnp.all(used) & (jnp.max(norm(left)) > least)
        slot, tallest = argmax(~basis.held), argmax(norm(left))
        basis = bases.add(basis, source.frame, source.vertex(tallest), slot, joining)
        waiting = basis.held & ~used
        axis = jnp.where(jnp.any(waiting), take(basis.factor.Q, argmax(waiting)), 0)
        left = jnp.where((joining & (positions(left) == tallest))[:, None], 0, left)
        used |= waiting & (positions(used) == argmax(waiting))
        return basis, left - outer(matmul(left, axis), axis), used

    def unfinished(carry: tuple[Basis, Points, SlotMask]) -> Flag:
        _, left, used = carry
        return anywhere((jnp.max(norm(left)) > least) & ~jnp.all(used))

    rows = jnp.where(tied[:, None], jnp.concatenate([source.heads[:, None], source.rows], 1), 0)
    basis, left, _ = repeat(unfinished, grow, (basis, rows, basis.held & False), (source, least))
    return basis, ~(jnp.max(norm(left)) > least)


def _least_height(factor: Points, weights: PerRow, lift: Scalar | None) -> Scalar:
    """For unit rows. The Gram matrix's errors follow the points' lengths, and not the face's."""
    assert lift is not None
    eps, lengths, pivots = tolerance.eps(weights), length(factor), diagonal_of(factor)
    by_pivot = BY_PIVOT * eps / least_of(pivots / nonzero(lengths), pivots > 0)
    least = jnp.clip(by_pivot, *(x * tolerance.half_digits(weights) for x in (AT_BEST, AT_WORST)))
    return least * jnp.maximum(1, dot(weights, lengths) / lift)
