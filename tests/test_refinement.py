"""A derivative's solve mends a slightly wrong factor, and refuses a very wrong one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax._constraints import kkt
from asm_jax._method import tied_face
from tests.helpers import assert_close

pytestmark = pytest.mark.float64

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _no_stale_traces():
    jax.clear_caches()
    yield
    jax.clear_caches()


def spoiled(factor):
    """That of a face with two rows is off by a thousandth, and any other by five times."""
    return factor._replace(T=factor.T * jnp.where(factor.held.sum() == 2, 1.001, 5))


def test_of_a_hull(monkeypatch):
    def factorised(*arguments, sound=tied_face.factorised):
        source, basis = sound(*arguments)
        return source, basis._replace(factor=spoiled(basis.factor))

    monkeypatch.setattr(tied_face, "factorised", factorised)
    # So many points get no crash. The queries lie above an edge and a facet of the first three.
    points = np.vstack([np.eye(3), RNG.uniform(-2, -1, (30, 3))])
    slope = jax.grad(lambda query: asm_jax.project(query, points).weights[0])
    mended, refused = jax.jit(jax.vmap(slope))(np.array([[2.0, 2, 0], [2, 2, 2]]))
    assert_close(mended, np.array([0.5, -0.5, 0]), 1e-14)
    assert np.isnan(refused).all()


def test_of_a_program(monkeypatch):
    def face(*arguments, sound=kkt._face):
        factor, found = sound(*arguments)
        return spoiled(factor), found

    monkeypatch.setattr(kkt, "_face", face)

    def multiplier(query):
        return asm_jax.project_polyhedron(query, np.eye(3), np.zeros(3)).inequality_multipliers[0]

    mended, refused = jax.jit(jax.vmap(jax.grad(multiplier)))(np.array([[1.0, 2, -3], [1, 2, 3]]))
    assert_close(mended, np.array([1.0, 0, 0]), 1e-14)
    assert np.isnan(refused).all()
