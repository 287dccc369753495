import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Status
from tests import exact, judge, kinds
from tests.helpers import assert_close, each, finite_difference, in_batch_of, problem

pytestmark = pytest.mark.float64


def solved(grams, linears):
    return in_batch_of(1000, asm_jax.simplex_qp, grams, linears)


def sparsemax(scores):
    scores = scores - scores.max()
    sums = np.cumsum(np.sort(scores)[::-1])
    return np.maximum(scores - np.max((sums - 1) / np.arange(1, len(scores) + 1)), 0)


def test_sparsemax(dtype):
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((40, 7)) * np.repeat([1e-3, 0.3, 3, 1e8], 10)[:, None]
    scores = (scores + rng.choice([0, 1000], (40, 1))).astype(dtype)
    solution = asm_jax.simplex_qp(np.eye(7, dtype=dtype), -scores)
    assert solution.success.all()
    expected = np.array([sparsemax(x) for x in scores.astype(float)])
    assert_close(solution.weights, expected, judge.TOLERANCE[dtype] / 10)


def smallest_circle(points):
    """By trying the circle through every two and every three points."""
    centres = [(a + b) / 2 for a, b in itertools.combinations(points, 2)]
    for a, b, c in itertools.combinations(points, 3):
        centres.append(
            np.linalg.solve(2 * np.array([b - a, c - a]), [b @ b - a @ a, c @ c - a @ a])
        )
    return min((np.linalg.norm(points - centre, axis=1).max(), *centre) for centre in centres)


def test_the_smallest_enclosing_ball():
    points = np.random.default_rng(0).standard_normal((20, 7, 2))
    solutions = solved(2 * points @ points.mT, -np.sum(points**2, -1))
    for rows, solution in zip(points, solutions, strict=True):
        assert solution.status == 0
        assert_close((np.sqrt(-solution.value), *(solution.weights @ rows)), smallest_circle(rows))


def test_singular_matrices_with_any_linear_term(dtype):
    """The conditions hold row by row, however the rows' sizes differ."""
    names, _, points = kinds.sample(0, 40, 7, 3, "float64")
    points = points[~np.isin(names, ["tiny", "huge"])]
    grams, rng = (points @ points.mT).astype(dtype), np.random.default_rng(0)
    scales = (1 + grams.max((1, 2))) * 10 ** rng.uniform(-8, 2, len(grams))
    linears = (rng.standard_normal((len(grams), 7)) * scales[:, None]).astype(dtype)
    solutions = solved(grams, linears)
    for gram, linear, solution in zip(grams.astype(float), linears, solutions, strict=True):
        weights, lengths = solution.weights.astype(float), np.sqrt(np.diag(gram))
        slopes, sizes = gram @ weights + linear, lengths * (lengths @ weights) + np.abs(linear)
        assert solution.status == 0
        assert_close(weights.sum(), 1.0, judge.TOLERANCE[dtype])
        assert np.all(
            weights @ slopes - slopes <= judge.TOLERANCE[dtype] * (sizes + weights @ sizes)
        )


def test_special_matrices():
    rows = problem(0, 7, 2)[1]
    gram, linear = rows @ rows.T, np.array([3.0, 2, 1, 0.5, 4, 5, 6]) / 10
    skew = np.triu(np.ones((7, 7)), 1) - np.tril(np.ones((7, 7)), -1)
    grams = [
        gram,
        gram + skew,
        gram - 1e-15 * np.eye(7),
        0 * gram,
        gram - 1e-3 * np.eye(7),
        gram * np.nan,
    ]
    plain, skewed, rounded, zero, indefinite, nonfinite = solved(
        np.array(grams), np.tile(linear, (6, 1))
    )
    assert plain.status == skewed.status == rounded.status == zero.status == 0
    assert_close((skewed.weights, rounded.weights), (plain.weights,) * 2)
    assert_close((zero.weights, zero.value), (np.eye(7)[3], 0.05))
    assert (indefinite.status, nonfinite.status) == (Status.INACCURATE, Status.NONFINITE)
    assert_close(indefinite.weights.sum(), 1.0)
    assert np.isnan([nonfinite.value, *nonfinite.weights]).all()


def test_a_mask_and_a_warm_start_without_a_linear_term():
    _, points = problem()
    expected = asm_jax.min_norm_point(points[1:])
    gram, mask = points @ points.T, np.array([[False, *[True] * 5], [False] * 6])
    gram[0], gram[:, 0] = np.nan, np.nan
    padded, empty = each(asm_jax.simplex_qp(gram, mask=mask, warm_start=np.ones(6)))
    assert_close(
        (padded.weights, padded.value), (np.append(0, expected.weights), expected.distance**2 / 2)
    )
    assert (empty.status, empty.value, empty.weights.any()) == (Status.EMPTY, np.inf, False)


def test_derivatives_through_a_singular_matrix():
    def loss(x):
        solution = asm_jax.simplex_qp(x[:, 1:] @ x[:, 1:].T, 0.1 * x[:, 0])
        return solution.value + jnp.sum(solution.weights**3)

    x = problem()[1]
    gradient = jax.jit(jax.grad(loss))
    assert_close(gradient(x), finite_difference(jax.jit(loss), x), 1e-7)
    assert_close(jax.jit(jax.hessian(loss))(x), finite_difference(gradient, x), 1e-6)


def test_an_infinite_cost_drops_its_row():
    def loss(scores):
        solution = asm_jax.simplex_qp(np.eye(4), -scores)
        return solution.weights[0] + solution.value, solution

    gradient, solution = jax.grad(loss, has_aux=True)(np.array([1, 0.5, -1, -np.inf]))
    assert solution.success
    assert_close(solution.weights, np.array([0.75, 0.25, 0, 0]))
    assert_close(gradient, np.array([0.5 - 0.75, -0.5 - 0.25, 0, 0]))


@pytest.mark.float32
def test_a_singular_matrix_is_judged_by_its_own_rounding():
    points = np.random.default_rng(0).standard_normal((40, 7, 3)) + 1
    solutions = asm_jax.simplex_qp((points @ points.mT).astype(jnp.bfloat16))
    expected = [exact.project(np.zeros(3), x)[2] ** 2 / 2 for x in points]
    assert solutions.success.all()
    assert_close(solutions.value, np.array(expected), 8 * float(jnp.finfo(jnp.bfloat16).eps))


def test_a_shared_matrix_need_only_be_definite_on_each_problems_own_rows():
    costs = np.where(np.eye(4, 3)[::-1], np.inf, 0)  # All the rows, then all but one.
    diagonal, skew = (
        np.diag([1.0, 3, -1]),
        np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]),
    )

    @jax.jit
    def solve(gram):
        def loss(gram, linear):
            solution = asm_jax.simplex_qp(gram, linear)
            return solution.weights[1, 0], solution

        return jax.grad(loss, (0, 1), has_aux=True)(gram, costs)

    (of_gram, of_linear), solution = solve(diagonal)
    assert solution.status.tolist() == [Status.INACCURATE, 0, Status.INACCURATE, Status.INACCURATE]
    assert_close(solution.weights[1], np.array([0.75, 0.25, 0]))
    assert_close(
        (np.diag(of_gram), of_linear[1]), (np.array([-3, 1, 0]) / 16, np.array([-1, 1, 0]) / 4)
    )

    (_, of_linear), solution = solve(skew)
    assert solution.status.tolist() == [Status.INACCURATE, 0, 0, 0]
    assert_close((solution.weights[1:], of_linear[1]), ((costs[1:] == 0) / 2, np.array([-5, 5, 0])))

    _, solution = solve(np.diag([1e-100, 3e-100, 1e100]))
    assert solution.success[1]
    assert_close(solution.weights[1], np.array([0.75, 0.25, 0]))


@pytest.mark.float32
def test_partial_pricing_checks_the_factor_too():
    """The minimum is −49, but the matrix is indefinite, so no status may claim an answer."""
    diagonal, linear = np.zeros(4096, "float32"), np.full(4096, 2, "float32")
    diagonal[:3], linear[:3] = [1, 1, -100], [0, 0, 1]
    solution = asm_jax.simplex_qp(np.diag(diagonal), linear, solver=asm_jax.Solver(capacity=8))
    assert solution.status == Status.INACCURATE.value
