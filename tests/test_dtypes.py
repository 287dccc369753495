"""Dtypes, and arrays as people hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import asm_jax
from asm_jax import Status
from tests import exact, kinds
from tests.helpers import M, N, assert_close, problem

OPTIMISED = True

QUERY, POINTS = problem()


@pytest.mark.float64
@pytest.mark.parametrize(
    ("query", "points", "expected"),
    [
        (QUERY.tolist(), POINTS.tolist(), "float64"),
        (QUERY.astype(int), POINTS.astype(int), "float64"),
        (QUERY.tolist(), POINTS.astype("float32"), "float32"),
        (QUERY.astype(int), POINTS.astype("float32"), "float32"),
        (QUERY, POINTS.astype("float32"), "float64"),
        (QUERY.astype("float16"), POINTS.astype("float16"), "float16"),
        (QUERY.astype(jnp.bfloat16), POINTS.astype(jnp.bfloat16), "bfloat16"),
    ],
)
def test_dtypes(query, points, expected):
    solution = asm_jax.project(query, points)
    assert {x.dtype.name for x in jax.tree.leaves(solution)} == {expected, "int32"}
    assert solution.success
    reference = asm_jax.project(np.asarray(query, float), np.asarray(points, float))
    assert_close(solution.point, reference.point, 4 * float(jnp.finfo(expected).eps))


@pytest.mark.float64
@pytest.mark.parametrize(
    "held",
    [
        lambda x: pd.DataFrame(x),
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: pd.DataFrame(x).astype({0: bool, 1: "Int32", 2: "Float64"}),
        lambda x: x.astype(">f8"),
        lambda x: np.ma.masked_invalid(x),
    ],
)
def test_input_as_people_hold_it(held):
    points = np.column_stack([POINTS[:, 1] > 0, np.arange(M), POINTS[:, 2:]])
    solution = asm_jax.project(QUERY.astype("float32"), held(points))
    assert solution.point.dtype == "float64"
    assert_close(solution.point, exact.project(QUERY.astype("float32"), points)[0])


@pytest.mark.float64
def test_a_missing_entry_of_a_table_is_nan():
    table = pd.DataFrame(POINTS).convert_dtypes()
    table.iloc[1, 2] = pd.NA
    assert asm_jax.project(QUERY, table).status == Status.NONFINITE.value


def test_an_answer_that_overflows_its_dtype_is_no_success():
    solution = asm_jax.project(np.full(N, -6e4, "float16"), POINTS.astype("float16"))
    assert solution.status == Status.INACCURATE.value


@pytest.mark.float64
def test_settings_and_hints_do_not_change_the_dtype():
    def solve():
        return asm_jax.min_norm_point(
            POINTS.astype("float32"), ridge=np.float64(1), warm_start=np.ones(M)
        )

    assert jax.eval_shape(solve).point.dtype == "float32"


def test_without_x64_everything_is_float32(defaults):
    names, queries, points = kinds.sample(0, 1, M, N, "float64")
    solution = asm_jax.project(queries, points)
    assert solution.point.dtype == "float32"
    assert solution.success.tolist() == [True] * len(names)


TRIANGLE = np.array([[0.0, 0], [2, 0], [0, 2]])
ONTO_TRIANGLE = {
    "project": lambda x: asm_jax.project(x, TRIANGLE).point,
    "solve_qp": lambda x: asm_jax.solve_qp(np.eye(2), -x, [1, 1], 2, lb=0).point,
    "signed_distance": lambda x: asm_jax.signed_distance(TRIANGLE, x.reshape(1, 2)).point_a,
    "project_oracle": lambda x: (
        asm_jax.project_oracle(x, lambda d: jnp.asarray(TRIANGLE)[jnp.argmin(TRIANGLE @ d)]).point
    ),
}


@pytest.mark.parametrize("name", ONTO_TRIANGLE)
def test_float64_for_one_call_of_a_float32_model(name, defaults):
    def loss(query):
        with jax.enable_x64(True):
            point = ONTO_TRIANGLE[name](query.astype("float64"))
            assert point.dtype == "float64"
            point = point.astype("float32")
        return point[0]

    found = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.float32([[2, 1], [0.5, 0.25]]))
    assert found[1].dtype == "float32"
    assert_close(found, (np.array([1.5, 0.5]), np.array([[0.5, -0.5], [1, 0]])), 1e-7)


@pytest.mark.parametrize("name", ONTO_TRIANGLE)
def test_float64_arrays_that_are_allowed_without_x64(name, defaults):
    def both(query):
        point, pullback = jax.vjp(ONTO_TRIANGLE[name], query)
        return point, pullback(jnp.asarray([1, 0], "float64"))[0]

    jax.config.update("jax_explicit_x64_dtypes", "allow")
    try:
        found = jax.jit(jax.vmap(both))(jnp.asarray(np.array([[2, 1 + 1e-10]]), "float64"))
    finally:
        jax.config.update("jax_explicit_x64_dtypes", "warn")
    assert found[0].dtype == found[1].dtype == "float64"
    assert_close(found, (np.array([[1.5 - 5e-11, 0.5 + 5e-11]]), np.array([[0.5, -0.5]])), 1e-14)
