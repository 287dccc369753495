"""`signed_distance`."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import asm_jax
from asm_jax import Solver, Status
from tests import judge
from tests.helpers import assert_close, finite_difference
from tests.stress import contacts, known

pytestmark = pytest.mark.float64

OPTIMISED = True
CUBE = np.array(list(itertools.product([-1.0, 1], repeat=3)))


@pytest.mark.parametrize(
    ("shape", "n", "dtype", "batch_size"),
    [
        ("boxes", 3, "float32", None),
        ("lattices", 3, "float32", None),
        ("lattices", 3, "float64", 10**6),
        ("meshes", 2, "float64", 37),
        ("boxes", 4, "float64", None),
    ],
)
def test_against_the_hull_of_the_differences(shape, n, dtype, batch_size):
    verdicts = contacts.run(shape, n, 200, dtype, batch_size=batch_size)
    assert [x[:3] for x in verdicts if x.outcome == "wrong"] == []
    assert sum(x.outcome == "right" for x in verdicts) >= 100
    assert known.excesses("signed_distance", Counter(x.outcome for x in verdicts)) == []


@pytest.mark.float32
@pytest.mark.parametrize(("scale", "batch_size"), [(1e-20, None), (1e20, None), (1, 20)])
def test_the_least_depth_of_round_meshes_in_any_units(scale, batch_size):
    """They have many local minima that are nearly as shallow."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((2, 20, 100, 3))
    a, b = np.float32(points / judge.norm(points)[..., None] * [1, 0.8, 0.7])
    b += np.float32(0.3 * rng.standard_normal((20, 1, 3)))
    a_scaled, b_scaled = a * np.float32(scale), b * np.float32(scale)
    solution = asm_jax.signed_distance(a_scaled, b_scaled, solver=Solver(batch_size=batch_size))
    differences = (a.astype(float)[:, :, None] - b[:, None]).reshape(20, -1, 3)
    expected = np.array([ConvexHull(x).equations[:, 3].max() for x in differences])
    assert solution.success.all()
    assert_close(np.array(solution.distance) / scale, expected, judge.TOLERANCE["float32"])


@jax.jit
@jax.vmap
def with_gradients(a, b):
    def outputs(a, b):
        solution = asm_jax.signed_distance(a, b)
        rest = solution.normal + solution.point_a + 2 * solution.point_b
        return (solution.distance, rest.sum()), solution

    (one, _), pullback, solution = jax.vjp(outputs, a, b, has_aux=True)
    one = jnp.ones_like(one)
    return solution, pullback((one, 0 * one)), pullback((0 * one, one))


def test_degenerate_pairs_get_a_unit_normal(dtype):
    square, segment, point = CUBE * [1, 1, 0], CUBE * [1, 0, 0], 0 * CUBE
    pairs = [
        (CUBE, CUBE, -2),
        (CUBE, CUBE * [0.5, 0.25, 0.5], -1.25),
        (CUBE, point, -1),
        (CUBE, square, -1),
        (CUBE, CUBE + np.array([2, 0.5, 0]), 0),
        (CUBE, CUBE + np.array([2, 2, 0]), 0),
        (CUBE, CUBE + 2, 0),
        (square, square + np.array([0.5, 0, 0]), 0),
        (segment, segment[:, ::-1], 0),
        (segment, point, 0),
        (point, point, 0),
        (point + 3, point + 3, 0),
        (point, point + np.array([3, 4, 0]), 5),
        (CUBE, CUBE + np.array([5, 6, 0]), 5),
        (CUBE + 1000, CUBE + np.array([1001.5, 1000, 1000]), -0.5),
    ]
    a, b, expected = (np.array(x, dtype) for x in zip(*pairs, strict=True))
    solution, (of_a, of_b), others = jax.device_get(with_gradients(a, b))
    normal, tolerance = solution.normal, judge.TOLERANCE[dtype]
    assert solution.success.all() and np.isfinite(others).all()
    assert_close((solution.distance, judge.norm(normal)), (expected, np.ones(15)), tolerance)
    assert_close(
        (solution.point_b - solution.point_a)[:-1], (expected[:, None] * normal)[:-1], tolerance
    )
    reach = np.einsum("pijn,pn->pij", b[:, None] - a[:, :, None], normal).min((1, 2))
    assert_close((reach, of_b.sum(1), of_a.sum(1)), (expected, normal, -normal), tolerance)


def test_one_dimension():
    solution = asm_jax.signed_distance(
        [[0.0], [4]], np.array([[[3.0], [9]], [[-1], [2]], [[6], [7]]])
    )
    assert_close(
        (solution.distance, solution.normal[:, 0]), (np.array([-1, -2, 2]), np.array([1, -1, 1]))
    )


def placed(points, pose):
    """Turned by a Cayley vector, and shifted."""
    skew, identity = jnp.cross(jnp.eye(3), pose[None, 3:]), jnp.eye(3)
    turn = identity + 2 * (skew + skew @ skew) / (1 + pose[3:] @ pose[3:])
    return points @ turn + pose[None, :3]


@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_derivatives_in_the_pose(autodiff):
    rng = np.random.default_rng(0)
    a, b = contacts.boxes(rng, 3), contacts.boxes(rng, 3)
    poses, direction = 0.8 * rng.standard_normal((24, 6)), rng.standard_normal(6)
    mix = rng.standard_normal(10)

    def loss(pose):
        x = asm_jax.signed_distance(a, placed(b, pose), solver=Solver(autodiff=autodiff))
        return mix @ jnp.concatenate([x.distance[None], x.normal, x.point_a, x.point_b]), x.distance

    @jax.jit
    @jax.vmap
    def orders(pose):
        ((value, distance), first), (_, second) = jax.jvp(
            jax.value_and_grad(loss, has_aux=True), (pose,), (direction,)
        )
        return value, first, second, distance

    _, first, second, distance = orders(poses)
    assert 6 <= np.sum(distance < 0) <= 18
    for order, expected in enumerate((first @ direction, second)):
        found = finite_difference(lambda t, k=order: orders(poses + t * direction[None])[k], 0.0)
        assert_close(expected, found, 1e-5)


@pytest.mark.float32
def test_derivatives_pass_through_contact_in_float32():
    """A corner crosses a face, whose normal turns with it at every distance."""
    corner = np.float32(CUBE @ Rotation.from_rotvec([0.3, 0.5, 0.1]).as_matrix() / 8)
    corner -= corner[np.argmin(corner[:, 0])]
    gaps = np.float32([-1e-2, -1e-6, 0, 1e-6, 1e-5, 1e-2])
    b = corner + np.float32([1, 0, 0]) * (1 + gaps)[:, None, None]

    def sideways(angle, b):
        a = np.float32(CUBE) + angle * np.float32(np.cross([0, 0, 1], CUBE))
        return asm_jax.signed_distance(a, b).normal[1]

    assert_close(
        jax.jit(jax.vmap(jax.grad(sideways), (None, 0)))(np.float32(0), b), np.ones(6), 1e-5
    )


def test_masks_statuses_and_warm_starts():
    b = np.tile(np.vstack([CUBE + np.array([1.5, 0.2, 0.1]), [np.nan] * 3]), (4, 1, 1))
    b[1, :, 0] += 1
    mask = np.arange(9) < np.array([[8], [8], [9], [0]])

    def solve(warm):
        return asm_jax.signed_distance(CUBE, b, mask_b=mask, warm_start=warm)

    cold = solve(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(solve, None)))
    assert cold.status.tolist() == [0, 0, Status.NONFINITE, Status.EMPTY]
    assert np.isnan(cold.normal[2]).all() and cold.distance[3] == np.inf
    warm, stale = solve(cold), solve(jax.tree.map(lambda x: x[::-1], cold))
    assert warm.steps[1] == 0 < cold.steps[1] and not cold.weights_b[:2, 8].any()
    for solution in cold, warm, stale:
        assert_close(solution.distance[:2], np.array([-0.5, 0.5]))
        assert_close(solution.normal[:2], np.eye(3)[[0, 0]])


@pytest.mark.parametrize("function", [asm_jax.hull_distance, asm_jax.signed_distance])
def test_a_nonfinite_pair_spoils_a_shared_gradient_only_if_it_is_used(function):
    b = CUBE + np.array([[[3.0, 0.25, 0.5]], [[np.nan, 0, 0]]])

    @jax.jit
    @jax.grad
    def gradient(a, used):
        return jnp.sum(jnp.where(used, function(a, b).distance, 0))

    assert_close(gradient(CUBE, np.array([True, False])).sum(0), np.array([-1, 0, 0]))
    assert np.isnan(gradient(CUBE, np.array([True, True]))).any()


def test_a_stored_export():
    given = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 8, 3"), "float64")
    function = jax.jit(lambda b: asm_jax.signed_distance(CUBE, b))
    stored = jax.export.export(function, platforms=("cpu", "cuda"))(given).serialize()
    solution = jax.export.deserialize(stored).call(CUBE + np.array([[[1.5, 0, 0]], [[0, 3, 0]]]))
    assert isinstance(solution, asm_jax.ContactSolution)
    assert_close(solution.distance, np.array([-0.5, 1]))
