"""The derivative rule of hulls and cones: differentiate the KKT system of the answer's face.

With the face fixed, the weights w and the residual r = query − point solve a linear system,

    ridge · w + cost − points @ r = a constant on the face,
    query − w @ points − r = 0,

and so does every derivative of them. The search solves that `System` as it does a problem. The face
may be larger than the final basis, and is sought only for a derivative (`_method/face.py`).
Lengths are measured in the answer's `unit`, so that their squares neither overflow nor vanish.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import PyTree

from asm_jax._arrays import finite_or_zero, matmul, nonzero, over_square
from asm_jax._control import compiled, varying
from asm_jax._implicit import Differential, Linear, carrying, implicit, linear_solve, with_rule
from asm_jax._linear.scalars import length, peak
from asm_jax._method.loop import Limits
from asm_jax._method.ties import face_without_ties
from asm_jax._problem import Answer, Face, Problem, System, Ties, positive_on
from asm_jax._search.run import solve_system, ties_of
from asm_jax._shapes import Flag, Scalar
from asm_jax._status import Status

D = TypeVar("D")

Pair = tuple[Array, Array]  # One value for each vertex, and one for each coordinate.


class Projection(NamedTuple):
    weights: Array
    point: Array
    distance: Array
    square: Array  # Of the distance. Unlike that, it is smooth at 0.


class _Values(NamedTuple):
    weights: Array
    residual: Array
    distance: Array
    square: Array


class _Model(NamedTuple):
    """What the answer is a function of."""

    problem: Problem
    curvature: Array | None
    face: Face | None = None


def differentiable(
    problem: Problem,
    answer: Answer,
    limits: Limits,
    autodiff: str,
    curvature: Array | None = None,
    face: Face | None = None,
) -> Projection:
    """`answer`, as a function of `problem`. It is zero where there was nothing to solve.

    `curvature` is a matrix of zeros that is added to `points @ points.T`. Where the points are
    only a factor of the caller's Gram matrix, it carries that matrix's derivative. A caller whose
    points are only some of the vertices gives the `face`.
    """
    solved = is_solved(answer.status)
    point = jnp.where(solved, 0 - answer.residual if answer.point is None else answer.point, 0)
    answer = cleared(answer)
    model, answer = varying((_Model(problem, curvature, face), answer), (problem, answer))
    if autodiff == "forward":
        values = _through_system(limits, model, answer)
    else:
        # The conditions stand outside the custom rule, so that JAX transposes their products
        # itself. Queries that share a hull then add to its gradient in one matrix product.
        values = cast(_Values, _held_fixed(limits, model, answer))
        conditions = _conditions(model, answer.unit, values.weights, values.residual / answer.unit)
        values = cast(_Values, _implicit(limits, conditions, model, answer, values))
    point = carrying(point, jnp.where(solved, problem.target, 0) - values.residual)
    return Projection(values.weights, point, values.distance, values.square)


def cleared(answer: Answer) -> Answer:
    """Without its point, and with zeros where there was nothing to solve."""
    weights, _, residual, unit, status, steps = lax.stop_gradient(answer)
    weights, residual = (jnp.where(is_solved(status), x, 0) for x in (weights, residual))
    return Answer(weights, None, residual, jnp.where(is_solved(status), unit, 1), status, steps)


def is_solved(status: Array) -> Array:
    return (status != Status.NONFINITE.value) & (status != Status.EMPTY.value)


def _conditions(model: _Model, unit: Array, weights: Array, residual: Array) -> Pair:
    """The two left sides above. The first, like `residual`, is divided by `unit`."""
    problem, curvature, _ = model
    # A point that another problem of the batch keeps is still there, and must get no gradient.
    weights = jnp.where(problem.kept, weights, 0)
    reduced_costs = -problem.reduced_costs(weights, residual, unit)
    if curvature is not None:
        reduced_costs += matmul(curvature, weights) / unit
    shift = problem.target - matmul(weights, problem.points) - unit * residual
    return jnp.where(problem.kept, reduced_costs, 0), shift


def _apply(solved: tuple[_Model, Answer], unknowns: Array) -> Array:
    """The system's matrix, times the weights and the residual over the unit."""
    (problem, curvature, _), unit, m = solved[0], solved[1].unit, len(solved[1].weights)
    # A NaN in here would spoil the derivatives of an input that other problems share.
    points, ridge, curvature = jax.tree.map(
        finite_or_zero, (problem.points, problem.ridge, curvature)
    )
    linear = _Model(Problem(points, ridge=ridge, mask=problem.mask), curvature)
    return jnp.concatenate(_conditions(linear, unit, unknowns[:m], unknowns[m:])) / unit


def _inverse(limits: Limits, solved: tuple[_Model, Answer]) -> Linear:
    """The inverse of `_apply` on the whole face. Other points get no weight."""
    (problem, _, face), answer = solved
    if face is not None:
        return partial(_solve, limits, problem, answer, face, None)
    basis = varying(Face(face_without_ties(problem, answer), jnp.bool_(True)), answer)
    return partial(_solve, limits, problem, answer, basis, ties_of(problem, answer))


def _solve(
    limits: Limits, problem: Problem, answer: Answer, face: Face, ties: Ties | None, side: Array
) -> Array:
    # XLA would otherwise spend seconds folding a constant cotangent.
    sides = lax.optimization_barrier(jnp.split(side, [len(answer.weights)]))
    # They are joined last, so that XLA cancels that against the caller's split.
    return jnp.concatenate(face_change(limits, problem, answer, face, ties, *sides))


def face_change(
    limits: Limits,
    problem: Problem,
    answer: Answer,
    face: Face,
    ties: Ties | None,
    reduced_costs: Array,
    shift: Array | None,
) -> Pair:
    """The weights and the residual over the unit, for the two right sides. No `shift` is 0."""
    largest = 0 if shift is None else peak(shift)
    used = largest + peak(reduced_costs)
    possible = face.mask if ties is None else face.mask | ties.suspects
    reduced_costs = jnp.where(possible, reduced_costs, 0)
    size = nonzero(largest + peak(reduced_costs))
    query = jnp.zeros_like(problem.points[0]) if shift is None else -shift / size
    cost = -reduced_costs / size * answer.unit
    base = positive_on(answer.weights, face.mask)
    system = System(
        problem.points, query, problem.ridge, cost, problem.cone, problem.factored, base=base
    )
    change = solve_system(system, ties, limits)
    residual = change.residual
    if problem.ridge is None:
        # A face that fills the space leaves only rounding error, which large weights would magnify.
        residual = jnp.where((change.size >= system.full_face) & jnp.all(cost == 0), 0, residual)
    found = change.found & face.fits & is_solved(answer.status)
    otherwise = unknown(answer.status != Status.EMPTY.value, used)
    weights = change.weights * answer.unit
    return jnp.where(found, weights * size, otherwise), jnp.where(found, residual * size, otherwise)


def unknown(failed: Array, cotangent: Array) -> Array:
    """NaN if anything depends on a derivative that `failed`, so that optimisers see it. Else 0."""
    # As 0/0, because `jax.debug_nans` would stop at a NaN that is only held ready.
    return 0 / (~(failed & jnp.any(cotangent != 0))).astype(cotangent.dtype)


def nan_if_used(failed: Array, tangent: Array) -> Array:
    """`tangent` plus `unknown`. Only as a linear solve can JAX transpose that."""
    return linear_solve(lambda x: x, lambda x: x + unknown(failed, x), tangent)


def by_envelope(
    value: Scalar, data: D, objective: Callable[[D], Callable[[D], Scalar]], failed: Flag
) -> Scalar:
    """A minimum `value`. Its derivative holds the minimiser still, and so needs no solve.

    `objective(data)` holds the minimiser of `data`, and is a function of the data as they move. It
    may not close over a tracer. Second derivatives do see the minimiser move.
    """

    def rule(value: Scalar, given: tuple[D, Flag], along: Differential) -> tuple[Scalar, Scalar]:
        held = objective(given[0])
        tangent = varying(along(lambda moved: held(moved[0])), (value, given[1]))
        return by_envelope(value, given[0], objective, given[1]), nan_if_used(given[1], tangent)

    return with_rule(value, (data, varying(failed, value)), rule)


def smooth_norm(residual: Array) -> Pair:
    """The norm and its gradient, both with all derivatives 0 at 0."""
    size = length(lax.stop_gradient(residual))
    scaled = jnp.where(size == 0, 1, residual / nonzero(size))
    norm = jnp.sqrt(matmul(scaled, scaled))
    return size * norm, jnp.where(size == 0, 0, scaled / norm)


def _values(limits: Limits, model: _Model, answer: Answer) -> _Values:
    distance = length(lax.stop_gradient(answer.residual))
    return _Values(answer.weights, answer.residual, distance, distance * distance)


def _through_system(limits: Limits, model: _Model, answer: Answer) -> _Values:
    """The answer, with derivatives of every order in either mode."""
    problem, unit = model.problem, answer.unit
    query = problem.target
    cost = (
        jnp.zeros_like(answer.weights) if problem.cost is None else over_square(problem.cost, unit)
    )
    side = jnp.concatenate([-cost, -query / unit])
    known = jnp.concatenate([answer.weights, answer.residual / unit])
    unknowns = implicit(known, side, (model, answer), _apply, partial(_inverse, limits))
    weights, residual = unknowns[: len(cost)], unknowns[len(cost) :]
    values = _values(limits, model, answer)
    # A norm's derivative at 0 is 0, but that of a `NONFINITE` problem must come through.
    unsolved = jnp.where(is_solved(answer.status), 0, residual[0])
    distance, residual = unit * smooth_norm(residual)[0], unit * residual
    sources = residual, distance + unsolved, matmul(residual, residual) + unsolved
    return _Values(weights, *map(carrying, values[1:], sources))


# To a gradient this is a constant. A gradient of that gradient sees the forward rule instead, and
# so how the answer moves.
_held_fixed = jax.custom_vjp(_values, nondiff_argnums=(0,))
_held_fixed.defvjp(lambda *args: (_through_system(*args), None), lambda *_: (None, None))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _implicit(
    limits: Limits, conditions: Pair, model: _Model, answer: Answer, values: _Values
) -> _Values:
    """`values`, which move so as to keep `conditions` as they are."""
    return values


def _forward(limits: Limits, *args: PyTree) -> tuple[_Values, tuple[_Model, Answer, _Values]]:
    _, model, answer, values = custom_vjp_primal_tree_values(args)
    return values, (model, answer, values)


def _backward(
    limits: Limits, saved: tuple[_Model, Answer, _Values], cotangent: _Values
) -> tuple[tuple[Array | None, Array | None], None, None, None]:
    model, answer, values = saved
    if all(isinstance(x, SymbolicZero) for x in cotangent):
        return (None, None), None, None, None
    weights, residual, *sizes = (None if isinstance(x, SymbolicZero) else x for x in cotangent)
    of_weights = jnp.zeros_like(values.weights) if weights is None else weights / answer.unit
    of_residual = jnp.zeros_like(values.residual) if residual is None else residual
    of_distance = jnp.zeros_like(values.residual)
    derivatives = smooth_norm(values.residual)[1], 2 * values.residual
    nonfinite = answer.status == Status.NONFINITE.value
    for size, derivative in zip(sizes, derivatives, strict=True):
        if size is not None:
            of_distance += size * derivative + unknown(nonfinite, size)

    # The distance needs no solve if it is what the weights minimise: the envelope theorem.
    if model.problem.ridge is not None or model.problem.cost is not None:
        of_residual, of_distance = of_residual + of_distance, 0
    elif weights is None and residual is None:
        return (None, of_distance), None, None, None
    reduced_costs, shift = _adjoint(limits, (model, answer), of_weights, of_residual)
    return (-reduced_costs, of_distance - shift), None, None, None


@compiled(0, constants=False)
def _adjoint(limits: Limits, solved: tuple[_Model, Answer], *cotangents: Array) -> Pair:
    side, m = varying(jnp.concatenate(cotangents), solved), len(cotangents[0])
    inverse = _inverse(limits, lax.stop_gradient(solved))
    solution = linear_solve(partial(_apply, solved), inverse, side)
    return solution[:m], solution[m:]


_implicit.defvjp(_forward, _backward, symbolic_zeros=True)
