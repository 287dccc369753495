"""The paths that only long lists, long rows and large faces take, against SciPy and NumPy."""

import jax
import numpy as np
import pytest
import scipy.optimize

import asm_jax
from asm_jax import Solver, Status
from tests import judge, kinds
from tests.helpers import assert_close, by_nnls

pytestmark = pytest.mark.float64

QUERY = np.array([0.3, -0.2, 0.1, 0.2, -3.0])


@pytest.fixture(scope="module")
def cloud():
    points = np.random.default_rng(0).standard_normal((5003, 5))
    points[:, -1] = 1 + np.abs(points[:, -1])
    return points


def test_a_long_list_with_a_mask_and_any_warm_start(cloud):
    rng = np.random.default_rng(1)
    for share in 1, 0.5, 0.002:
        mask = rng.random(len(cloud)) <= share
        points, expected = np.where(mask[:, None], cloud, np.nan), by_nnls(QUERY, cloud[mask])
        for warm in np.zeros(len(cloud)), rng.random(len(cloud)) ** 4000:
            solution = asm_jax.project(QUERY, points, mask=mask, warm_start=warm)
            assert solution.success
            assert_close((solution.point, solution.weights @ cloud), (expected, expected))
        again = asm_jax.project(QUERY, points, mask=mask, warm_start=solution.weights)
        assert again.success and again.steps == 0


def test_a_face_that_no_priced_subset_holds_whole(cloud):
    face = asm_jax.project(QUERY, cloud).weights > 0
    order = np.argsort(np.asarray(face), kind="stable")
    # Rows a subset's length apart compete for one place in it.
    size, count = 32 * 6, int(face.sum())
    order[: count * size : size], order[-count:] = (
        order[-count:].copy(),
        order[::size][:count].copy(),
    )
    solution = asm_jax.project(QUERY, cloud[order])
    assert count > 2 and solution.success
    assert_close(solution.point, by_nnls(QUERY, cloud))


def test_the_cone_of_a_long_list(cloud):
    query = np.array([9.0, -7.0, 8.0, 6.0, 1.0])
    expected = scipy.optimize.nnls(cloud.T, query)[0] @ cloud
    assert_close(asm_jax.project_cone(query, cloud).point, expected)


@pytest.mark.parametrize(
    ("solver", "status"),
    [(Solver(max_steps=2), Status.MAX_STEPS), (Solver(capacity=2), Status.CAPACITY)],
)
def test_a_limit_on_a_long_list_is_reported(cloud, solver, status):
    solution = asm_jax.project(QUERY, cloud, solver=solver)
    assert solution.status == status.value and solution.gap > 1e-6
    assert_close(solution.point, solution.weights @ cloud)


def test_the_gradient_through_a_long_list(cloud):
    gradient = jax.grad(lambda q: ((asm_jax.project(q, cloud).point - q) ** 2).sum() / 2)(QUERY)
    assert_close(gradient, QUERY - by_nnls(QUERY, cloud))


@pytest.mark.parametrize(("m", "n"), [(3, 65536), (5, 100_003), (17, 66_000)])
def test_every_column_of_long_rows_counts(m, n):
    gradients = np.random.default_rng(0).standard_normal((2, m, n))
    gradients[1] += 30  # Nearly parallel, for the second Gram matrix.
    update = jax.jit(jax.vmap(lambda x: asm_jax.optim.mgda().update(x, ())[0]))
    assert_close(update(gradients), np.stack([by_nnls(0, x) for x in gradients]))


@pytest.mark.parametrize(("m", "n"), [(120, 40), (600, 200)])
def test_a_warm_start_on_a_flat_hull_takes_few_steps(m, n):
    rng = np.random.default_rng(0)
    points = rng.random((m, n)) - 0.5
    points[:, -1] = 1e-3 * (points[:, -1] + 0.53)
    moved = points * (1 + 1e-3 * rng.standard_normal((m, n)))
    cold = asm_jax.min_norm_point(points, warm_start=np.zeros(m))
    warm = asm_jax.min_norm_point(moved, warm_start=cold.weights)
    assert warm.success and 3 * warm.steps < cold.steps
    assert_close(warm.point, by_nnls(0, moved))


def test_a_long_crash_keeps_its_way_through_thin_faces():
    """The paper's generator. A crash that pivots on every height takes over 2,000 steps here."""
    for seed in 3, 7:
        points = kinds.nurminskii(np.random.default_rng(seed), 600, 200, variance=1000)[1]
        solution = asm_jax.min_norm_point(points)
        assert solution.success and solution.steps < 1800
        assert_close(solution.point, by_nnls(0, points))


@pytest.mark.float32
def test_a_long_crash_finds_a_large_face_under_a_small_ridge(no_fallback):
    for seed in 1, 4, 7:
        rng = np.random.default_rng(seed)
        query, points = (np.float32(rng.standard_normal(x)) for x in (64, (1000, 64)))
        solution = asm_jax.project(0.15 * query, points, ridge=0.0064)
        expected = judge.nnls_weights(np.hstack([points - 0.15 * query, 0.08 * np.eye(1000)]))
        assert solution.success and np.count_nonzero(expected) > 400
        assert judge.norm(np.asarray(solution.weights) - expected) < 1e-5 * judge.norm(expected)


@pytest.mark.float32
def test_a_shared_crash_survives_a_tiny_ridge_without_x64(no_fallback, defaults):
    rng = np.random.default_rng(0)
    queries, points = (np.float32(rng.standard_normal((x, 24))) for x in (4, 300))
    solution = asm_jax.project(queries := queries / 8, points, ridge=2.0**-14)
    lifted = np.hstack([points.astype(float) - queries[0], 2.0**-7 * np.eye(300)])
    assert solution.success.all() and solution.weights.dtype == "float32"
    assert_close(solution.weights[0], judge.nnls_weights(lifted), 1e-7)
