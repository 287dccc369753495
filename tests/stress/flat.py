"""Models whose objective is flat in some directions, or whose large numbers cancel.

The conditions alone say little about these. So `value` and the size of the point are judged too,
on the model as it was before it was rounded.
"""

import itertools

import numpy as np
import scipy.optimize

from tests.judge import TOLERANCE, norm
from tests.stress import applications

INF = np.inf
DISTANT = 100  # The point may be so many times as long as the reference's.


def path(arcs, nodes, end):
    """The longest span from node 0 to `end` that no arc's length forbids."""
    tails, heads, lengths = np.array(arcs).T
    axes = np.eye(nodes)
    G = axes[heads.astype(int)] - axes[tails.astype(int)]
    return {"P": 0 * axes, "q": axes[0] - axes[end], "G": G, "h": lengths.astype(float)}


def shortest_path(draws, n):
    tails = np.concatenate([np.arange(n), draws.rng.integers(n, size=n)])
    heads = (tails + np.where(np.arange(2 * n) < n, 1, draws.rng.integers(1, n, 2 * n))) % n
    return path(np.stack([tails, heads, draws.between(1, 9, 2 * n)], 1), n, n // 2)


def svm(features, labels, cost):
    rows, ones = np.reshape(features, (len(labels), -1)) * np.c_[labels], np.ones(len(labels))
    balance = {"A": np.array([labels], float), "b": np.zeros(1)}
    return {"P": 1.0 * rows @ rows.T, "q": -ones, "lb": 0 * ones, "ub": cost * ones} | balance


def dual_svm(draws, n):
    """Whole features, so that P is exact. The terms of the objective cancel to a few digits."""
    features = draws.rng.integers(200, size=(n, draws.rng.integers(1, 3)))
    return svm(features, np.where(np.arange(n) < n // 2, -1, 1), 10.0 ** draws.rng.integers(4))


def least_squares(F, y):
    F, y = np.array(F, float), np.array(y, float)
    return {"P": F.T @ F, "q": -y @ F, "lb": np.zeros(F.shape[1])}


def underdetermined(draws, n):
    count = draws.rng.integers(2, n // 2 + 1)
    return least_squares(draws.between(-20, 20, count, n) / 10, draws.between(1, 9, count))


def portfolio(loadings, returns):
    loadings, ones = np.reshape(loadings, (len(returns), -1)), np.ones((1, len(returns)))
    blocks = {"A": ones, "b": np.ones(1), "lb": 0 * ones[0]}
    return {"P": 1.0 * loadings @ loadings.T, "q": -np.array(returns)} | blocks


def factors_and_cash(draws, n):
    loadings = draws.between(-2, 2, n, draws.rng.integers(1, 4)) * np.c_[np.arange(n) < n - 2]
    return portfolio(loadings, draws.between(0, 9, n) / 8)


def schedule(durations, order, M, curvature=0):
    """The starts, the end, and for each pair whether its first job goes first, which is fixed."""
    k, pairs = len(durations), list(itertools.combinations(range(len(durations)), 2))
    axes = np.eye(k + 1 + len(pairs))
    rows = [(axes[i] - axes[k], -durations[i]) for i in range(k)]
    for (i, j), before in zip(pairs, axes[k + 1 :], strict=True):
        rows.append((axes[i] - axes[j] + M * before, M - durations[i]))
        rows.append((axes[j] - axes[i] - M * before, -durations[j]))
    fixed = [float(order[i] < order[j]) for i, j in pairs]
    bounds = {"lb": np.r_[np.zeros(k + 1), fixed], "ub": np.r_[np.full(k + 1, INF), fixed]}
    G, h = (np.array(x, float) for x in zip(*rows, strict=True))
    return {"P": curvature * axes, "q": axes[k], "G": G, "h": h} | bounds


def big_m(draws, n):
    k, rng = int((2 * n) ** 0.5) - 1, draws.rng
    M, curvature = 10.0 ** rng.integers(3, 8), rng.choice([0, 0, 2.0**-6, 1])
    return schedule(rng.integers(1, 9, k), rng.permutation(k), M, curvature)


def large_bounds(draws, n):
    """They stand for infinity. A positive sum of the rows cancels q, so there is a minimum."""
    rng, large = draws.rng, 10.0 ** draws.rng.choice([6, 9, 12, 20, 30])
    G, centre = rng.integers(-3, 4, (3 * n // 2, n)), rng.integers(-3, 4, n)
    G = G * (rng.random(G.shape) < 4 / n)
    shares = rng.integers(3, size=len(G)) * (rng.random(len(G)) < 0.5)
    rows = {"G": 1.0 * G, "h": 1.0 * G @ centre + rng.integers(3, size=len(G))}
    bounds = {"lb": np.full(n, -large), "ub": np.full(n, large)}
    return {"P": np.zeros((n, n)), "q": -1.0 * shares @ G} | rows | bounds


FAMILIES = shortest_path, dual_svm, underdetermined, factors_and_cash, big_m, large_bounds
FAMILIES = {x.__name__: x for x in FAMILIES}


def reference(data):
    """A minimiser that goes to no bound which stands for infinity."""
    if set(data) == {"P", "q", "lb"}:  # Least squares, by a root of P.
        values, vectors = np.linalg.eigh(data["P"])
        kept = values > 1e-12 * values[-1]
        roots, vectors = values[kept] ** 0.5, vectors.T[kept]
        return scipy.optimize.nnls(np.c_[roots] * vectors, -vectors @ data["q"] / roots)[0]
    bounds = {x: data[x] for x in ("lb", "ub") if x in data}
    bounds = {name: np.where(abs(x) < 1e6, x, np.copysign(INF, x)) for name, x in bounds.items()}
    if "G" in data and bounds:  # DAQP fails on large entries that cancel.
        fixed = np.where(bounds["lb"] == bounds["ub"], bounds["lb"], 0)
        G = np.where(bounds["lb"] == bounds["ub"], 0, data["G"])
        data = data | {"G": G, "h": data["h"] - data["G"] @ fixed}
    return applications.reference(data | bounds)


def judge(data, solution, dtype):
    if solution.status != 0:
        return "wrong", f"status {solution.status}"
    P, q, truth = data["P"], data["q"], reference(data)
    x, (rows, lower, upper) = solution.point[: len(q)].astype(float), applications.stacked(data)
    size, best = max(norm(truth), 1), truth @ (P @ truth / 2 + q)
    if norm(x) > DISTANT * size:
        return "wrong", f"the point is {norm(x) / size:.3g} times as long as it need be"
    # A fixed coordinate is exact, so its terms excuse only the rounding of float64 arithmetic.
    arithmetic = applications.ROUNDINGS * np.finfo(float).eps * np.abs(rows) @ np.abs(truth)
    sizes = np.where(lower == upper, 0, 1)[: len(q)] * np.maximum(np.abs(x), size)
    excess = np.maximum(rows @ x - upper, lower - rows @ x)
    if np.any(excess > TOLERANCE[dtype] * np.abs(rows) @ sizes + arithmetic):
        return "wrong", f"a constraint is broken by {excess.max():.3g}"
    # The quadratic terms count only as far as rounding, of the data or in float64, moves them.
    rounding = np.abs(P - P.astype(dtype)) + np.finfo(float).eps * np.abs(P)
    allowed = TOLERANCE[dtype] * max(np.abs(q) @ np.abs(truth), abs(best), 1)
    allowed += applications.ROUNDINGS * np.abs(truth) @ rounding @ np.abs(truth)
    allowed += arithmetic.max() * norm(P @ truth + q)
    error = abs(solution.value - best)
    return "right" if error <= allowed else "wrong", f"error {error:.3g}, allowed {allowed:.3g}"
