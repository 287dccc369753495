"""Projection onto a set that is known by its oracle."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api.capture import Program, captured
from asm_jax._api.conversion import Input, array
from asm_jax._api.inputs import Arguments
from asm_jax._api.placement import on_their_mesh, whole
from asm_jax._api.results import OracleSolution, delivered, flagged, reported_gap
from asm_jax._api.solver import DEFAULT, Solver, limits_of
from asm_jax._arrays import argmax, matmul, take
from asm_jax._derivative import differentiable
from asm_jax._method import oracle as oracles
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Problem
from asm_jax._status import Status


def project_oracle(
    query: Input,
    oracle: Callable[[Array], Any],
    *,
    warm_start: OracleSolution | None = None,
    solver: Solver = DEFAULT,
) -> OracleSolution:
    """The projection of `query` onto a polytope with too many vertices to list.

    It takes one problem; batch it with `jax.vmap`. The answer has the dtype of `query`.

    Args:
        query: Shape `(n,)`.
        oracle: Any callable that JAX can trace. Given a direction of shape `(n,)`, it returns a
            vertex that minimises `vertex @ direction`, and always the same one. It is traced at
            each call, and compiled again only if more than its arrays' values has changed.
        warm_start: An earlier result. A bad one costs time, and never changes the point.
        solver: The settings.

    Returns:
        An `OracleSolution`, differentiable in `query` and in the arrays that `oracle` holds or
            closes over.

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

    # A module's NumPy arrays become JAX's, so that it may index them by the direction.
    held, rest = eqx.partition(oracle, eqx.is_array)

    def vertex(held: Any, direction: Array) -> Array:
        found = array("oracle(direction)", eqx.combine(held, rest)(direction))
        if found.shape != direction.shape:
            raise ValueError(
                f"`oracle` returned shape {found.shape}, but must return one vertex of the "
                f"query's shape {direction.shape}."
            )
        return whole(jnp.asarray(found, direction.dtype))

    with on_their_mesh((query, held, warm)):
        point, held, warm = whole((query, held, warm))
        program, arrays = captured(vertex, held, point)
        return _solve(point, arrays, warm, program, limits, solver, given.dtype)


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _solve(
    query: Array,
    arrays: list[Any],
    warm: Mixture | None,
    program: Program,
    limits: Limits,
    solver: Solver,
    dtype: Any,
) -> OracleSolution:
    ask = partial(program, arrays)

    peek = partial(program, lax.stop_gradient(arrays))
    fixed_query, warm = lax.stop_gradient((query, warm))
    (basis, residual, status, steps), unit = oracles.solve(fixed_query, peek, warm, limits)

    # Asking again, outside the loop, is what lets gradients reach the oracle's arrays.
    held = basis.weights > 0
    spare = oracles.heading(take(basis.labels, argmax(basis.weights)))
    directions = jnp.where(held[:, None], basis.labels, spare[None])
    vertices = jnp.where(held[:, None], lax.map(ask, directions), 0)
    furthest = peek(oracles.heading(-residual))
    finite = jnp.all(jnp.isfinite(vertices)) & jnp.all(jnp.isfinite(furthest + residual))
    status = jnp.where(finite, status, Status.NONFINITE.value)

    answer = Answer(basis.weights, matmul(basis.weights, vertices), residual, unit, status, steps)
    face = Problem(vertices, query, mask=held)
    weights, point, distance = differentiable(face, answer, limits, solver.autodiff)
    solution = OracleSolution(
        status=status,
        steps=steps,
        gap=reported_gap(matmul(furthest - point, residual / unit) * unit, status),
        point=flagged(point, status),
        distance=flagged(distance, status),
        vertices=flagged(vertices, status),
        weights=flagged(weights, status),
        _directions=directions,
    )
    return delivered(solution, dtype, solver, (query, arrays))
