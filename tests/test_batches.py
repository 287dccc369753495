"""However a batch is run, the answers are the same and the memory is bounded."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Solver, Status
from asm_jax._batching.schedule import Machine
from asm_jax._search import plan
from tests import exact, judge, kinds
from tests.helpers import M, N, assert_close, assert_exact, by_nnls, each, finite_difference

pytestmark = pytest.mark.float64

ALL = 10**6


@pytest.mark.float32
@pytest.mark.parametrize(("batch_size", "m", "n"), [(1, M, N), (7, 30, 3), (7, 7, 12), (ALL, M, N)])
def test_awkward_problems_at_any_batch_size(batch_size, m, n):
    names, queries, points = kinds.sample(0, 2, m, n, "float32")
    solutions = asm_jax.project(queries, points, solver=Solver(batch_size=batch_size))
    assert_exact(names, queries, points, each(solutions))


@pytest.mark.parametrize(("batch_size", "n"), [(None, 12), (4, 3), (ALL, 12)])
def test_shared_hulls_with_a_mask_for_each_query(batch_size, n):
    """One query keeps a row of NaN, which the others drop. A sliver needs the fallback."""
    rng = np.random.default_rng(0)
    queries, hulls = rng.standard_normal((5, 1, n)), rng.standard_normal((3, M, n))
    hulls[1, :, 1:] *= 1e-9
    hulls[:, 0] = np.nan
    mask = rng.random((5, 1, M)) < 0.7
    mask[..., 0], mask[..., 1], mask[4] = False, True, True

    def loss(hulls):
        solution = asm_jax.project(queries, hulls, mask=mask, solver=Solver(batch_size=batch_size))
        return jnp.sum((solution.point[:4] - queries[:4]) ** 2) / 2, solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(hulls)
    assert solution.success[:4].all() and (solution.status[4] == Status.NONFINITE.value).all()
    expected = np.zeros_like(hulls)
    for i, j in np.ndindex(4, 3):
        point, weights, _ = exact.project(queries[i, 0], hulls[j, mask[i, 0]])
        expected[j, mask[i, 0]] += np.outer(weights, point - queries[i, 0])
        assert_close(solution.point[i, j], point)
    assert_close(gradient, expected, 1e-9)


@pytest.mark.float32
@pytest.mark.parametrize(("cone", "ridge"), [(False, 0.0), (False, 0.01), (True, 0.0)])
def test_shared_hulls_of_long_rows_in_their_span(cone, ridge):
    """Plain, flat, sparse, distant and of mixed lengths, with queries on, near and off each."""
    rng, (m, n, count) = np.random.default_rng(0), (5, 48, 12)
    hulls = rng.standard_normal((5, m, n))
    hulls[1, 3:] = hulls[1, 0], hulls[1, :3].mean(0)
    hulls[2, :, 2:] = 0
    hulls[3] += 0 if cone else 1000
    hulls[4] *= np.logspace(-3, 3, m)[:, None]
    mask = (rng.random((5, count, m)) < 0.8) | (np.arange(m) == 0)
    shares = rng.dirichlet(np.full(m, 0.5), (5, count)) * mask
    shares[:, :2] = np.eye(m)[0]
    noise = np.resize([0, 1e-3, 1], count)[:, None] * rng.standard_normal((5, count, n))
    queries = np.float32(shares / shares.sum(2, keepdims=True) @ hulls + noise)
    hulls, function = np.float32(hulls), asm_jax.project_cone if cone else asm_jax.project
    assert plan.for_points(plan.Sizes(m, n, m, 5 * count, count), Machine()).crash.in_span

    solutions = jax.device_get(function(queries, hulls[:, None], mask=mask, ridge=ridge))
    assert solutions.success.all()
    for i, j in np.ndindex(5, count):
        solution, kept = jax.tree.map(lambda x, i=i, j=j: x[i, j], solutions), mask[i, j]
        assert not solution.weights[~kept].any()
        solution = dataclasses.replace(solution, weights=solution.weights[kept])
        given = queries[i, j], hulls[i, kept], solution
        assert judge.against_exact(*given, cone=cone, ridge=ridge)[0] <= 1, (i, j)


def test_the_gradient_of_a_shared_hull_leaves_its_span():
    rng = np.random.default_rng(0)
    hull, queries, change, cotangent = rng.standard_normal((4, 12, 30))
    hull, change = hull[:4], change[:4]

    def expected(step):
        return sum(by_nnls(x + step * y, hull + step * change) @ y for x, y in pairs)

    pairs = list(zip(queries, cotangent, strict=True))
    of_queries, of_hull = jax.jit(
        jax.grad(lambda *x: jnp.sum(asm_jax.project(*x).point * cotangent), (0, 1))
    )(queries, hull)
    found = np.sum(of_queries * cotangent) + np.sum(of_hull * change)
    assert_close(found, finite_difference(expected, 0.0), 1e-7)


def test_a_shared_gram_matrix_with_other_rows_for_each_problem():
    gram = np.diag([1.0, 3.0, np.nan, -1.0, 1e-100, 3e-100])
    mask = np.array([[1, 1, 0, 0, 0, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1]], bool)
    by_cost = asm_jax.simplex_qp(gram, np.where(mask, 0, np.inf))
    by_mask = asm_jax.simplex_qp(gram, mask=np.vstack([mask, np.arange(6) == 3]))
    for solution in by_cost, by_mask:
        assert_close(solution.weights[0], np.array([0.75, 0.25, 0, 0, 0, 0]))
        assert_close(solution.weights[2], np.array([0, 0, 0, 0, 0.75, 0.25]))
        assert solution.status[:3].tolist() == [Status.SUCCESS, Status.NONFINITE, Status.SUCCESS]
    assert by_mask.status[3] == Status.INACCURATE.value


@pytest.mark.parametrize(("shape", "batch_size"), [((2, 450, 200), ALL), ((2, 4200, 3), ALL)])
def test_folds_and_shortlists_in_lock_step(shape, batch_size):
    points = np.random.default_rng(0).standard_normal(shape)
    points[..., 0] = 0.1 + 0.01 * np.abs(points[..., 0])
    solution = asm_jax.min_norm_point(points, solver=Solver(batch_size=batch_size))
    assert solution.success.all()
    assert_close(solution.point, np.stack([by_nnls(0, x) for x in points]))


@pytest.mark.parametrize("value", [0, -1, 2.0, True])
def test_a_batch_size_is_a_positive_integer(value):
    with pytest.raises((TypeError, ValueError), match="`batch_size` must be"):
        Solver(batch_size=value)


def temporaries(function, *shapes):
    given = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    return jax.jit(function).lower(*given).compile().memory_analysis().temp_size_in_bytes


def leave_one_out(x):
    return jnp.sum(asm_jax.project(x, x, mask=~jnp.eye(len(x), dtype=bool)).point ** 2)


def ridged(x):
    return jnp.sum(asm_jax.min_norm_point(x, ridge=0.1).point ** 2)


def masked_attention(scores):
    return jnp.sum(asm_jax.simplex_qp(jnp.eye(400, dtype="float32"), scores).weights ** 2)


@pytest.mark.parametrize(
    ("loss", "shape"),
    [(leave_one_out, (2000, 512)), (ridged, (1000, 2000, 3)), (masked_attention, (2000, 400))],
)
def test_memory_is_bounded(loss, shape):
    assert temporaries(jax.value_and_grad(loss), shape) < 500e6


def test_the_memory_of_a_whole_batch_at_once():
    def solve(queries, hulls):
        solution = asm_jax.project(queries, hulls, solver=Solver(batch_size=ALL))
        return solution.point, solution.weights, solution.status

    assert temporaries(solve, (797, 1, 64), (10, 100, 64)) < 400e6


def loops(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield equation
        for inner in equation.params.values():
            if hasattr(inner, "eqns"):
                yield from loops(inner)


def test_a_batch_of_oracles_steps_on_one_condition():
    """A loop whose condition differs between problems selects over its whole carry."""

    def oracle(direction):
        jax.debug.callback(lambda: None)  # An effect keeps the solve's loops in view.
        return -jnp.sign(direction)

    solve = jax.vmap(jax.grad(lambda query: asm_jax.project_oracle(query, oracle).distance))
    found = loops(jax.make_jaxpr(solve)(np.zeros((13, N))))
    conditions = [x.params["cond_jaxpr"].out_avals[0].shape for x in found]
    assert len(conditions) > 4 and set(conditions) == {()}
