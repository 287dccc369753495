"""Statuses and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Solver, Status
from tests.helpers import M, N, assert_close, problem

pytestmark = pytest.mark.float64

QUERY, POINTS = problem()


def true_gap(solution):
    return np.max((POINTS - np.asarray(solution.point)) @ (QUERY - solution.point))


@pytest.mark.parametrize(
    ("solver", "status"),
    [(Solver(max_steps=1), Status.MAX_STEPS), (Solver(capacity=2), Status.CAPACITY)],
)
def test_a_limit_returns_the_best_point_so_far(solver, status):
    solution, best = asm_jax.project(QUERY, POINTS, solver=solver), asm_jax.project(QUERY, POINTS)
    assert solution.status == status.value
    assert not solution.success
    assert np.count_nonzero(solution.weights) <= 2 < np.count_nonzero(best.weights)
    assert_close((solution.weights.sum(), solution.weights @ POINTS), (1.0, solution.point))
    assert_close(solution.distance, np.linalg.norm(solution.point - QUERY))
    assert best.distance < solution.distance <= np.linalg.norm(POINTS - QUERY, axis=1).min()
    assert_close(solution.gap, true_gap(solution))


def test_a_capacity_that_suffices_succeeds():
    query, points = problem(0, 40, 30)
    full = asm_jax.project(query + 3, points)
    assert np.count_nonzero(full.weights) < 12
    small = asm_jax.project(query + 3, points, solver=Solver(capacity=12))
    assert small.success
    assert_close(small.weights, full.weights)


def test_rtol_stops_early_within_its_bound():
    query, points = problem(0, 400, 30)
    exact, loose = (asm_jax.project(query, points, solver=Solver(rtol=r)) for r in (None, 0.05))
    assert loose.success
    assert loose.steps < exact.steps
    width = np.linalg.norm(points - points[0], axis=1).max()
    assert 0 < loose.gap <= 0.05 * loose.distance * 2 * width


def bad_batch():
    """A clean problem; NaN in a row, infinity in the query; no rows; NaN in a dropped row."""
    queries, points, mask = (
        np.tile(QUERY, (5, 1)),
        np.tile(POINTS, (5, 1, 1)),
        np.ones((5, M), bool),
    )
    unused = np.argmin(asm_jax.project(QUERY, POINTS).weights)
    points[1, 3, 0], queries[2, 1], mask[3], points[3, 0] = np.nan, np.inf, False, np.nan
    points[4, unused], mask[4, unused] = np.nan, False
    return queries, points, mask


def test_the_status_table():
    queries, points, mask = bad_batch()
    solution, clean = asm_jax.project(queries, points, mask=mask), asm_jax.project(QUERY, POINTS)
    assert solution.status.tolist() == [0, Status.NONFINITE, Status.NONFINITE, Status.EMPTY, 0]
    for field, empty in ("point", QUERY), ("weights", 0), ("distance", np.inf):
        values = np.asarray(getattr(solution, field))
        assert_close((values[0], values[4]), (getattr(clean, field),) * 2)
        assert np.isnan(values[1:3]).all()
        assert np.all(values[3] == empty)
    assert solution.steps[1:4].max() <= clean.steps


@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_gradients_in_a_bad_batch(autodiff):
    queries, points, mask = bad_batch()

    def loss(query, points, mask):
        solution = asm_jax.project(query, points, mask=mask, solver=Solver(autodiff=autodiff))
        return solution.point.sum() + solution.distance + solution.weights[0]

    of_queries, of_points = jax.jit(jax.vmap(jax.grad(loss, (0, 1))))(queries, points, mask)
    for gradient in of_queries, of_points:
        assert np.abs(gradient[0]).max() > 0.1
        assert_close(gradient[4], gradient[0])
        assert np.isnan(gradient[1]).any()
        assert np.isnan(gradient[2]).any()
        assert not gradient[3].any()


def test_a_nan_query_spoils_a_shared_hull_only_if_the_loss_uses_it():
    queries = np.stack([QUERY, np.full(N, np.nan)])

    @jax.jit
    @jax.grad
    def gradient(points, used):
        return jnp.sum(jnp.where(used, asm_jax.project(queries, points).distance, 0))

    solution = asm_jax.project(QUERY, POINTS)
    expected = np.outer(solution.weights, (solution.point - QUERY) / solution.distance)
    assert_close(gradient(POINTS, np.array([True, False])), expected)
    assert np.isnan(gradient(POINTS, np.array([True, True]))).any()


def test_a_traced_negative_ridge_is_no_success():
    solution = jax.jit(lambda ridge: asm_jax.project(QUERY, POINTS, ridge=ridge))(-1e-3)
    assert solution.status == Status.NONFINITE.value


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_throw_names_the_remedy():
    @jax.jit
    def solve(query, mask):
        return asm_jax.project(
            query, POINTS, mask=mask, solver=Solver(max_steps=1, throw=True)
        ).point

    keep = np.ones(M, bool)
    assert_close(solve(POINTS[0], keep), POINTS[0])
    cases = (
        (QUERY, keep, "max_steps"),
        (QUERY * np.nan, keep, "NaN"),
        (QUERY, ~keep, "Keep at least"),
    )
    for query, mask, remedy in cases:
        with pytest.raises(Exception, match=remedy):
            jax.block_until_ready(solve(query, mask))
    with pytest.raises(Exception, match="capacity"):
        asm_jax.project(QUERY, POINTS, solver=Solver(capacity=1, throw=True)).point.item(0)
    with pytest.raises(Exception, match="semidefinite"):
        asm_jax.simplex_qp([[1.0, 3.0], [3.0, 1.0]], solver=Solver(throw=True)).value.item()


REFUSALS = [
    (lambda: asm_jax.min_norm_point(QUERY), ValueError, r"`points` has shape \(4,\).*m, n"),
    (lambda: asm_jax.project(1.0, POINTS), ValueError, r"`query` has shape \(\)"),
    (lambda: asm_jax.project(QUERY[:3], POINTS), ValueError, r"`query`.*\(3,\).*n = 4.*`points`"),
    (lambda: asm_jax.min_norm_point(POINTS[:0]), ValueError, "`points`.*at least one row"),
    (lambda: asm_jax.min_norm_point([[1.0], [1.0, 2.0]]), ValueError, "`points`.*rectangular"),
    (lambda: asm_jax.min_norm_point(POINTS + 0j), TypeError, "`points`.*real.*complex"),
    (lambda: asm_jax.min_norm_point(np.ma.masked_less(POINTS, 0)), TypeError, "masked.*`mask`"),
    (lambda: asm_jax.project(None, POINTS), TypeError, "`query`.*NoneType"),
    (
        lambda: asm_jax.project(np.ones((2, N)), np.ones((3, M, N))),
        ValueError,
        "`query`.*broadcast",
    ),
    (
        lambda: asm_jax.min_norm_point(POINTS, mask=np.ones(M)),
        TypeError,
        "`mask`.*boolean.*float64",
    ),
    (lambda: asm_jax.min_norm_point(POINTS, mask=[True]), ValueError, "`mask`.*m = 6"),
    (lambda: asm_jax.min_norm_point(POINTS, ridge=-1), ValueError, "`ridge`.*negative.*-1"),
    (lambda: asm_jax.min_norm_point(POINTS, ridge=jnp.array(-1.0)), ValueError, "`ridge`"),
    (lambda: asm_jax.min_norm_point(POINTS, warm_start=QUERY), ValueError, "`warm_start`.*m = 6"),
    (lambda: asm_jax.min_norm_point(POINTS, solver="fast"), TypeError, "`solver`"),
    (lambda: asm_jax.min_norm_point(np.ones((10**6, 2)), ridge=0.1), ValueError, "`capacity`"),
    (lambda: asm_jax.simplex_qp(POINTS), ValueError, r"`gram` has shape \(6, 4\)"),
    (lambda: asm_jax.simplex_qp(np.eye(2), QUERY), ValueError, "`linear`.*m = 2"),
    (lambda: asm_jax.hull_distance(POINTS, POINTS.T), ValueError, "`b`.*n = 4"),
    (lambda: asm_jax.hull_distance(POINTS, POINTS, warm_start=QUERY), TypeError, "PairSolution"),
    (lambda: asm_jax.project_oracle(QUERY, POINTS), TypeError, "`oracle`"),
    (lambda: asm_jax.project_oracle(QUERY, lambda d: d[:2]), ValueError, r"`oracle`.*\(2,\)"),
    (lambda: asm_jax.project_oracle(POINTS, jnp.sign), ValueError, "vmap"),
    (lambda: asm_jax.trace(POINTS[None]), ValueError, "vmap"),
    (lambda: asm_jax.trace(POINTS, rule="any"), ValueError, "`rule`"),
    (lambda: Solver(capacity=0), ValueError, "`capacity`"),
    (lambda: Solver(max_steps=1.5), TypeError, "`max_steps`"),
    (lambda: Solver(rtol=-1), ValueError, "`rtol`"),
    (lambda: Solver(autodiff="both"), ValueError, "`autodiff`"),
]


@pytest.mark.parametrize(("call", "error", "message"), REFUSALS)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_solver_is_frozen_and_hashable():
    with pytest.raises(AttributeError):
        Solver().throw = True
    assert len({Solver(), Solver(), Solver(throw=True)}) == 2
