"""Every public function once, on an answer that is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import asm_jax
from asm_jax import Status, nn, optim, sets
from tests import judge
from tests.helpers import assert_close

pytestmark = pytest.mark.float64

TRIANGLE, QUERY = np.array([[0.0, 0], [2, 0], [0, 2]]), np.array([2.0, 1])
NEAREST, WEIGHTS = np.array([1.5, 0.5]), np.array([0, 0.75, 0.25])
TASKS = np.array([[-4.0, 1, 1], [6, 1, 1]])


def oracle(direction):
    return jnp.asarray(TRIANGLE, direction.dtype)[
        jnp.argmin(TRIANGLE.astype(direction.dtype) @ direction)
    ]


POINTS = {
    "project": lambda q, x: asm_jax.project(q, x).point,
    "min_norm_point": lambda q, x: asm_jax.min_norm_point(x - q[None]).point + q,
    "hull_distance": lambda q, x: asm_jax.hull_distance(x, q[None]).point_a,
    "simplex_qp": lambda q, x: asm_jax.simplex_qp(x @ x.T, -x @ q).weights @ x,
    "project_oracle": lambda q, x: asm_jax.project_oracle(q, oracle).point,
    "project_polyhedron": lambda q, x: asm_jax.project_polyhedron(q, [1, 1], 2, lb=0).point,
    "solve_qp": lambda q, x: asm_jax.solve_qp([[1, 0], [0, 1]], -q, [1, 1], 2, lb=0).point,
}


@pytest.mark.parametrize("name", POINTS)
def test_the_point_and_its_gradient(name, dtype):
    def first(query):
        point = POINTS[name](query, TRIANGLE.astype(dtype))
        return point[0], point

    gradient, point = jax.jit(jax.grad(first, has_aux=True))(QUERY.astype(dtype))
    assert point.dtype == gradient.dtype == dtype
    assert_close((point, gradient), (NEAREST, np.array([0.5, -0.5])), judge.TOLERANCE[dtype])


def test_a_curved_set(dtype):
    def nearest(query):
        return asm_jax.project_oracle(query, sets.Ball([0, 0, 0], 1)).point

    query = np.array([2, 1, 2], dtype)
    expected = query / 3, (np.eye(3) - np.outer(query, query) / 9) / 3
    assert_close(jax.jit(lambda x: (nearest(x), jax.jacrev(nearest)(x)))(query), expected, 1e-5)


def test_a_penetration_depth(dtype):
    distance = jax.value_and_grad(
        lambda x: asm_jax.signed_distance(TRIANGLE.astype(dtype), x).distance
    )
    found = distance(np.array([[0.75, 0.25]], dtype))
    assert_close(found, (np.array(-0.25), np.array([[0, -1]])), judge.TOLERANCE[dtype])


def test_a_cone_and_a_trace():
    assert_close(asm_jax.project_cone([3.0, -1], [[1.0, 0], [1, 1]]).weights, np.array([3, 0]))
    record = asm_jax.trace(TRIANGLE - QUERY)
    assert_close(record.solution.weights, WEIGHTS)
    assert np.all(np.diff(record.norms) <= 0)


def test_a_batch_keeps_its_failures_apart():
    mask = np.array([[True] * 3, [False] * 3, [True] * 3])
    solution = asm_jax.project(np.stack([QUERY, QUERY, np.nan * QUERY]), TRIANGLE, mask=mask)
    assert solution.status.tolist() == [Status.SUCCESS, Status.EMPTY, Status.NONFINITE]
    assert_close(solution.weights[0], WEIGHTS)


def test_linear_programs():
    q, h = np.array([[-1.0, -2], [1, 0], [-1, -2]]), np.array([[2.0], [2], [-1]])
    lb = np.array([[0.0], [-np.inf], [0]])
    solution = asm_jax.solve_qp(np.zeros((2, 2)), q, [1, 1], h, lb=lb)
    assert solution.status.tolist() == [Status.SUCCESS, Status.UNBOUNDED, Status.INFEASIBLE]
    assert_close(solution.point[0], np.array([0, 2]))


def test_layers():
    assert_close(nn.MinNormPool()(TRIANGLE - QUERY), NEAREST - QUERY)
    assert_close(nn.NearestHullHead(2.0)(QUERY, TRIANGLE[None]), np.array([-1.0]), 1e-6)
    layer = nn.HullProjection(2, 3, key=jax.random.key(0))
    assert_close(layer(layer.vertices.mean(0)), layer.vertices.mean(0), 1e-6)
    assert_close(optim.projection_convex_hull({"x": QUERY}, {"x": TRIANGLE}), {"x": NEAREST})


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (optim.mgda, [0, 1, 1]),
        (optim.cagrad, [0.18350342, 1.20412415, 1.20412415]),
        (optim.upgrad, [50 / 171, 325 / 171, 325 / 171]),
    ],
)
def test_aggregators(make, expected):
    assert_close(make().update(TASKS, optax.EmptyState())[0], np.array(expected), 1e-8)
