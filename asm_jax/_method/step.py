"""Steps 1 to 5 of Nurminskii's method, flattened so that one step adds or drops one vertex.

The paper's inner and outer iterations both begin by projecting onto the affine hull of the
basis. If the projection lies in the basis's convex hull, the basis is suitable and an outer
iteration begins. If not, an inner one does. One flat loop batches better than two nested ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import (
    argmax,
    dot,
    every,
    matmul,
    nonzero,
    positions,
    row_sums,
    some,
    take,
    total,
)
from asm_jax._control import select, when
from asm_jax._method import basis as bases
from asm_jax._method import tolerance
from asm_jax._method.basis import Basis
from asm_jax._method.source import Candidates, Mixture, Vertex


class State(NamedTuple):
    basis: Basis
    weights: Array  # A point of the hull, as a combination of the basis's rows.
    residual: Array  # From that point to the target.
    steps: Array
    running: Array
    dropped: Array  # Whether any vertex has left since the basis was factorised.
    # What the last step saw, before it changed the basis:
    worn: Array  # It stopped because the basis must be factorised afresh.
    suitable: Array
    violation: Array  # See `tolerance.relative`.


def step(source: Candidates, state: State, max_steps: int, threshold: Array) -> State:
    basis, frame = state.basis, source.frame
    size = total(basis.held)

    # Steps 1 and 4a: project onto the affine subspace of the basis.
    affine, residual, worn = bases.project(basis, frame, state.weights, state.residual)
    worn &= state.dropped

    # Steps 4b and 5: the basis is suitable if the projection lies in its convex hull. A single
    # vertex always is, even if a distant query has drowned its weight in rounding error.
    if frame.lift is not None:
        affine = jnp.where(basis.held & (size == 1), basis.vertices.length, affine)
    suitable = ~worn & ~some(basis.held & (affine <= 0))
    weights, residual = select(suitable, (affine, residual), (state.weights, state.residual))

    # Step 2: a suitable basis is optimal unless some vertex violates the conditions.
    seen = residual[: len(frame.target)]
    vertex = source.entering(seen, Mixture(basis.vertices.label, weights))
    terms = tolerance.magnitude(weights, frame.target)
    violation = tolerance.relative(dot(vertex.row, seen), vertex.cost, residual, terms)
    if frame.lift is None:
        # Rows that cancel leave their rounding error in the slope of any that depends on them.
        combination = matmul(matmul(basis.orthonormal[:, : len(seen)], vertex.row), basis.transform)
        blurred = violation / bases.blur(frame, combination)
    else:
        blurred = violation
    allowed = ~worn & (state.steps < max_steps)
    entering, leaving = allowed & suitable & (violation > threshold), allowed & ~suitable

    far = jnp.zeros_like(violation)
    if vertex.cost is not None:
        ray, far = _ray(basis, weights, vertex, entering)
        affine, leaving = jnp.where(far > 0, ray, affine), leaving | (far > 0)

    # Step 4c: move toward the projection as far as the hull allows, and drop what reaches zero.
    def correct(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, weights, residual, far = carry
        stepped, slot, fraction = step_back(weights, affine, basis.held)
        residual -= matmul(stepped - weights, basis.vertices.row)
        return bases.drop(basis, slot), stepped, residual, fraction * far

    basis, weights, residual, far = when(leaving, correct, (basis, weights, residual, far))

    # Step 3: the violating vertex joins the basis.
    smaller = basis.held
    basis = when(entering & ~every(smaller), lambda basis: bases.add(basis, frame, vertex), basis)
    joined = basis.held & ~smaller
    if vertex.cost is not None:
        weights, residual = jnp.where(joined, far, weights), residual - far * vertex.row

    moved = leaving | some(joined)
    steps, dropped = state.steps + moved.astype(jnp.int32), state.dropped | leaving
    return State(basis, weights, residual, steps, moved, dropped, worn, suitable, blurred)


def ratios(weights: Array, affine: Array) -> Array:
    """The ratio test: how far on the way to `affine` each weight reaches zero. 2 if it does not."""
    return jnp.where(affine <= 0, weights / nonzero(weights - affine), 2)


def step_back(weights: Array, affine: Array, held: Array) -> tuple[Array, Array, Array]:
    """The last weights on the way to `affine` with none negative.

    Also returns the slot that reaches zero there, and the fraction of the way.
    """
    fractions = jnp.where(held, ratios(weights, affine), 2)
    slot = argmax(-fractions)
    fraction = take(fractions, slot)
    stepped = jnp.maximum(weights + fraction * (affine - weights), 0)
    return jnp.where(held & (positions(held) != slot), stepped, 0), slot, fraction


def _ray(basis: Basis, weights: Array, vertex: Vertex, entering: Array) -> tuple[Array, Array]:
    """With costs, a violating vertex can lie in the basis's affine hull.

    The objective then falls without bound as the vertex replaces its own combination. Returns the
    basis's weights and the vertex's weight far enough along that ray to be outside the hull. The
    vertex's weight is 0 if there is no such ray.
    """
    combination, remainder = bases.split(basis, vertex.row)
    flat = dot(remainder, remainder) <= tolerance.eps(remainder)
    # A vertex whose share is rounding error must not leave: the new one could not replace it.
    steepness = jnp.sqrt(row_sums(jnp.square(basis.transform).T))
    noise = tolerance.ACCEPTED * tolerance.eps(remainder) * steepness
    combination = jnp.where(jnp.abs(combination) > noise, combination, 0)
    far = jnp.where(entering & flat, 2 * vertex.length, 0)
    return weights - far * combination, far
