"""The distance between two hulls, and their signed distance."""

from __future__ import annotations

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._api import convex, sides
from asm_jax._api.conversion import Input, working_dtype
from asm_jax._api.convex import ConvexSet
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import on_their_mesh, solve_each
from asm_jax._api.results import ContactSolution, PairSolution, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import matmul
from asm_jax._contact import derivative
from asm_jax._contact.derivative import Found
from asm_jax._contact.pairs import Hull
from asm_jax._contact.run import Hulls, search
from asm_jax._control import compiled, varying
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture
from asm_jax._sets.derivative import Settings
from asm_jax._sets.source import Oracle
from asm_jax.sets import Hull as PointHull

# The hulls, their masks, and a warm start's labels and weights.
PairArrays = list[Array | None]


def hull_distance(
    a: Input | ConvexSet,
    b: Input | ConvexSet,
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
        a: Shape `(..., m_a, n)`, one vertex a row. It may instead be a set of `asm_jax.sets`, which
            takes no mask and gets no weights.
        b: Shape `(..., m_b, n)`, or a set.
        mask_a: Booleans of shape `(..., m_a)`; `True` keeps a row.
        mask_b: Booleans of shape `(..., m_b)`.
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
    return _pair(a, b, mask_a, mask_b, warm_start, solver, False)


def signed_distance(
    a: Input | ConvexSet,
    b: Input | ConvexSet,
    *,
    mask_a: Input | None = None,
    mask_b: Input | None = None,
    warm_start: PairSolution | None = None,
    solver: Solver = DEFAULT,
) -> ContactSolution:
    """The distance between the convex hulls of `a` and `b`, or minus their penetration depth.

    It takes the arguments of `hull_distance`, in any dimension. Apart, it is the exact distance.
    In overlap, the least depth is not a convex problem. A success is then a checked local minimum,
    the best from several starts, and is never less than the true depth.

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
    return cast(ContactSolution, _pair(a, b, mask_a, mask_b, warm_start, solver, True))


def _pair(
    a: Input | ConvexSet,
    b: Input | ConvexSet,
    mask_a: Input | None,
    mask_b: Input | None,
    warm_start: PairSolution | None,
    solver: Solver,
    signed: bool,
) -> PairSolution:
    both, masks = {"a": a, "b": b}, {"a": mask_a, "b": mask_b}
    sets = {name: x for name, x in both.items() if callable(x)}
    given = Arguments(**{name: x for name, x in both.items() if not callable(x)})
    given.take_dtypes_of(convex.typed(sets))
    arrays = [given.floats(name, f"m_{name} n") for name in both]
    for name, shape in sets.items():
        if masks[name] is not None:
            raise ValueError(
                f"`mask_{name}` drops rows of an array, but `{name}` is a set. Give the mask to "
                "`sets.Hull`."
            )
        if isinstance(shape, ConvexSet):
            given.agree(
                "n", shape.size, f"`{name}`, a `{type(shape).__name__}` of size {shape.size}"
            )
    arrays += [given.mask(f"mask_{name}", f"m_{name}", x) for name, x in masks.items()]
    if "n" not in given.sizes:
        raise TypeError(
            "`a` or `b` must be an array or a set of `asm_jax.sets`, which gives their size."
        )
    arrays += _warm(given, warm_start, bool(sets))
    n = given.sizes["n"]
    if not sets:
        limits = limits_of(solver, min(n + 1, given.sizes["m_a"] + given.sizes["m_b"] - 1))
        return _solve(arrays, limits, solver, given.dtype, signed)

    like = np.zeros(n, working_dtype(given.dtype))
    with on_their_mesh((arrays, eqx.filter(sets, eqx.is_array))):
        sets = {name: sides.side(name, x, like) for name, x in sets.items()}
    settings = Settings(limits_of(solver, n + 1), signed, ("a" not in sets, "b" not in sets))
    solve = _solve_sets if sides.is_exposed(sets) else _solve_sets_whole
    return solve(arrays, sets, like, settings, solver, given.dtype)


def _warm(given: Arguments, warm_start: PairSolution | None, of_sets: bool) -> PairArrays:
    """Its labels are directions for sets, and else row numbers. The other kind is no hint."""
    if warm_start is not None and not isinstance(warm_start, PairSolution):
        raise TypeError(
            f"`warm_start` must be an earlier `PairSolution`, but is {type(warm_start).__name__}."
        )
    if warm_start is None:
        return [None, None]
    from_sets = 0 in (warm_start.weights_a.shape[-1], warm_start.weights_b.shape[-1])
    if from_sets != of_sets:
        return [None, None]
    labels, weights = warm_start._basis
    if of_sets:
        labels = given.floats("warm_start", "slots n", labels)
    else:
        labels = given.shaped("warm_start", "slots two", labels, np.dtype(np.int32))
    return [labels, given.floats("warm_start", "slots", weights)]


def _solve_sets(
    arrays: PairArrays,
    sets: dict[str, Oracle],
    like: Array | np.ndarray,
    settings: Settings,
    solver: Solver,
    dtype: np.dtype,
) -> PairSolution:
    def one(
        a: Array, b: Array, mask_a: Array | None, mask_b: Array | None, *warm: Array
    ) -> PairSolution:
        first = sets["a"] if "a" in sets else sides.Ready(PointHull(a, mask_a))
        second = sets["b"] if "b" in sets else sides.Ready(PointHull(b, mask_b))
        start = None if warm[0] is None else Mixture(*warm)
        found = sides.solved(first, second, jnp.asarray(like), start, settings)
        return _solution(found, settings.signed)

    return solve_each(one, arrays, (2, 2, 1, 1, 2, 1), dtype, solver)


_solve_sets_whole = compiled(3, 4, 5)(_solve_sets)


@compiled(1, 2, 3, 4)
def _solve(
    arrays: PairArrays, limits: Limits, solver: Solver, dtype: np.dtype, signed: bool
) -> PairSolution:
    def one(
        a: Array, b: Array, mask_a: Array | None, mask_b: Array | None, *warm: Array
    ) -> PairSolution:
        hulls = Hull(a, mask_a), Hull(b, mask_b)
        start = None if warm[0] is None else Mixture(*warm)
        contact = search((hulls, start), limits, signed)
        solved = varying((hulls, contact), (hulls, contact))
        found = derivative.witnesses(solved, limits)
        depth = _depth_along(*lax.stop_gradient((hulls, found.normal)))
        return _solution(Found(contact, found, derivative.distance(solved, limits), depth), signed)

    return solve_each(one, arrays, (2, 2, 1, 1, 2, 1), dtype, solver)


def _depth_along(hulls: Hulls, normal: Array) -> Array:
    def top(hull: Hull, direction: Array) -> Array:
        return jnp.max(jnp.where(hull.kept, matmul(hull.points, direction), -jnp.inf))

    return top(hulls[0], normal) + top(hulls[1], -normal)


def _solution(found: Found, signed: bool) -> PairSolution:
    contact, status = found.contact, found.contact.status
    fields: dict[str, PyTree] = {
        x: flagged(y, status) for x, y in found.witnesses._asdict().items()
    }
    normal = fields.pop("normal")
    fields |= {
        "status": status,
        "steps": contact.steps,
        "gap": reported_gap(found.gap(signed), status),
        "distance": flagged(found.distance, status, jnp.inf),
        "_basis": contact.basis,
    }
    return ContactSolution(**fields, normal=normal) if signed else PairSolution(**fields)
