import jax
import numpy as np
import scipy.optimize

from tests import judge

# One shape for most tests, so that they share their compiled code.
M, N = 6, 4

# A program with every block, some infinite limits, and a singular P.
SINGULAR = {
    "P": np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]),
    "q": np.array([-4.0, -3, -1]),
    "G": np.array([[1.0, 1, 0], [-1, 2, 1], [0, -1, 3], [2, 0, -1]]),
    "h": np.array([0.9, 2, 9, np.inf]),
    "A": np.array([[1.0, -1, 0.5]]),
    "b": np.array([0.7]),
    "lb": np.array([-1.0, -np.inf, -1]),
    "ub": np.array([2.0, 2, 0.8]),
}


def problem(seed=0, m=M, n=N, dtype="float64"):
    """A query and points whose answer lies on a face with several vertices."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((m, n))
    points[:, 0] = 1 + 0.05 * points[:, 0]
    points[:, 1:] -= 0.8 * points[:, 1:].mean(0)
    return (0.1 * rng.standard_normal(n)).astype(dtype), points.astype(dtype)


def each(solutions):
    """The problems of a batch, one by one."""
    solutions = jax.device_get(solutions)
    return [jax.tree.map(lambda x, i=i: x[i], solutions) for i in range(len(solutions.status))]


def in_batch_of(size, function, *arrays):
    """`each(function(*arrays))`, from a batch filled up to a `size` that other tests share."""
    assert len(arrays[0]) <= size
    return each(function(*(np.resize(x, (size, *x.shape[1:])) for x in arrays)))[: len(arrays[0])]


def assert_close(actual, expected, tolerance=1e-11):
    def compare(a, b):
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=False)

    jax.tree.map(compare, actual, expected)


def assert_near(dtype, actual, expected, in_float64=1e-11):
    """In float32, to the accuracy that the manual promises."""
    assert_close(actual, expected, in_float64 if dtype == "float64" else judge.TOLERANCE[dtype])


def assert_exact(names, queries, points, solutions, ridges=None, **options):
    wrong = []
    for i, solution in enumerate(solutions):
        ridge = 0.0 if ridges is None else ridges[i]
        ratio, _ = judge.against_exact(queries[i], points[i], solution, ridge=ridge, **options)
        if not ratio <= 1:
            wrong.append((i, names[i], int(solution.status), ratio))
    assert not wrong


def by_nnls(query, points):
    lifted = np.vstack([(points - query).T, np.ones(len(points))])
    weights = scipy.optimize.nnls(
        lifted, np.eye(1, len(lifted), len(lifted) - 1)[0], maxiter=10**5
    )[0]
    return weights @ points / weights.sum()


def finite_difference(function, x, step=1e-6):
    """The Jacobian by central differences, with the axes of `x` last."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    slopes = [
        (np.asarray(function(x + d)) - np.asarray(function(x - d))) / (2 * step) for d in moves
    ]
    return np.stack(slopes, -1).reshape(slopes[0].shape + x.shape)
