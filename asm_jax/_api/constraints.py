"""Projection onto a polyhedron, and quadratic programs."""

from __future__ import annotations

from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from asm_jax._api.conversion import Input, array
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import solve_each
from asm_jax._api.results import PolyhedronSolution, ProgramSolution
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._constraints.derivative import differentiable, minimum
from asm_jax._constraints.program import Start, joined
from asm_jax._constraints.rounds import Task
from asm_jax._constraints.run import search
from asm_jax._constraints.statement import Blocks, stated
from asm_jax._control import compiled
from asm_jax._derivative import smooth_norm
from asm_jax._method.loop import Limits
from asm_jax._status import Status, demoted

Earlier = PolyhedronSolution | ProgramSolution

# With equalities or bounds, a program holds several n × n matrices, each up to 8 GiB at this n.
MAX_VARIABLES = 32768


def project_polyhedron(
    query: Input,
    G: Input | None = None,
    h: Input | None = None,
    A: Input | None = None,
    b: Input | None = None,
    lb: Input | None = None,
    ub: Input | None = None,
    *,
    penalty: Input | None = None,
    smoothing: Input = 0.0,
    warm_start: Earlier | None = None,
    solver: Solver = DEFAULT,
) -> PolyhedronSolution:
    """The point nearest `query` with `G @ x ≤ h`, `A @ x = b` and `lb ≤ x ≤ ub`.

    It is `solve_qp` with the identity for `P` and `-query` for `q`, and takes the same constraints.
    Its `PolyhedronSolution` has the same fields, but `distance` in place of `value`.

    Examples:
        >>> solution = asm_jax.project_polyhedron([2.0, 1.0], G=[[1.0, 1.0]], h=[1.0], ub=0.75)
        >>> print(solution.point, solution.inequality_multipliers, solution.bound_multipliers)
        [0.75 0.25] [0.75] [0.5 0. ]
    """
    blocks = {"G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    found = _call({"query": query}, blocks, penalty, smoothing, warm_start, solver)
    return cast(PolyhedronSolution, found)


def solve_qp(
    P: Input,
    q: Input,
    G: Input | None = None,
    h: Input | None = None,
    A: Input | None = None,
    b: Input | None = None,
    lb: Input | None = None,
    ub: Input | None = None,
    *,
    penalty: Input | None = None,
    smoothing: Input = 0.0,
    warm_start: Earlier | None = None,
    solver: Solver = DEFAULT,
) -> ProgramSolution:
    """Minimise `x @ P @ x / 2 + q @ x` with `G @ x ≤ h`, `A @ x = b` and `lb ≤ x ≤ ub`.

    Any block may be absent or have no rows. Rows may be zero, repeated, dependent or in any units.
    Leading axes of every array are batch axes, and broadcast. A SciPy sparse matrix is made dense.

    Args:
        P: Shape `(..., n, n)`. Its symmetric part counts, and must be positive semidefinite on
            the null space of `A`, or the status is `NOT_DEFINITE`. Zeros make a linear program.
        q: Shape `(..., n)`.
        G: Shape `(..., m, n)`, or `(n,)` for one row, whose `h` may then be a scalar.
        h: Shape `(..., m)`. An entry of +∞ drops its row, whatever that holds.
        A: Shape `(..., p, n)`, or `(n,)` for one row, whose `b` may then be a scalar.
        b: Shape `(..., p)`.
        lb: A scalar, or shape `(..., n)`. An entry may be −∞, or equal that of `ub`.
        ub: A scalar, or shape `(..., n)`. An entry may be +∞.
        penalty: A scalar, or shape `(..., m)`. It makes the rows of `G` soft: each adds
            `penalty * max(0, G @ x - h)² / 2` to the objective. +∞ keeps a row hard, and 0 drops
            it. It may be traced and learned.
        smoothing: Above 0, the derivatives are those of the minimiser of the objective less
            `smoothing * sum(log(slack))`, so rows that are not active get one too. No value
            changes. It may be traced.
        warm_start: An earlier result. A bad one costs time, and never changes a unique point.
        solver: The settings.

    Returns:
        A `ProgramSolution`. Its first five fields below are differentiable in every float
            argument, in both modes, and satisfy `P @ x + q + z @ G + y @ A + u = 0`.

            - `point`: x, a minimiser, of shape `(..., n)`. It is exactly within its bounds.
            - `value`: The minimum, with the penalties of soft rows.
            - `inequality_multipliers`: z ≥ 0, of shape `(..., m)`; 0 off the active rows.
            - `equality_multipliers`: y, of shape `(..., p)`.
            - `bound_multipliers`: u, of shape `(..., n)`; positive at `ub`, negative at `lb`.
            - `status`: How the solve ended: a `Status`, as an integer.
            - `success`: Whether that is `SUCCESS`.
            - `steps`: How often the set of active rows changed.
            - `gap`: The largest violation of the optimality conditions.

    Examples:
        >>> risk = jnp.diag(jnp.array([1.0, 2.0, 2.0]))
        >>> print(asm_jax.solve_qp(risk, jnp.zeros(3), A=[[1, 1, 1]], b=[1], ub=0.4).point)
        [0.4 0.3 0.3]
    """
    blocks = {"G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub}
    found = _call({"P": P, "q": q}, blocks, penalty, smoothing, warm_start, solver)
    return cast(ProgramSolution, found)


def _call(
    objective: dict[str, Input],
    blocks: dict[str, Input | None],
    penalty: Input | None,
    smoothing: Input,
    warm: Earlier | None,
    solver: Solver,
) -> Earlier:
    for pair in ("G", "h"), ("A", "b"):
        for one, other in pair, pair[::-1]:
            if blocks[one] is not None and blocks[other] is None:
                raise ValueError(f"`{one}` was given without `{other}`. Pass both, or neither.")
    if penalty is not None and blocks["G"] is None:
        raise ValueError("`penalty` was given without `G`, whose rows it makes soft.")
    present = {name: x for name, x in blocks.items() if x is not None}
    given = Arguments(**objective, **present).allow_empty("m", "p")
    given.as_rows("G", "h")
    given.as_rows("A", "b")
    linear = "query" if "query" in objective else "q"
    arrays = [given.floats("P", "n n"), given.floats(linear, "n")]
    arrays += [given.floats("G", "m n"), given.floats("h", "m")]
    arrays += [given.floats("A", "p n"), given.floats("b", "p")]
    arrays += [given.spread("lb", "n"), given.spread("ub", "n")]
    arrays += [given.spread("penalty", "m", _checked(penalty))]
    arrays += [given.weight("smoothing", smoothing)]
    n, m = given.sizes["n"], given.sizes.setdefault("m", 0)
    if isinstance(warm, Earlier):
        arrays += [given.floats("warm_start", "m", warm.inequality_multipliers)]
        arrays += [given.floats("warm_start", "n", x) for x in (warm.bound_multipliers, warm.point)]
    elif warm is None:
        arrays += [None, None, None]
    else:
        raise TypeError(f"`warm_start` must be an earlier result, but is {type(warm).__name__}.")
    bounded = "lb" in present or "ub" in present
    if n > MAX_VARIABLES and (bounded or given.sizes.get("p")):
        raise ValueError(
            f"With `A`, `lb` or `ub`, a program takes up to {MAX_VARIABLES:,} variables, not "
            f"{n:,}, because it holds several dense n × n matrices."
        )
    rows = m + 2 * n * bounded
    limits = limits_of(solver, max(1, min(rows, n + 1 + (0 if penalty is None else m))))
    return _solve(arrays, limits, solver, given.dtype)


def _checked(penalty: Input | None) -> Array | np.ndarray | None:
    if penalty is None or isinstance(penalty := array("penalty", penalty), Tracer):
        return penalty
    if not np.all(np.asarray(penalty, float) >= 0):
        raise ValueError(f"`penalty` must not be negative or NaN, but is {penalty}.")
    return penalty


@compiled(1, 2, 3)
def _solve(arrays: list[Array | None], limits: Limits, solver: Solver, dtype: np.dtype) -> Earlier:
    ranks = 2, 1, 2, 1, 2, 1, 1, 1, 1, 0, 1, 1, 1
    return solve_each(partial(_one, limits), arrays, ranks, dtype, solver)


def _one(limits: Limits, P: Array | None, linear: Array, *rest: Array | None) -> Earlier:
    blocks, (smoothing, of_rows, of_bounds, earlier) = Blocks(*rest[:-4]), rest[-4:]
    m = 0 if blocks.G is None else len(blocks.G)
    program, status = stated(P, linear, blocks)
    if smoothing is not None:
        status = jnp.where((smoothing >= 0) & (smoothing < jnp.inf), status, Status.NONFINITE.value)
    warm = None
    if earlier is not None and of_bounds is not None and (m or program.bounded):
        guess = joined(of_rows, *(of_bounds, -of_bounds) * program.bounded)
        warm = Start(earlier, jnp.pad(guess, (0, len(program.limits) - len(guess))))
    optimum = search(Task(program, warm, status, jnp.int32(0)), limits)
    x, multipliers = unknowns = differentiable(program, optimum, smoothing, limits)

    status, invalid, attained = optimum.status, optimum.invalid, optimum.attained
    infeasible = status == Status.INFEASIBLE.value

    def flagged(value: Array, unattained: Array | float = 0.0) -> Array:
        """Adding, unlike selecting, lets an invalid problem's gradient be NaN too."""
        marker = jnp.where(attained, jnp.zeros((), value.dtype), unattained)
        return value + lax.stop_gradient(jnp.where(invalid, jnp.nan, marker))

    multipliers = flagged(multipliers, jnp.where(infeasible, optimum.multipliers, 0))
    largest = float(jnp.finfo(x.dtype).max)
    gap = jnp.where(optimum.gap < largest, optimum.gap, largest)
    fields = {
        "steps": optimum.steps,
        "gap": flagged(jnp.where(attained, gap, 0)),
        "inequality_multipliers": multipliers[:m],
        "equality_multipliers": multipliers[program.inequalities :],
        "bound_multipliers": flagged(program.of_bounds(multipliers)),
    }
    if P is None:
        q = jnp.where(attained, program.q, 0)
        # A norm's derivative at 0 is 0, but that of an invalid problem must come through.
        distance = smooth_norm(x + q)[0] + jnp.where(invalid, x[0], 0)
        point, distance = flagged(x, linear), flagged(distance, jnp.inf)
        return PolyhedronSolution(status=status, point=point, distance=distance, **fields)
    value = minimum(program, optimum, unknowns, smoothing is not None)
    status = demoted(status, jnp.isfinite(value))
    point = flagged(x, jnp.where(infeasible, 0, optimum.point))
    value = flagged(value, jnp.where(infeasible, jnp.inf, -jnp.inf).astype(x.dtype))
    return ProgramSolution(status=status, point=point, value=value, **fields)
