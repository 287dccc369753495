"""Steps 1 to 5 of Nurminskii's method, flattened so that one step adds or drops one vertex.

The paper's inner and outer iterations both begin by projecting onto the affine hull of the
basis. If the projection lies in the basis's convex hull, the basis is suitable and an outer
iteration begins. If not, an inner one does. One flat loop batches better than two nested ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, nonzero, positions, take, when
from asm_jax._method import basis as bases
from asm_jax._method import tolerance
from asm_jax._method.basis import Basis
from asm_jax._method.source import Mixture, Source, Vertex


class State(NamedTuple):
    basis: Basis
    steps: Array
    running: Array
    # What the last step saw, before it changed the basis:
    suitable: Array
    residual: Array
    violation: Array  # See `tolerance.relative`.


def step(source: Source, state: State, max_steps: int, threshold: Array) -> State:
    basis, frame = state.basis, source.frame
    size = jnp.sum(basis.held, dtype=jnp.int32)

    # Steps 1 and 4a: project onto the affine subspace of the basis.
    affine, residual = bases.project(basis, frame)

    # Steps 4b and 5: the basis is suitable if the projection lies in its convex hull. A single
    # vertex always is, even if a distant query has drowned its weight in rounding error.
    if frame.lift is not None:
        affine = jnp.where(basis.held & (size == 1), basis.vertices.length, affine)
    suitable = ~jnp.any(basis.held & (affine <= 0))
    basis = basis._replace(weights=jnp.where(suitable, affine, basis.weights))

    # Step 2: a suitable basis is optimal unless some vertex violates the conditions.
    seen = residual[: len(frame.target)]
    vertex = source.entering(seen, Mixture(basis.vertices.label, basis.weights))
    terms = tolerance.magnitude(basis.weights, frame.target)
    violation = tolerance.relative(dot(vertex.row, seen), vertex.cost, residual, terms)
    allowed = state.steps < max_steps
    entering, leaving = allowed & suitable & (violation > threshold), allowed & ~suitable

    far = jnp.zeros_like(violation)
    if vertex.cost is not None:
        ray, far = _ray(basis, vertex, entering)
        affine, leaving = jnp.where(far > 0, ray, affine), leaving | (far > 0)

    # Step 4c: move toward the projection as far as the hull allows, and drop what reaches zero.
    def correct(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, far = carry
        weights, slot, fraction = step_back(basis.weights, affine, basis.held)
        return bases.drop(basis._replace(weights=weights), slot), fraction * far

    basis, weight = when(leaving, correct, (basis, far))

    # Step 3: the violating vertex joins the basis.
    entering &= ~jnp.all(basis.held)
    basis = when(entering, lambda basis: bases.add(basis, frame, vertex, weight), basis)

    moved = leaving | (jnp.sum(basis.held, dtype=jnp.int32) > size)
    return State(basis, state.steps + moved.astype(jnp.int32), moved, suitable, residual, violation)


def step_back(weights: Array, affine: Array, held: Array) -> tuple[Array, Array, Array]:
    """The ratio test: the last weights on the way to `affine` with none negative.

    Also returns the slot that reaches zero there, and the fraction of the way.
    """
    fractions = jnp.where(held & (affine <= 0), weights / nonzero(weights - affine), 2)
    slot = argmax(-fractions)
    fraction = take(fractions, slot)
    stepped = jnp.maximum(weights + fraction * (affine - weights), 0)
    return jnp.where(held & (positions(held) != slot), stepped, 0), slot, fraction


def _ray(basis: Basis, vertex: Vertex, entering: Array) -> tuple[Array, Array]:
    """With costs, a violating vertex can lie in the basis's affine hull.

    The objective then falls without bound as the vertex replaces its own combination. Returns the
    basis's weights and the vertex's weight far enough along that ray to be outside the hull. The
    vertex's weight is 0 if there is no such ray.
    """
    combination, remainder = bases.split(basis, vertex.row)
    flat = dot(remainder, remainder) <= tolerance.eps(remainder)
    far = jnp.where(entering & flat, 2 * vertex.length, 0)
    return basis.weights - far * combination, far
