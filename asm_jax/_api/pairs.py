"""The distance between two hulls, and their signed distance."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from asm_jax._api.conversion import Input
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import solve_each
from asm_jax._api.results import ContactSolution, PairSolution, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import length, matmul
from asm_jax._contact import derivative
from asm_jax._contact.derivative import Witnesses
from asm_jax._contact.pairs import Contact, Hull
from asm_jax._contact.run import Hulls, search
from asm_jax._control import compiled, varying
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture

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
        solver: The settings.

    Returns:
        A `PairSolution` whose `distance`, `point_a`, `point_b`, `weights_a` and `weights_b` are
            differentiable in `a` and `b`, in both modes. It also has `status`, `success`, `steps`
            and `gap`.

    Examples:
        >>> pair = asm_jax.hull_distance([[0.0, 0.0], [0.0, 4.0]], [[2.0, 1.0], [5.0, 3.0]])
        >>> print(f"{pair.distance:.1f}", pair.point_a, pair.point_b)
        2.0 [0. 1.] [2. 1.]
    """
    return _solve(*_arguments(a, b, mask_a, mask_b, warm_start, solver), False)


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
    always so in 3-D.

    Returns:
        A `ContactSolution`, whose `normal` is a unit vector from `a` toward `b`, and the gradient
            of `distance` in the position of `b`. Always `point_b - point_a = distance * normal`,
            so moving `b` by `-distance * normal` makes the hulls touch. Those four fields,
            `weights_a` and `weights_b` are differentiable in `a` and `b`, in both modes. It also
            has `status`, `success`, `steps` and `gap`.

    Examples:
        >>> square = jnp.array([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0], [2.0, 2.0]])
        >>> contact = asm_jax.signed_distance(square, square + jnp.array([1.5, 0.25]))
        >>> print(f"{contact.distance:.1f} along x: {contact.normal[0]:.1f}")
        -0.5 along x: 1.0
    """
    return _solve(*_arguments(a, b, mask_a, mask_b, warm_start, solver), True)


def _arguments(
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


@compiled(1, 2, 3, 4)
def _solve(
    arrays: PairArrays, limits: Limits, solver: Solver, dtype: np.dtype, signed: bool
) -> Any:
    def one(a: Array, b: Array, mask_a: Array | None, mask_b: Array | None, *warm: Array) -> Any:
        hulls = Hull(a, mask_a), Hull(b, mask_b)
        start = None if warm[0] is None else Mixture(*warm)
        return _solution(hulls, search((hulls, start), limits, signed), limits, signed)

    return solve_each(one, arrays, (2, 2, 1, 1, 2, 1), dtype, solver)


def _solution(hulls: Hulls, contact: Contact, limits: Limits, signed: bool) -> PairSolution:
    status, solved = contact.status, varying((hulls, contact), (hulls, contact))
    found = derivative.witnesses(solved, limits)
    fields: dict[str, Any] = {name: flagged(x, status) for name, x in found._asdict().items()}
    normal = fields.pop("normal")
    fields |= {
        "status": status,
        "steps": contact.steps,
        "gap": reported_gap(_gap(*lax.stop_gradient((hulls, contact, found)), signed), status),
        "distance": flagged(derivative.distance(solved, limits), status, jnp.inf),
        "_basis": contact.basis,
    }
    return ContactSolution(**fields, normal=normal) if signed else PairSolution(**fields)


def _gap(hulls: Hulls, contact: Contact, found: Witnesses, signed: bool) -> Array:
    """How far any difference lies beyond the answer, or in overlap the points off the normal."""

    def top(hull: Hull, direction: Array) -> Array:
        return jnp.max(jnp.where(hull.kept, matmul(hull.points, direction), -jnp.inf))

    normal, distance = found.normal, contact.distance
    beyond = top(hulls[0], normal) + top(hulls[1], -normal) + distance
    misalignment = length(found.point_b - found.point_a - distance * normal)
    return jnp.where(contact.meeting & signed, misalignment, beyond) * jnp.abs(distance)
