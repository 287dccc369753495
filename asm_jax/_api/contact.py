"""The signed distance between two hulls."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from asm_jax._api.conversion import Input
from asm_jax._api.pairs import PairArrays, each_pair, pair_arguments, pair_solution
from asm_jax._api.results import ContactSolution, PairSolution, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver
from asm_jax._arrays import dot, length, total
from asm_jax._contact.pairs import Hull
from asm_jax._contact.run import search_contact
from asm_jax._control import compiled
from asm_jax._derivative import differentiable, smooth_norm
from asm_jax._implicit import carrying, when_differentiated
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Problem
from asm_jax._status import Status


def signed_distance(
    a: Input,
    b: Input,
    *,
    mask_a: Input | None = None,
    mask_b: Input | None = None,
    warm_start: PairSolution | None = None,
    solver: Solver = DEFAULT,
) -> ContactSolution:
    """The distance between the convex hulls of `a` and `b`, or minus their penetration depth.

    It takes the arguments of `hull_distance`, in any dimension. Apart, it is the exact distance.
    In overlap, the least depth is not a convex problem. A success is then a checked local minimum,
    the best from several starts: never less than the true depth, equal to it in 2-D, and nearly
    always so in 3-D. For `jax.jvp` or `jax.jacfwd`, pass `solver=Solver(autodiff="forward")`.

    Returns:
        A `ContactSolution`, whose `normal` is a unit vector from `a` toward `b`, and the gradient
            of `distance` in the position of `b`. Always `point_b - point_a = distance * normal`,
            so moving `b` by `-distance * normal` makes the hulls touch. Those four fields,
            `weights_a` and `weights_b` are differentiable in `a` and `b`. It also has `status`,
            `success`, `steps` and `gap`.

    Examples:
        >>> square = jnp.array([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0], [2.0, 2.0]])
        >>> contact = asm_jax.signed_distance(square, square + jnp.array([1.5, 0.25]))
        >>> print(f"{contact.distance:.1f} along x: {contact.normal[0]:.1f}")
        -0.5 along x: 1.0
    """
    return _solve(*pair_arguments(a, b, mask_a, mask_b, warm_start, solver))


@compiled(1, 2, 3)
def _solve(arrays: PairArrays, limits: Limits, solver: Solver, dtype: np.dtype) -> ContactSolution:
    return each_pair(partial(_solution, limits, solver), arrays, solver, dtype)


def _solution(
    limits: Limits, solver: Solver, a: Hull, b: Hull, warm: Mixture | None
) -> ContactSolution:
    solved, normal, distance, status = when_differentiated(
        partial(search_contact, limits), (a, b, warm)
    )
    basis, unit, face = solved.outcome.mixture, solved.unit, solved.face
    # On either side of contact, the points are the origin's foot on the face's affine hull.
    outcome = solved.outcome._replace(residual=distance * normal, status=status)
    pair, problem = pair_solution(a, b, solved._replace(outcome=outcome), limits, solver)

    # A facet's normal is the same from any query, and its derivatives are best taken from one that
    # stands well clear. Hulls that touch on a smaller face are at a kink, where that is one piece.
    touching = distance <= tolerance.ACCEPTED * tolerance.eps(unit) * unit
    shift = jnp.where(
        touching | (total(face.mask) >= len(normal)), jnp.maximum(unit - distance, 0), 0
    )
    valid = (status != Status.NONFINITE.value) & (status != Status.EMPTY.value)
    shift, normal, distance = (jnp.where(valid, x, 0) for x in (shift, normal, distance))
    query, residual = shift * normal, (shift + distance) * normal
    answer = Answer(basis.weights, query - residual, residual, unit, status, outcome.steps)
    clear = Problem(problem.points, query, mask=problem.mask)
    away = differentiable(clear, answer, limits, solver.autodiff, face=face)
    turning = smooth_norm(carrying(residual, -away.point))[1]
    # The query lies shift·cos θ along a normal that has turned by θ.
    moving = away.distance + shift * dot(turning - normal, turning - normal) / 2

    misalignment = length(lax.stop_gradient(pair.point_b - pair.point_a) - distance * normal)
    gap = jnp.where(touching, misalignment * jnp.abs(distance), pair.gap)
    fields: dict[str, Any] = vars(pair) | {"gap": reported_gap(gap, status)}
    fields["distance"] = flagged(carrying(distance, moving), status, jnp.inf)
    return ContactSolution(**fields, normal=flagged(carrying(normal, turning), status))
