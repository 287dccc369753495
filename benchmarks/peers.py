"""The other solvers, each set up to be as fast as it can be.

Each takes min-norm problems of shape `(batch, m, n)` and returns `(point, weights)`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Solve = Callable[[Any], tuple[Any, Any]]


def _mixed(weights: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (weights[:, None] @ points)[:, 0], weights


def nnls(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's Lawson–Hanson solver, on the points lifted by a row of ones."""
    from scipy.optimize import nnls

    batch, m, n = points.shape
    matrices = np.ones((batch, n + 1, m))
    largest = np.maximum(points.max((1, 2)), -points.min((1, 2)))
    np.divide(points.mT, largest[:, None, None], out=matrices[:, :n])
    side = np.eye(1, n + 1, n)[0]
    weights = np.array([nnls(matrix, side, maxiter=100 * m)[0] for matrix in matrices])
    return _mixed(weights / weights.sum(1, keepdims=True), points)


def daqp(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """DAQP's dual active-set solver, on Gram matrices from one batched product."""
    from daqp import solve

    _, m, n = points.shape
    linear, ones = np.zeros(m), np.ones((1, m))
    upper, lower = np.append(np.full(m, 1e30), 1), np.append(np.zeros(m), 1)
    sense = np.append(np.zeros(m), 5).astype(np.int32)  # 5 marks the sum as an equality.
    options = {"eps_prox": 1e-4} if m > n else {}
    grams = points @ points.mT
    weights = [solve(gram, linear, ones, upper, lower, sense, **options)[0] for gram in grams]
    return _mixed(np.array(weights), points)


def qpax(target_kappa: float | None = None) -> Solve:
    """qpax's interior-point solver. `target_kappa` smooths its gradient."""
    from qpax import solve_qp_primal

    options = {} if target_kappa is None else {"target_kappa": target_kappa}

    def one(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        m, dtype = len(points), points.dtype
        zeros, total = jnp.zeros(m, dtype), (jnp.ones((1, m), dtype), jnp.ones(1, dtype))
        bounds = -jnp.eye(m, dtype=dtype), zeros
        weights = solve_qp_primal(points @ points.T, zeros, *total, *bounds, **options)
        return weights @ points, weights

    return jax.vmap(one)


def cvxpylayers(m: int, n: int) -> Solve:
    """The JAX layer of cvxpylayers, with its default solver."""
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    variable, parameter = cvxpy.Variable(m), cvxpy.Parameter((m, n))
    objective = cvxpy.Minimize(cvxpy.sum_squares(parameter.T @ variable))
    problem = cvxpy.Problem(objective, [variable >= 0, cvxpy.sum(variable) == 1])
    layer = CvxpyLayer(problem, parameters=[parameter], variables=[variable])

    def solve(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        (weights,) = layer(points)
        return jnp.einsum("bm,bmn->bn", weights, points), weights

    return solve
