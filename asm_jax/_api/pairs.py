"""The distance between two hulls."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from asm_jax._api.conversion import Input
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import R, solve_each
from asm_jax._api.results import PairSolution, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import dot, matmul, positions
from asm_jax._contact.pairs import Hull
from asm_jax._contact.run import search_pair
from asm_jax._control import compiled, varying
from asm_jax._derivative import differentiable
from asm_jax._implicit import when_differentiated
from asm_jax._method.face import Solved
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Problem

# The hulls, their masks, and a warm start's labels and weights.
PairArrays = list[Array | None]


def hull_distance(
    a: Input,
    b: Input,
    *,
    mask_a: Input | None = None,
    mask_b: Input | None = None,
    warm_start: PairSolution | None = None,
    solver: Solver = DEFAULT,
) -> PairSolution:
    """The distance between the convex hulls of `a` and `b`, and their nearest points.

    Hulls that touch or overlap have distance 0 and a common point. For their penetration depth, use
    `signed_distance`. If either hull is masked away, the distance is infinite and the points are 0.

    Args:
        a: Shape `(..., m_a, n)`, one vertex a row.
        b: Shape `(..., m_b, n)`.
        mask_a: Booleans of shape `(..., m_a)`; `True` keeps a row.
        mask_b: Likewise for `b`.
        warm_start: An earlier result. A bad one costs time, and never changes the distance.
        solver: The settings. For `jax.jvp` or `jax.jacfwd`, pass `Solver(autodiff="forward")`.

    Returns:
        A `PairSolution` whose `distance`, `point_a`, `point_b`, `weights_a` and `weights_b` are
            differentiable in `a` and `b`. It also has `status`, `success`, `steps` and `gap`.

    Examples:
        >>> pair = asm_jax.hull_distance([[0.0, 0.0], [0.0, 4.0]], [[2.0, 1.0], [5.0, 3.0]])
        >>> print(f"{pair.distance:.1f}", pair.point_a, pair.point_b)
        2.0 [0. 1.] [2. 1.]
    """
    return _solve(*pair_arguments(a, b, mask_a, mask_b, warm_start, solver))


def pair_arguments(
    a: Input,
    b: Input,
    mask_a: Input | None,
    mask_b: Input | None,
    warm_start: PairSolution | None,
    solver: Solver,
) -> tuple[PairArrays, Limits, Solver, np.dtype]:
    given = Arguments(a=a, b=b)
    arrays = [given.floats("a", "m_a n"), given.floats("b", "m_b n")]
    arrays += [given.mask("mask_a", "m_a", mask_a), given.mask("mask_b", "m_b", mask_b)]
    if warm_start is None:
        arrays += [None, None]
    elif isinstance(warm_start, PairSolution):
        labels, weights = warm_start._basis
        arrays += [given.shaped("warm_start", "slots two", labels, np.dtype(np.int32))]
        arrays += [given.floats("warm_start", "slots", weights)]
    else:
        raise TypeError(
            f"`warm_start` must be an earlier `PairSolution`, but is {type(warm_start).__name__}."
        )
    sizes = given.sizes
    limits = limits_of(solver, min(sizes["n"] + 1, sizes["m_a"] + sizes["m_b"] - 1))
    return arrays, limits, solver, given.dtype


def each_pair(
    solve: Callable[[Hull, Hull, Mixture | None], R],
    arrays: PairArrays,
    solver: Solver,
    dtype: np.dtype,
) -> R:
    def one(a: Array, b: Array, mask_a: Array | None, mask_b: Array | None, *warm: Array) -> R:
        return solve(Hull(a, mask_a), Hull(b, mask_b), None if warm[0] is None else Mixture(*warm))

    return solve_each(one, arrays, (2, 2, 1, 1, 2, 1), dtype, solver)


@compiled(1, 2, 3)
def _solve(arrays: PairArrays, limits: Limits, solver: Solver, dtype: np.dtype) -> PairSolution:
    def one(a: Hull, b: Hull, warm: Mixture | None) -> PairSolution:
        solved = when_differentiated(partial(search_pair, limits), (a, b, warm))
        return pair_solution(a, b, solved, limits, solver)[0]

    return each_pair(one, arrays, solver, dtype)


def pair_solution(
    a: Hull, b: Hull, solved: Solved, limits: Limits, solver: Solver
) -> tuple[PairSolution, Problem]:
    """The answer as a function of the hulls, and the problem of its face's differences."""
    (basis, residual, status, steps), unit, labels, face = solved
    answer, held = Answer(basis.weights, None, residual, unit, status, steps), face.mask
    # An explicit mesh cannot gather from a shared hull unless that is typed as part of the batch.
    from_a, from_b = (varying(x.points, held)[labels[:, i]] for i, x in enumerate((a, b)))
    problem = Problem(jnp.where(held[:, None], from_a - from_b, 0), mask=held)
    weights, _, distance, _ = differentiable(problem, answer, limits, solver.autodiff, face=face)

    def point(rows: Array) -> Array:
        return flagged(matmul(weights, jnp.where(held[:, None], rows, 0)), status)

    def spread(labels: Array, hull: Hull) -> Array:
        shares = jnp.where(positions(hull.points)[None] == labels[:, None], weights[:, None], 0)
        return flagged(jnp.sum(shares, 0), status)

    def top(hull: Hull, direction: Array) -> Array:
        return jnp.max(jnp.where(hull.kept, matmul(hull.points, direction), -jnp.inf))

    direction = residual / unit
    reach = top(a, direction) + top(b, -direction)
    solution = PairSolution(
        status=status,
        steps=steps,
        gap=reported_gap(lax.stop_gradient(reach + dot(direction, residual)) * unit, status),
        distance=flagged(distance, status, jnp.inf),
        point_a=point(from_a),
        point_b=point(from_b),
        weights_a=spread(labels[:, 0], a),
        weights_b=spread(labels[:, 1], b),
        _basis=basis,
    )
    return solution, problem
