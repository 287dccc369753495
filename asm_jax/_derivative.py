"""The one derivative rule: differentiate the KKT system of the face that the search ended on.

With the face fixed, the weights w and the residual r = query − point solve a linear system,

    ridge · w + cost − points @ r = a constant on the face,
    query − w @ points − r = 0,

and so does every derivative of them. The search solves that `System` as it does a problem.
Lengths are measured in the answer's `unit`, so that their squares neither overflow nor vanish.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from asm_jax._arrays import finite_or_zero, length, matmul, nonzero, total
from asm_jax._control import varying
from asm_jax._known import carrying, linear_solve
from asm_jax._method.loop import Limits
from asm_jax._problem import Answer, Problem, System
from asm_jax._search.plan import solve_system
from asm_jax._status import Status

Pair = tuple[Array, Array]  # One value for each vertex, and one for each coordinate.


class Projection(NamedTuple):
    weights: Array
    point: Array
    distance: Array


class _Face(NamedTuple):
    weights: Array
    residual: Array
    distance: Array


class _Model(NamedTuple):
    """What the answer is a function of."""

    problem: Problem
    curvature: Array | None


def differentiable(
    problem: Problem, answer: Answer, limits: Limits, autodiff: str, curvature: Array | None = None
) -> Projection:
    """`answer`, as a function of `problem`. It is zero where there was nothing to solve.

    `curvature` is a matrix of zeros that is added to `points @ points.T`. Where the points are
    only a factor of the caller's Gram matrix, it carries that matrix's derivative.
    """
    weights, point, residual, unit, status, steps = lax.stop_gradient(answer)
    solved = _solved(status)
    point = 0 - residual if point is None else point
    weights, point, residual = (jnp.where(solved, x, 0) for x in (weights, point, residual))
    answer = Answer(weights, None, residual, jnp.where(solved, unit, 1), status, steps)
    model, answer = varying((_Model(problem, curvature), answer), (problem, answer))
    if autodiff == "forward":
        face = _through_system(limits, model, answer)
    else:
        # The conditions stand outside the custom rule, so that JAX transposes their products
        # itself. Queries that share a hull then add to its gradient in one matrix product.
        face = cast(_Face, _held_fixed(limits, model, answer))
        conditions = _conditions(model, answer.unit, face.weights, face.residual / answer.unit)
        face = cast(_Face, _implicit(limits, conditions, model, answer, face))
    point = carrying(point, jnp.where(solved, problem.target, 0) - face.residual)
    return Projection(face.weights, point, face.distance)


def _solved(status: Array) -> Array:
    return (status != Status.NONFINITE.value) & (status != Status.EMPTY.value)


def _conditions(model: _Model, unit: Array, weights: Array, residual: Array) -> Pair:
    """The two left sides above. The first, like `residual`, is divided by `unit`."""
    problem, curvature = model
    # A point that another problem of the batch keeps is still there, and must get no gradient.
    weights = jnp.where(problem.kept, weights, 0)
    slopes = -problem.slopes(weights, residual, unit)
    if curvature is not None:
        slopes += matmul(curvature, weights) / unit
    shift = problem.target - matmul(weights, problem.points) - unit * residual
    return jnp.where(problem.kept, slopes, 0), shift


def _solve_system(limits: Limits, model: _Model, answer: Answer, sides: Pair, known: bool) -> Pair:
    """Solve the face's system, differentiably. If `known`, the solution is `answer` itself."""
    unit, m = answer.unit, len(answer.weights)
    # A NaN in here would spoil the derivatives of an input that other problems share.
    problem = model.problem
    parts = jax.tree.map(finite_or_zero, (problem.points, problem.ridge, model.curvature))
    linear = _Model(Problem(parts[0], ridge=parts[1], mask=problem.mask), parts[2])

    def apply(unknowns: Array) -> Array:
        return jnp.concatenate(_conditions(linear, unit, unknowns[:m], unknowns[m:])) / unit

    def solve(side: Array) -> Array:
        return jnp.concatenate(_tangent(limits, problem, answer, side[:m], side[m:]))

    side = varying(jnp.concatenate(sides), (model, answer))
    value = jnp.concatenate([answer.weights, answer.residual / unit]) if known else None
    solution = linear_solve(apply, solve, side, value)
    return solution[:m], solution[m:]


def _tangent(limits: Limits, problem: Problem, answer: Answer, slopes: Array, shift: Array) -> Pair:
    # XLA would otherwise spend seconds folding a constant cotangent.
    slopes, shift = lax.optimization_barrier((slopes, shift))
    otherwise = _unsolved_derivative(answer, jnp.max(jnp.abs(slopes)) + jnp.max(jnp.abs(shift)))
    slopes = jnp.where(answer.weights > 0, slopes, 0)
    size = nonzero(jnp.max(jnp.abs(slopes)) + jnp.max(jnp.abs(shift)))
    query, cost = -shift / size, -slopes / size * answer.unit
    system = System(problem.points, query, problem.ridge, cost, problem.cone, base=answer.weights)
    change = solve_system(system, limits)
    residual = change.residual
    if problem.ridge is None:
        # A face that fills the space leaves only rounding error, which large weights would magnify.
        full = total(system.kept) >= system.full_face
        residual = jnp.where(full & jnp.all(cost == 0), 0, residual)
    weights = jnp.where(_solved(answer.status), change.weights * answer.unit * size, otherwise)
    return weights, jnp.where(_solved(answer.status), residual * size, otherwise)


def _unsolved_derivative(answer: Answer, size: Array) -> Array:
    """NaN if anything depends on a `NONFINITE` problem, so that the optimiser sees it. Else 0."""
    spoilt = (answer.status == Status.NONFINITE.value) & (size != 0)
    return jnp.where(spoilt, jnp.nan, jnp.zeros_like(size))


def smooth_norm(residual: Array) -> Pair:
    """The norm and its gradient, both with all derivatives 0 at 0."""
    size = length(lax.stop_gradient(residual))
    scaled = jnp.where(size == 0, 1, residual / nonzero(size))
    norm = jnp.sqrt(matmul(scaled, scaled))
    return size * norm, jnp.where(size == 0, 0, scaled / norm)


def _values(limits: Limits, model: _Model, answer: Answer) -> _Face:
    return _Face(answer.weights, answer.residual, length(lax.stop_gradient(answer.residual)))


def _through_system(limits: Limits, model: _Model, answer: Answer) -> _Face:
    """The answer, with derivatives of every order in either mode."""
    problem, unit = model.problem, answer.unit
    query = problem.target
    cost = jnp.zeros_like(answer.weights) if problem.cost is None else problem.cost / unit / unit
    weights, residual = _solve_system(limits, model, answer, (-cost, -query / unit), known=True)
    values = _values(limits, model, answer)
    distance = unit * smooth_norm(residual)[0]
    # A norm's derivative at 0 is 0, but that of a `NONFINITE` problem must come through.
    distance += jnp.where(_solved(answer.status), 0, residual[0])
    return _Face(
        weights, carrying(values.residual, unit * residual), carrying(values.distance, distance)
    )


# To a gradient this is a constant. A gradient of that gradient sees the forward rule instead, and
# so how the answer moves.
_held_fixed = jax.custom_vjp(_values, nondiff_argnums=(0,))
_held_fixed.defvjp(lambda *args: (_through_system(*args), None), lambda *_: (None, None))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _implicit(
    limits: Limits, conditions: Pair, model: _Model, answer: Answer, face: _Face
) -> _Face:
    """`face`, which moves so as to keep `conditions` as they are."""
    return face


def _forward(limits: Limits, *args: Any) -> tuple[_Face, tuple[_Model, Answer, _Face]]:
    _, model, answer, face = custom_vjp_primal_tree_values(args)
    return face, (model, answer, face)


def _backward(limits: Limits, saved: tuple[_Model, Answer, _Face], cotangent: _Face) -> Any:
    model, answer, face = saved
    weights, residual, distance = (None if isinstance(x, SymbolicZero) else x for x in cotangent)
    of_weights = jnp.zeros_like(face.weights) if weights is None else weights / answer.unit
    of_residual = jnp.zeros_like(face.residual) if residual is None else residual
    of_distance = jnp.zeros_like(face.residual)
    if distance is not None:
        of_distance = distance * smooth_norm(face.residual)[1]
        of_distance += _unsolved_derivative(answer, distance)

    # The distance needs no solve if it is what the weights minimise: the envelope theorem.
    if model.problem.ridge is not None or model.problem.cost is not None:
        of_residual, of_distance = of_residual + of_distance, 0
    elif weights is None and residual is None:
        return (None, of_distance), None, None, None
    slopes, shift = _solve_system(limits, model, answer, (of_weights, of_residual), known=False)
    return (-slopes, of_distance - shift), None, None, None


_implicit.defvjp(_forward, _backward, symbolic_zeros=True)
