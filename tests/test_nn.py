from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from asm_jax import Solver
from asm_jax.nn import HullProjection, MinNormPool, NearestHullHead
from tests import exact
from tests.helpers import M, N, assert_close, problem

KEY = jax.random.key(0)


@pytest.mark.float64
def test_layers_in_a_sequence():
    _, points = problem()
    model = eqx.nn.Sequential([MinNormPool(), HullProjection(N, M, key=KEY)])
    pooled = exact.project(np.zeros(N), points)[0]
    assert_close(model(points, key=KEY), exact.project(pooled, model[1].vertices)[0])


def test_every_vertex_starts_as_a_corner_and_the_hull_learns(defaults):
    layer = HullProjection(3, 12, key=KEY)
    data = np.random.default_rng(0).standard_normal((256, 3)) * [3, 1, 0.5] + 1
    data[:12] = 2 * layer.vertices  # A vertex learns only from points that lie beyond its faces.
    optimiser = optax.adam(0.1)

    @eqx.filter_jit
    def step(layer, state):
        loss, gradient = eqx.filter_value_and_grad(
            lambda f: jnp.mean((jax.vmap(f)(data) - data) ** 2)
        )(layer)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(layer, updates), state, loss, gradient

    layer, state, first, gradient = step(layer, optimiser.init(layer))
    assert np.all(np.abs(gradient.vertices).sum(1) > 1e-3)
    for _ in range(300):
        layer, state, last, _ = step(layer, state)
    assert last < first / 100


def test_padded_sets_in_bfloat16():
    points = np.array([[[1, 2], [1, -2], [np.nan, 0]]] * 2, jnp.bfloat16)
    pooled = jax.vmap(MinNormPool())(points, np.array([[1, 1, 0], [0, 0, 0]], bool))
    assert pooled.dtype == jnp.bfloat16
    assert_close(pooled, np.array([[1, 0], [0, 0]]), 1e-2)
    layer = HullProjection(2, 3, dtype=jnp.bfloat16, key=KEY)
    gradient = jax.eval_shape(jax.grad(lambda f: f(points[0, 0]).sum()), layer)
    logits = jax.eval_shape(NearestHullHead(), points[0, 0], points)
    assert gradient.vertices.dtype == logits.dtype == jnp.bfloat16


def test_a_logit_that_fits_float16_survives_a_square_that_does_not():
    def logit(x):
        return NearestHullHead(0.01)(x, np.float16([[[0, 1], [0, -1]]]))[0]

    value, gradient = jax.jit(jax.value_and_grad(logit))(np.float16([300, 0]))
    assert (value, gradient.tolist(), value.dtype) == (-900, [-6, 0], "float16")


@pytest.mark.float64
def test_a_class_without_examples():
    query, hulls = problem()[0], np.array([problem(seed)[1] for seed in range(3)])
    hulls[1], mask = np.nan, np.repeat([[True], [False], [True]], M, 1)

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def gradient(inputs):
        logits = inputs[0](*inputs[1:], mask)
        return optax.softmax_cross_entropy(logits, np.eye(3)[0]), logits

    (of_head, of_query, of_hulls), logits = gradient((NearestHullHead(2.0), query, hulls))
    squares = np.array([exact.project(query, hulls[i])[2] ** 2 for i in (0, 2)])
    assert_close(logits[::2], -2 * squares)
    assert jax.nn.softmax(logits)[1] == 0
    assert_close(of_head.scale, squares[0] - jax.nn.softmax(-2 * squares) @ squares)
    assert np.isfinite(of_query).all()
    assert np.isfinite(of_hulls).all()
    assert not of_hulls[1].any()


@pytest.mark.float64
def test_only_an_array_ridge_is_learned():
    assert jax.tree.leaves(MinNormPool(ridge=0.5)) == []
    # The weights are (½ + t, ½ − t) with t = 2 / (2 + ridge), so the point is 2 − 2t.
    gradient = jax.jit(jax.grad(lambda f: f([[1.0], [3.0]])[0]))(MinNormPool(ridge=jnp.array(6.0)))
    assert_close(gradient.ridge, 4 / 64)


def checkpointed():
    return (
        HullProjection(2, 3, key=KEY),
        HullProjection(1, 2, dtype=jnp.bfloat16, key=KEY, ridge=jnp.array(0.0)),
        MinNormPool(ridge=0.5, solver=Solver(throw=True)),
        NearestHullHead(ridge=jnp.array(0.0)),
    )


def test_a_saved_checkpoint_opens_and_is_written_alike(defaults, tmp_path):
    saved = Path(__file__).parent / "checkpoints" / "layers_1.eqx"
    model = eqx.tree_deserialise_leaves(saved, checkpointed())
    assert model[0].vertices.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert (model[1].vertices.tolist(), model[1].ridge) == ([[7], [8]], 0.25)
    assert (model[3].scale, model[3].ridge) == (3, 0.125)
    eqx.tree_serialise_leaves(tmp_path / "again.eqx", model)
    assert (tmp_path / "again.eqx").read_bytes() == saved.read_bytes()


@pytest.mark.float64
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HullProjection(3, 0, key=KEY), "`num_vertices`"),
        (lambda: MinNormPool(ridge=-1), "`ridge`"),
        (lambda: NearestHullHead()(np.ones(2), np.ones((3, 2))), "`hulls`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_radius_keeps_unit_embeddings_apart(defaults):
    data = np.random.default_rng(0).standard_normal((256, 384))
    data /= np.linalg.norm(data, axis=1, keepdims=True)

    def mean_cosine(**options):
        points = np.asarray(jax.vmap(HullProjection(384, 64, key=KEY, **options))(data))
        return np.sum(np.mean(points / np.linalg.norm(points, axis=1, keepdims=True), 0) ** 2)

    assert mean_cosine() > 0.9 and mean_cosine(radius=1) < 0.6
    vertices = HullProjection(5, 3, radius=2.5, key=KEY).vertices
    assert_close(np.linalg.norm(vertices, axis=1), np.full(3, 2.5), 1e-6)
    for bad in 0, -1.0, np.inf, [1, 2]:
        with pytest.raises(ValueError, match="`radius`"):
            HullProjection(5, 3, radius=bad, key=KEY)
