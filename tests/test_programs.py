"""`solve_qp` with a singular, tiny or badly scaled P, and with redundant rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import asm_jax
from asm_jax import Solver, Status
from tests import judge
from tests.helpers import SINGULAR, assert_close, finite_difference
from tests.stress import applications, programs

pytestmark = pytest.mark.float64

OPTIMISED = True
INF = np.inf


def planar(dtype, *problems):
    """Solve for two variables and up to three rows, in a batch of one shape."""

    def padded(P=0, q=(0, 0), G=(), h=(), lb=-INF, ub=INF):
        G, h = np.reshape([*G, *[[0, 0]] * 3][:3], (3, 2)), [*h, INF, INF, INF][:3]
        P = P * np.eye(2) if np.ndim(P) == 0 else P
        return [np.array(x, dtype) for x in (P, q, G, h, lb + np.zeros(2), ub + np.zeros(2))]

    batch = [padded(**x) for x in (*problems, *[{}] * (12 - len(problems)))]
    P, q, G, h, lb, ub = map(np.stack, zip(*batch, strict=True))
    solution, slopes = jax.device_get(_with_slopes(P, q, G, h, lb, ub))
    return jax.tree.map(lambda x: x[: len(problems)], (solution, slopes))


@jax.jit
def _with_slopes(P, q, G, h, lb, ub):
    """The derivatives of the first coordinate in q and in h."""

    def first(q, h):
        solution = asm_jax.solve_qp(P, q, G, h, lb=lb, ub=ub)
        return solution.point[:, 0].sum(), solution

    return jax.grad(first, (0, 1), has_aux=True)(q, h)[::-1]


def test_a_vertex_however_small_the_curvature(dtype):
    rows = {"q": [-9, -8], "G": [[5, 3], [2, 1], [9, 4]], "h": [3, 7, 3], "lb": 0}
    solution, _ = planar(dtype, *(rows | {"P": P} for P in (1e-4, 1e-8, 1e-9, 1e-20, 0)))
    assert solution.success.all()
    assert_close(solution.point, np.tile([0, 0.75], (5, 1)), judge.TOLERANCE[dtype])


def test_a_distant_minimum_hides_no_conflict(dtype):
    rows = {"q": [-9, -8], "G": [[1, 1], [-1, -1]], "h": [1, -1.01]}
    problems = [rows | {"P": P, "lb": lb} for P in (1e-8, 1e-17, 0) for lb in (0, -INF)]
    # Here the conflict is in a coordinate that is small beside the other.
    problems += [{"P": 1e-8, "q": [-1, 0], "G": [[0, 1], [0, -1]], "h": [1, -1.01]}]
    solution, _ = planar(dtype, *problems)
    assert solution.status.tolist() == [Status.INFEASIBLE] * 7


def test_a_large_cost_hides_no_small_one(dtype):
    solution, _ = planar(
        dtype, {"P": 1, "q": [1e8, -1], "lb": 0}, {"q": [1e6, -1], "lb": 0, "ub": 1}
    )
    assert solution.success.all()
    assert_close(solution.point, np.array([[0, 1], [0, 1]]), judge.TOLERANCE[dtype])


def test_unbounded_programs(dtype):
    valley, band = [[1, -1], [-1, 1]], {"G": [[1, -1], [-1, 1]], "h": [2, -1]}
    solution, slopes = planar(
        dtype,
        {"q": [1, 0]},
        {"q": [-1, 0]} | band,
        {"P": valley, "q": [-1, -1]} | band,
        {"P": valley, "q": [1, -1.001]},
        {"P": np.diag([1, 0]), "q": [5, -1e-3], "lb": 1},
        {"P": valley, "q": [1, -1]},
        {"P": valley, "q": [-1, -1], "ub": 1e6},
        {"q": [-1, 0], "G": [[0, 1], [0, -1]], "h": [0, -1]},
    )
    assert solution.status.tolist() == [Status.UNBOUNDED] * 5 + [0, 0, Status.INFEASIBLE]
    assert solution.value[:5].tolist() == [-INF] * 5 and np.all(solution.point[4] >= 1)
    assert np.all(np.abs(solution.point[1:3] @ [1, -1] - 1.5) <= 0.5 + 1e-6)
    assert not np.any(slopes[0][:5]) and not np.any(slopes[1][:5])
    assert_close(solution.value[5:7] / [1, 1e6], np.array([-0.5, -2]), judge.TOLERANCE[dtype])
    with pytest.raises(Exception, match=r"UNBOUNDED.*Bound the variables"):
        asm_jax.solve_qp([[0.0]], [1.0], solver=Solver(throw=True)).point.block_until_ready()


def test_curvature_is_negative_in_any_units(dtype):
    eps = np.finfo(dtype).eps
    matrices = [[0, 1], [1, 0]], np.diag([1, -1e-5]), [[1e6, 1.01], [1.01, 1e-6]]
    matrices += np.diag([1, -eps / 4]), [[1, 1], [1, 1 - 2 * eps]]
    solution, _ = planar(dtype, *({"P": P, "lb": 0, "ub": 1} for P in matrices))
    assert solution.status.tolist() == [Status.NOT_DEFINITE] * 3 + [0, 0]


def test_derivatives_with_a_singular_matrix(dtype):
    solution, (of_q, of_h) = planar(
        dtype,
        {"q": [-1, -1], "G": [[2, 1], [1, 3]], "h": [3, 4]},
        {"P": np.diag([0, 2]), "q": [-1, 0], "G": [[1, 1]], "h": [1]},
        {"q": [-1, -1], "G": [[1, 1]], "h": [1], "lb": 0},
    )
    assert solution.success.all()
    assert_close(solution.point[:2], np.array([[1, 1], [1.5, -0.5]]), judge.TOLERANCE[dtype])
    assert_close(of_q[:2], np.array([[0, 0], [-0.5, 0.5]]), 1e-5)
    assert_close(of_h[:2], np.array([[0.6, -0.2, 0], [1, 0, 0]]), 1e-5)
    # The last has a whole edge of minimisers.
    assert np.abs(of_q[2]).max() <= 1e-5 and np.abs(of_h[2]).max() <= 2


def test_a_point_is_held_still_in_its_free_directions(dtype):
    """All the x may shift together, and x₂ may fall. Only the second program has curvature."""
    G, h = np.array([[-1, 1, 0], [-1, 0, 1]], dtype), np.array([3, 5], dtype)
    difference = np.array([1, -1, 0], dtype)

    @jax.jit
    @jax.jacrev
    def jacobian(q, P):
        return asm_jax.solve_qp(P, q, G, h).point

    curved = np.outer(difference, difference)
    assert np.abs(jacobian(difference, 0 * curved)).max() <= 8 * np.finfo(dtype).eps
    # The difference is −t where q is t times it. Holding either of its coordinates gives rank 1.
    found = np.asarray(jacobian(difference, curved), float)
    assert_close(difference @ found @ difference, -1.0, 1e-6)
    assert np.linalg.matrix_rank(found, 1e-6) == 1


def test_redundant_equalities_in_any_order(dtype):
    rng, grid = np.random.default_rng(0), np.vander(np.linspace(0, 1, 50), 3).astype(dtype)
    A = np.stack([grid, grid[::-1], rng.permutation(grid), grid])
    b = A.sum(2)
    b[3, 20] += 1e-3
    solution = asm_jax.project_polyhedron(np.zeros(3, dtype), A=A, b=b)
    assert solution.status.tolist() == [0, 0, 0, Status.INFEASIBLE]
    assert_close(solution.point[:3], np.ones((3, 3)), judge.TOLERANCE[dtype])

    # Two quartics that must agree are the same. Here b is nothing but rounding error.
    grid = np.vander(np.linspace(0, 1, 20), 5).astype(dtype)
    A, query = np.hstack([grid, -grid]), rng.standard_normal(10).astype(dtype)
    A = np.stack([A, rng.permutation(A)])
    solution = asm_jax.project_polyhedron(query, A=A, b=np.cumsum(A, 2)[..., -1])
    assert solution.success.all()
    mean = np.tile(query.reshape(2, 5).mean(0), (2, 2))
    assert_close(solution.point, mean, 1e3 * judge.TOLERANCE[dtype])


@pytest.mark.float32
def test_a_heavy_slack_variable():
    P, q = np.diag(np.float32([1, 1, 1e7])), [-1, 0, 0]
    solution = asm_jax.solve_qp(P, q, [1, 0, -1], 0.25, [1, 1, 0], 1)
    assert solution.success
    assert_close(solution.point / np.float32([0.25, 0.75, 1.5e-7]), np.ones(3), 1e-5)


@pytest.mark.float32
def test_a_weak_row_moves_the_point_beside_a_stiff_one():
    """Its multiplier is below the rounding error of the other coordinate's gradient."""
    data = {
        "P": [[0.027060628, -0.22235805], [-0.22235805, 1.9749393]],
        "q": [-233.91037, 2.0793328],
        "G": [[-1, 4], [1, -4], [1, 0], [4, 1]],
        "h": [9.997559, -10, -1, -4],
        "lb": [-2.5, 0],
        "ub": [INF, INF],
        "penalty": [0.1, 0.1, 1e8, 0.01],
    }
    data = {name: np.float32(x) for name, x in data.items()}
    solution = asm_jax.solve_qp(**data)
    assert solution.success
    assert_close(solution.point, np.array([-0.999997668, 0.362156902]), judge.TOLERANCE["float32"])


def test_large_multipliers_leave_no_input_short():
    """A cart cannot stop in time, so its slacks cost millions, but its last input is free."""
    rng = np.random.default_rng([0, 51])
    problems = [jax.tree.map(np.float32, applications.control(rng, 51)) for _ in range(40)]
    for data in problems[31], problems[38]:
        solution = asm_jax.solve_qp(**data)
        assert solution.success and solution.inequality_multipliers.max() > 5e5
        expected = applications.reference(jax.tree.map(np.float64, data))
        assert_close(solution.point, expected, judge.TOLERANCE["float32"])


@pytest.mark.float32
def test_a_search_for_a_ray_never_outgrows_its_basis():
    """Its rows are so badly scaled that rounding makes a fifth in four dimensions look new."""
    rng = np.random.default_rng([0, 8, 4])
    drawn = [kind for kind in programs.KINDS[:7] for _ in range(250)][:1603]
    problems = [programs.draw(rng, x, "solve_qp", "singular", 8, 4, "float32") for x in drawn]
    for data in problems[1571], problems[1602]:
        solution = jax.device_get(asm_jax.solve_qp(**data, solver=Solver(batch_size=1)))
        assert programs.Case(data, "float32").judge(solution) == ("right", "")


@pytest.mark.float32
def test_a_stale_start_reaches_an_answer_at_the_origin():
    """All the rows pass through it and q is 0, so no term of any test has a scale of its own."""
    rng = np.random.default_rng([0, 8, 4])
    drawn = [programs.roomy] * 125 + [programs.corner] * 33
    *_, other, data = (
        programs.draw(rng, x, "solve_qp", "singular", 8, 4, "float32") for x in drawn
    )
    solver = Solver(batch_size=1)
    stale = asm_jax.solve_qp(**other, solver=solver)
    solution = asm_jax.solve_qp(**data, warm_start=stale, solver=solver)
    assert solution.success and not data["q"].any() and not solution.point.any()


def test_an_equality_with_a_tiny_coefficient(dtype):
    A = np.array([[[x, 10.0**-k]] for x in (1, 3) for k in range(2, 36, 2)], dtype)
    solution = asm_jax.solve_qp(np.eye(2, dtype=dtype), np.zeros(2, dtype), A=A, b=[1])
    assert solution.success.all()
    assert_close(solution.point, A[:, 0] / np.sum(A * A, 2), judge.TOLERANCE[dtype])


def test_least_snap_for_any_duration(dtype):
    T, k = np.array([1e-2, 0.3, 1, 5, 50, 1000])[:, None, None], np.arange(8.0)
    snaps, powers = k * (k - 1) * (k - 2) * (k - 3), np.maximum(k[:, None] + k - 7, 1)
    P = np.outer(snaps, snaps) * T**powers / powers
    factors, orders = np.array([k**0, k, k * (k - 1)]), np.arange(3)[:, None]
    A = np.hstack([0 * T + factors * (k == orders), factors * T ** (k - orders)])
    solution = asm_jax.solve_qp(
        P.astype(dtype), 0 * k.astype(dtype), A=A.astype(dtype), b=[0, 0, 0, 1, 0, 0]
    )
    assert solution.success.all()
    expected = np.tile([0, 0, 0, 7, 0, -21, 21, -6], (6, 1))
    error = np.abs(np.array(solution.point) * T[:, 0] ** k - expected).max() / 21
    assert error <= np.linalg.cond(P[2, 4:, 4:]) * np.finfo(dtype).eps


@pytest.mark.float32
@pytest.mark.parametrize("family", applications.FAMILIES)
def test_applications_in_float32(family):
    verdicts = applications.run(family, 100, 6, "float32")
    assert [x[:3] for x in verdicts if x.outcome == "wrong"] == []
    assert sum(x.outcome == "right" for x in verdicts) >= 3


@pytest.mark.parametrize(
    ("style", "batch_size"), [("singular", 7), ("distant", None), ("units", None)]
)
def test_awkward_objectives(style, batch_size):
    verdicts = programs.run("solve_qp", style, (6, 3), 8, "float32", batch_size=batch_size)
    assert [x[:3] for x in verdicts if x.outcome.endswith("wrong")] == []
    assert sum(x.outcome == "right" for x in verdicts) >= 40


def test_a_warm_start_ends_a_linear_program_at_once():
    rng = np.random.default_rng(0)
    G, h, q = rng.standard_normal((60, 12)), rng.random(60), rng.standard_normal((5, 12))

    def solve(q, warm):
        return asm_jax.solve_qp(np.zeros((12, 12)), q, G, h, warm_start=warm)

    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(solve, q, None))
    cold = solve(q, blank)
    warm, stale = solve(q + 1e-6, cold), solve(q, jax.tree.map(lambda x: x[::-1] * 10**6, cold))
    expected = np.array([scipy.optimize.linprog(x, G, h, bounds=(None, None)).x for x in q])
    assert cold.steps.min() >= 12 and warm.steps.max() == 0
    assert_close((cold.point, warm.point, stale.point), (expected,) * 3, 1e-9)


def test_many_shared_rows_need_no_gram_matrix():
    given = (jax.ShapeDtypeStruct(x, "float64") for x in [(4, 3), (100_000, 3), (100_000,)])
    memory = jax.jit(asm_jax.project_polyhedron).lower(*given).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 200e6


@pytest.mark.parametrize("sparse", [scipy.sparse.csc_matrix, scipy.sparse.coo_array])
def test_sparse_matrices_and_flat_rows(sparse):
    P, G, A = (np.float32(x) for x in (np.diag([1, 1, 4]), [[1, 0, -1]], [[1, 1, 0]]))
    for given in (
        (sparse(P), [-1, 0, 0], sparse(G), [0.25], sparse(A), [1]),
        (P, [-1, 0, 0], G[0], [0.25], A[0], 1),
    ):
        solution = asm_jax.solve_qp(*given)
        assert solution.point.dtype == "float32" and solution.equality_multipliers.shape == (1,)
        assert_close(solution.point, np.array([0.5, 0.5, 0.25]), 1e-6)


def test_second_derivatives_with_a_singular_matrix():
    direction = {name: np.cos(np.arange(x.size)).reshape(x.shape) for name, x in SINGULAR.items()}
    direction["P"] *= SINGULAR["P"] != 0

    def loss(t):
        data = jax.tree.map(lambda x, v: x + t * v, SINGULAR, direction)
        return jnp.sum(jnp.sin(asm_jax.solve_qp(**data).point))

    orders = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (_, first), (_, second) = orders(0.0)
    assert_close(first, finite_difference(lambda t: orders(t)[0][0], 0.0), 1e-7)
    assert_close(second, finite_difference(lambda t: orders(t)[0][1], 0.0), 1e-6)
