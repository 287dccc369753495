"""The parts of a step, each with the care for rounding that the paper can do without."""

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import argmax, dot, matmul, nonzero, positions, take, total
from asm_jax._control import anywhere, select, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method.basis import Basis
from asm_jax._method.source import Candidates, Frame, Mixture, Vertex
from asm_jax._method.state import State
from asm_jax._shapes import Flag, PerSlot, Scalar


def project(state: State, frame: Frame) -> tuple[Array, Array, Array]:
    """The weights and the residual of the affine projection, and whether to refactorise."""
    basis = state.basis
    affine, residual, drifted = bases.project(basis, frame, state.weights, state.residual)
    if frame.lift is not None:
        # One vertex is suitable, even if a distant query has drowned its weight in rounding error.
        affine = jnp.where(basis.held & (total(basis.held) == 1), basis.lengths, affine)
    return affine, residual, drifted & state.dropped


def most_violating(source: Candidates, state: State) -> tuple[Vertex, Array, Array]:
    """The vertex, its violation, and the part of that which rounding cannot explain."""
    basis, frame = state.basis, source.frame
    seen = state.residual[: len(frame.target)]
    vertex = source.entering(seen, Mixture(basis.factor.labels, state.weights))
    terms = tolerance.magnitude(state.weights, frame.target)
    violation = tolerance.relative(dot(vertex.row, seen), vertex.cost, state.residual, terms)
    if frame.lift is not None:
        return vertex, violation, violation
    # Rows that cancel leave their rounding error in the reduced cost of any that depends on them.
    combination = matmul(matmul(basis.factor.Q[:, : len(seen)], vertex.row), basis.factor.T)
    return vertex, violation, violation / bases.amplification(frame, combination)


def ratios(weights: PerSlot, affine: PerSlot) -> Array:
    """The ratio test: how far on the way to `affine` each weight reaches zero. 2 if it does not."""
    return jnp.where(affine <= 0, weights / nonzero(weights - affine), 2)


def step_back(state: State, affine: PerSlot, far: Scalar, wanted: Flag) -> tuple[State, Array]:
    """Go toward `affine` until a weight reaches zero, and drop its vertex.

    `far` is an entering vertex's weight at `affine`. Its weight where the move ends is returned.
    """

    def move(carry: tuple[Basis, Array, Array, Array]) -> tuple[Basis, Array, Array, Array]:
        basis, weights, residual, far = carry
        fractions = jnp.where(basis.held, ratios(weights, affine), 2)
        slot = argmax(-fractions)
        fraction, leaving = take(fractions, slot), wanted & (positions(weights) == slot)
        stepped = jnp.maximum(weights + fraction * (affine - weights), 0)
        stepped = jnp.where(basis.held & ~leaving, stepped, 0)
        moved = stepped, residual - matmul(stepped - weights, basis.factor.rows), fraction * far
        smaller = basis._replace(factor=basis.factor.without(slot, wanted))
        return smaller, *select(wanted, moved, (weights, residual, far))

    carry = state.basis, state.weights, state.residual, far
    basis, weights, residual, far = when(anywhere(wanted), move, carry)
    dropped = state.dropped | wanted
    return state._replace(basis=basis, weights=weights, residual=residual, dropped=dropped), far


def along_ray(
    state: State, affine: PerSlot, vertex: Vertex, entering: Array
) -> tuple[Array, Array]:
    """With costs, a violating vertex can lie in the basis's affine hull.

    The objective then falls without bound as the vertex replaces its own combination. Returns the
    basis's weights and the vertex's weight far enough along that ray to be outside the hull, or
    `affine` and 0 if there is no such ray.
    """
    if vertex.cost is None:
        return affine, jnp.zeros_like(vertex.length)
    combination, remainder = state.basis.factor.split(vertex.row)
    flat = dot(remainder, remainder) <= tolerance.eps(remainder)
    # A vertex whose share is rounding error must not leave: the new one could not replace it.
    steepness = jnp.sqrt(total(jnp.square(state.basis.factor.T).T))
    noise = tolerance.ACCEPTED * tolerance.eps(remainder) * steepness
    combination = jnp.where(jnp.abs(combination) > noise, combination, 0)
    far = jnp.where(entering & flat, 2 * vertex.length, 0)
    return jnp.where(far > 0, state.weights - far * combination, affine), far


def enter(
    state: State, frame: Frame, vertex: Vertex, weight: Scalar, wanted: Flag
) -> tuple[State, Array]:
    """Add `vertex` to the basis with that `weight`. Also returns whether it could join."""

    def add(basis: Basis) -> Basis:
        return bases.add(basis, frame, vertex, argmax(~basis.held), wanted)

    basis = when(anywhere(wanted), add, state.basis)
    joined = basis.held & ~state.basis.held
    if vertex.cost is not None:
        weights = jnp.where(joined, weight, state.weights)
        state = state._replace(weights=weights, residual=state.residual - weight * vertex.row)
    return state._replace(basis=basis), jnp.any(joined)
