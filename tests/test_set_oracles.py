"""A caller's own oracles, where they are curved or stand beside a set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import sets
from asm_jax._api.capture import traced
from tests.helpers import assert_close

QUERY = np.array([3, 4], "float32")
JACOBIAN = np.array([[16, -12], [-12, 9]]) / 125  # Of the projection onto the unit disc.


def disc(direction):
    return -direction / jnp.linalg.norm(direction)


def jacobian(oracle):
    return jax.jacrev(lambda x: asm_jax.project_oracle(x, oracle).point)(QUERY)


def with_rule(gain):
    oracle = jax.custom_jvp(disc)
    oracle.defjvp(lambda x, tangent: (disc(*x), gain * jax.jvp(disc, x, tangent)[1]))
    return oracle


def test_a_corrected_rule_is_not_taken_for_the_one_before():
    assert np.abs(jacobian(with_rule(0.5)) - JACOBIAN).max() > 1e-3
    assert_close(jacobian(with_rule(1.0)), JACOBIAN, 1e-5)
    same, again, flat = (traced("oracle", with_rule(x), QUERY) for x in (1.0, 1.0, 0.0))
    assert same.ask == again.ask != flat.ask


def square(direction):
    return jnp.where(direction > 0, -1.0, 1.0)


def by_callback(direction):
    return jax.pure_callback(
        lambda x: np.where(x > 0, -1, 1).astype(x.dtype),
        direction,
        direction,
        vmap_method="expand_dims",
    )


by_vjp = jax.custom_vjp(square)
by_vjp.defvjp(lambda x: (square(x), None), lambda _, cotangent: (0 * cotangent,))


def test_a_polytope_with_no_forward_derivative_may_stand_within_and_beside_sets():
    rounded = sets.MinkowskiSum(sets.Affine(by_callback, 2 * np.eye(2)), sets.Ball([0, 0], 0.5))

    def distance(shift):
        other = sets.Affine(by_vjp, shift=shift)
        return asm_jax.signed_distance(rounded, other).distance

    shifts = np.array([[6, 7], [3.25, 0.5]], "float32")
    found = jax.jit(jax.vmap(jax.value_and_grad(distance)))(shifts)
    assert_close(found, (np.array([4.5, -0.25]), np.array([[0.6, 0.8], [1, 0]])), 1e-5)


@pytest.mark.parametrize("unit", [disc, square])
def test_an_oracle_may_read_a_python_number_through_a_rule(unit):
    def distance(radius):
        return asm_jax.project_oracle([0.0, 4], lambda d: jax.nn.relu(radius) * unit(d)).distance

    assert_close(jax.grad(distance)(0.5), -1.0, 1e-5)


def test_an_oracles_products_are_traced_at_the_highest_precision():
    axes = jnp.ones((2, 2))
    program = traced("oracle", lambda d: disc(axes @ d) @ axes, QUERY).ask.jaxpr
    products = [x.params["precision"] for x in program.eqns if x.primitive.name == "dot_general"]
    assert products == [(jax.lax.Precision.HIGHEST,) * 2] * 2


def test_reverse_mode_passes_a_while_loop_in_a_curved_oracle():
    def by_heron(direction):
        squared = direction @ direction
        root = jax.lax.while_loop(
            lambda x: x[1] < 8,
            lambda x: ((x[0] + squared / x[0]) / 2, x[1] + 1),
            (1 + 0 * squared, 0),
        )[0]
        return -direction / root

    assert_close(jacobian(by_heron), JACOBIAN, 1e-5)


def test_a_rule_that_has_no_derivative_is_named():
    def curvature(x):
        return (np.outer(x, x) / (x @ x) - np.eye(2, dtype=x.dtype)) / np.linalg.norm(x)

    def rule(x, tangent):
        matrix = jax.pure_callback(curvature, jnp.eye(2), *x, vmap_method="sequential")
        return disc(*x), matrix @ tangent[0]

    oracle = jax.custom_jvp(disc)
    oracle.defjvp(rule)
    with pytest.raises(ValueError, match="must itself be differentiable"):
        jacobian(oracle)
