"""The solver under JAX's transformations and settings."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jaxtyping import jaxtyped

import asm_jax
from tests import exact
from tests.helpers import M, N, assert_close, assert_near, problem

pytestmark = pytest.mark.usefixtures("defaults")

# Float32 holds these exactly, so both dtypes solve the same problem.
QUERY, POINTS = (x.astype(float) for x in problem(dtype="float32"))


def test_leading_axes_broadcast_like_nested_vmap(dtype):
    rng = np.random.default_rng(0)
    queries, hulls = rng.standard_normal((3, 1, N)), rng.standard_normal((2, 12, N))
    mask = rng.random((3, 2, 12)) < 0.7
    expected = [
        [exact.project(q[0], x[k])[0] for x, k in zip(hulls, row, strict=True)]
        for q, row in zip(queries, mask, strict=True)
    ]
    assert_near(dtype, asm_jax.project(queries, hulls, mask=mask).point, np.array(expected))

    def one(query, points, mask):
        return asm_jax.project(query, points, mask=mask).point

    nested = jax.vmap(jax.vmap(one, (0, None, 0)), (None, 2, 1), out_axes=1)
    assert_near(
        dtype, jax.jit(nested)(queries[:, 0], hulls.transpose(1, 2, 0), mask), np.array(expected)
    )


def test_vmap_takes_the_tuned_path(dtype):
    def loops(function):
        text = jax.jit(function).lower(np.zeros((3, 2, M, N))).as_text()
        return re.findall(r"stablehlo\.while\(.*\) : (.*)", text)

    assert loops(jax.vmap(jax.vmap(asm_jax.min_norm_point))) == loops(asm_jax.min_norm_point) != []


@pytest.mark.parametrize("m", [M, 30])
def test_constants_and_repeated_arguments(m, dtype):
    """XLA moves such inputs into a call, which must not leave a kernel with an unused one."""
    query, points = problem(0, m)

    @jax.jit
    def solve(x):
        constant = asm_jax.project(query, points, mask=np.ones(m, bool), warm_start=np.zeros(m))
        return (
            constant.point,
            asm_jax.project(x, points).point,
            asm_jax.hull_distance(x, x).distance,
        )

    expected = exact.project(query, points)[0]
    assert_near(dtype, solve(np.stack([query, query])), (expected, np.stack([expected] * 2), 0.0))


def test_an_empty_batch(dtype):
    solution = asm_jax.project(np.zeros((0, N)), POINTS)
    assert (solution.point.shape, solution.status.shape) == ((0, N), (0,))


def test_scan_with_a_warm_start(dtype):
    _, points = problem(0, 40, 20)
    queries = 1e-4 * np.random.default_rng(0).standard_normal((6, 20))

    def step(weights, query):
        solution = asm_jax.project(query, points, warm_start=weights)
        return solution.weights, solution

    _, warm = jax.lax.scan(step, np.zeros(40), queries)
    assert_near(dtype, warm.point, asm_jax.project(queries, points).point)
    assert 3 * warm.steps[1:].max() <= warm.steps[0]


def test_one_compilation_for_each_shape(caplog, dtype):
    points = problem(0, 3, 2)[1]
    asm_jax.min_norm_point(points, ridge=0.1)
    with jax.log_compiles():
        asm_jax.min_norm_point(points + 1, ridge=0.2, solver=asm_jax.Solver())
        assert "Compiling" not in caplog.text
        asm_jax.min_norm_point(points[:1], ridge=0.2)
        assert caplog.text.count("Compiling") == 1


def test_clean_input_makes_no_nan(dtype):
    def loss(points):
        solution = asm_jax.project(QUERY, points, mask=np.arange(M) > 0)
        return solution.distance + solution.point.sum()

    with jax.debug_nans():
        for points in POINTS, np.zeros((M, N)), np.tile(QUERY, (M, 1)):
            assert np.isfinite(jax.grad(loss)(points)).all()


@pytest.mark.parametrize(
    "solve",
    [
        lambda query: asm_jax.project(query, POINTS),
        lambda query: asm_jax.project_oracle(query, lambda d: -jnp.sign(d)),
        lambda query: asm_jax.project_polyhedron(query, POINTS, -np.ones(M)),
    ],
)
def test_hunting_a_nan_finds_none_and_compiles_once(solve, caplog, dtype):
    hunt = jax.vmap(jax.value_and_grad(lambda query: solve(query).point.sum()))
    queries = np.stack([QUERY, -QUERY])
    with jax.debug_nans(), jax.disable_jit():
        first = hunt(queries)
        with jax.log_compiles():
            second = hunt(queries)
    assert "Compiling" not in caplog.text
    assert_close(first, second, 0)


def test_checkify_of_a_batch(dtype):
    def distances(points):
        oracle = asm_jax.project_oracle(np.zeros(N), lambda d: points[jnp.argmin(points @ d)])
        return oracle.distance, asm_jax.trace(points).solution.distance

    batch = np.stack([POINTS, POINTS + 1])
    error, found = checkify.checkify(jax.vmap(distances), checkify.all_checks)(batch)
    assert error.get() is None
    assert_near(dtype, found, (np.array([exact.project(np.zeros(N), x)[2] for x in batch]),) * 2)


def test_results_have_their_annotated_shapes(dtype):
    def results(points):
        return (
            asm_jax.project(QUERY, points),
            asm_jax.hull_distance(points, POINTS[:2]),
            asm_jax.simplex_qp(points @ points.mT),
            jax.vmap(lambda x: asm_jax.project_oracle(x[0], jnp.sign))(points),
        )

    for result in jax.eval_shape(results, np.zeros((3, M, N))):
        result = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), result)
        with jaxtyped("context"):
            for kind in type(result).__mro__:
                for name, annotation in vars(kind).get("__annotations__", {}).items():
                    assert isinstance(getattr(result, name), annotation), name


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import jax, equinox, optax
before = dict(jax.config.values)
import asm_jax
assert dict(jax.config.values) == before
jax.config.update("jax_num_cpu_devices", 2)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
