"""Segments, triangles and tetrahedra, whose first stage is written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Solver, Status
from asm_jax._search import plan
from tests import kinds
from tests.helpers import assert_close, assert_exact, assert_near, each, finite_difference

OPTIMISED = True
TRIANGLE = np.array([[0.0, 0, 0], [2, 0, 0], [0, 2, 0]])


@pytest.mark.parametrize(("m", "n"), [(2, 3), (3, 3), (4, 2), (4, 4)])
def test_awkward_ones_are_exact(m, n, dtype):
    names, queries, points = kinds.sample(0, 6, m, n, dtype)
    assert_exact(names, queries, points, each(asm_jax.project(queries, points)))


def test_the_first_stage_finishes_ordinary_and_tied_ones(no_fallback):
    rng = np.random.default_rng(0)
    ordinary = rng.standard_normal((2000, 5, 3))
    on_a_grid = np.concatenate([np.eye(4, 3)[None].repeat(2000, 0), ordinary[:, :1].round() / 4], 1)
    on_an_edge = np.concatenate([ordinary[:, :4], ordinary[:, :2].mean(1, keepdims=True)], 1)
    for rows in ordinary, on_a_grid, on_an_edge:
        assert np.mean(asm_jax.project(*np.split(np.float32(rows), [4], 1)[::-1]).success) > 0.95


@pytest.mark.parametrize("size", [4, 6], ids=["written out", "by a crash"])
def test_a_field_has_its_gradient_on_faces_edges_and_nodes(size, dtype):
    rng, slope = np.random.default_rng(0), np.arange(1.0, size)
    corners = rng.integers(-4, 5, (size, size - 1)) + 8.0 * np.eye(size, size - 1)
    shares = np.array([x for x in itertools.product([0, 1], repeat=size) if any(x)])
    queries = (shares / shares.sum(1, keepdims=True) @ corners).astype(dtype)
    corners, values = corners.astype(dtype), (corners @ slope).astype(dtype)
    gradient = jax.vmap(jax.grad(lambda x: asm_jax.project(x, corners).weights @ values))(queries)
    on_it = np.asarray(asm_jax.project(queries, corners).distance == 0)
    assert on_it[np.isin(shares.sum(1), [1, 2, 4])].all()  # The others are rounded.
    assert_near(dtype, gradient[on_it], np.tile(slope, (on_it.sum(), 1)))


def test_a_triangle_in_space_keeps_its_plane_on_its_boundary():
    jacobian = jax.vmap(jax.jacrev(lambda x: asm_jax.project(x, np.float32(TRIANGLE)).point))
    found = jacobian(np.float32([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, -1, 0]]))
    assert_close(found, np.array([np.diag([1, 1, 0])] * 3 + [np.diag([1, 0, 0])]), 1e-6)


def test_a_collinear_triangle_is_a_segment_above_its_middle_vertex():
    points = np.float32([[0, 0], [-1, 0], [1, 0]])
    jacobian = jax.jacrev(lambda x: asm_jax.project(x, points).point)(np.float32([0, 1]))
    assert_close(jacobian, np.diag([1, 0]), 1e-6)


@pytest.mark.float64
@pytest.mark.parametrize("query", [[0.5, 0.7, 1], [2, 1.5, 1]], ids=["face", "edge"])
def test_first_and_second_derivatives_under_a_mask(query):
    mask = np.array([True, False, True, True])

    @jax.jit
    def loss(rows):
        points = jnp.where(mask[:, None], rows[:4], jnp.nan)
        solution = asm_jax.project(rows[4], points, mask=mask)
        return jnp.sum(solution.point**3) + solution.weights @ jnp.arange(4.0) * solution.distance

    rows = np.vstack([TRIANGLE[:1], [[1, 1, 1]], TRIANGLE[1:], [query]])
    rows += 0.1 * np.random.default_rng(0).standard_normal(rows.shape)
    gradient = jax.jit(jax.grad(loss))
    assert_close(gradient(rows), finite_difference(loss, rows), 1e-7)
    assert_close(jax.jit(jax.hessian(loss))(rows), finite_difference(gradient, rows), 1e-7)


def test_every_pair_in_chunks_of_which_some_problems_fail(monkeypatch):
    monkeypatch.setattr(plan, "SMALL_CHUNK", 64)
    names, queries, points = kinds.sample(1, 1, 3, 3, "float32")
    queries = np.vstack([queries[:7], np.full((1, 3), np.nan, "float32")])
    solutions = jax.device_get(asm_jax.project(queries[:, None], points))
    assert np.all(solutions.status[-1] == Status.NONFINITE.value)
    for i, query in enumerate(queries[:-1]):
        row = each(jax.tree.map(lambda x, i=i: x[i], solutions))
        assert_exact(names, [query] * len(points), points, row)


def test_steps_count_from_a_warm_start_and_are_limited():
    query, points = np.float32([0.5, 0.5, 1]), np.float32(TRIANGLE)
    cold = asm_jax.project(query, points)
    assert cold.steps == 2 and asm_jax.project(query, points, warm_start=cold.weights).steps == 0
    assert (
        asm_jax.project(query, points, solver=Solver(max_steps=1)).status == Status.MAX_STEPS.value
    )
