"""`project_polyhedron` and `solve_qp`."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import asm_jax
from asm_jax import Solver, Status
from tests import exact, judge
from tests.helpers import assert_close, finite_difference
from tests.stress import programs

pytestmark = pytest.mark.float64

INF = np.inf
ROWS = np.array([[1.0, 1, 0], [-1, 2, 1], [0, -1, 3], [2, 0, -1]])
FULL = {
    "P": np.array([[2.0, 0.5, 0], [0.3, 1, 0.2], [0, 0.2, 3]]),
    "q": np.array([-4.0, -3, -9]),
    "G": ROWS,
    "h": np.array([0.9, 0.3, 9, 9]),
    "A": np.array([[1.0, -1, 0.5]]),
    "b": np.array([0.7]),
    "lb": np.array([-1.0, -1, -1]),
    "ub": np.array([2.0, 2, 0.8]),
    "penalty": np.array([3.0, 2, 5, 7]),
}


def full(*changes):
    """A batch of eight versions of `FULL`, so that the tests share their compiled code."""
    problems = [FULL | {name: np.array(x, float) for name, x in c.items()} for c in changes]
    problems += [FULL] * (8 - len(changes))
    return problems, jax.tree.map(lambda *x: np.stack(x), *problems)


def truth(problem):
    return exact.floats(programs.optimum(problem | {"P": (problem["P"] + problem["P"].T) / 2}))


@pytest.mark.parametrize(
    ("function", "style", "dtype", "batch_size"),
    [
        ("project_polyhedron", "soft", "float32", None),
        ("project_polyhedron", "plain", "float32", 10**6),
        ("solve_qp", "full", "float64", 37),
    ],
)
def test_awkward_sets(function, style, dtype, batch_size):
    verdicts = programs.run(function, style, (6, 3), 12, dtype, batch_size=batch_size)
    assert [x[:3] for x in verdicts if x.outcome.endswith("wrong")] == []
    assert {"right", "slope right"} <= {x.outcome for x in verdicts}


def test_the_value_and_the_multipliers():
    hard = {"penalty": [INF] * 4}
    problems, batch = full(hard, hard | {"q": [4, 3, 9]}, {"penalty": [0, INF, 1, 1]})
    solutions = jax.device_get(asm_jax.solve_qp(**batch))
    problems[2] = problems[2] | {"h": np.array([INF, 0.3, 9, 9])}
    assert solutions.success.all() and solutions.gap.max() < 1e-13
    for i, problem in enumerate(problems):
        x, P = truth(problem), (problem["P"] + problem["P"].T) / 2
        soft = np.where(problem["penalty"] < INF, problem["penalty"], 0)
        excess = np.maximum(ROWS @ x - problem["h"], 0)
        assert_close(solutions.point[i], x)
        assert_close(solutions.value[i], x @ P @ x / 2 + problem["q"] @ x + soft @ excess**2 / 2)
        z, u = solutions.inequality_multipliers[i], solutions.bound_multipliers[i]
        force = z @ ROWS + solutions.equality_multipliers[i] @ problem["A"] + u
        assert_close(force, -P @ x - problem["q"])
        assert np.all(z >= 0) and np.all(z[ROWS @ x < problem["h"] - 1e-9] == 0)
        assert np.all(x[u > 0] == problem["ub"][u > 0]) and np.all(x[u < 0] == problem["lb"][u < 0])


def test_one_bad_problem_spoils_no_other():
    hard, zero = [INF] * 4, ROWS * [[1], [1], [1], [0]]
    problems, batch = full(
        {"q": [np.nan, 0, 0]},
        {"h": [-INF, 0, 0, 0]},
        {"lb": [3, 0, 0]},
        {"G": zero, "h": [1, 1, 1, -1e-9], "penalty": hard},
        {"h": [-9, 0, 0, 0], "penalty": hard},
        {"G": zero, "h": [1, 1, 1, -3e-17], "penalty": hard},
        {"G": np.vstack([ROWS[:3], [np.nan] * 3]), "h": [1, 1, 1, INF]},
    )

    def loss(P, used):
        solution = asm_jax.solve_qp(**batch | {"P": P})
        return jnp.sum(jnp.where(used, solution.value + solution.point.sum(1), 0)), solution

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    alone, solution = gradient(FULL["P"], np.arange(8) >= 5)
    assert solution.status.tolist() == [Status.NONFINITE] * 2 + [Status.INFEASIBLE] * 3 + [0] * 3
    assert np.isnan(solution.point[:2]).all() and np.isfinite(solution.point[2:]).all()
    assert solution.value[2:5].tolist() == [INF] * 3
    assert_close(solution.point[6], truth(problems[6]))
    assert np.isfinite(alone).all() and np.any(alone)
    assert_close(gradient(FULL["P"], np.arange(8) >= 2)[0], alone)
    assert np.isnan(gradient(FULL["P"], np.arange(8) == 0)[0]).any()


def test_the_curvature_counts_on_the_null_space_alone():
    normal = np.outer(FULL["A"], FULL["A"])
    flat = np.eye(3) - np.outer([1, 1, 0], [1, 1, 0]) / 2
    problems, batch = full({"P": np.eye(3) - 5 * normal}, {"P": flat}, {"P": -np.eye(3)})
    solution = asm_jax.solve_qp(**batch)
    assert solution.status[:4].tolist() == [0, 0, Status.NOT_DEFINITE, 0]
    assert_close(solution.point[0], truth(problems[0] | {"P": np.eye(3)}))
    assert_close(solution.point[1], truth(problems[1]))
    assert np.isnan(solution.point[2]).all()


def test_derivatives_of_everything_in_everything():
    flat, unflatten = jax.flatten_util.ravel_pytree(FULL)

    def outputs(flat):
        x = asm_jax.solve_qp(**unflatten(flat))
        parts = x.inequality_multipliers, x.equality_multipliers, x.bound_multipliers
        return jnp.concatenate([x.point, x.value[None], *parts])

    direction, mix = np.cos(np.arange(len(flat))), np.sin(1 + np.arange(12))

    @jax.jit
    def orders(flat):
        def first(flat):
            values, pullback = jax.vjp(outputs, flat)
            return pullback(mix)[0], values

        gradient, second, values = jax.jvp(first, (flat,), (direction,), has_aux=True)
        return values, gradient, second

    values, gradient, second = orders(flat)
    assert np.count_nonzero(values) >= 7
    assert_close(gradient, finite_difference(lambda x: orders(x)[0] @ mix, flat), 1e-7)
    assert_close(second, finite_difference(lambda t: orders(flat + t * direction)[1], 0.0), 1e-6)


def test_a_box_is_a_clip_in_both_modes():
    query, lb = np.array([3.0, 0.25, -2, 0.5]), np.array([-1, -1, -1, 0.5])

    def solve(query, ub):
        solution = asm_jax.project_polyhedron(query, np.zeros((0, 4)), np.zeros(0), lb=lb, ub=ub)
        return solution.point, solution

    (of_query, of_bound), solution = jax.jacfwd(solve, (0, 1), has_aux=True)(query, 0.5)
    assert solution.point.tolist() == [0.5, 0.25, -1, 0.5]
    assert_close(solution.distance, np.hypot(2.5, 1))
    assert solution.inequality_multipliers.shape == solution.equality_multipliers.shape == (0,)
    assert_close((of_query, of_bound[:3]), (np.diag([0, 1, 0, 0]), np.array([1, 0, 0])))
    assert float(of_bound[3]) in (0, 1)  # A kink: the query is on both bounds, and either may act.


def test_no_constraints():
    assert_close(asm_jax.solve_qp([[2.0, 0], [0, 4]], [2, -8]).point, np.array([-1, 2]))


@pytest.mark.parametrize("batch_size", [None, 5])
def test_a_shared_matrix_and_warm_starts(batch_size):
    """The projection onto Gx ≤ 0 is what that onto the cone of G's rows leaves."""
    rng = np.random.default_rng(0)
    G, queries = rng.standard_normal((16, 12)), rng.standard_normal((9, 12))

    def solve(queries, warm):
        solver = Solver(batch_size=batch_size)
        return asm_jax.project_polyhedron(queries, G, np.zeros(16), warm_start=warm, solver=solver)

    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(solve, queries, None))
    cold = solve(queries, blank)
    warm = solve(queries + 1e-6, cold)
    assert cold.steps.min() > 2 and warm.steps.max() == 0 and warm.success.all()
    nonfinite = solve(queries, jax.tree.map(lambda x: jnp.full_like(x, np.nan, float), cold))
    expected = np.array([x - scipy.optimize.nnls(G.T, x)[0] @ G for x in queries])
    assert_close((cold.point, nonfinite.point), (expected, expected))


@pytest.mark.float32
def test_soft_rows_that_pull_against_each_other_in_float32():
    """However stiff they are, they meet in the middle, and leave the other direction alone."""
    G, h = np.float32([[3, 4], [-3, -4], [-4, 3]]), np.float32([-5, -5, 20])
    penalty = 10.0 ** np.arange(-3, 10)[:, None] * [1, 1, INF]
    for along in 2, 7:
        query = np.float32(along * np.array([-0.8, 0.6]))
        solution = asm_jax.project_polyhedron(query, G, h, penalty=penalty)
        assert solution.success.all()
        expected = np.tile(min(along, 4) * np.array([-0.8, 0.6]), (13, 1))
        assert_close(solution.point, expected, judge.TOLERANCE["float32"])


@pytest.mark.float32
def test_very_stiff_rows_beside_a_skewed_objective():
    P, q = np.float32([[0.029094, -0.231084], [-0.231084, 1.972906]]), [-0.89048, 7.66608]
    G, h = [[4, -2], [-1, 4], [-3, -2], [-1, 3]], [2, -5, -1, -4]
    solution = asm_jax.solve_qp(P, q, G, h, lb=[0.5, -1.5], ub=[3, 1], penalty=1e8)
    assert solution.success
    assert_close(solution.point, np.array([0.5, -59 / 66]), judge.TOLERANCE["float32"])


def test_a_soft_row_whose_square_overflows(dtype):
    """Its stiffness, penalty × size², is 8."""
    size, penalty = (2e19, 2e-38) if dtype == "float32" else (1.6e154, 3.125e-308)

    def first(query):
        G, h = np.array([[size, 0]], dtype), np.array([size], dtype)
        return asm_jax.project_polyhedron(query, G, h, penalty=penalty).point[0]

    value, slope = jax.value_and_grad(first)(np.array([2, 0], dtype))
    assert_close((value, slope), (10 / 9, np.array([1 / 9, 0])), judge.TOLERANCE[dtype])


@pytest.mark.float32
def test_the_tip_of_a_thin_wedge_stays_put():
    G = np.float32([[-1.7007949, -0.2057292], [1.6865819, 0.2132246]])

    def height(query, G):
        return asm_jax.project_polyhedron(query, G, np.zeros(2, np.float32)).point[1]

    slopes = jax.grad(height, (0, 1))(np.float32([0.5845988, 3.0945892]), G)
    assert max(np.abs(x).max() for x in slopes) < 1e-4


@pytest.mark.float32
def test_an_empty_set_whose_equalities_fix_coordinates():
    P = np.float32([[47.545, 23.239, -0.692], [23.239, 122.488, -8.821], [-0.692, -8.821, 13.733]])
    G, h = [[-3, 0, 4], [-4, 0, 2], [7, 0, -6], [4, -4, 2]], [-14.5, -4, 12, -11]
    A, b = [[-2, 4, 0], [4, 4, 0], [-6, 0, 0]], [8, 8, 0]
    bounds = [-2, 1.5, -2.5], [0, 2, -2]
    solution = asm_jax.solve_qp(P / 10_000, [0.916, 1.776, 0.208], G, h, A, b, *bounds)
    assert solution.status == Status.INFEASIBLE.value


def test_limits_and_throwing():
    query, lb = np.array([3.0, 2.0, -2]), np.zeros(3)
    limited = asm_jax.project_polyhedron(query, lb=lb, ub=1, solver=Solver(capacity=1))
    assert limited.status == Status.CAPACITY.value
    with pytest.raises(Exception, match=r"INFEASIBLE.*penalty"):
        solver = Solver(throw=True, capacity=1)
        asm_jax.project_polyhedron(query, lb=lb, ub=-1, solver=solver).point.block_until_ready()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": None}, "`G` was given without `h`"),
        ({"A": None}, "`b` was given without `A`"),
        ({"G": None, "h": None}, "`penalty` was given without `G`"),
        ({"h": np.zeros(5)}, r"`h` has shape \(5,\).*m = 4"),
        ({"P": np.ones((3, 2))}, r"`P` has shape \(3, 2\)"),
        ({"lb": np.zeros(2)}, r"`lb` has shape \(2,\).*n = 3"),
        ({"penalty": -1.0}, "`penalty` must not be negative"),
        ({"warm_start": np.zeros(4)}, "`warm_start` must be an earlier result"),
    ],
)
def test_wrong_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asm_jax.solve_qp(**FULL | changes)
