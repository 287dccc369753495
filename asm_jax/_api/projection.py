"""Projection onto a set that is known by its oracle."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._api import sides
from asm_jax._api.capture import Traced
from asm_jax._api.conversion import Input
from asm_jax._api.convex import ConvexSet, lowest
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import on_their_mesh, whole
from asm_jax._api.results import OracleSolution, delivered, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import length, matmul, total
from asm_jax._batching.dispatch import in_lock_step
from asm_jax._control import compiled, select
from asm_jax._derivative import differentiable
from asm_jax._implicit import carrying, when_differentiated
from asm_jax._linear import tolerance
from asm_jax._method import oracle as oracles
from asm_jax._method.loop import Limits
from asm_jax._method.oracle import Solved
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Face, Problem
from asm_jax._sets.derivative import Settings
from asm_jax._sets.source import Oracle
from asm_jax._status import Status, demoted

# A polytope's oracle, as a function of its arrays and a direction.
_Ask = Callable[[PyTree, Array], Array]

# The query, the oracle's arrays and a warm start.
_Given = tuple[Array, list[Array], Mixture | None]


class _Found(NamedTuple):
    solved: Solved
    labels: Array  # The basis's, with the rest of the face in slots that have no weight.
    face: Face
    furthest: Array  # The vertex that is furthest along the residual.


def project_oracle(
    query: Input,
    oracle: Callable[[Array], Input],
    *,
    warm_start: OracleSolution | None = None,
    solver: Solver = DEFAULT,
) -> OracleSolution:
    """The projection of `query` onto a convex set that is known by its oracle.

    It takes one problem; batch it with `jax.vmap`. The answer has the dtype of `query`.

    The set may be curved. Its curvature is the oracle's derivative in the direction. An oracle that
    JAX cannot differentiate in forward mode, such as a callback, is taken for a polytope.

    Args:
        query: Shape `(n,)`.
        oracle: A set of `asm_jax.sets`, or any callable that JAX can trace. Given a direction of
            shape `(n,)`, it returns a point of the set that minimises `point @ direction`, and
            always the same one. It is traced at each call, and compiled again only if more than
            its arrays' values has changed.
        warm_start: An earlier result. A bad one costs time, and never changes the point.
        solver: The settings. For `jax.jvp` or `jax.jacfwd`, pass `Solver(autodiff="forward")`.

    Returns:
        An `OracleSolution` whose `point`, `distance`, `vertices` and `weights` are differentiable
            in `query` and in the arrays that `oracle` holds or closes over. It also has `status`,
            `success`, `steps` and `gap`. An oracle that maximises gives `INACCURATE`.

    Examples:
        >>> def cube(direction):
        ...     return jnp.where(direction > 0, -1.0, 1.0)
        >>> print(asm_jax.project_oracle([3.0, 0.25, -0.5], cube).point)
        [ 1.    0.25 -0.5 ]
    """
    if not callable(oracle):
        raise TypeError(
            f"`oracle` must be a function of a direction, but is {type(oracle).__name__}."
        )
    given, warm = Arguments(query=query), None
    query = given.floats("query", "n")
    if isinstance(warm_start, OracleSolution):
        directions = given.floats("warm_start", "slots n", warm_start._directions)
        warm = Mixture(directions, given.floats("warm_start", "slots", warm_start.weights))
    elif warm_start is not None:
        raise TypeError(
            f"`warm_start` must be an earlier `OracleSolution`, but is {type(warm_start).__name__}."
        )
    given.refuse_batch("project_oracle")
    limits = limits_of(solver, given.sizes["n"] + 1)

    with on_their_mesh((query, eqx.filter(oracle, eqx.is_array), warm)):
        point, warm = whole((query, warm))
        if isinstance(oracle, ConvexSet):
            given.agree("n", oracle.size, f"a `{type(oracle).__name__}` of size {oracle.size}")
        side = sides.side("oracle", oracle, point)
        if isinstance(side, Traced) and not (side.curved or isinstance(oracle, ConvexSet)):
            solve = _solve if side.exposed else _solve_whole
            return solve(point, side.arrays, warm, side.ask, limits, solver, given.dtype)
        solve = _onto_set if sides.is_exposed(side) else _onto_set_whole
        return solve(point, side, warm, limits, solver, given.dtype)


def _onto_set(
    query: Array,
    side: Oracle,
    warm: Mixture | None,
    limits: Limits,
    solver: Solver,
    dtype: np.dtype,
) -> OracleSolution:
    """Its directions, like those of a polytope's oracle, point from the query toward the set."""
    warm = None if warm is None else Mixture(-warm.labels, warm.weights)
    found = sides.solved(side, sides.Point(query), query, warm, Settings(limits, False))
    status, (directions, weights) = found.contact.status, found.contact.basis
    point = jnp.where(status == Status.EMPTY.value, query, found.witnesses.point_a)
    # The vertices all move with the point.
    held = (weights > 0)[:, None]
    assert found.vertices is not None
    vertices = carrying(found.vertices, jnp.where(held, point[None], 0))
    mixture = vertices, weights, -directions
    if isinstance(side, sides.Ready) and not jax.eval_shape(side.form).is_curved:
        # Newton's method knows no vertices, so a polytope's come from the paper's method.
        own = _solve(query, side, None, lowest, limits, Solver(autodiff="forward"), query.dtype)
        exact = own.success & (status == Status.SUCCESS.value)
        mixture = select(exact, (own.vertices, own.weights, own._directions), mixture)
    solution = OracleSolution(
        status=status,
        steps=found.contact.steps,
        gap=reported_gap(found.gap(False), status),
        point=flagged(point, status),
        distance=flagged(found.distance, status, jnp.inf),
        vertices=flagged(mixture[0], status),
        weights=flagged(mixture[1], status),
        _directions=mixture[2],
    )
    return delivered(solution, dtype, solver, (query, side))


_onto_set_whole = compiled(3, 4, 5)(_onto_set)


def _solve(
    query: Array,
    arrays: PyTree,
    warm: Mixture | None,
    ask: _Ask,
    limits: Limits,
    solver: Solver,
    dtype: np.dtype,
) -> OracleSolution:
    found = _search(query, arrays, warm, ask, limits)
    # Asking again, outside the loop, is what lets gradients reach the oracle's arrays.
    vertices = lax.map(partial(ask, arrays), _directions(found, found.face.mask))
    return _solution(query, arrays, vertices, found, limits, solver, dtype)


_solve_whole = compiled(3, 4, 5, 6)(_solve)


@compiled(3, 4)
def _search(
    query: Array, arrays: list[Array], warm: Mixture | None, ask: _Ask, limits: Limits
) -> _Found:
    def solve(given: _Given) -> Solved:
        return oracles.solve(given[0], partial(ask, given[1]), given[2], limits)

    def whole_face(given: tuple[Solved, list[Array]]) -> tuple[Array, Face]:
        return oracles.whole_face(given[0], partial(ask, given[1]))

    def face(whole: bool, given: tuple[Solved, list[Array], Array]) -> tuple[Array, Face]:
        labels, weights = given[0].outcome.mixture
        if whole:
            return in_lock_step(whole_face, given[:2])
        return labels, Face(weights > 0, jnp.bool_(True))

    solved = in_lock_step(solve, (query, arrays, warm))
    away = oracles.unit_direction(-solved.outcome.residual)
    furthest = ask(lax.stop_gradient(arrays), away)
    return _Found(solved, *when_differentiated(face, (solved, arrays, query)), furthest)


@compiled(4, 5, 6)
def _solution(
    query: Array,
    arrays: list[Array],
    vertices: Array,
    found: _Found,
    limits: Limits,
    solver: Solver,
    dtype: np.dtype,
) -> OracleSolution:
    ((basis, residual, status, steps), frame, seen), _, face, furthest = found
    unit = frame.unit
    vertices = jnp.where(face.mask[:, None], vertices, 0)
    point = lax.stop_gradient(matmul(basis.weights, vertices))
    seen = jnp.concatenate([seen, point[None]])
    status = demoted(status, oracles.minimises(furthest, residual, seen))
    # Asked again in a direction that ties, an oracle may round its way to another vertex.
    missed = length(lax.stop_gradient(query) - point - residual)
    status = demoted(status, missed <= tolerance.half_digits(point) * (unit + length(point)))
    finite = jnp.all(jnp.isfinite(vertices)) & jnp.all(jnp.isfinite(furthest + residual))
    status = jnp.where(finite, status, Status.NONFINITE.value)

    answer = Answer(basis.weights, point, residual, unit, status, steps)
    problem = Problem(vertices, query, mask=face.mask)
    weights, point, distance, _ = differentiable(
        problem, answer, limits, solver.autodiff, face=face
    )
    weights, vertices = _on_basis(weights, vertices, basis.weights > 0)
    solution = OracleSolution(
        status=status,
        steps=answer.steps,
        gap=reported_gap(matmul(furthest - point, residual / unit) * unit, status),
        point=flagged(point, status),
        distance=flagged(distance, status),
        vertices=flagged(vertices, status),
        weights=flagged(weights, status),
        _directions=_directions(found, basis.weights > 0),
    )
    return delivered(solution, dtype, solver, (query, arrays))


def _directions(found: _Found, used: Array) -> Array:
    return oracles.answerable(found.labels, found.solved.outcome.mixture.weights, used)


def _on_basis(weights: Array, vertices: Array, held: Array) -> tuple[Array, Array]:
    """Both, with 0 in the slots that only complete the face.

    Those slots' weights are 0 but move. The held vertices take on that motion, so that
    `weights @ vertices` keeps the point's derivatives.
    """
    extra, vertices_held = jnp.where(held, 0, weights), jnp.where(held[:, None], vertices, 0)
    own = jnp.where(held, weights, 0) / (1 - total(extra))
    drift = matmul(extra, vertices) - total(extra) * matmul(own, vertices_held)
    shifted = jnp.where(held[:, None], vertices + drift[None], 0)
    return own, carrying(vertices_held, shifted)
