"""The derivatives of a hull with long rows that many queries share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Solver
from tests.helpers import assert_close, finite_difference

M, N, QUERIES = 5, 24, 12


def drawn(dtype="float64"):
    rng = np.random.default_rng(0)
    return rng.standard_normal((QUERIES, N)).astype(dtype), rng.standard_normal((M, N)).astype(
        dtype
    )


def pulled_back(queries, points, cotangents):
    return jax.vjp(lambda *x: asm_jax.project(*x).point, queries, points)[1](cotangents)


def test_the_rule_is_chosen_by_how_many_share_the_hull(monkeypatch):
    (queries, points), calls = drawn("float32"), []
    monkeypatch.setattr(
        "asm_jax._shared_derivative._by_products", lambda *x: calls.append(0) or x[-1]
    )

    def is_used(function, *arrays):
        calls.clear(), jax.clear_caches()
        jax.eval_shape(jax.grad(lambda *x: function(*x).point.sum()), *arrays)
        return bool(calls)

    assert is_used(asm_jax.project, queries, points)
    assert is_used(jax.vmap(asm_jax.project, (0, None)), queries, points)
    assert not is_used(asm_jax.project, queries, np.stack([points] * QUERIES))
    assert not is_used(asm_jax.project, queries[:2], points)
    jax.clear_caches()


@pytest.mark.float64
@pytest.mark.parametrize("ridged", [False, True])
def test_first_and_second_derivatives(ridged):
    rng = np.random.default_rng(1)
    mask = (rng.random((QUERIES, M)) < 0.7) | np.eye(1, M, dtype=bool)
    given, ways = (*drawn(), np.array(0.7)), rng.standard_normal((3, 4, QUERIES, N))
    ways = ways[0], ways[1, :, :M], ways[2, :, 0, 0]

    def loss(x, autodiff="reverse"):
        queries, points, ridge = (
            y + jnp.tensordot(x, z, 1) for y, z in zip(given, ways, strict=True)
        )
        options = {"ridge": ridge if ridged else 0.0, "solver": Solver(autodiff=autodiff)}
        found = asm_jax.project(queries, points + 100, mask=mask, **options)
        return jnp.sum(jnp.sin(found.point)) + found.distance @ (found.weights**2 @ jnp.arange(5.0))

    given = given[0] + 100, *given[1:]
    x, gradient = np.zeros(4), jax.jit(jax.grad(loss))
    assert_close(gradient(x), finite_difference(jax.jit(loss), x), 1e-6)
    assert_close(jax.jit(jax.hessian(loss))(x), finite_difference(gradient, x), 1e-6)
    assert_close(jax.jit(jax.jacfwd(lambda x: loss(x, "forward")))(x), gradient(x))


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (4096, 1), (0, 2.0**-80), (0, 2.0**80)])
def test_float32_loses_nothing_to_a_shift_or_a_scale(shift, scale):
    queries, points = (np.round(256 * x) / 256 for x in drawn("float32"))
    cotangents = np.cos(queries)
    found = pulled_back(*(np.float32(scale * x + shift) for x in (queries, points)), cotangents)

    of_queries, of_points = np.zeros((QUERIES, N)), np.zeros((M, N))
    for i, held in enumerate(np.asarray(asm_jax.project(queries, points).weights > 0)):
        face = points[held].astype(float)
        inverse = np.linalg.pinv(face[1:] - face[0])
        edges, adjoint = (queries[i] - face[0]) @ inverse, cotangents[i] @ inverse
        weights, adjoint = np.append(1 - edges.sum(), edges), np.append(-adjoint.sum(), adjoint)
        of_queries[i] = adjoint @ face
        of_points[held] += np.outer(weights, cotangents[i] - of_queries[i])
        of_points[held] += np.outer(adjoint, queries[i] - weights @ face)
    assert_close(found, (of_queries, of_points), 1e-5)


def test_a_square_and_the_boundary_of_a_simplex_get_their_whole_faces():
    square = np.float32([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]]) @ np.eye(
        2, N, dtype="float32"
    )
    above = np.tile(np.eye(1, N, 2, dtype="float32"), (QUERIES, 1))
    cotangents = drawn("float32")[0]
    assert_close(pulled_back(above, square, cotangents)[0], cotangents * (np.arange(N) < 2), 1e-5)

    simplex = np.eye(M, N, -1, dtype="float32")
    on_faces = np.float32(np.arange(M) < 2 ** (np.arange(QUERIES)[:, None] % 3))
    found = pulled_back(on_faces / on_faces.sum(1, keepdims=True) @ simplex, simplex, cotangents)
    assert_close(found[0], cotangents * (np.arange(N) < M - 1), 1e-5)


def test_a_bad_query_spoils_the_gradient_only_if_the_loss_uses_it():
    queries, points = drawn("float32")
    cotangents = np.cos(queries) * (np.arange(QUERIES) > 0)[:, None]
    expected = pulled_back(queries, points, cotangents)
    queries[0, 3] = np.nan
    assert_close(pulled_back(queries, points, cotangents), expected, 1e-6)
    assert np.isnan(pulled_back(queries, points, cotangents + 1)[1]).any()
    assert np.isnan(pulled_back(queries, np.nan * points, cotangents + 1)[1]).any()


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_an_empty_hull_gets_no_gradient(ridge):
    def loss(queries, points):
        found = asm_jax.project(queries, points, mask=np.zeros(M, bool), ridge=ridge)
        return found.point.sum() + found.weights[:, 0].sum() + found.distance.sum()

    assert not any(x.any() for x in jax.jit(jax.grad(loss, (0, 1)))(*drawn("float32")))
