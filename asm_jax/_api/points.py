"""The hull and the cone of a list of points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from asm_jax._api.conversion import Input
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import solve_each
from asm_jax._api.results import Solution, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import dot, length
from asm_jax._control import compiled
from asm_jax._derivative import Projection, differentiable
from asm_jax._masking import harmless, unless_nonfinite
from asm_jax._method.loop import Limits
from asm_jax._problem import Answer, Problem
from asm_jax._search.run import search
from asm_jax._shared_derivative import where_shared
from asm_jax._status import demoted


def min_norm_point(
    points: Input,
    *,
    mask: Input | None = None,
    ridge: Input = 0.0,
    warm_start: Input | None = None,
    solver: Solver = DEFAULT,
) -> Solution:
    """The point of the convex hull of `points` that is nearest the origin.

    It is `project` with the origin as the query, and takes the same arguments. For `jax.jvp` or
    `jax.jacfwd`, pass `solver=Solver(autodiff="forward")`.

    Examples:
        >>> solution = asm_jax.min_norm_point([[1.0, -1.0], [1.0, 3.0], [4.0, 0.0]])
        >>> print(solution.point, solution.weights)
        [1. 0.] [0.75 0.25 0.  ]
    """
    return _call(Arguments(points=points), mask, ridge, warm_start, solver, cone=False)


def project(
    query: Input,
    points: Input,
    *,
    mask: Input | None = None,
    ridge: Input = 0.0,
    warm_start: Input | None = None,
    solver: Solver = DEFAULT,
) -> Solution:
    """The point of the convex hull of `points` that is nearest `query`.

    Leading axes of every array are batch axes, and broadcast.

    Args:
        query: Shape `(..., n)`.
        points: Shape `(..., m, n)`, one vertex a row. They may repeat or be dependent.
        mask: Booleans of shape `(..., m)`; `True` keeps a row. A dropped row may hold anything,
            and its weight and gradient are 0.
        ridge: Adds `ridge * ‖weights‖²` to the squared distance, which makes the weights unique
            and continuous. It may be traced and learned.
        warm_start: Earlier `weights`. A bad one costs time, and never changes the point.
        solver: The settings. For `jax.jvp` or `jax.jacfwd`, pass `Solver(autodiff="forward")`.

    Returns:
        A `Solution` whose `point`, `weights` and `distance` are differentiable in `query`,
            `points` and `ridge`. It also has `status`, `success`, `steps` and `gap`.

    Examples:
        >>> triangle = [[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]]
        >>> print(asm_jax.project([2.0, 1.0], triangle).point)
        [1.5 0.5]
    """
    return _call(Arguments(points=points, query=query), mask, ridge, warm_start, solver, cone=False)


def project_cone(
    query: Input,
    points: Input,
    *,
    mask: Input | None = None,
    ridge: Input = 0.0,
    warm_start: Input | None = None,
    solver: Solver = DEFAULT,
) -> Solution:
    """The point of the cone of `points` that is nearest `query`: non-negative least squares.

    It takes the arguments of `project`, but the weights need not sum to 1. The cone of no rows is
    the origin. Rows that cancel to within their rounding count as cancelling exactly. Rows that
    only nearly cancel can need weights so large that the dtype cannot recover the point from them.
    The status is then `INACCURATE`.
    For `jax.jvp` or `jax.jacfwd`, pass `solver=Solver(autodiff="forward")`.

    Examples:
        >>> print(asm_jax.project_cone([3.0, -1.0], [[1.0, 0.0], [1.0, 1.0]]).weights)
        [3. 0.]
    """
    return _call(Arguments(points=points, query=query), mask, ridge, warm_start, solver, cone=True)


class Squared(Solution):
    """With the square of the distance, which has second derivatives even where that is 0."""

    square: Array


def project_squared(
    query: Input, points: Input, mask: Input | None, ridge: Input, solver: Solver
) -> Squared:
    given = Arguments(points=points, query=query)
    return cast(Squared, _call(given, mask, ridge, None, solver, cone=False, squared=True))


def _call(
    given: Arguments,
    mask: Input | None,
    ridge: Input,
    warm_start: Input | None,
    solver: Solver,
    cone: bool,
    squared: bool = False,
) -> Solution:
    points, query = given.floats("points", "m n"), given.floats("query", "n")
    kept, weight = given.mask("mask", "m", mask), given.weight("ridge", ridge)
    arrays = points, query, kept, weight, given.floats("warm_start", "m", warm_start)
    limits = limits_for(Problem(points, ridge=weight, cone=cone), solver)
    return _solve(arrays, cone, squared, limits, solver, given.dtype)


def limits_for(problem: Problem, solver: Solver) -> Limits:
    m, n = problem.points.shape[-2:]
    return limits_of(solver, m if problem.ridge is not None else min(m, n + (not problem.cone)))


@compiled(1, 2, 3, 4, 5)
def _solve(
    arrays: Sequence[Array | None],
    cone: bool,
    squared: bool,
    limits: Limits,
    solver: Solver,
    dtype: np.dtype,
) -> Solution:
    def one(
        points: Array,
        query: Array | None,
        mask: Array | None,
        ridge: Array | None,
        warm_start: Array | None,
    ) -> Solution:
        points, hidden = harmless(points, mask)
        problem = Problem(points, query, ridge, mask=mask, cone=cone)
        answer = checked_answer(problem, warm_start, limits, dtype)
        answer = answer._replace(status=unless_nonfinite(answer.status, hidden))
        projection = differentiable(problem, answer, limits, solver.autodiff)
        projection = where_shared(problem, answer, limits, projection)
        found = solution(problem, answer, projection)
        return Squared(**vars(found), square=projection.square) if squared else found

    return solve_each(one, arrays, (2, 1, 1, 0, 1), dtype, solver)


def checked_answer(
    problem: Problem, warm_start: Array | None, limits: Limits, dtype: np.dtype
) -> Answer:
    answer = search(problem, warm_start, limits)
    if not problem.cone:
        return answer
    return answer._replace(status=demoted(answer.status, _agrees(problem, answer, dtype)))


def solution(problem: Problem, answer: Answer, projection: Projection) -> Solution:
    status = answer.status
    return Solution(
        status=status,
        steps=answer.steps,
        gap=reported_gap(_gap(*lax.stop_gradient((problem, answer))), status),
        point=flagged(projection.point, status, problem.target),
        weights=flagged(projection.weights, status),
        distance=flagged(projection.distance, status, jnp.inf),
    )


def _agrees(problem: Problem, answer: Answer, dtype: np.dtype) -> Array:
    """Whether a cone's weights, once rounded to `dtype`, give its point on the query's own scale.

    They may be far larger than the query, where rows nearly cancel. The promise is half the digits.
    """
    problem, eps = lax.stop_gradient(problem), float(jnp.finfo(dtype).eps)
    assert answer.point is not None
    # A weight is rounded by eps of itself, or of the smallest normal number.
    sizes = jnp.where(
        answer.weights > 0, jnp.maximum(answer.weights, float(jnp.finfo(dtype).tiny)), 0
    )
    rounding = eps * length(jnp.where(sizes > 0, sizes * length(problem.points), 0))
    defect = length(problem.target - answer.point - answer.residual)
    return jnp.maximum(defect, rounding) <= eps**0.5 * length(problem.target)


def _gap(problem: Problem, answer: Answer) -> Array:
    unit = answer.unit
    reduced_costs = problem.reduced_costs(answer.weights, answer.residual / unit, unit)
    if problem.cone:
        reduced_costs = jnp.where(answer.weights > 0, jnp.abs(reduced_costs), reduced_costs)
    else:
        reduced_costs -= dot(answer.weights, jnp.where(problem.kept, reduced_costs, 0))
    return jnp.max(jnp.where(problem.kept, reduced_costs, 0)) * unit
