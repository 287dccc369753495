"""The derivative rule of a hull with long rows, when many queries share it.

`_derivative.py` gives each query a residual and an adjoint as long as the rows. Here the weights
alone are unknown, and with X for the points and q for the query they solve

    (X Xᵀ + ridge) w − X q = a constant on the face,    point = w @ X.

JAX transposes that into a few matrix products. With a row for each query in W, in the adjoint
weights A, in the queries Q and in the points' cotangents P̄, they are

    Q̄ = A X,    X̄ = Wᵀ P̄ + Aᵀ Q − (Wᵀ A + Aᵀ W) X.

The system itself is still solved on the points, so its condition number is not squared.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import dot, finite_or_zero, length, matmul, nonzero, over_square, total
from asm_jax._control import varying
from asm_jax._derivative import Projection, cleared, face_change, smooth_norm
from asm_jax._implicit import Linear, carrying, deferred_by_sharing, implicit
from asm_jax._linear import tolerance
from asm_jax._method.loop import Limits
from asm_jax._problem import Answer, Face, Problem
from asm_jax._search import plan
from asm_jax._search.run import face_anew
from asm_jax._search.shared import origin_of
from asm_jax._shapes import Flag, PerRow, Points, Scalar, Vector


class _Products(NamedTuple):
    """Of the unit rows, so that none overflows. The rest is in the answer's unit."""

    gram: Array
    linear: PerRow  # With the query.
    lengths: PerRow
    reach: Scalar  # The query's length.
    ridge: Scalar

    def times(self, weights: PerRow) -> PerRow:
        return self.lengths * matmul(self.gram, self.lengths * weights) + self.ridge * weights


_Solved = tuple[_Products, Problem, Answer]


def where_shared(problem: Problem, answer: Answer, limits: Limits, own: Projection) -> Projection:
    """The problem's `own` projection, with this rule if `vmap` gives the hull enough queries."""
    m, n = problem.points.shape
    if problem.cone or problem.query is None or limits.capacity_limited or n <= plan.LONG_ROWS * m:
        return own

    def moving(sharers: int, given: tuple[Problem, Answer, Projection]) -> Projection:
        return _by_products(limits, *given) if sharers >= max(m, plan.SHARERS) else given[2]

    return deferred_by_sharing(own, moving, (problem, cleared(answer), own))


def _by_products(limits: Limits, problem: Problem, answer: Answer, own: Projection) -> Projection:
    # About a distant origin the products would cancel.
    origin = lax.stop_gradient(origin_of(problem.points))
    points, query = _finite(problem.points) - origin[None], _finite(problem.target) - origin
    products = _products(points, query, problem.ridge, answer.unit)
    system = varying((products, lax.stop_gradient(problem), answer), (problem, answer))
    side = products.lengths * products.linear
    weights = implicit(answer.weights, side, system, _apply, partial(_inverse, limits))
    point = carrying(own.point, matmul(weights, points))
    if problem.ridge is None:  # The distance then needs no solve, by the envelope theorem.
        return own._replace(weights=weights, point=point)
    residual = carrying(answer.residual, jnp.where(total(answer.weights) > 0, query, 0) - point)
    return Projection(weights, point, smooth_norm(residual)[0], dot(residual, residual))


def _finite(x: Array) -> Array:
    """A NaN would spoil the derivatives of what other problems share. Its own stay NaN."""
    return carrying(jnp.where(jnp.isfinite(x), x, 1), x)


def _products(points: Points, query: Vector, ridge: Scalar | None, unit: Scalar) -> _Products:
    lengths = length(lax.stop_gradient(points))
    # The vertex at the origin has no length, but it moves on the scale of the others.
    lengths = jnp.where(lengths > 0, lengths, nonzero(jnp.max(lengths)))
    rows, reach = points / lengths[:, None], length(lax.stop_gradient(query)) / unit
    ridge = jnp.zeros_like(unit) if ridge is None else over_square(_finite(ridge), unit)
    lengths = finite_or_zero(lengths / unit)
    return _Products(matmul(rows, rows.T), matmul(rows, query) / unit, lengths, reach, ridge)


def _apply(system: _Solved, weights: PerRow) -> PerRow:
    return system[0].times(weights)


def _inverse(limits: Limits, system: _Solved) -> Linear:
    products, problem, answer = system
    tied = _may_have_ties(products, answer.weights, problem.kept & (total(answer.weights) > 0))
    face = varying(Face(face_anew(problem, answer.weights, tied, limits), jnp.bool_(True)), answer)
    return lambda side: face_change(limits, problem, answer, face, None, side, None)[0]


def _may_have_ties(products: _Products, weights: PerRow, kept: Array) -> Flag:
    """The screen of `ties.py`, without the residual, which a gradient would have to store."""
    side, image = products.lengths * products.linear, products.times(weights)
    spread, costs = dot(weights, products.lengths), side - image - dot(weights, side - image)
    terms, eps = products.reach + spread + jnp.sqrt(products.ridge), tolerance.eps(weights)
    rounding = tolerance.TIED * eps * terms * (products.lengths + spread + jnp.sqrt(products.ridge))
    suspects = total(kept & (weights == 0) & ~(jnp.abs(costs) > rounding))
    apart = products.reach**2 + dot(weights, image - 2 * side) > tolerance.TIED * eps * terms**2
    return suspects >= jnp.where(apart, 2, 1)
