import jax
import numpy as np
import pytest
import scipy.optimize

import asm_jax
from tests import judge
from tests.helpers import assert_close, each

pytestmark = pytest.mark.float64


def test_against_scipy():
    rng = np.random.default_rng(0)
    queries, points = rng.standard_normal((60, 8)), rng.standard_normal((60, 10, 8))
    points[10:20, 5:] = points[10:20, :5] + points[10:20, 1:6]
    points[20:30, ::3] = 0
    points[30:40, 5:] = -points[30:40, :5]
    points[40:] *= 10 ** rng.uniform(-6, 6, (20, 10, 1))
    for query, rows, solution in zip(
        queries, points, each(asm_jax.project_cone(queries, points)), strict=True
    ):
        lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        weights, distance = scipy.optimize.nnls((rows / lengths).T, query)
        assert solution.status == 0
        assert solution.weights.min() >= 0
        assert_close((solution.point, solution.distance), (weights @ (rows / lengths), distance))
        assert_close(solution.weights @ rows, solution.point)


def test_a_large_cone_with_a_ridge():
    rng = np.random.default_rng(0)
    query, points = rng.standard_normal(200), rng.standard_normal((300, 200))
    stacked = np.vstack([points.T, 2 * np.eye(300)]), np.append(query, np.zeros(300))
    assert_close(
        asm_jax.project_cone(query, points, ridge=4).weights, scipy.optimize.nnls(*stacked)[0]
    )


def test_a_mask_a_warm_start_and_the_empty_cone():
    points, mask = np.array([[1.0, 0], [np.nan, 1], [0, 2]]), np.array([[1, 0, 1], [0, 0, 0]], bool)
    solution = asm_jax.project_cone([3.0, 4.0], points, mask=mask, warm_start=[1.0, 1.0, 0.0])
    assert solution.success.all()
    assert_close(solution.weights, np.array([[3, 0, 2], [0, 0, 0]]))
    assert_close(
        (solution.point, solution.distance), (np.array([[3, 4], [0, 0]]), np.array([0, 5]))
    )


@pytest.mark.parametrize(
    ("rows", "query", "dtype", "distance"),
    [
        ([[-4, -4, -3], [1, -2, -1], [27, 30, 22]], [-5, 4, -5], "float32", 5.557270),
        ([[-2, 0, 1], [-3, 8, -5], [23, -56, 34]], [9, 1, 4], "float64", 6.738013),
    ],
)
def test_rows_that_cancel_span_a_plane(rows, query, dtype, distance):
    solution = asm_jax.project_cone(np.array(query, dtype), np.array(rows, dtype))
    assert solution.success
    assert_close(
        (solution.distance, judge.norm(np.asarray(solution.point) - query)), (distance,) * 2, 2e-6
    )
    assert_close(solution.weights @ np.array(rows, dtype), solution.point, 1e-4)


def test_large_cones_that_are_subspaces(dtype):
    """Rows with a positive mix of zero generate their span, where least squares has the answer."""
    rng = np.random.default_rng(0)
    whole, normal = rng.integers(-4, 5, (60, 30, 60)), rng.standard_normal((60, 30, 60))
    whole[:, -1] = -np.einsum("bi,bij->bj", rng.integers(1, 9, (60, 29)), whole[:, :-1])
    normal = normal.astype(dtype)
    points = np.concatenate([whole.astype(dtype), normal - normal.mean(1, keepdims=True)])
    queries = rng.integers(-9, 10, (120, 60)).astype(dtype)
    solutions = each(asm_jax.project_cone(queries, points))
    for query, rows, solution in zip(queries, points.astype(float), solutions, strict=True):
        point = np.linalg.lstsq(rows[:-1].T, query)[0] @ rows[:-1]
        errors = (
            judge.norm(solution.point - point),
            judge.norm(solution.weights @ rows - point),
            abs(solution.distance - judge.norm(query - point)),
        )
        assert solution.status == 0
        assert max(errors) <= 10 * judge.TOLERANCE[dtype] * judge.norm(query)


def test_inside_a_thin_cone_the_rows_get_no_gradient():
    points, query = np.array([[-1.6, -0.128], [1.8, 0.14399]]), np.array([-0.5, -6.0])
    gradients = jax.grad(lambda *x: asm_jax.project_cone(*x).point.sum(), (0, 1))(query, points)
    assert_close(gradients, (np.ones(2), np.zeros((2, 2))), 1e-14)
