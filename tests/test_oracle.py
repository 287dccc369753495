import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental import checkify

import asm_jax
from asm_jax import Status
from tests import exact, judge
from tests.helpers import assert_close, finite_difference, problem

pytestmark = pytest.mark.float64


class Permutahedron(eqx.Module):
    values: jax.Array  # In falling order.

    def __call__(self, direction):
        return self.values[jnp.argsort(jnp.argsort(direction))]


def by_isotonic_regression(query, values):
    order = np.argsort(-query)
    shifts = scipy.optimize.isotonic_regression(query[order] - values, increasing=False).x
    return query - shifts[np.argsort(order)]


def test_the_permutahedron(dtype):
    values = np.arange(20, 0, -1, dtype)
    rng = np.random.default_rng(0)
    queries = (rng.standard_normal((12, 20)) * np.repeat([0.1, 5, 10, 100], 3)[:, None]).astype(
        dtype
    )
    queries[::3] = np.round(queries[::3])
    solutions = jax.vmap(lambda q: asm_jax.project_oracle(q, Permutahedron(values)))(queries)
    assert solutions.success.all()
    assert solutions.point.dtype == dtype
    expected = np.array([by_isotonic_regression(q.astype(float), values) for q in queries])
    assert_close(solutions.point / 20, expected / 20, judge.TOLERANCE[dtype])
    mixed = np.einsum("bk,bkn->bn", solutions.weights, solutions.vertices)
    assert_close(mixed / 20, expected / 20, judge.TOLERANCE[dtype])


def test_gradients_reach_the_query_and_a_module():
    query, values = 3 * np.random.default_rng(0).standard_normal(6), np.arange(6.0, 0, -1)
    jacobians = jax.jit(jax.jacrev(lambda q, o: asm_jax.project_oracle(q, o).point, (0, 1)))
    of_query, of_module = jacobians(query, Permutahedron(values))
    assert_close(
        of_query, finite_difference(lambda q: by_isotonic_regression(q, values), query), 1e-8
    )
    assert_close(
        of_module.values,
        finite_difference(lambda v: by_isotonic_regression(query, v), values),
        1e-8,
    )


def test_second_derivatives_reach_a_closure():
    query, points = problem()

    def through_oracle(x):
        return jnp.sum(asm_jax.project_oracle(query, lambda d: x[jnp.argmin(x @ d)]).point ** 3)

    def through_list(x):
        return jnp.sum(asm_jax.project(query, x).point ** 3)

    assert_close(*(jax.jit(jax.hessian(f))(points) for f in (through_oracle, through_list)), 1e-9)


def test_a_minimum_cut():
    """The negative coordinates of the base polytope's min-norm point minimise the function."""

    def cost(chosen, edges, prices):
        return chosen @ edges @ (1 - chosen) + chosen @ prices

    def minimiser(edges, prices):
        def greedy(direction):
            rank = jnp.argsort(jnp.argsort(direction))
            prefixes = (rank[None] < jnp.arange(11)[:, None]).astype(float)
            return jnp.diff(jax.vmap(cost, (0, None, None))(prefixes, edges, prices))[rank]

        solution = asm_jax.project_oracle(jnp.zeros(10), greedy)
        return (solution.point < 0).astype(float), solution.success

    rng = np.random.default_rng(0)
    graphs = (
        rng.random((8, 10, 10)) * (rng.random((8, 10, 10)) < 0.3),
        2 * rng.standard_normal((8, 10)),
    )
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=10)))
    for chosen, success, *graph in zip(*jax.vmap(minimiser)(*graphs), *graphs, strict=True):
        assert success
        assert_close(cost(chosen, *graph), min(cost(x, *graph) for x in subsets))


def test_the_hull_of_a_family_of_boxes():
    rng = np.random.default_rng(0)
    centres, radii = rng.standard_normal((4, 3)) * [0.1, 2, 2] + [2, 0, 0], 0.5 * rng.random((4, 3))

    def oracle(direction):
        corners = centres - radii * jnp.where(direction > 0, 1.0, -1.0)[None]
        return corners[jnp.argmin(corners @ direction)]

    signs = np.array(list(itertools.product([-1, 1], repeat=3)))
    corners = (centres[:, None] + radii[:, None] * signs).reshape(-1, 3)
    cold = asm_jax.project_oracle(np.zeros(3), oracle)
    assert_close(cold.point, exact.project(np.zeros(3), corners)[0])
    assert asm_jax.project_oracle(np.full(3, 1e-4), oracle, warm_start=cold).steps == 0 < cold.steps
    stale = asm_jax.project_oracle(np.full(3, 9.0), oracle)
    for warm in (
        stale,
        jax.tree.map(lambda x: np.asarray(x) * np.nan, cold),
        jax.tree.map(jnp.zeros_like, cold),
    ):
        assert_close(asm_jax.project_oracle(np.zeros(3), oracle, warm_start=warm).point, cold.point)


def test_nan_from_the_query_or_the_oracle():
    def solve(query, trap):
        return asm_jax.project_oracle(query, lambda d: jnp.where(d[1] > 0.9, trap, 0) - jnp.sign(d))

    solutions = jax.vmap(solve)(
        np.array([[0.2, -3], [0.2, -3], [np.nan, 0]]), np.array([0, np.nan, 0])
    )
    assert solutions.status.tolist() == [0, Status.NONFINITE, Status.NONFINITE]
    assert_close(solutions.point[0], np.array([0.2, -1]))
    assert np.isnan(solutions.point[1:]).all()


@dataclasses.dataclass
class Box:
    radius: object

    def __call__(self, direction):
        return jnp.where(direction > 0, -self.radius, self.radius)


OUTSIDE = np.array([3, 0.25, -0.5])


def test_an_oracle_is_read_afresh_at_each_call():
    box = Box(1.0)

    def distance(radius):
        box.radius = radius
        return asm_jax.project_oracle(OUTSIDE, box).distance

    assert_close([distance(1.0), distance(2.0)], [2.0, 1.0])
    assert_close(jax.value_and_grad(distance)(2.0), (1.0, -1.0))


def test_a_closure_is_read_afresh_and_not_compiled_again(caplog):
    def oracle(direction):
        return Box(radius)(direction)

    radius = jnp.array(1.0)
    assert_close(asm_jax.project_oracle(OUTSIDE, oracle).distance, 2.0)
    radius = jnp.array(2.0)
    with jax.log_compiles():
        distance = asm_jax.project_oracle(OUTSIDE, oracle).distance
    assert "Compiling" not in caplog.text
    assert_close(distance, 1.0)


def test_an_oracle_leaks_no_tracer():
    def distance(radius):
        return asm_jax.project_oracle(OUTSIDE, lambda d: Box(radius)(d)).distance

    with jax.checking_leaks():
        assert_close(jax.jit(jax.grad(distance))(2.0), -1.0)


def scaled_by_jvp(gain):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, tangent: (x[0], gain * tangent[0]))
    return identity


def scaled_by_vjp(gain):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (gain * cotangent,))
    return identity


@pytest.mark.parametrize("scaled", [scaled_by_jvp, scaled_by_vjp])
def test_a_custom_rule_is_read_afresh_and_a_plain_call_is_not_compiled_again(scaled, caplog):
    def distance(radius, gain):
        return asm_jax.project_oracle(OUTSIDE, lambda d: Box(scaled(gain)(radius))(d)).distance

    radius = jnp.array(1.0)
    assert_close(distance(radius, 1.0), 2.0)
    with jax.log_compiles():
        again = distance(radius, 2.0)
    assert "Compiling" not in caplog.text
    assert_close(again, 2.0)
    assert_close([jax.grad(distance)(radius, gain) for gain in (1.0, 2.0)], [-1.0, -2.0])


def test_an_oracle_that_maximises_fails():
    """Also on a flat set, and from far above it."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((40, 6, 3)) * np.repeat([[1, 1, 1], [1, 1, 0]], 20, 0)[:, None]
    queries = rng.standard_normal((40, 3)) * np.tile([[1, 1, 1], [1, 1, 1e4]], (20, 1))

    def solve(query, points, solver):
        return asm_jax.project_oracle(
            query, lambda d: points[jnp.argmax(points @ d)], solver=solver
        )

    solutions = jax.vmap(solve, (0, 0, None))(queries, points, asm_jax.Solver())
    assert solutions.status.tolist() == [Status.INACCURATE] * 40
    with pytest.raises(Exception, match="oracle minimises"):
        solve(
            queries[0], jnp.array(points[0]), asm_jax.Solver(throw=True)
        ).point.block_until_ready()


def test_an_oracle_that_gives_another_vertex_when_asked_again_fails():
    """The result's vertices come from the last questions, which this square answers off its top."""
    asked, faithful = [], [np.inf]

    def square(direction):
        asked.append(direction)
        return np.where(direction > 0, -1.0, 1.0) + np.array([0, 0.5]) * (len(asked) > faithful[0])

    def solve():
        asked.clear()
        solution = asm_jax.project_oracle([3.0, 0.25], lambda d: jax.pure_callback(square, d, d))
        return jax.block_until_ready(solution)

    honest = solve()
    assert honest.success
    faithful[0] = len(asked) - len(honest.vertices)
    assert solve().status == Status.INACCURATE.value


def test_an_oracle_may_hold_a_key_and_check_its_input():
    def point(query, key):
        def oracle(direction):
            checkify.check(direction[0] > -0.9, "too steep")
            return Box(1 + jax.random.uniform(key, maxval=0))(direction)

        return asm_jax.project_oracle(query, oracle).point.sum()

    error, gradient = checkify.checkify(jax.grad(point))(OUTSIDE, jax.random.key(0))
    assert "too steep" in error.get()
    assert_close(gradient, np.array([0, 1, 1]))
