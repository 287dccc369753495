"""Seeded samples of every awkward kind, against exact arithmetic, on every path."""

import jax
import numpy as np
import pytest

import asm_jax
from tests import exact, judge, kinds
from tests.helpers import assert_close, assert_exact, each, in_batch_of

OPTIMISED = True


def solved(queries, points):
    return in_batch_of(200, asm_jax.project, queries, points)


@pytest.mark.float64
def test_the_reference_gives_a_closed_form():
    point, weights, distance = exact.project([2.0, 1.0], [[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]])
    assert_close(
        (point, weights, distance), (np.array([1.5, 0.5]), np.array([0, 0.75, 0.25]), 0.5**0.5)
    )


# A single vertex; Gram rows on demand, and a whole Gram matrix; and the loop alone.
@pytest.mark.parametrize(("m", "n"), [(1, 2), (4, 3), (12, 6), (5, 40), (26, 3)])
def test_a_batch_is_exact(m, n, dtype):
    names, queries, points = kinds.sample(0, 6, m, n, dtype)
    assert_exact(names, queries, points, solved(queries, points))


def test_a_problem_alone_is_exact(dtype):
    names, queries, points = kinds.sample(1, 4, 9, 5, dtype)
    points = points - queries[:, None]
    solutions = [jax.device_get(asm_jax.min_norm_point(x)) for x in points]
    assert_exact(names, np.zeros_like(queries), points, solutions)


@pytest.mark.parametrize(("m", "n"), [(7, 4), (14, 3), (26, 3)])
def test_any_warm_start_is_exact(m, n, dtype):
    names, queries, points = kinds.sample(2, 6, m, n, dtype)
    hints = np.random.default_rng(0).choice([0, 0, 0.3, 1e30, -1, np.nan, np.inf], (len(names), m))
    assert_exact(names, queries, points, each(asm_jax.project(queries, points, warm_start=hints)))


def test_a_ridge_is_exact(dtype):
    names, queries, points = kinds.sample(3, 4, 12, 4, dtype)
    squares = np.mean(judge.norm(points - queries[:, None]), 1) ** 2
    ridges = squares * np.random.default_rng(0).choice([0, 1e-9, 1e-3, 10], len(names))
    ridges = np.minimum(ridges, 1e30).astype(dtype)
    assert_exact(
        names, queries, points, each(asm_jax.project(queries, points, ridge=ridges)), ridges
    )


# A batched Gram matrix, a folded log of pivots, a Gram matrix summed over blocks, and shortlists.
@pytest.mark.parametrize(("m", "n"), [(40, 200), (450, 180), (4, 66000), (5000, 5)])
def test_large_problems_meet_the_conditions(m, n, dtype):
    names, queries, points = kinds.sample(4, 1, m, n, dtype)
    solutions = each(asm_jax.project(queries, points))
    ratios = [judge.by_conditions(*x) for x in zip(queries, points, solutions, strict=True)]
    assert [name for name, ratio in zip(names, ratios, strict=True) if not ratio <= 1] == []


def test_slivers_do_not_cycle_in_float32():
    rng = np.random.default_rng(0)
    for _ in range(15):
        queries, points = zip(*(kinds.sliver(rng, 20, 8) for _ in range(200)), strict=True)
        solutions = asm_jax.project(np.float32(queries), np.float32(points))
        assert solutions.success.all()
        assert solutions.steps.max() < 100


def test_thin_slivers_are_exact_in_float32():
    rng = np.random.default_rng(0)
    for _ in range(10):
        problems = [kinds.sliver(rng, 4, 3) for _ in range(200)]
        queries, points = (np.array(x, "float32") for x in zip(*problems, strict=True))
        assert_exact(["sliver"] * 200, queries, points, solved(queries, points))


@pytest.mark.parametrize(("m", "n", "index"), [(20, 8, 145), (40, 6, 385)])
def test_a_violation_of_a_few_roundings_counts_on_a_sliver(m, n, index):
    rng = np.random.default_rng([5, m, n])
    query, points = (np.float32([x]) for x in [kinds.sliver(rng, m, n) for _ in range(400)][index])
    assert_exact(["sliver"], query, points, solved(query, points))


def test_a_warm_start_beside_a_distant_query_keeps_a_vertex():
    queries = np.float32([[-5.2754804e7, -3.580882e7], [0, 0]])
    solution = asm_jax.project(queries, np.eye(3, 2, dtype="float32"), warm_start=[1, 0, 0])
    assert solution.weights.tolist() == [[0, 0, 1]] * 2


def test_large_scores_pick_the_right_vertex_of_the_simplex():
    scores = 1e8 * np.random.default_rng(0).standard_normal((50, 5)).astype("float32")
    solution = asm_jax.project(scores, np.eye(5, dtype="float32"))
    np.testing.assert_array_equal(solution.point, np.eye(5)[scores.argmax(1)])
