"""Derivatives of every order, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from tests import kinds
from tests.helpers import M, N, assert_close, finite_difference, problem

pytestmark = pytest.mark.float64

FORWARD = asm_jax.Solver(autodiff="forward")


def flat(solution):
    return jnp.concatenate([solution.point, solution.weights, solution.distance[None]])


def on_face(face):
    """The same outputs from one plain linear solve on a known face."""
    face = np.flatnonzero(face)

    def outputs(query, points, ridge=0.0):
        rows, ones = points[face], jnp.ones((len(face), 1))
        gram = rows @ rows.T + ridge * jnp.eye(len(face))
        system = jnp.block([[gram, ones], [ones.T, jnp.zeros((1, 1))]])
        weights = jnp.linalg.solve(system, jnp.append(rows @ query, 1.0))[:-1]
        point, weights = weights @ rows, jnp.zeros(len(points)).at[face].set(weights)
        return jnp.concatenate([point, weights, jnp.linalg.norm(point - query)[None]])

    return outputs


def score(outputs):
    return jnp.sum(jnp.sin(outputs + jnp.arange(len(outputs), dtype=outputs.dtype)))


def losses(solver=None):
    """A loss through the solver, and the same through the closed form."""
    query, points = problem()
    closed = on_face(asm_jax.project(query, points).weights)
    options = {} if solver is None else {"solver": solver}
    return (
        lambda x: score(flat(asm_jax.project(query, x, **options))),
        lambda x: score(closed(query, x)),
    )


@pytest.mark.parametrize(("m", "n"), [(M, N), (30, 3), (7, 20)])
def test_the_jacobian_is_the_closed_form(m, n):
    query, points = problem(0, m, n)
    weights = asm_jax.project(query, points).weights
    assert np.count_nonzero(weights) > 1
    jacobian = jax.jit(jax.jacrev(lambda q, x: flat(asm_jax.project(q, x)), (0, 1)))
    expected = jax.jit(jax.jacfwd(on_face(weights), (0, 1)))(query, points)
    assert_close(jacobian(query, points), expected, 1e-10)


@pytest.mark.parametrize("function", [asm_jax.project, asm_jax.project_cone])
def test_finite_differences_with_a_ridge(function):
    query, points = problem()
    query = query + points.mean(0) - [0.5, 0, 0, 0]

    def outputs(x):
        return flat(function(x[:N], x[N:-1].reshape(M, N), ridge=x[-1]))

    x = np.concatenate([query, points.ravel(), [0.3]])
    assert_close(jax.jit(jax.jacrev(outputs))(x), finite_difference(jax.jit(outputs), x), 1e-7)


def test_the_gradient_of_the_distance_needs_no_second_search():
    query, points = problem()
    gradient = jax.jit(jax.grad(lambda x: asm_jax.project(query, x).distance))
    solution = asm_jax.project(query, points)
    assert_close(
        gradient(points), np.outer(solution.weights, (solution.point - query) / solution.distance)
    )
    value = jax.jit(lambda x: asm_jax.project(query, x).distance)
    loops = [f.lower(points).compile().as_text().count(" while(") for f in (value, gradient)]
    assert loops[0] == loops[1]


def test_forward_mode():
    query, points = problem()
    closed = on_face(asm_jax.project(query, points, ridge=0.1).weights)

    def outputs(query, points, ridge):
        return flat(asm_jax.project(query, points, ridge=ridge, solver=FORWARD))

    arguments = (query, points, 0.1)
    expected = jax.jit(jax.jacfwd(closed, (0, 1, 2)))(*arguments)
    assert_close(jax.jit(jax.jacfwd(outputs, (0, 1, 2)))(*arguments), expected, 1e-10)
    assert_close(jax.jit(jax.jacrev(outputs, (0, 1, 2)))(*arguments), expected, 1e-10)


def along(function):
    """The derivative along one fixed direction, in reverse mode."""
    direction = np.random.default_rng(1).standard_normal((M, N))
    return lambda x: jnp.sum(jax.grad(function)(x) * direction)


def in_scan(function):
    """The query is the same at each step and the points are not, so `scan` hoists a part."""
    return lambda x: jax.lax.scan(lambda y, _: (y * 1.001, function(y)), x, length=2)[1].sum()


def in_vmap(function):
    return lambda x: jax.vmap(function)(jnp.stack([x, 1.001 * x])).sum()


ORDERS = {
    "hessian": jax.hessian,
    "grad of grad": lambda f: jax.grad(along(f)),
    "third order": lambda f: jax.grad(along(along(f))),
    "hessian of scan": lambda f: jax.hessian(in_scan(f)),
    "grad of scan of grad": lambda f: jax.grad(in_scan(along(f))),
    "grad of grad of checkpoint": lambda f: jax.grad(along(jax.checkpoint(f))),
    "grad of grad of vmap": lambda f: jax.grad(along(in_vmap(f))),
}


@pytest.mark.parametrize("name", ORDERS)
def test_higher_derivatives(name):
    ours, closed = (jax.jit(ORDERS[name](loss))(problem()[1]) for loss in losses())
    assert np.abs(closed).max() > 0.01
    assert_close(ours, closed, 1e-9)


def test_second_derivatives_in_forward_mode():
    ours, closed = (jax.jit(jax.jacfwd(jax.jacfwd(f)))(problem()[1]) for f in losses(FORWARD))
    assert_close(ours, closed, 1e-9)


def test_the_hessian_of_the_distance_alone():
    query, points = problem()
    closed = on_face(asm_jax.project(query, points).weights)
    ours = jax.jit(jax.hessian(lambda q: asm_jax.project(q, points).distance))(query)
    assert_close(ours, jax.jit(jax.hessian(lambda q: closed(q, points)[-1]))(query), 1e-10)


def test_gradients_on_awkward_input(dtype):
    names, queries, points = kinds.sample(0, 20, 7, 4, dtype)
    loss = jax.grad(lambda q, x: jnp.sum(flat(asm_jax.project(q, x))[2:]), (0, 1))
    gradients = jax.jit(jax.vmap(loss))(queries, points)
    assert all(np.isfinite(x).all() for x in gradients)
    # Moving everything together moves the point alike, and neither the weights nor the distance.
    tame = np.isin(names, ["gaussian", "duplicates", "lattice", "huge", "collinear", "all_equal"])
    together = (gradients[0] + gradients[1].sum(1))[tame]
    assert_close(
        together, np.tile([0, 0, 1, 1], (len(together), 1)), 1e-3 if dtype == "float32" else 1e-10
    )


@pytest.mark.float32
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_gradients_follow_the_units_in_float32(scale):
    query, points = problem(dtype="float32")
    expected = jax.jit(jax.jacfwd(on_face(asm_jax.project(query, points).weights), 1))(*problem())
    actual = np.array(
        jacobian_of_points(query * np.float32(scale), points * np.float32(scale)), float
    )
    actual[N:-1] *= scale
    assert_close(actual, expected, 2e-5)


@jax.jit
def jacobian_of_points(query, points):
    return jax.jacrev(lambda x: flat(asm_jax.project(query, x)))(points)


def test_at_distance_zero_the_gradient_of_the_distance_is_zero():
    _, points = problem()
    gradient = jax.jit(jax.grad(lambda q, x: asm_jax.project(q, x).distance, (0, 1)))
    for query in points.mean(0), points[2], (points[0] + points[1]) / 2:
        assert asm_jax.project(query, points).distance == 0
        assert not any(np.any(x) for x in gradient(query, points))


def test_the_gradient_on_a_large_face():
    query, points = problem(0, 300, 320)
    cotangent = np.cos(np.arange(320))
    weights = asm_jax.project(query, points).weights
    closed = on_face(weights)
    assert np.count_nonzero(weights) > 128
    ours = jax.jit(jax.grad(lambda x: asm_jax.project(query, x).point @ cotangent))(points)
    assert_close(
        ours, jax.jit(jax.grad(lambda x: closed(query, x)[:320] @ cotangent))(points), 1e-10
    )


def test_queries_that_share_a_hull_add_their_gradients():
    _, points = problem()
    queries = 0.3 * np.random.default_rng(0).standard_normal((5, N))

    def loss(query, points):
        return jnp.sum(asm_jax.project(query, points).point ** 3)

    together = jax.jit(jax.grad(loss, 1))(queries, points)
    assert_close(together, finite_difference(lambda x: loss(queries, x), points), 1e-7)


def test_the_memory_of_the_gradient_does_not_grow_with_the_steps():
    def memory(max_steps):
        solver = asm_jax.Solver(max_steps=max_steps)
        _, pullback = jax.eval_shape(lambda x: jax.vjp(losses(solver)[0], x), problem()[1])
        return sum(x.size for x in jax.tree.leaves(pullback))

    with jax.ensure_compile_time_eval():
        assert 0 < memory(10) == memory(10**6)
