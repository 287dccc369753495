"""The NumPy methods that `paper.py` compares with."""

import numpy as np


def generate(m: int, n: int, variance: float, seed: int = 0) -> np.ndarray:
    """The paper's test problem: a wide, flat cloud δ = 0.001 above the origin."""
    uniform = np.random.default_rng(seed).random((m, n))
    points = variance**0.5 * (uniform - 0.5)
    points[:, -1] = uniform[:, -1] / variance**0.5 + 0.001
    return points


def affine_subspace_method(points: np.ndarray, update: bool) -> np.ndarray:
    """The min-norm point as the paper finds it, by solving with the basis's Gram matrix.

    That is done from a cold start at each step, or if `update`, by updating the matrix's inverse
    with no safeguard.
    """
    gram = points @ points.T
    basis, weights = [int(np.argmin(np.diag(gram)))], np.ones(1, points.dtype)
    inverse = 1 / gram[np.ix_(basis, basis)]
    for _ in range(10 * len(points)):
        point = weights @ points[basis]
        violations = point @ point - points @ point
        violations[basis] = 0
        if violations.max() <= 0:
            break
        new = int(violations.argmax())
        if update:
            column = np.append(inverse @ gram[basis, new], points.dtype.type(-1))
            height = gram[new, new] - gram[basis, new] @ column[:-1]
            inverse = np.pad(inverse, (0, 1)) + np.outer(column, column / height)
        basis, weights = [*basis, new], np.pad(weights, (0, 1))
        while True:
            ones = np.ones_like(weights)
            goal = inverse @ ones if update else np.linalg.solve(gram[np.ix_(basis, basis)], ones)
            goal /= goal.sum()
            if goal.min() >= 0:
                break
            fractions = np.where(goal < 0, weights / np.where(goal < 0, weights - goal, 1), np.inf)
            keep = np.arange(len(basis)) != (old := int(fractions.argmin()))
            weights = (weights + fractions[old] * (goal - weights))[keep]
            del basis[old]
            if update:
                inverse -= np.outer(inverse[old], inverse[old] / inverse[old, old])
                inverse = inverse[np.ix_(keep, keep)]
        weights = goal
    return weights @ points[basis]


def simple_method(points: np.ndarray, iterations: int, pairwise: bool) -> np.ndarray:
    """The violation ‖z‖² − min x·z at each of Gilbert's (Frank–Wolfe) iterations.

    If `pairwise`, they are Mitchell, Dem'yanov and Malozemov's, which take the weight from the
    worst vertex in use and not from all.
    """
    gram, gaps = points @ points.T, np.empty(iterations)
    weights = np.eye(len(points))[np.argmin(np.diag(gram))]
    for i in range(iterations):
        products = gram @ weights
        best, square = products.argmin(), weights @ products
        gaps[i] = square - products[best]
        if pairwise:
            worst = np.where(weights > 0, products, -np.inf).argmax()
            curvature = gram[best, best] - 2 * gram[best, worst] + gram[worst, worst]
            step = min(weights[worst], (products[worst] - products[best]) / (curvature or 1))
            weights[worst] -= step
        else:
            step = min(1, gaps[i] / (gram[best, best] - 2 * products[best] + square))
            weights *= 1 - step
        weights[best] += step
    return gaps
