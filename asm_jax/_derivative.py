"""The one derivative rule: differentiate the KKT system of the face that the search ended on.

With the face fixed, the weights w and the residual r = query − point solve a linear system,

    ridge · w + cost − points @ r = a constant on the face,
    query − w @ points − r = 0,

and so does every derivative of them. That system is a `tangent` problem for the same search.
Lengths are measured in the answer's `unit`, so that their squares neither overflow nor vanish.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from asm_jax._arrays import length, matmul, nonzero, outer, varying
from asm_jax._method.loop import Limits
from asm_jax._problem import Answer, Problem
from asm_jax._search.plan import search
from asm_jax._status import Status


class Projection(NamedTuple):
    weights: Array
    point: Array
    distance: Array


def differentiable(problem: Problem, answer: Answer, limits: Limits, autodiff: str) -> Projection:
    """`answer`, as a function of `problem`. It is zero where there was nothing to solve."""
    weights, point, residual, unit, status, steps = lax.stop_gradient(answer)
    solved = _solved(status)
    weights, point, residual = (jnp.where(solved, x, 0) for x in (weights, point, residual))
    answer = Answer(weights, point, residual, jnp.where(solved, unit, 1), status, steps)
    if autodiff == "forward":
        return _through_face(limits, problem, answer)[0]
    return _with_vjp(limits, *varying((problem, answer), (problem, answer)))


def carrying(value: Array, source: Array) -> Array:
    """`value`, with the derivatives of `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def _solved(status: Array) -> Array:
    return (status != Status.NONFINITE.value) & (status != Status.EMPTY.value)


def _finite(x: Array) -> Array:
    """A NaN here would spoil the gradient of an input that other problems share."""
    return jnp.where(jnp.isfinite(x), x, 0)


def _unsolved_derivative(answer: Answer, size: Array) -> Array:
    """NaN if anything depends on a `NONFINITE` problem, so that the optimiser sees it. Else 0."""
    spoilt = (answer.status == Status.NONFINITE.value) & (size != 0)
    return jnp.where(spoilt, jnp.nan, jnp.zeros_like(size))


def _solve_kkt(
    limits: Limits, problem: Problem, answer: Answer, sides: tuple[Array, Array], known: bool
) -> tuple[Array, Array]:
    """Solve the face's system, in a way that JAX can differentiate again and again.

    If `known`, the solution is `answer` itself, and XLA removes the solve. A third unknown tells
    that case apart: it is 1 there and 0 in every derivative. A `custom_jvp` would be simpler,
    but `scan` discards such rules when it hoists constants, and second derivatives go wrong.
    """
    unit, rows = answer.unit, _finite(problem.rows)

    def unpack(vector: Array) -> tuple[Array, Array, Array]:
        return vector[: len(rows)], vector[len(rows) : -1], vector[-1:]

    def apply(unknowns: Array) -> Array:
        weights, residual, flag = unpack(unknowns)
        slopes = -matmul(rows, residual)
        if problem.ridge is not None:
            slopes += _finite(problem.ridge) / unit * weights
        if problem.curvature is not None:
            slopes += matmul(problem.curvature, weights) / unit
        return jnp.concatenate([slopes / unit, -matmul(weights, rows) / unit - residual, flag])

    def solve(_: object, sides: Array) -> Array:
        slopes, shift, flag = unpack(sides)
        # XLA would otherwise spend seconds folding a constant cotangent.
        slopes, shift = lax.optimization_barrier((slopes, shift))
        anything = jnp.max(jnp.abs(slopes)) + jnp.max(jnp.abs(shift))
        slopes = jnp.where(answer.weights > 0, slopes, 0)
        size = nonzero(jnp.max(jnp.abs(slopes)) + jnp.max(jnp.abs(shift)))
        tangent = dataclasses.replace(
            problem,
            query=-shift / size,
            cost=-slopes / size * unit,
            hint=answer.weights,
            curvature=None,
            tangent=True,
        )
        change = search(tangent, limits)
        solved, otherwise = _solved(answer.status), _unsolved_derivative(answer, anything)
        weights = jnp.where(solved, change.weights * unit * size, otherwise)
        residual = jnp.where(solved, change.residual * size, otherwise)
        weights = jnp.where(flag == 1, answer.weights, weights)
        residual = jnp.where(flag == 1, answer.residual / unit, residual)
        return jnp.concatenate([weights, residual, flag])

    # One vector, because JAX can transpose the solve only if all its leaves have a tangent.
    packed = varying(jnp.concatenate([*sides, jnp.full(1, known, unit.dtype)]), (problem, answer))
    return unpack(lax.custom_linear_solve(apply, packed, solve, symmetric=True))[:2]


def _norm(residual: Array) -> tuple[Array, Array]:
    """The norm and its gradient, both with all derivatives 0 at 0."""
    size = length(lax.stop_gradient(residual))
    scaled = jnp.where(size == 0, 1, residual / nonzero(size))
    norm = jnp.sqrt(matmul(scaled, scaled))
    return size * norm, jnp.where(size == 0, 0, scaled / norm)


def _values(limits: Limits, problem: Problem, answer: Answer) -> Projection:
    return Projection(answer.weights, answer.point, length(answer.residual))


def _through_face(limits: Limits, problem: Problem, answer: Answer) -> tuple[Projection, Array]:
    """The values and the residual, with the derivatives of the face's system."""
    unit = answer.unit
    query = jnp.where(_solved(answer.status), problem.target, 0)
    cost = jnp.zeros_like(answer.weights) if problem.cost is None else problem.cost / unit / unit
    weights, residual = _solve_kkt(limits, problem, answer, (-cost, -query / unit), known=True)
    values = _values(limits, problem, lax.stop_gradient(answer))
    point = carrying(values.point, query - unit * residual)
    return Projection(
        weights, point, carrying(values.distance, unit * _norm(residual)[0])
    ), residual


_with_vjp = jax.custom_vjp(_values, nondiff_argnums=(0,))
_Saved = tuple[Problem, Answer, Array, Array]


def _forward(limits: Limits, problem: Problem, answer: Answer) -> tuple[Projection, _Saved]:
    problem, answer = custom_vjp_primal_tree_values((problem, answer))
    projection, residual = _through_face(limits, problem, answer)
    return projection, (problem, answer, projection.weights, residual)


def _backward(limits: Limits, saved: _Saved, cotangent: Projection) -> tuple[Problem, None]:
    problem, answer, weights, residual = saved
    solve = partial(_solve_kkt, limits, problem, answer, known=False)
    used = Projection(*(not isinstance(x, SymbolicZero) for x in cotangent))  # pyright: ignore
    of_weights = cotangent.weights / answer.unit if used.weights else jnp.zeros_like(weights)
    of_point = cotangent.point if used.point else jnp.zeros_like(residual)
    of_residual = jnp.zeros_like(residual)
    if used.distance:
        of_residual = cotangent.distance * _norm(residual)[1]
        of_residual += _unsolved_derivative(answer, cotangent.distance)

    # The distance alone needs no solve if it is what the weights minimise: the envelope theorem.
    if problem.ridge is not None or problem.cost is not None:
        along, across = solve((of_weights, of_residual - of_point))
    elif used.weights or used.point:
        along, across = solve((of_weights, -of_point))
        across -= of_residual
    else:
        along, across = None, -of_residual

    # Written as one product, its sum over the queries that share a hull becomes one product too.
    left = [weights] if along is None else [weights, along]
    points = matmul(jnp.stack(left, 1), jnp.stack([across, residual][: len(left)]))
    if problem.mask is not None:
        points = jnp.where(problem.mask[:, None], points, 0)
    of_cost = jnp.zeros_like(weights) if along is None else -along / answer.unit
    of_query = jnp.where(answer.status == Status.EMPTY.value, 0, of_point - across)
    gradient = Problem(
        points=points,
        query=None if problem.query is None else of_query,
        ridge=None if problem.ridge is None else matmul(of_cost, weights),
        cost=None if problem.cost is None else of_cost,
        curvature=None if problem.curvature is None else outer(of_cost, weights),
        cone=problem.cone,
    )
    return gradient, None


_with_vjp.defvjp(_forward, _backward, symbolic_zeros=True)
