"""Derivatives where the final basis spans only a part of the face that holds the point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import asm_jax
from asm_jax import Solver, optim
from tests import judge
from tests.helpers import assert_close, finite_difference
from tests.stress import faces

pytestmark = pytest.mark.float64

OPTIMISED = True

CUBE = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
ABOVE, TOP = np.array([0.0, 0, 3]), np.diag([1.0, 1, 0])
HALF = np.array([[1.0, 2, 0, -1], [0, 1, 1, 3], [1, 3, 1, 2]])  # Of rank 2.
MIRRORED, SPAN = np.vstack([HALF, -HALF]), np.linalg.pinv(HALF) @ HALF
FORWARD = Solver(autodiff="forward")


def cube(direction):
    return jnp.where(direction > 0, -1.0, 1.0)


def jacobian(function, x):
    return jax.jit(jax.jacrev(function))(x)


@pytest.mark.parametrize(
    ("function", "family", "n", "dtype", "batch_size"),
    [
        ("project_oracle", "box", 100, "float64", None),
        ("project_oracle", "ranking", 50, "float32", 7),
        ("project_oracle", "birkhoff", 64, "float32", None),
        ("project", "inside", 100, "float32", None),
        ("project", "l1_ball", 200, "float64", 10**6),
        ("hull_distance", "l1_ball", 50, "float32", None),
        ("simplex_qp", "l1_ball", 50, "float32", None),
        ("project_polyhedron", "corner", 50, "float32", None),
        ("solve_qp", "capped_simplex", 50, "float64", 7),
    ],
)
def test_closed_forms(function, family, n, dtype, batch_size):
    verdicts = faces.run(function, family, n, 10, dtype, batch_size=batch_size)
    assert [x.outcome for x in verdicts] == ["slope right"] * 20, verdicts


@pytest.mark.float32
def test_a_row_that_one_direction_barely_crosses_is_found():
    """At one of these corners, a single generic direction left the face a row short."""
    verdicts = faces.run("solve_qp", "birkhoff", 200, 20, "float32")
    assert [x.outcome for x in verdicts] == ["slope right"] * 40, verdicts


def _by_list(query, points, solver):
    solution = asm_jax.project(query, points, solver=solver)
    return solution.point, solution.distance


def _by_pair(query, points, solver):
    solution = asm_jax.hull_distance(points, query[None], solver=solver)
    return solution.weights_a @ points, solution.distance


def _by_oracle(query, points, solver):
    solution = asm_jax.project_oracle(
        query, lambda d: points[jnp.argmin(points @ d)], solver=solver
    )
    return solution.weights @ solution.vertices, solution.distance


@pytest.mark.parametrize(
    ("solve", "solver"), [(_by_list, FORWARD), (_by_pair, Solver()), (_by_oracle, Solver())]
)
def test_two_orders_above_the_centre_of_a_cubes_top(solve, solver):
    """The query moves, and a linear map tilts the cube."""

    def ours(x):
        point, distance = solve(x[:3], CUBE @ x[3:].reshape(3, 3), solver)
        return jnp.sum(jnp.sin(point + 1)) + distance

    def closed(x):
        rows = x[3:].reshape(3, 3)
        normal = jnp.cross(rows[0], rows[1]) / jnp.linalg.norm(jnp.cross(rows[0], rows[1]))
        distance = (x[:3] - rows[2]) @ normal
        return jnp.sum(jnp.sin(x[:3] - distance * normal + 1)) + distance

    def orders(function):
        first = jax.jacfwd(function) if solver is FORWARD else jax.grad(function)
        return jax.jit(jax.jacfwd(lambda x: (first(x),) * 2, has_aux=True))

    x = np.append(ABOVE, np.eye(3))
    assert_close(orders(ours)(x), orders(closed)(x))


def test_a_derivative_changes_no_value():
    def solve(query):
        return asm_jax.project_oracle(query, cube), asm_jax.hull_distance(CUBE, query[None])

    assert_close(jax.jit(lambda x: jax.vjp(solve, x)[0])(ABOVE), solve(ABOVE), 1e-15)


def test_a_face_is_found_inside_a_scan_that_was_differentiated_in_something_else():
    def inner(query):
        def step(scale, height):
            return scale, scale * asm_jax.project(query, CUBE * height).point

        return jax.grad(lambda x: jax.lax.scan(step, x, jnp.ones(2))[1].sum())(1.0)

    assert_close(jacobian(inner, ABOVE), 2 * TOP.sum(0))


def test_mirrored_rows_give_the_projector_onto_their_span(dtype):
    """With a ridge, one row of each pair acts: it is ridge regression."""
    rows, ridge = MIRRORED.astype(dtype), np.asarray(0.5, dtype)

    def points(query):
        return (
            asm_jax.project(query, rows).point,
            asm_jax.project_cone(query, rows).point,
            asm_jax.project_cone(query, rows, ridge=ridge).point,
        )

    shrunk = np.linalg.solve(HALF.T @ HALF + ridge * np.eye(4), HALF.T @ HALF)
    assert_close(jacobian(points, np.zeros(4, dtype)), (SPAN, SPAN, shrunk), judge.TOLERANCE[dtype])


@pytest.mark.parametrize("solver", [Solver(), FORWARD])
def test_a_logit_is_curved_across_a_flat_hull_that_holds_the_input(solver):
    head = asm_jax.nn.NearestHullHead(1.5, solver=solver)
    curvature = jax.jit(jax.hessian(lambda x: head(x, MIRRORED[None])[0]))(np.zeros(4))
    assert_close(curvature, -3 * (np.eye(4) - SPAN))


def test_equalities_as_pairs_of_rows_at_a_zero_query():
    def point(query, penalty):
        return asm_jax.project_polyhedron(query, MIRRORED, np.zeros(6), penalty=penalty).point

    both = jax.jit(jax.vmap(jax.jacfwd(point), (None, 0)))(np.zeros(4), np.array([np.inf, 2]))
    assert_close(both, np.array([np.eye(4) - SPAN, np.linalg.inv(np.eye(4) + 2 * HALF.T @ HALF)]))


@pytest.mark.float32
def test_corners_with_rows_to_spare():
    """A simplex's corner, a square's with a row across it, and coordinates that are fixed at 0."""
    problems = {
        "query": [[3, 0, 0], [2, 2, 0], [0, 0, 0]],
        "G": [[[0, 0, 0]], [[1, 1, 0]], [[0, 0, 0]]],
        "h": [[np.inf], [2], [np.inf]],
        "A": [[[1, 1, 1]], [[0, 0, 1]], [[0, 0, 0]]],
        "b": [[1], [0], [0]],
        "lb": [[0, 0, 0], [-9, -9, -9], [0, 0, 0]],
        "ub": [[1, 1, 1], [1, 1, 1], [0, 0, 0]],
    }
    problems = {name: np.array(x, "float32") for name, x in problems.items()}
    slopes = jax.jacrev(lambda x: asm_jax.project_polyhedron(**x).point)
    assert_close(jax.jit(jax.vmap(slopes))(problems)["query"], np.zeros((3, 3, 3)), 1e-6)


@pytest.mark.float32
def test_a_solved_sudoku_stays_solved():
    digits, cells = np.eye(4), np.arange(16)
    units = [cells // 4, cells % 4, cells // 8 * 2 + cells % 4 // 2]
    A = np.vstack([np.kron(np.eye(16), np.ones(4)), *(np.kron(digits[x].T, digits) for x in units)])
    board = digits[[0, 1, 2, 3, 2, 3, 0, 1, 1, 0, 3, 2, 3, 2, 1, 0]].ravel()
    rng = np.random.default_rng(0)
    queries = np.float32(board * rng.integers(2, 5, (10, 64)))

    def loss(query):
        point = asm_jax.project_polyhedron(query, A=np.float32(A), b=[1] * 64, lb=0.0).point
        return point @ jnp.cos(jnp.arange(64, dtype="float32")), point

    gradients, points = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(queries)
    assert_close((gradients, points), (np.zeros((10, 64)), np.tile(board, (10, 1))), 1e-5)


def test_a_kink_gets_one_of_its_pieces():
    """At the apex of the orthant a piece keeps some coordinates, and we take the one for all."""
    slopes = jacobian(lambda x: asm_jax.project_polyhedron(x, lb=0.0).point, np.zeros(5))
    assert_close(slopes, np.eye(5))


def _by_gram(query, points, solver):
    solution = asm_jax.simplex_qp(points @ points.T, -points @ query, solver=solver)
    return solution.weights @ points, solution.value


@pytest.mark.parametrize("solve", [_by_list, _by_pair, _by_oracle, _by_gram])
def test_every_kink_around_a_cube_gets_one_of_its_pieces(solve):
    """A piece keeps or clips each coordinate that is at ±1. Whole vertices tie there."""
    queries = np.array(list(itertools.product([0, 0.25, 1, -1, 2], repeat=3)))
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda x: solve(x, jnp.asarray(CUBE), Solver())[0])))
    slopes, sizes = slopes(queries), np.abs(queries)
    kept = np.where(sizes == 1, np.diagonal(slopes, 0, 1, 2) > 0.5, sizes < 1)
    assert_close(slopes, kept[:, None] * np.eye(3))


@pytest.mark.float32
def test_a_gram_matrix_finds_the_faces_of_sparse_images():
    """Some pixels are lit in one image of the face, whose weight the Gram matrix cannot see.

    Each face is at least 1% of the images' length thick, so the matrix does fix its directions.
    """
    images, rng = load_digits().data, np.random.default_rng(0)
    cotangent, cases = np.cos(np.arange(40)) / 20**0.5, []
    while len(cases) < 24:
        X = rng.permutation(images)[:300, rng.permutation(64)[:40]]
        dark = rng.permutation(40) < rng.integers(1, 8)
        face = X[~X[:, dark].any(1)]
        _, widths, axes = np.linalg.svd(face - face[:1], full_matrices=False)
        if len(axes := axes[widths > 1e-9]) and widths[len(axes) - 1] > 0.5:
            weights = rng.dirichlet(np.full(len(face), 0.5))
            query = weights @ face - dark * rng.uniform(1, 5, 40)
            cases.append((query, X, axes @ cotangent @ axes))
    queries, points, expected = (np.float32(x) for x in zip(*cases, strict=True))
    gradient = jax.grad(lambda *x: _by_gram(*x, Solver())[0] @ np.float32(cotangent))
    assert_close(jax.jit(jax.vmap(gradient))(queries, points), expected, 1e-2)


@pytest.mark.float32
def test_a_vertex_that_is_nearly_tied_stays_off_the_face():
    """It is within the tolerance for ties, but no other is on the far side of the edge."""
    points = np.float32([[-1, 0, 0], [1, 0, 0], [0, 1, -2e-6], [0, -1, -1]])
    slopes = jacobian(lambda x: asm_jax.project(x, points).point, np.float32(ABOVE))
    assert_close(slopes, np.diag([1, 0, 0]), 1e-6)


@pytest.mark.float32
def test_the_last_probe_takes_an_oracles_word_for_a_tie():
    """Two opposite corners of the top are some tens of rounding errors too low."""

    def uneven(direction):
        corner = cube(direction).astype("float32")
        return corner.at[2].add(-4e-6 * (corner[0] != corner[1]).astype("float32"))

    slopes = jacobian(lambda x: asm_jax.project_oracle(x, uneven).point, np.float32(ABOVE))
    assert_close(slopes, TOP, 1e-4)


@pytest.mark.float32
def test_a_cone_some_tens_of_roundings_thick_is_not_flat():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((100, 8, 4)) * [1, 1, 1, 128 * np.finfo("float32").eps]
    rows[..., 0] = 1 + np.abs(rows[..., 0])
    queries = np.einsum("bm,bmn->bn", rng.dirichlet(np.full(8, 3), 100), rows)
    slope = jax.vmap(jax.grad(lambda *x: asm_jax.project_cone(*x).point[-1]))
    assert_close(jax.jit(slope)(*map(np.float32, (queries, rows))), np.eye(4)[[3] * 100], 1e-5)


def test_a_thin_basis_does_not_spoil_the_derivative_of_a_gram_matrixs_face():
    verdicts = faces.run("simplex_qp", "inside", 50, 1, "float64", batch_size=37)
    assert [x.outcome for x in verdicts] == ["slope right"] * 2, verdicts


def test_a_face_that_outgrows_the_capacity():
    """A list has room for it all the same. For an oracle, the derivative is unknown."""
    solver = Solver(capacity=2)
    assert_close(jacobian(lambda x: asm_jax.project(x, CUBE, solver=solver).point, ABOVE), TOP)

    def point(query):
        solution = asm_jax.project_oracle(query, cube, solver=solver)
        return solution.point, solution.success

    slopes, success = jax.jit(jax.jacrev(point, has_aux=True))(ABOVE)
    assert success and np.isnan(slopes).all()


@pytest.mark.float32
def test_very_stiff_rows_share_a_derivative_by_their_penalties():
    def point(h):
        penalty = np.float32([1e14, 3e14])
        return asm_jax.project_polyhedron([0.0], np.float32([[1], [-1]]), h, penalty=penalty).point

    assert_close(jacobian(point, np.float32([-1, -1])), np.array([[0.25, -0.75]]), 1e-5)


@pytest.mark.parametrize("make", [optim.mgda, optim.cagrad, optim.upgrad])
def test_aggregators_under_a_linear_map(make):
    """Opposite gradients tie, and so do those that form a square."""
    square = CUBE[1::2]
    opposed = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 2, 0], [0, -2, 0], [0, 0, 1]])
    gradients = opposed if make is optim.upgrad else square

    def direction(change):
        return make().update(gradients @ change, ())[0]

    def closed(change):
        normal = np.cross(change[0], change[1])
        foot, mean = normal * (normal @ change[2]) / (normal @ normal), change[2]
        if make is optim.cagrad:  # Along the normal, to the sphere.
            height = np.sqrt(mean @ mean / 4 - (mean - foot) @ (mean - foot))
            return foot * (1 + height / np.linalg.norm(foot))
        return foot if make is optim.mgda else foot / 5

    expected = finite_difference(closed, np.eye(3))
    assert np.abs(expected).max() > 0.1
    assert_close(jacobian(direction, np.eye(3)), expected, 1e-8)


def test_mgda_stays_at_zero_while_the_origin_is_inside_the_hull():
    """It is the centre of a triangle of these gradients, which has others on both sides."""
    rows = [[2.0, 2, 0], [2, 0, 1], [0, 0, -1], [1, 0, 2], [0, 1, 0], [1, -1, 2], [-1, 0, -1]]
    slopes = jacobian(lambda x: optim.mgda().update(x, ())[0], np.array([*rows, [0, -1, 1]]))
    assert_close(slopes, np.zeros((3, 8, 3)))


def test_a_solve_that_ends_on_drifted_factors():
    """A vertex enters on rounding error and leaves again, just before the end."""
    rng, family = np.random.default_rng([0, 200]), faces.capped_simplex(200)
    query, _, projector = [family.draw(rng, False) for _ in range(5)][4]
    cotangent = np.cos(np.arange(200))
    gradient = jax.grad(lambda x: asm_jax.project_oracle(x, family.oracle).point @ cotangent)
    assert_close(jax.jit(gradient)(query), projector @ cotangent)
