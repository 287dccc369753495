import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Status
from tests import exact, judge, kinds
from tests.helpers import assert_close, each, finite_difference

pytestmark = pytest.mark.float64

CUBE = np.array(list(itertools.product([0.0, 1.0], repeat=3)))


def exact_distance(a, b):
    """From all the differences. These tests' coordinates subtract without rounding."""
    differences = (a.astype(float)[:, None] - b.astype(float)).reshape(-1, a.shape[1])
    return exact.project(np.zeros(a.shape[1]), differences)[2]


def check(a, b, solution, distance):
    tolerance = judge.TOLERANCE[a.dtype.name]
    size = max(np.ptp(a, axis=0).max(), np.ptp(b, axis=0).max(), distance)
    assert solution.status == 0
    assert abs(solution.distance - distance) <= tolerance * size
    reach = tolerance * max(size, np.abs(a).max())
    assert abs(np.linalg.norm(solution.point_a - solution.point_b) - distance) <= reach
    for rows, weights, point in (
        (a, solution.weights_a, solution.point_a),
        (b, solution.weights_b, solution.point_b),
    ):
        assert weights.min() >= 0
        assert abs(weights.sum() - 1) <= tolerance
        assert np.abs(weights @ rows - point).max() <= reach


def test_boxes_and_polygons(dtype):
    square = CUBE * [1, 1, 0]
    cases = [
        (CUBE, CUBE + np.array([0.25, 0.5, 3]), 2),  # Parallel faces.
        (CUBE, CUBE + np.array([4, 5, 0.5]), 5),  # Parallel edges.
        (CUBE, CUBE + np.array([0.5, 0, 1]), 0),  # Touching.
        (CUBE, CUBE + 0.5, 0),
        (CUBE, CUBE, 0),
        (square, square + np.array([3, 0.5, 0]), 2),
        (square, square + np.array([0.5, 0.5, 0]), 0),
        (0 * CUBE, 0 * CUBE + [0, 3, 4], 5),
        (CUBE + 1e5, CUBE + 1e5 + [0.25, 0.5, 1.125], 0.125),
    ]
    a, b = (np.array([case[i] for case in cases], dtype) for i in (0, 1))
    for i, solution in enumerate(each(asm_jax.hull_distance(a, b))):
        check(a[i], b[i], solution, cases[i][2])
        assert cases[i][2] > 0 or solution.distance == 0


@pytest.mark.parametrize(("m", "n"), [(8, 3), (5, 6)])
def test_random_poses(m, n, dtype):
    rng = np.random.default_rng(0)

    def shape():
        widths = rng.choice([1, 1, 1e-3, 0], n)
        rows = rng.standard_normal((m, n)) * widths @ kinds.rotation(rng, n) + rng.standard_normal(
            n
        )
        return np.round(rows * 2**18) / 2**18

    a, b = (np.array([shape() for _ in range(40)], dtype) for _ in "ab")
    for x, y, solution in zip(a, b, each(asm_jax.hull_distance(a, b)), strict=True):
        check(x, y, solution, exact_distance(x, y))


def pair():
    rng = np.random.default_rng(3)
    return rng.standard_normal((8, 3)), rng.standard_normal((8, 3)) + np.array([5, 0, 0])


def test_masks_and_bad_input():
    a, b = pair()
    a, mask = np.tile(a, (3, 1, 1)), np.ones((3, 8), bool)
    a[:2, 0], mask[0, 0], mask[2] = np.nan, False, False
    padded, nonfinite, empty = each(asm_jax.hull_distance(a, b, mask_a=mask))
    assert_close(padded.distance, exact_distance(a[0, 1:], b))
    assert (padded.weights_a[0], nonfinite.status, empty.status) == (
        0,
        Status.NONFINITE,
        Status.EMPTY,
    )
    assert np.isnan(nonfinite.point_b).all()
    assert empty.distance == np.inf
    assert not empty.weights_b.any()


def test_nan_and_infinity_anywhere_in_a_long_list(dtype):
    a = np.random.default_rng(0).standard_normal((100, 50, 3)).astype(dtype)
    a[np.arange(100), np.arange(100) % 50, np.arange(100) % 3] = np.repeat([np.nan, -np.inf], 50)
    assert np.all(asm_jax.hull_distance(a, CUBE.astype(dtype)).status == Status.NONFINITE.value)
    assert np.all(asm_jax.min_norm_point(a).status == Status.NONFINITE.value)


def test_warm_starts():
    a, b = pair()
    cold = asm_jax.hull_distance(a, b)
    assert asm_jax.hull_distance(a, b + 1e-4, warm_start=cold).steps == 0 < cold.steps
    stale = asm_jax.hull_distance(b, a)
    nonfinite = jax.tree.map(
        lambda x: np.full(x.shape, np.nan if x.dtype == float else 99, x.dtype), cold
    )
    for warm in stale, nonfinite, jax.tree.map(jnp.zeros_like, cold):
        assert_close(asm_jax.hull_distance(a, b, warm_start=warm).point_a, cold.point_a)


def test_derivatives():
    def loss(both):
        solution = asm_jax.hull_distance(both[:8], both[8:])
        mixed = solution.point_a @ solution.point_b + jnp.sum(
            solution.weights_a**2 - solution.weights_b**3
        )
        return solution.distance + mixed

    both = np.concatenate(pair())
    gradient = jax.jit(jax.grad(loss))
    assert_close(gradient(both), finite_difference(jax.jit(loss), both), 1e-7)
    assert_close(jax.jit(jax.hessian(loss))(both), finite_difference(gradient, both), 1e-6)
    for shift in 0, 0.5, 1:
        assert np.isfinite(gradient(np.concatenate([CUBE, CUBE + shift]))).all()


def test_the_differences_are_never_all_formed():
    shape = jax.ShapeDtypeStruct((5000, 3), float)
    compiled = jax.jit(asm_jax.hull_distance).lower(shape, shape).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * 5000 * 3 * 8
