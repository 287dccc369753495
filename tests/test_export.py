"""Programs that are lowered for other platforms, or stored."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import stablehlo
from jaxlib.mlir.passmanager import PassManager

import asm_jax
from tests import exact
from tests.helpers import M, N, assert_close, assert_near, problem

pytestmark = pytest.mark.usefixtures("defaults")

QUERY, POINTS = problem()
MARK = "xla_cpu_small_call"


def everything(points):
    """A loss through each function."""
    query = points[0] / 2
    pair = asm_jax.hull_distance(points, -points)
    oracle = asm_jax.project_oracle(
        query, lambda d: points[jnp.argmin(jnp.sum(points * d[None], 1))]
    )
    aggregators = asm_jax.optim.mgda(), asm_jax.optim.cagrad(), asm_jax.optim.upgrad()
    parts = [
        asm_jax.project(query, jnp.stack([points, 2 * points]), ridge=0.1).point,
        asm_jax.project_cone(query, points).weights,
        asm_jax.simplex_qp(jnp.inner(points, points, precision="highest"), points[:, 0]).weights,
        pair.point_a + oracle.point,
        asm_jax.solve_qp(
            jnp.diag(1 + query**2), query, points, points[:, 0], points[:1], query[:1]
        ).point,
        *(x.update(points[:5], optax.EmptyState())[0] for x in aggregators),
    ]
    return sum(jnp.sum(x**2) for x in parts)


@pytest.fixture(scope="module")
def traced():
    return jax.jit(jax.value_and_grad(everything)).trace(problem(0, 20, 40, "float32")[1])


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_lowering_keeps_the_highest_precision(traced, platform):
    """A CPU has no other."""
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) > 50
    assert platform == "cpu" or all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "custom_call" not in text
    assert platform == "cpu" or MARK not in text


@pytest.mark.parametrize("shape", [(300, M, N), (300, 12, 20)])
def test_a_batch_size_that_holds_the_batch_gives_the_accelerators_program(
    shape, dtype, monkeypatch
):
    """Apart from the forms that `matmul` and `argmax` take on a CPU."""
    monkeypatch.setattr("asm_jax._batching.dispatch.for_a_cpu", lambda _: contextlib.nullcontext())

    def text(platform, batch_size):
        solver = asm_jax.Solver(batch_size=batch_size)
        traced = jax.jit(lambda x: asm_jax.min_norm_point(x, solver=solver)).trace(np.zeros(shape))
        lowered = traced.lower(lowering_platforms=(platform,)).as_text()
        # JAX has its own `cumsum` for each platform, which also moves the functions' numbers.
        lowered = re.sub(r"(?s)  func.func private @cumsum.*?\n  }\n", "", lowered)
        return re.sub(r"(@\w+?)_\d+\b", r"\1", lowered)

    assert text("cpu", 300) == text("cuda", None)
    assert MARK not in text("cpu", 300) + text("cpu", 7)


def interpreted(function, x):
    """The CUDA program's result, from StableHLO's reference interpreter. It keeps subnormals."""
    module = jax.jit(function).trace(x).lower(lowering_platforms=("cuda",)).compiler_ir()
    with module.context:
        stablehlo.register_stablehlo_passes()
        passes = PassManager.parse("builtin.module(func.func(chlo-legalize-to-stablehlo))")
        passes.run(module.operation)
        return np.array(stablehlo.eval_module(module, [ir.DenseElementsAttr.get(x)])[0])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: asm_jax.optim.mgda().update(x, ())[0], [0, 0, 0]),
        (lambda x: asm_jax.optim.mgda(True).update(x, ())[0], [0, 0, 0]),
        (lambda x: asm_jax.optim.upgrad().update(x, ())[0], [0.5, 1, 1.5]),
        (lambda x: asm_jax.min_norm_point(x).point, [0, 0, 0]),
        (lambda x: asm_jax.project_cone(2 * x[1], x).point, [2, 4, 6]),
        (lambda x: asm_jax.project_polyhedron(x[1], x, 7 + x[:, 2] * 0).point, [0.5, 1, 1.5]),
    ],
)
def test_a_subnormal_row_counts_as_zero_on_a_gpu(function, expected):
    rows = np.float32([[3e-40, 1e-40, 0], [1, 2, 3]])
    assert_close(interpreted(function, rows), np.array(expected), 1e-5)


def test_export(dtype):
    function = jax.jit(jax.value_and_grad(lambda x: jnp.sum(asm_jax.min_norm_point(x).point ** 2)))
    batch = np.stack([POINTS, POINTS + 1])
    exported = jax.export.export(function, platforms=("cpu", "cuda", "tpu"))(batch)
    value, gradient = exported.call(batch)
    answers = [exact.project(np.zeros(N), x) for x in batch]
    assert_near(dtype, value, sum(distance**2 for *_, distance in answers))
    assert_near(
        dtype, gradient, np.array([2 * np.outer(weights, point) for point, weights, _ in answers])
    )


@pytest.mark.parametrize("batch_size", [None, 4])
def test_a_stored_export_takes_any_batch_and_returns_a_solution(batch_size, dtype):
    solver = asm_jax.Solver(batch_size=batch_size)
    function = jax.jit(lambda queries: asm_jax.project(queries, POINTS, solver=solver))
    given = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"batch, {N}"), dtype)
    stored = jax.export.export(function, platforms=("cpu", "cuda"))(given).serialize()
    for count in 1, 9:
        queries = np.random.default_rng(0).standard_normal((count, N))
        solution = jax.export.deserialize(stored).call(queries)
        assert isinstance(solution, asm_jax.Solution) and solution.success.all()
        assert_near(dtype, solution.point, np.array([exact.project(x, POINTS)[0] for x in queries]))


def test_every_result_can_be_stored_with_a_symbolic_batch(dtype):
    def results(points):
        return (
            asm_jax.hull_distance(points, POINTS[:2]),
            asm_jax.simplex_qp(points @ points.mT),
            jax.vmap(lambda x: asm_jax.project_oracle(x[0], jnp.sign))(points),
            jax.vmap(asm_jax.trace)(points),
            asm_jax.project_polyhedron(QUERY, points, points[..., 0]),
            asm_jax.solve_qp(points.mT @ points, QUERY, lb=0.0),
            jax.grad(lambda x: asm_jax.project_cone(QUERY, x).point.sum())(points),
        )

    given = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"batch, {M}, {N}"), dtype)
    exported = jax.export.export(jax.jit(results))(given)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


@pytest.mark.parametrize("n", [3, 16], ids=["triangles", "a shared hull of long rows"])
def test_a_gradient_with_a_symbolic_batch(n):
    hull, queries = np.eye(3, n, dtype="float32"), np.full((5, n), 2, "float32")
    gradient = jax.jit(jax.grad(lambda x: asm_jax.project(x, hull).point[:, 0].sum()))
    given = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"batch, {n}"), "float32")
    expected = np.tile(np.array([2, -1, -1]) / 3 @ hull, (5, 1))
    assert_close(jax.export.export(gradient)(given).call(queries), expected, 1e-6)


TRIANGLE = np.array([[0.0, 0], [2, 0], [0, 2]])


def in_float64(queries):
    with jax.enable_x64(True):
        return asm_jax.project(queries.astype("float64"), TRIANGLE).point.astype("float32")


WITH_FLOAT64_INSIDE = {
    "project_polyhedron": lambda x: asm_jax.project_polyhedron(x, [1, 1], 2, lb=0).point,
    "solve_qp": lambda x: asm_jax.solve_qp(np.eye(2), -x, [1, 1], 2, lb=0).point,
    "ridge": lambda x: asm_jax.project(x, TRIANGLE, ridge=1e-6).point,
    "one call": in_float64,
}


@pytest.mark.parametrize("name", WITH_FLOAT64_INSIDE)
@pytest.mark.parametrize(
    ("shape", "platforms"), [("3, 2", ["cpu", "cuda"]), ("batch, 2", ["cpu"])], ids=["two", "any"]
)
def test_float64_inside_an_export_without_x64(name, shape, platforms):
    """The sizes and the platform's index have 32 bits outside the solve, and 64 within it."""

    def with_slope(queries):
        points, pullback = jax.vjp(WITH_FLOAT64_INSIDE[name], queries)
        return points, pullback(jnp.zeros_like(points).at[:, 0].set(1))[0]

    given = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), "float32")
    stored = jax.export.export(jax.jit(with_slope), platforms=platforms)(given).serialize()
    found = jax.export.deserialize(stored).call(np.float32([[2, 1], [0.5, 0.25], [3, -1]]))
    points, slopes = [[1.5, 0.5], [0.5, 0.25], [2, 0]], [[0.5, -0.5], [1, 0], [0, 0]]
    assert_near("float32", found, (np.array(points), np.array(slopes)))
