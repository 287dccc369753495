"""What must not change the answer."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import asm_jax
from tests import kinds
from tests.helpers import M, N, assert_close

pytestmark = pytest.mark.float64

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Quarters make for many ties, repeats and dependent rows.
coordinates = st.integers(-12, 12).map(lambda k: k / 4)
hulls = arrays(float, (M, N), elements=coordinates, fill=st.nothing())
queries = arrays(float, N, elements=coordinates)
seeds = st.integers(0, 1000)


def nearest(query, points, **options):
    solution = asm_jax.project(query, points, **options)
    assert solution.success
    return np.asarray(solution.point)


@given(queries, hulls)
def test_the_conditions_hold(query, points):
    solution = asm_jax.project(query, points)
    weights, point = np.asarray(solution.weights), np.asarray(solution.point)
    assert weights.min() >= 0
    assert np.count_nonzero(weights) <= N + 1
    assert_close((weights.sum(), weights @ points), (1.0, point), 1e-13)
    assert_close(solution.distance, np.linalg.norm(query - point), 1e-13)
    assert ((points - point) @ (query - point)).max() < 1e-12
    assert 0 <= solution.gap < 1e-12


@given(queries, hulls, st.permutations(range(M)))
def test_permutation(query, points, order):
    assert_close(nearest(query, points[order]), nearest(query, points), 1e-12)


@given(queries, hulls, seeds)
def test_rotation(query, points, seed):
    turn = kinds.rotation(np.random.default_rng(seed), N)
    assert_close(nearest(query @ turn, points @ turn), nearest(query, points) @ turn, 1e-12)


@given(queries, hulls, st.floats(-250, 250))
def test_scaling(query, points, exponent):
    scale = 10**exponent
    assert_close(nearest(scale * query, scale * points) / scale, nearest(query, points), 1e-12)


@given(queries, hulls, st.integers(0, M - 1))
def test_a_duplicated_row(query, points, row):
    assert_close(nearest(query, np.vstack([points, points[row]])), nearest(query, points), 1e-12)


@given(queries, hulls, arrays(float, (2, N)), st.permutations(range(M + 2)))
def test_padding(query, points, padding, order):
    padded, mask = np.vstack([points, padding])[order], (np.arange(M + 2) < M)[order]
    assert_close(nearest(query, padded, mask=mask), nearest(query, points), 1e-12)
    assert not np.asarray(asm_jax.project(query, padded, mask=mask).weights)[~mask].any()


@given(queries, hulls, arrays(float, M))
def test_any_warm_start(query, points, warm):
    assert_close(nearest(query, points, warm_start=warm), nearest(query, points), 1e-12)
