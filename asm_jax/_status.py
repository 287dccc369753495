"""How a solve ended, and what to do about it."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. A solution's `status` is an integer array of these values.

    Attributes:
        SUCCESS: The optimality conditions were checked on the caller's data, and hold.
        MAX_STEPS: `Solver.max_steps` ran out. The outputs are the best point so far.
        CAPACITY: The basis outgrew `Solver.capacity`. The outputs are the best point so far.
        INACCURATE: Rounding stopped progress before the check passed, `gram` is indefinite, the
            oracle maximises, or the dtype cannot hold the answer. The outputs are the best point
            so far.
        NONFINITE: A kept row or the query holds NaN or infinity, or a traced `ridge`,
            `penalty` or `smoothing` is negative, or a set's traced arguments describe no set. The
            outputs are NaN.
        EMPTY: Every row is masked. The weights are 0, the point is the query and the
            distance is infinite.
        INFEASIBLE: No point meets the hard constraints. The multipliers prove it, the point is
            finite, and the distance or the value is infinite.
        NOT_DEFINITE: `P` has negative curvature on the null space of `A`. The outputs are NaN.
        UNBOUNDED: The objective falls without end along a feasible ray. The point is feasible,
            and the value is −∞.
    """

    SUCCESS = 0
    MAX_STEPS = 1
    CAPACITY = 2
    INACCURATE = 3
    NONFINITE = 4
    EMPTY = 5
    INFEASIBLE = 6
    NOT_DEFINITE = 7
    UNBOUNDED = 8


def demoted(status: Array, passed: Array) -> Array:
    """`status`, but `INACCURATE` for a success that has not `passed` a further check."""
    return jnp.where((status == Status.SUCCESS.value) & ~passed, Status.INACCURATE.value, status)


REMEDIES = {
    Status.MAX_STEPS: "the solve ran out of steps. Raise `Solver(max_steps=...)`.",
    Status.CAPACITY: "the basis is full. Raise `Solver(capacity=...)`, or leave it at None.",
    Status.INACCURATE: (
        "the optimality conditions do not hold to rounding error, or the dtype cannot hold the "
        "answer. Use a wider dtype or raise `Solver(rtol=...)`. Check that any `gram` is positive "
        "semidefinite, and that any oracle minimises `vertex @ direction`: if it maximises, negate "
        "the direction."
    ),
    Status.NONFINITE: (
        "the input holds NaN or infinity, or `ridge`, `penalty` or `smoothing` is negative, or a "
        "set's arguments describe no set. "
        "Correct it, or drop the row with `mask` or an infinite `h`."
    ),
    Status.EMPTY: "every row is masked. Keep at least one row in `mask`.",
    Status.INFEASIBLE: (
        "no point meets the constraints. The multipliers mark the rows that conflict: relax "
        "those, or make them soft with `penalty`."
    ),
    Status.NOT_DEFINITE: (
        "`P` has negative curvature on the null space of `A`, beyond rounding error, so the "
        "problem is not convex. Check its signs, or build it as `F.T @ F`."
    ),
    Status.UNBOUNDED: (
        "the objective falls without end along a feasible ray. Bound the variables, or give `P` "
        "curvature in that direction."
    ),
}
