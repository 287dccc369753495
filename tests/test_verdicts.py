"""A program's status and value can be trusted, with large costs, free directions and chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import asm_jax
from asm_jax import Solver, Status
from tests import judge
from tests.helpers import assert_close, each
from tests.stress import applications, flat, models

OPTIMISED = True
INF = np.inf
PADDING = 64, 96, 24  # Variables, inequalities and equalities. The tests share this shape.
BATCH = 12


def solved(dtype, *problems):
    """Each solution, with its point cut back to the problem's own variables."""
    padded = [
        models.padded({name: np.array(x, float) for name, x in data.items()}, *PADDING)
        for data in (*problems, *[{"q": [0]}] * (-len(problems) % BATCH))
    ]
    batches = (padded[i : i + BATCH] for i in range(0, len(padded), BATCH))
    batches = (jax.tree.map(lambda *x: np.stack(x).astype(dtype), *x) for x in batches)
    solutions = [x for batch in batches for x in each(asm_jax.solve_qp(**batch))]
    return [(x, x.point[: len(data["q"])]) for x, data in zip(solutions, problems, strict=False)]


def assert_points(dtype, *cases):
    found = solved(dtype, *(data for data, _ in cases))
    assert [x.status for x, _ in found] == [Status.SUCCESS] * len(cases)
    for (_, point), (_, expected) in zip(found, cases, strict=True):
        assert_close(point, np.array(expected), judge.TOLERANCE[dtype])


@pytest.mark.parametrize("large", [1e6, 1e15, 1e30])
def test_one_large_cost_hides_no_other(dtype, large):
    simplex = {"q": [1, 2, large], "A": [[1, 1, 1]], "b": [1]}
    walls = {"G": [[1, 0, -1, 0], [-1, 0, 0, -1]], "h": [0.5, 1], "lb": [-INF, -INF, 0, 0]}
    box = {"P": np.diag([1, 1, 0]), "q": [large, -1, 1], "lb": [0] * 3, "ub": [9] * 3}
    assert_points(
        dtype,
        (simplex | {"lb": [0] * 3}, [1, 0, 0]),
        (simplex | {"G": -np.eye(3), "h": [0] * 3}, [1, 0, 0]),
        (
            walls | {"P": np.diag([1, 1, 0, 0]), "q": [-0.25, -0.25, large, large]},
            [0.25, 0.25, 0, 0],
        ),
        (box, [0, 1, 0]),
        (box | {"P": np.eye(3)}, [0, 1, 0]),
    )


def assignments(count, large):
    """Programs with forbidden arcs, and their best permutations."""
    rng, axes = np.random.default_rng(0), np.eye(8)
    A = np.vstack([np.kron(axes, np.ones(8)), np.kron(np.ones(8), axes)])
    for _ in range(count):
        forbidden = (rng.random((8, 8)) < 0.4) & (axes == 0)
        costs = np.where(forbidden, large, rng.integers(1, 2**16, (8, 8)) / 2**16)
        best = axes[scipy.optimize.linear_sum_assignment(np.minimum(costs, 99))[1]]
        yield {"q": costs.ravel(), "A": A, "b": np.ones(16), "lb": np.zeros(64)}, best.ravel()


@pytest.mark.parametrize("large", [1e5, 1e15])
def test_assignments_with_forbidden_arcs(dtype, large):
    assert_points(dtype, *assignments(36, large))


def test_the_gradient_of_an_assignments_value_is_the_assignment():
    problems, best = zip(*assignments(12, 1e5), strict=True)
    data = jax.tree.map(np.float32, problems[0] | {"q": np.stack([x["q"] for x in problems])})

    def total(q):
        return asm_jax.solve_qp(np.zeros((64, 64), "float32"), **data | {"q": q}).value.sum()

    assert_close(jax.grad(total)(data["q"]), np.array(best), 1e-5)


def test_no_limit_waives_the_test():
    q, solver = np.float32([1e6, -1, 1]), Solver(max_steps=2)
    solution = asm_jax.solve_qp(np.zeros((3, 3), "float32"), q, lb=0, ub=1, solver=solver)
    assert solution.status == Status.MAX_STEPS.value or solution.point.tolist() == [0, 1, 0]


def chain(n, factor):
    """The rows factor·xᵢ − xᵢ₊₁."""
    return factor * np.eye(n - 1, n) - np.eye(n - 1, n, 1)


def test_a_free_direction_or_a_distant_answer_is_no_ray(dtype):
    E = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]])
    F, none = np.diag([1, 9, 1]) @ E, np.zeros((6, 3))
    grid = {"q": [20, 30, 30, 0, 0, 0], "A": np.hstack([np.eye(3), -E.T @ F]), "b": [0, 1, 3]}
    grid |= {"G": np.hstack([none, np.vstack([F, -F])]), "h": [2, 3, 3] * 2}
    grid |= {"lb": np.repeat([0, -INF], 3), "ub": np.repeat([5, INF], 3)}
    growth = {"q": [0, 0, 0, -1], "G": -chain(4, 1000), "h": [0] * 3}
    growth |= {"lb": [0] * 4, "ub": [1, INF, INF, INF]}
    (first, _), (second, _) = solved(dtype, grid, growth)
    assert first.success and second.success
    assert_close([first.value / 80, second.value / 1e9], [1, -1], judge.TOLERANCE[dtype])


def test_a_large_cost_hides_no_ray(dtype):
    rows = {"G": [[0, 0.1, -0.3], [0, -0.3, 0.9]], "h": [1, 1], "lb": [0, 0, 0]}
    found = solved(dtype, *(rows | {"q": [large, -1, 1]} for large in (0, 1e6, 1e9)))
    assert [x.status for x, _ in found] == [Status.UNBOUNDED] * 3


def test_a_long_chain_is_never_proved_empty(dtype):
    sizes = 8, 18, 24, 32, 40, 47, 52, 60
    problems = [
        {"q": np.eye(n)[-1], "G": chain(n, 2), "h": np.zeros(n - 1), "lb": [1]} for n in sizes
    ]
    for n, (solution, point) in zip(sizes, solved(dtype, *problems), strict=True):
        if n <= 40 or solution.status != Status.INACCURATE:
            assert solution.success
            assert_close(point / 2.0 ** np.arange(n), np.ones(n), judge.TOLERANCE[dtype])

    # All ones meets these rows, and little else does.
    sizes = 4, 8, 12, 16, 20, 30
    problems = [
        {"q": np.ones(n), "G": chain(n, 10), "h": [9] * (n - 1), "lb": np.eye(n)[0], "ub": [2] * n}
        for n in sizes
    ]
    statuses = [x.status for x, _ in solved(dtype, *problems)]
    assert set(statuses) <= {Status.SUCCESS, Status.INACCURATE} and statuses[0] == Status.SUCCESS


@pytest.mark.float64
def test_an_answer_beyond_the_dtype_is_refused():
    problem = {"q": [1], "G": [[-1e-30]], "h": [-1e30]}
    assert solved("float32", problem)[0][0].status == Status.INACCURATE
    assert_close(solved("float64", problem)[0][1], np.array([1e60]))


def test_an_answer_that_decays_to_nothing(dtype):
    """Each state is a hundredth of the one before."""
    A = np.vstack([np.eye(1, 24), chain(24, 0.01)])
    problem = {"P": np.eye(24), "q": np.zeros(24), "A": A, "b": np.eye(24)[0]}
    assert_points(dtype, (problem, 0.01 ** np.arange(24)))


SVM = flat.svm([43, 143, 150, 80, 182, 160], [-1, -1, -1, 1, 1, 1], 1000)


def test_flat_directions_lead_nowhere(dtype):
    arcs = [(0, 1, 1), (1, 2, 7), (2, 3, 3), (3, 4, 8), (4, 5, 9), (5, 0, 4)]
    arcs += [(1, 5, 9), (1, 3, 7), (2, 4, 3), (4, 3, 8), (1, 0, 4), (4, 2, 1)]
    F = [[0.5, 1.8, -1.6, 1, -0.2, -0.1], [0.2, 0, 0.9, -1.2, -0.1, -0.9]]
    problems = flat.path(arcs, 6, 3), flat.least_squares(F, [9, 9]), SVM
    found = solved(dtype, *problems, flat.portfolio([1, 1, 1, 1, 0, 0], np.arange(6) / 5))
    assert all(x.success for x, _ in found)
    best = (x := flat.reference(SVM)) @ (SVM["P"] @ x / 2 + SVM["q"])
    assert round(best, 1) == -4762.6
    assert_close([x.value for x, _ in found], [-8, -81, best, -1], 1e-5)
    assert max(judge.norm(point) for _, point in found[:2]) < 100
    assert_close(found[3][1], np.eye(6)[5], judge.TOLERANCE[dtype])


def test_the_gradient_of_a_value_whose_terms_cancel():
    def value(data):
        return asm_jax.solve_qp(**data).value

    x, gradient = flat.reference(SVM), jax.grad(value)(jax.tree.map(np.float32, SVM))
    assert_close([gradient["q"] / 1e3, gradient["P"] / 1e6], [x / 1e3, np.outer(x, x) / 2e6], 1e-5)


@pytest.mark.parametrize(("G", "h"), [([1, 0], 1e6), ([1e7, 0], 0)])
def test_no_other_row_excuses_a_zero_row(G, h, dtype):
    problem = {"P": np.eye(2), "q": [0, 0], "G": [[0, 0], G], "h": [-1, h]}
    assert solved(dtype, problem)[0][0].status == Status.INFEASIBLE


@pytest.mark.parametrize("curvature", [0, 2.0**-6], ids=["by the rounds", "by a crash"])
def test_big_m_rows_hold(curvature):
    problems = [flat.schedule([3, 5, 2, 7], range(4), M, curvature) for M in (1e3, 1e6, 1e7)]
    found = asm_jax.solve_qp(**jax.tree.map(lambda *x: np.float32(x), *problems))
    assert found.success.all()
    assert_close(found.point[:, :5], np.tile([0, 3, 8, 10, 17], (3, 1)), 1e-5)


def test_an_answer_may_lie_on_a_bound_that_stands_for_infinity(dtype):
    problem = {"P": np.diag([1, 0]), "q": [2, -1], "G": [[1, -1]], "h": [-1]}
    assert_points(dtype, (problem | {"lb": [-1e30, 0], "ub": [1e30] * 2}, [-2, 1e30]))


@pytest.mark.float64
def test_a_ray_along_a_row_that_only_curved_directions_meet():
    problem = {"P": np.diag([4, 0, 0]), "q": [-1] * 3, "A": [[2, -1, 1]], "b": [-6]}
    problem |= {"G": [[-2, 0, -3], [3, 3, -3], [-1, 3, -3]], "h": [5, 2, 8], "lb": [-4, 0, -2]}
    assert solved("float64", problem)[0][0].status == Status.UNBOUNDED


@pytest.mark.parametrize("family", models.FAMILIES)
def test_models_as_people_write_them(family, dtype):
    verdicts = [
        x for n in (12, 24, 32) for x in models.run(family, n, BATCH, dtype, padding=PADDING)
    ]
    assert [x[:3] for x in verdicts if x.outcome == "wrong"] == []
    assert sum(x.outcome == "right" for x in verdicts) >= 2 * BATCH


@pytest.mark.parametrize("free", [INF, 1e9])
def test_power_flows_that_are_nearly_singular(free):
    """On the way to some proofs the iterates go so far that rounding would meet every row."""
    rng = np.random.default_rng([0, 40])
    problems = [models.power_flow(models.Draws(rng), 40) for _ in range(1200)]
    bounds = [{name: np.clip(x[name], -free, free) for name in ("lb", "ub")} for x in problems]
    found = solved("float32", *map(dict.__or__, problems, bounds))
    verdicts = [
        applications.judge(x, y, "float32") for x, (y, _) in zip(problems, found, strict=True)
    ]
    assert {outcome for outcome, _ in verdicts} == {"right", "empty"}


@pytest.mark.float64
def test_padding_changes_no_outcome():
    rng = np.random.default_rng(0)
    problems = [models.lasso(models.Draws(rng), 40) for _ in range(600)]
    plain = asm_jax.solve_qp(**jax.tree.map(lambda *x: np.stack(x), *problems))
    padded = [x for x, _ in solved("float64", *problems)]
    assert plain.success.all() and all(x.success for x in padded)
    assert max(x.steps for x in padded) <= 2 * plain.steps.max()
    assert_close(np.array([x.value for x in padded]), plain.value)


def test_float32_gets_float64_arithmetic_with_x64_off(defaults):
    solution = asm_jax.solve_qp(jnp.zeros((3, 3)), [1, 2, 1e6], A=[1, 1, 1], b=1, lb=0)
    assert solution.success and solution.point.tolist() == [1, 0, 0]
    assert {x.dtype.itemsize for x in jax.tree.leaves(solution)} == {4}


def test_what_cannot_fit_is_refused_at_once():
    query, A = np.zeros(100_000, "float32"), np.ones((10, 100_000), "float32")
    for blocks in {"A": A, "b": np.ones(10)}, {"lb": 0, "solver": Solver(capacity=8)}:
        with pytest.raises(ValueError, match="up to 32,768 variables, not 100,000"):
            asm_jax.project_polyhedron(query, **blocks)
