import numpy as np
import scipy.optimize

import asm_jax
from tests import kinds
from tests.helpers import assert_close, assert_exact, each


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


def test_awkward_generators_are_exact(dtype):
    names, queries, points = kinds.sample(0, 4, 10, 8, dtype)
    queries = queries + points.mean(1)
    assert_exact(names, queries, points, each(asm_jax.project_cone(queries, points)), cone=True)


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
