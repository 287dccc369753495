"""The ready-made sets, and projections onto curved ones."""

import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Solver, Status, sets
from asm_jax._api.capture import traced
from tests import curved
from tests.helpers import assert_close
from tests.stress import curves

pytestmark = pytest.mark.float64


@pytest.mark.parametrize(
    ("family", "n", "dtype"),
    [
        ("ellipsoid", 20, "float32"),
        ("cylinder", 3, "float32"),
        ("cone", 3, "float64"),
        ("rounded box", 10, "float64"),
        ("two balls", 2, "float32"),
        ("discs", 4, "float64"),
    ],
)
def test_points_and_derivatives_match_closed_forms(family, n, dtype):
    verdicts = curves.projections(family, n, 60, dtype)
    assert [x[:3] for x in verdicts if x.outcome.endswith("wrong")] == []
    assert collections.Counter(x.outcome for x in verdicts)["right"] >= 57


@pytest.mark.parametrize(
    ("family", "dtype", "oracle"),
    [("cylinder", "float32", False), ("flat ellipsoid", "float64", True)],
)
def test_queries_above_a_rim(family, dtype, oracle):
    verdicts = curves.projections(family, 3, 300, dtype, rim=True, oracle=oracle)
    assert [x[:3] for x in verdicts if x.outcome.endswith("wrong")] == []
    assert collections.Counter(x.outcome for x in verdicts)["right"] >= 294


# A query, a centre and two axes. A short chord or a stray probe can pass for the face of each.
ABOVE_A_RIM = """
-0.96497256 1.2145106 -0.48000538  -0.27474833 -0.36909 -0.94432443
    -0.3726477 -0.054659955 -0.38367978  0.15496598 -1.6091546 0.07873386
-1.101953 0.29332593 -0.88361806  -0.6284695 -0.76145154 0.06280252
    -0.06096112 -0.32569858 -0.38847303  -0.50140536 -0.6449626 0.61942434
1.4076855 -0.16627547 -0.34351733  0.16841297 0.23661757 -0.18011685
    -0.43193066 -0.43390962 0.17745638  -0.038303833 -0.065403685 -0.25315455
0.025138538 -0.4323064 1.7918345  -0.37978426 -0.31391716 0.2114371
    -0.100875825 0.090445384 0.035040785  -0.097745165 -0.12175828 0.032885987
-0.5543672 1.152684 2.4971035  -0.08862696 0.42666355 0.3553023
    -0.11115117 -0.42524952 0.12493222  1.2526643 -0.48775735 -0.54576373
"""


@pytest.mark.float32
def test_queries_above_the_rim_of_a_flat_ellipse():
    data = np.array(ABOVE_A_RIM.split(), "float32").reshape(-1, 4, 3)

    def ours(x):
        solution = asm_jax.project_oracle(x[0], sets.Ellipsoid(x[1], x[2:]))
        return solution.point, (solution.point, solution.success)

    def exact(x):
        return (curved.onto_ellipsoid(x[0], x[1], x[2:]),) * 2

    slopes, (points, success) = jax.jit(jax.vmap(jax.jacfwd(ours, has_aux=True)))(data)
    expected = jax.jit(jax.vmap(jax.jacfwd(exact, has_aux=True)))(data.astype(float))
    assert success.all()
    assert_close(points, expected[1], 1e-5)
    assert_close(slopes, expected[0], 1e-3)


def test_a_query_exactly_above_a_rim_gets_the_derivative_of_one_side(dtype):
    disc = sets.Ellipsoid([0, 0, 0], np.diag([1, 1, 0]))
    query = np.array([0, 1, 1], dtype)
    found = jax.jit(jax.jacrev(lambda x: asm_jax.project_oracle(x, disc).point))(query)
    assert min(np.abs(np.asarray(found) - np.diag([1, x, 0])).max() for x in (0, 1)) < 1e-5


def test_a_plain_function_gets_the_curvature_inside_on_and_off_the_ball():
    def nearest(query):
        return asm_jax.project_oracle(query, lambda d: -d / jnp.linalg.norm(d)).point

    axis = np.array([2.0, 1, 2]) / 3
    queries = np.array([3 * axis, [0.3, -1.2, 4], (1 + 1e-10) * axis, axis / 2, 0 * axis, axis])
    jacobians = jax.jit(jax.vmap(jax.jacrev(nearest)))(queries)
    assert_close(np.diag(jacobians[0]), np.array([5, 8, 5]) / 27)
    expected = jax.vmap(jax.jacfwd(lambda x: curved.onto_ball(x, 1)))(queries)
    assert_close(jacobians[:5], expected[:5], 1e-7)
    pieces = np.eye(3), np.eye(3) - np.outer(axis, axis)
    assert min(np.abs(jacobians[5] - x).max() for x in pieces) < 1e-7


def test_second_derivatives_on_a_cylinders_side_rim_and_end():
    """The last two queries are on its axis and above its rim's diameter, where vertices tie."""
    data = np.array([[2, 1, 0.3], [2, 1, 3], [0.2, 0.1, 3], [0, 0, 3], [0.5, 0, -2]])
    data = np.hstack([data, np.tile([0, 0, 1.0, 1], (5, 1))])

    def ours(x):
        solution = asm_jax.project_oracle(x[:3], sets.Cylinder(np.zeros(3), x[3:6], x[6]))
        return jnp.sum(solution.point**3) + solution.distance

    def exact(x):
        point = curved.onto_cylinder(x[:3], jnp.zeros(3), x[3:6], x[6])
        return jnp.sum(point**3) + curved.norm(point - x[:3])

    def curvatures(function):
        return jax.jit(
            jax.vmap(jax.grad(lambda x: jax.grad(function)(x) @ jnp.cos(jnp.arange(7.0))))
        )(data)

    assert_close(curvatures(ours), curvatures(exact), 1e-6)


def test_warm_starts_weights_and_an_export():
    shape = sets.Ellipsoid([0, 0, 0], np.diag([1, 0.5, 0.2]))

    @jax.jit
    def solve(query, warm):
        return asm_jax.project_oracle(query, shape, warm_start=warm)

    query = np.array([1.0, 2, -1])
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, query, None))
    cold, expected = solve(query, blank), curved.onto_ellipsoid(query, shape.center, shape.axes)
    assert_close((cold.point, cold.weights @ cold.vertices), (expected, expected))
    assert solve(query, cold).steps < cold.steps
    for warm in (
        cold,
        solve(-query, blank),
        jax.tree.map(lambda x: np.asarray(x) * np.nan if x.dtype == float else x, cold),
    ):
        assert_close(solve(query, warm).point, expected)
    stored = jax.export.export(solve)(query, blank).serialize()
    assert_close(jax.export.deserialize(stored).call(query, blank).point, expected)


def test_failures_spoil_no_neighbour_and_no_shared_array():
    def solve(centre, query, radius, mask):
        shape = sets.MinkowskiSum(sets.Hull(centre[None], mask), sets.Ball([0, 0], radius))
        return asm_jax.project_oracle(query, shape)

    queries = np.array([[3.0, 4], [np.nan, 0], [3, 4], [3, 4]])
    arrays = queries, np.array([1.0, 1, -1, 1]), np.array([[True], [True], [True], [False]])

    def loss(centre, index):
        found = jax.vmap(solve, (None, 0, 0, 0))(centre, *arrays)
        return found.point[index, 0] + jnp.where(index < 3, found.distance[index], 0), found

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    (first, found), failed, empty = (gradient(np.zeros(2), i) for i in (0, 2, 3))
    assert found.status.tolist() == [0, Status.NONFINITE, Status.NONFINITE, Status.EMPTY]
    assert_close(first, np.array([1 - 0.64 / 5 - 0.6, 0.48 / 5 - 0.8]))
    assert np.isnan(failed[0]).all() and np.isnan(found.point[1:3]).all()
    assert_close((empty[0], found.point[3]), (np.zeros(2), queries[3]))
    assert found.distance[3] == np.inf


def test_a_curved_oracle_that_maximises_is_no_success():
    def solve(query, sign):
        return asm_jax.project_oracle(query, lambda d: sign * d / jnp.linalg.norm(d)).status

    assert jax.vmap(solve, (None, 0))(np.array([2.0, 1, 2]), np.array([-1.0, 1])).tolist() == [0, 3]


def test_a_polytopes_oracle_is_not_taken_for_curved():
    def is_smooth(oracle):
        return traced("oracle", oracle, jnp.ones(3)).curved

    points = jnp.eye(3)
    assert is_smooth(lambda d: -d / jnp.linalg.norm(d))
    assert not is_smooth(lambda d: -jnp.sign(d))
    assert not is_smooth(jax.jit(lambda d: points[jnp.argmin(points @ d)]))
    assert not is_smooth(lambda d: jax.pure_callback(np.negative, d, d))


SHAPES = [
    sets.Ball([1, 0, 0], 2),
    sets.Ellipsoid([0, 1, 0], [[1, 2, 0]]),
    sets.Box([0, 0, 0], [1, 2, 0]),
    sets.Capsule([0, 0, 0], [0, 0, 0], 1),
    sets.Cylinder([0, 0, 0], [1, 1, 1], 1),
    sets.Cone([0, 0, 0], [1, 1, 1], 1),
    sets.Hull([[0, 0, 1], [np.nan] * 3, [2, 0, 0]], [True, False, True]),
    sets.Affine(sets.Ball([0, 0], 1), [[1, 0], [0, 1], [1, 1]], [0, 0, 1]),
    sets.MinkowskiSum(sets.Box([0, 0, 0], [1, 1, 1]), lambda d: -jnp.sign(d)),
    sets.HullOf(sets.Ball([0, 0, 0], 1), sets.Hull([[9, 9, 9]], [False]), sets.Hull([[3, 0, 0]])),
]


@pytest.mark.parametrize("shape", SHAPES, ids=lambda x: type(x).__name__)
def test_each_set_minimises_in_any_direction(shape, dtype):
    directions = np.vstack(
        [np.random.default_rng(0).standard_normal((50, 3)), np.eye(3), np.ones(3), -np.ones(3)]
    )
    scales = np.resize([1, 1e-30, 1e30], (len(directions), 1))
    points = jax.vmap(shape)(np.vstack([directions * scales, np.zeros(3)]).astype(dtype))
    assert shape.size == 3 and points.dtype == dtype and np.abs(points).max() < 4
    heights = directions @ np.asarray(points, float).T
    assert_close(np.diag(heights), heights.min(1), 1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sets.Ball([0, 0], -1), "negative"),
        (lambda: jax.jit(lambda x: sets.Ball(x, -1))(np.zeros(2)), "negative"),
        (lambda: sets.Box([0, 2], [1, 1]), "exceeds"),
        (lambda: sets.Cylinder([1, 1], [1, 1], 1), "no axis"),
        (lambda: sets.Capsule([0, 0], [0, 0, 1], 1), "n = 2"),
        (lambda: sets.Hull([[0, 0]], [1]), "boolean"),
        (lambda: sets.MinkowskiSum(SHAPES[0], sets.Ball([0, 0], 1)), "size 3"),
        (lambda: sets.Affine(SHAPES[0], np.eye(2)), "size 2"),
        (lambda: sets.HullOf(), "at least one"),
        (lambda: sets.stack([]), "at least one"),
        (lambda: sets.stack([SHAPES[0], np.eye(3)]), "Wrap points"),
        (lambda: sets.stack([SHAPES[0], sets.Ball([0, 0], 1)]), "one size"),
        (lambda: asm_jax.project_oracle(np.zeros(3), sets.stack(SHAPES[:2])), "jax.vmap"),
        (lambda: sets.HullOf(np.eye(3)), "Wrap points"),
        (lambda: asm_jax.project_oracle([0.0, 0], SHAPES[0]), "size 3"),
        (lambda: asm_jax.project_oracle([0.0], sets.Ball([[0], [1]], 1)), "jax.vmap"),
        (lambda: asm_jax.hull_distance(np.eye(2), SHAPES[0]), "must match"),
        (lambda: asm_jax.hull_distance(SHAPES[0], np.eye(3), mask_a=[True]), "is a set"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.float32
def test_a_batch_of_sets_is_a_module_to_map_over_and_to_train():
    balls = sets.Ball(np.zeros((2, 2), "float32"), [1, 2])
    query = np.array([3, 4], "float32")

    def loss(balls):
        solve = jax.vmap(lambda x: asm_jax.project_oracle(query, x, solver=Solver(batch_size=2)))
        return solve(balls).distance.sum()

    value, gradient = eqx.filter_value_and_grad(loss)(balls)
    assert value.dtype == "float32"
    expected = np.array(7), np.tile([-0.6, -0.8], (2, 1)), -np.ones(2)
    assert_close((value, gradient.center, gradient.radius), expected, 1e-5)


def test_a_ready_made_polytope_gives_its_own_vertices_and_their_weights_derivatives():
    def mixture(query, upper):
        solution = asm_jax.project_oracle(query, sets.Box([0, 0], upper))
        order = jnp.argsort(-solution.weights)[:2]
        return solution.weights[order], solution.vertices[order]

    given = np.array([0.5, 3]), np.array([2.0, 1])
    found, moved = jax.jvp(jax.jit(mixture), given, (np.array([1.0, 0]), np.array([1.0, 1])))
    assert_close(found, (np.array([0.75, 0.25]), np.array([[0, 1], [2, 1]])))
    assert_close(moved, (np.array([-0.375, 0.375]), np.array([[0, 1], [1, 1]])))
