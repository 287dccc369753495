"""Distances and depths between sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Status, sets
from tests import curved, kinds
from tests.helpers import assert_close
from tests.stress import poses

pytestmark = pytest.mark.float64


@pytest.mark.parametrize(
    ("pair", "dtype"), [("cylinder-cylinder", "float32"), ("cone-ellipsoid", "float64")]
)
def test_posed_and_tied_pairs(pair, dtype):
    verdicts = poses.pairs(pair, 200, dtype)
    assert [x[:3] for x in verdicts if x.outcome not in ("right", "slope sensitive")] == []
    assert sum(x.outcome == "right" for x in verdicts) > 120


def fields(contact):
    return contact.distance, contact.normal, contact.point_a, contact.point_b


def assert_same_with_slopes(ours, exact, data, tolerance):
    tangents = np.random.default_rng(0).standard_normal(data.shape).astype(data.dtype)
    found = jax.jit(lambda *x: jax.jvp(jax.vmap(ours), x[:1], x[1:]))(data, tangents)
    expected = jax.jvp(jax.vmap(exact), (data.astype(float),), (tangents.astype(float),))
    assert_close(found[0], expected[0], tolerance[0])
    assert_close(found[1], expected[1], tolerance[1])


def test_a_ball_beside_and_in_a_capsule_in_four_dimensions():
    def ours(x):
        return fields(
            asm_jax.signed_distance(sets.Capsule(-x[:4], x[:4], x[8]), sets.Ball(x[4:8], x[9]))
        )

    def exact(x):
        core = curved.onto_segment(x[4:8], -x[:4], x[:4])
        normal = (x[4:8] - core) / curved.norm(x[4:8] - core)
        distance = curved.norm(x[4:8] - core) - x[8] - x[9]
        return distance, normal, core + x[8] * normal, x[4:8] - x[9] * normal

    rng = np.random.default_rng(0)
    data = np.hstack([rng.standard_normal((30, 8)), rng.uniform(0.3, 1.2, (30, 2))])
    assert 5 < np.sum(jax.vmap(exact)(data)[0] < 0) < 25
    assert_same_with_slopes(ours, exact, data, (1e-11, 1e-7))


def test_a_cylinders_rim_above_and_in_a_floor_of_points(dtype):
    floor = np.array([[x, y, z] for x in (-4, 4) for y in (-4, 4) for z in (-3, 0)], dtype)

    def ours(x):
        contact = asm_jax.signed_distance(floor, sets.Cylinder(x[:3], x[:3] + x[3:6], x[6]))
        assert contact.weights_b.shape == (0,)
        return *fields(contact), contact.weights_a @ floor

    def exact(x):
        up, axis = jnp.array([0.0, 0, 1]), x[3:6] / curved.norm(x[3:6])
        down = axis[2] * axis - up
        lowest = x[:3] + x[6] * down / curved.norm(down)
        foot = lowest - lowest[2] * up
        return lowest[2], up, foot, lowest, foot

    rng = np.random.default_rng(0)
    data = np.hstack([rng.uniform(-0.5, 0.5, (20, 5)), np.ones((20, 1)), np.full((20, 1), 0.5)])
    data[:, 2] += 0.2
    tolerance = (3e-5, 2e-3) if dtype == "float32" else (1e-11, 1e-7)
    assert_same_with_slopes(ours, exact, data.astype(dtype), tolerance)


def test_a_ball_in_a_box_and_the_hessian_of_their_distance():
    def ours(x):
        return asm_jax.signed_distance(sets.Box(-x[4:], x[4:]), sets.Ball(x[:3], x[3])).distance

    def exact(x):
        excess = jnp.abs(x[:3]) - x[4:]
        return jnp.where(excess.max() > 0, curved.norm(jnp.maximum(excess, 0)), excess.max()) - x[3]

    centres = [[0.2, 0.1, 0.3], [0.9, 0, 0], [1.2, 2.1, 0], [3, 3, 4], [1.5, 0, 0], [0, 0, 9]]
    data = np.hstack([centres, np.tile([0.5, 1, 2, 3], (6, 1))])

    def all_orders(f):
        return jax.jit(jax.vmap(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x))))(data)

    assert_close(all_orders(ours), all_orders(exact), 1e-7)


@pytest.mark.float32
def test_concentric_and_coaxial_shapes_get_a_unit_normal_and_a_finite_gradient():
    def solve(x):
        a = sets.MinkowskiSum(
            sets.Cylinder([0, 0, -1], [0, 0, 1], x[3]), sets.Ball([0, 0, 0], x[4])
        )
        contact = asm_jax.signed_distance(sets.Affine(a, jnp.diag(x[5:])), sets.Ball(x[:3], 0.5))
        return contact.distance + contact.point_a.sum() + contact.normal.sum(), contact

    data = np.array(
        [[0, 0, 0, 0.5, 0, 1, 1, 2], [0, 0, 0.3, 0, 1, 1, 1, 1], [0, 0, 0, 1, 0, 1, 1, 0.5]],
        "float32",
    )
    gradients, contacts = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(data)
    assert contacts.success.all() and np.isfinite(gradients).all()
    assert_close(contacts.distance, np.array([-1, -1.5, -1]), 1e-5)
    assert_close(np.linalg.norm(contacts.normal, axis=1), np.ones(3), 1e-6)


def test_batched_and_masked_points_beside_a_set_with_warm_starts():
    ball = sets.Ball([0, 0], 1)
    points = np.array(
        [[[2.0, -1], [2, 3], [np.nan, 0]], [[0.5, 0], [3, 0], [4, 4]], np.ones((3, 2))]
    )
    mask = np.array([[True, True, False], [True] * 3, [False] * 3])
    cold = asm_jax.hull_distance(ball, points, mask_b=mask)
    assert cold.status.tolist() == [0, 0, Status.EMPTY]
    assert_close(cold.distance, np.array([1, 0, np.inf]))
    assert_close(cold.weights_b[0], np.array([0.75, 0.25, 0]))
    assert_close(cold.point_a[1], cold.point_b[1])
    of_points = jax.tree.map(jnp.zeros_like, jax.eval_shape(asm_jax.hull_distance, points, points))
    for warm in cold, of_points:
        assert_close(
            asm_jax.hull_distance(ball, points, mask_b=mask, warm_start=warm).distance,
            cold.distance,
        )


def test_a_ball_exactly_above_a_rim():
    """The normal is then along the axis, and does not tell which point of the rim is nearest."""

    def solve(turn, radius):
        can = sets.Affine(sets.Cylinder([0, 0, -1], [0, 0, 0], 1), turn)
        return asm_jax.hull_distance(can, sets.Ball(turn[:, 0] + 2 * turn[:, 2], radius))

    rng = np.random.default_rng(0)
    turns = np.array([kinds.rotation(rng, 3) for _ in range(20)])
    found = jax.vmap(solve)(turns, rng.uniform(0.5, 1.5, 20))
    assert found.success.all()
    assert_close(found.point_a, turns[:, :, 0])


def test_a_can_on_another_never_gets_a_depth_from_the_far_side(dtype):
    """A tilt moves the upper can's lowest point by no more than the tilt times its radius."""
    rng, count = np.random.default_rng(0), 200
    gaps, tilts = rng.choice([0.5, 0.1, 0.01, -0.01, -0.1], count), 10 ** rng.uniform(-9, -2, count)
    shifts, turns = rng.choice([0, 0.5, 1, 1.1], count), rng.uniform(0, 7, count)
    gaps[:4], shifts[:4] = [0.1, 0.1, -0.01, 0.5], [1, 1, 1, 1.1]
    tilts[:4], turns[:4] = [2**0.5 * 1e-3, 2**0.5 * 1e-6, 1e-4, 1e-4], [np.pi / 4, np.pi / 4, 0, 0]
    starts = np.column_stack([shifts, 0 * shifts, 1 + gaps])
    ends = starts + np.column_stack([tilts * np.cos(turns), tilts * np.sin(turns), 1 + 0 * tilts])

    def contact(start, end):
        below = sets.Cylinder([0, 0, 0], [0, 0, 1], 1)
        return asm_jax.signed_distance(below, sets.Cylinder(start, end, 1))

    found = jax.vmap(contact)(starts.astype(dtype), ends.astype(dtype))
    distances = np.asarray(found.distance)
    assert found.success.all() and np.all(np.abs(distances - gaps) <= tilts + 1e-5)
    assert_close(distances[:4], np.array([0.099586, 0.0999996, -0.01, 0.50001]), 1e-5)


def test_the_contact_point_of_a_small_can_on_a_wide_floor(dtype):
    floor, radius = sets.Box([-50, -50, -1], [50, 50, 0]), 0.03

    def ours(x):
        contact = asm_jax.signed_distance(floor, sets.Cylinder(x[:3], x[:3] + x[3:], radius))
        return contact.point_b

    def exact(x):
        axis = x[3:] / curved.norm(x[3:])
        down = jnp.append(axis[2] * axis[:2], -axis[:2] @ axis[:2])
        return x[:3] + radius * down / curved.norm(down)

    # The can's base is on the z-axis, so that adding its axis to that rounds no tilt away.
    tilts, gaps = np.meshgrid([1e-2, 1e-3, 1e-4], [1e-2, 0, -1e-3])
    data = [[0, 0, h, 0.06 * t, 0.08 * t, 0.1] for t, h in zip(tilts.flat, gaps.flat, strict=True)]
    data = np.array(data, dtype)
    found = jax.jit(jax.vmap(jax.jacfwd(ours)))(data)
    with jax.enable_x64(True):
        expected = np.asarray(jax.vmap(jax.jacfwd(exact))(data.astype(float)))
    scales = np.abs(expected).max((1, 2), keepdims=True)
    assert_close(
        np.asarray(found) / scales, expected / scales, 1e-3 if dtype == "float32" else 1e-6
    )


def test_the_normal_of_two_cylinders_does_not_turn_as_one_slides_along_it():
    def normal(shift):
        standing = sets.Cylinder([0.5, 2, -1], [0.5, 2, 3], 1)
        lying = sets.Affine(sets.Cylinder([0.5, -3.1, 2], [0.5, 0.9, 2], 1), shift=shift)
        return (asm_jax.signed_distance(standing, lying).normal,) * 2

    jacobian, found = jax.jit(jax.jacrev(normal, has_aux=True))(np.zeros(3))
    assert_close((found, jacobian), (np.array([0.0, -1, 0]), np.zeros((3, 3))), 1e-7)


@pytest.mark.float32
def test_no_rtol_waives_the_test_of_an_answer():
    def distance(shift, rtol):
        upper = sets.Affine(sets.Cylinder([0, 0, 0], [1e-4, 0, 1], 1), shift=shift)
        solver = asm_jax.Solver(rtol=rtol)
        return asm_jax.hull_distance(sets.Cylinder([0, 0, 0], [0, 0, 1], 1), upper, solver=solver)

    for rtol in 1e-20, 0.5:
        found = distance(np.array([1.1, 0, 1.5], "float32"), rtol)
        assert found.success
        assert_close(found.distance, 0.50001, 1e-6)
