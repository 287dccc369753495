"""With `smoothing`, a program's derivatives are those of the logarithmic barrier's minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from jax.experimental import checkify

import asm_jax
from asm_jax import Status
from tests.helpers import SINGULAR, assert_close, finite_difference
from tests.stress import models, programs

pytestmark = pytest.mark.float64

OPTIMISED = True
INF = np.inf
TOLERANCE = {"float32": 1e-2, "float64": 1e-6}  # Of a Jacobian, over its largest entry.
PADDING = 24, 40, 8

SMOOTH = SINGULAR | {"penalty": np.array([INF, 3, INF, INF])}


def barrier(data, weight):
    """The barrier's minimiser and its Jacobian in q, by primal Newton steps from the inside.

    A soft row gets a variable of its own for its excess.
    """
    n, m = len(data["q"]), len(data.get("h", ()))
    full = models.padded(
        {k: x for k, x in data.items() if k != "penalty"}, n, m, len(data.get("b", ()))
    )
    A, b = full.pop("A"), full.pop("b")
    P, q, G, h, penalties = programs.inequalities(
        full | {"penalty": data.get("penalty", np.full(m, INF))}
    )
    soft = penalties < INF
    P, G = (
        scipy.linalg.block_diag(P, np.diag(penalties[soft])),
        np.hstack([G, -np.eye(len(h))[:, soft]]),
    )
    q, A = np.pad(q, (0, soft.sum())), np.pad(A, ((0, 0), (0, soft.sum())))

    deepest, bounds = -np.eye(len(q) + 1)[-1], [(None, None)] * len(q) + [(0, 1)]
    rows = np.c_[G, np.linalg.norm(G, axis=1)], h, np.c_[A, np.zeros(len(A))], b
    x, free = scipy.optimize.linprog(deepest, *rows, bounds).x[:-1], scipy.linalg.null_space(A)
    values, vectors = np.linalg.eigh(P)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    P = root.T @ root  # Rounding may have left it indefinite.
    for kappa in weight * 4.0 ** np.arange(16, -1, -1):
        for _ in range(40):
            slack = h - G @ x
            R = np.linalg.qr(np.vstack([kappa**0.5 * G / slack[:, None], root]) @ free, "r")
            half = np.linalg.solve(R.T, free.T)
            newton = half @ (P @ x + q + kappa / slack @ G)
            x = x - newton @ half / (1 + np.linalg.norm(newton) / kappa**0.5)
    return x[:n], -(half.T @ half)[:n, :n]


@jax.jit
def _jacobian(data, weight):
    return jax.jacrev(lambda q: asm_jax.solve_qp(**data | {"q": q}, smoothing=weight).point)(
        data["q"]
    )


def jacobian(dtype, data, weight):
    """In q, from a padded program, so that the tests share their compiled code."""
    data, n = {name: np.array(x, float) for name, x in data.items()}, len(data["q"])
    given = jax.tree.map(lambda x: np.asarray(x, dtype), (models.padded(data, *PADDING), weight))
    found = np.asarray(_jacobian(*given), float)
    assert not found[n:].any() and not found[:, n:].any()  # Those variables are fixed.
    return found[:n, :n]


def assert_near(found, expected, dtype):
    assert np.abs(found - expected).max() <= TOLERANCE[dtype] * np.abs(expected).max()


@pytest.mark.parametrize(("cost", "slope"), [(0.001, -105.5), (100, -0.001055)])
def test_two_options_in_any_units(dtype, cost, slope):
    """With the weight equal to the cost, x₁ solves 1 = 1/x₁ − 1/(1 − x₁)."""
    x = (3 - 5**0.5) / 2
    exact = -1 / (cost * (x**-2 + (1 - x) ** -2))
    assert abs(exact / slope - 1) < 1e-3
    for shift in 0, 4 * cost:
        data = {"q": [shift, cost + shift], "A": [[1, 1]], "b": [1], "lb": [0, 0]}
        assert_near(jacobian(dtype, data, cost), exact * np.array([[1, -1], [-1, 1]]), dtype)


def wide_box(draws, n):
    G = draws.between(-3, 3, 6, n)
    box = {"lb": np.zeros(n), "ub": np.full(n, 1000.0)}
    return {"P": np.zeros((n, n)), "q": draws.between(-3, 3, n), "G": G, "h": np.ones(6)} | box


def transport(draws, n):
    data = models.transport(draws, n)
    return data | {"q": np.minimum(data["q"], 100), "b": data["b"] + 1}


FAMILIES = [wide_box, transport, models.primal_svm, models.lasso, models.l1_regression]
FAMILIES += [models.cvar, models.game, models.quantile_regression]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda x: x.__name__)
def test_the_jacobian_is_the_barriers(family, dtype):
    rng = np.random.default_rng(0)
    for weight in 1, 0.1, 0.01, 0.001:
        data = family(models.Draws(rng), 20)
        data = jax.tree.map(lambda x: x.astype(dtype).astype(float), data)
        assert_near(jacobian(dtype, data, weight), barrier(data, weight)[1], dtype)


@pytest.mark.parametrize("family", ["power_flow", "quantile_regression", "transport", "planning"])
def test_a_small_weight_on_a_face_of_minimisers(family, dtype):
    """The Jacobian is then of the order 1 / weight, and so are its solve's rounding errors."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        data = models.FAMILIES[family](models.Draws(rng), 12)
        assert np.isfinite(jacobian(dtype, data, 1e-6)).all()


def test_a_set_with_no_interior_or_no_centre(dtype):
    """x₀ = x₁ is written as two rows, x₂ is fixed, and x₃ is free and has no cost."""
    rows = {"G": [[1, -1, 0, 0], [-1, 1, 0, 0]], "h": [0, 0]}
    data = rows | {"q": [1, 1, -5, 0], "lb": [0, 0, 3, -INF], "ub": [INF, INF, 3, INF]}
    found = jacobian(dtype, data, 0.1)
    # On the line, the barrier's minimiser is 2κ / (q₀ + q₁).
    assert_near(found, np.pad(np.full((2, 2), -0.05), (0, 2)), dtype)
    assert not found[2].any()
    assert np.isfinite(jacobian(dtype, {"q": [1, 0], "lb": [0, 0]}, 0.1)).all()


def test_smoothing_changes_derivatives_alone():
    cotangent = np.array([1.0, 2, -1])
    direction = {name: np.cos(np.arange(x.size)).reshape(x.shape) for name, x in SMOOTH.items()}
    direction["P"] = (direction["P"] + direction["P"].T) * (SMOOTH["P"] != 0)

    def moved(t):
        return jax.tree.map(lambda x, v: x + t * v, SMOOTH, direction)

    def loss(t, weight):
        solution = asm_jax.solve_qp(**moved(t), smoothing=weight)
        return solution.point @ cotangent, solution

    @jax.jit
    def orders(weight):
        slope = jax.grad(lambda t: loss(t, weight), has_aux=True)
        return jax.jvp(slope, (0.0,), (1.0,), has_aux=True)

    exact, plain = jax.jit(jax.grad(lambda t: loss(t, 0), has_aux=True))(0.0)
    for weight in 0.1, 1e-3:
        first, second, solution = orders(weight)
        assert_close(solution, plain)
        path = [barrier(moved(t), weight)[0] @ cotangent for t in 1e-3 * np.arange(-2, 3)]
        assert_close(first, np.dot(path, [1, -8, 0, 8, -1]) / 12e-3, 1e-6)
        assert_close(second, np.dot(path, [-1, 16, -30, 16, -1]) / 12e-6, 1e-6)
    assert_close(orders(0.0)[0], exact)
    assert_close(orders(1e-14)[0], exact, 1e-10)
    assert orders(-1.0)[2].status == Status.NONFINITE.value
    with pytest.raises(ValueError, match="`smoothing` must not be negative"):
        asm_jax.solve_qp(**SMOOTH, smoothing=-1)


def test_smoothing_a_clip_gives_the_softplus_of_a_barrier():
    """The barrier's minimiser is (q + √(q² + 4κ)) / 2, and its derivatives are known."""
    queries, root = np.array([-2.0, 0, 0.3]), np.sqrt(np.array([4, 0, 0.09]) + 0.4)

    def clip(query):
        return asm_jax.project_polyhedron(query[None], lb=0.0, smoothing=0.1).point[0]

    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(clip))))(queries)
    assert_close((first, second), ((1 + queries / root) / 2, 0.2 / root**3))


def test_a_projection_with_few_rows():
    rng = np.random.default_rng(0)
    G, h, query = rng.standard_normal((3, 7)), np.array([0.1, INF, 2]), rng.standard_normal(7)

    def point(query):
        return asm_jax.project_polyhedron(query, G, h, smoothing=0.1).point

    def by_barrier(query):
        return barrier({"P": np.eye(7), "q": -query, "G": G, "h": h}, 0.1)[0]

    checked = checkify.checkify(jax.jacrev(point), checkify.float_checks)
    error, found = jax.jit(checked)(query)
    assert error.get() is None
    assert_close(found, finite_difference(by_barrier, query), 1e-7)


def test_an_infinite_bound_divides_nothing_by_zero():
    def total(query):
        return asm_jax.project_polyhedron(query, lb=0.0, smoothing=0.1).point.sum()

    for function in total, jax.grad(total):
        assert (
            jax.jit(checkify.checkify(function, checkify.float_checks))(np.ones(2))[0].get() is None
        )


def lowered(function, *shapes):
    return jax.jit(function).lower(*(jax.ShapeDtypeStruct(x, "float32") for x in shapes))


def test_only_a_smoothed_derivative_pays_for_the_walk():
    def loops(transform, smoothing):
        def total(query):
            return asm_jax.project_polyhedron(query, lb=0.0, smoothing=smoothing).point.sum()

        return lowered(transform(total), (3,)).as_text().count("stablehlo.while")

    assert loops(lambda f: f, 0.1) == loops(lambda f: f, 0)
    assert loops(jax.grad, 0.1) > loops(jax.grad, 0)


@pytest.mark.parametrize("shape", [(50_000, 3), (3, 50_000)])
def test_memory_follows_the_size_of_the_rows(shape):
    def total(query, G, h):
        return jnp.sum(asm_jax.project_polyhedron(query, G, h, smoothing=0.1).point)

    program = lowered(jax.grad(total, (0, 1, 2)), shape[1:], shape, shape[:1])
    assert program.compile().memory_analysis().temp_size_in_bytes < 100e6
