"""Models as people write them: with large costs, free directions, ties and redundant rows.

Each is drawn with integer or with real data, and judged by HiGHS or DAQP on the data as it was
before it was rounded to the dtype.
"""

from functools import partial

import jax
import numpy as np
import scipy.linalg

import asm_jax
from tests.stress import applications, flat
from tests.stress.trial import Verdict

INF = np.inf
LEAST = 0.01  # The least scale of an error. An answer may be 0, but the data are of order 1.


class Draws:
    """Random numbers that are all whole, or all real."""

    def __init__(self, rng):
        self.rng, self.whole = rng, rng.random() < 0.5

    def between(self, low, high, *shape):
        x = self.rng.uniform(low, high, shape)
        return np.round(x) if self.whole else x

    def large_cost(self):
        return 10.0 ** self.rng.integers(3, 10)

    def samples(self, count, size):
        """Features in unlike units, and a noisy linear function of some of them."""
        features = self.between(-4, 4, count, size) * self.rng.choice([1, 1, 10, 100], size)
        slopes = self.between(-2, 2, size) * (self.rng.random(size) < 0.5)
        return features, features @ slopes + self.between(-3, 3, count)


def _linear(q, **blocks):
    return {"P": np.zeros((len(q), len(q))), "q": q} | blocks


def transport(draws, n):
    """Supply equals demand, so one row is redundant. Forbidden arcs have a large cost."""
    k = int(n**0.5)
    plan = draws.between(0, 9, k, k) if draws.rng.random() < 0.5 else np.eye(k)
    forbidden = draws.rng.random((k, k)) < 0.3
    costs = np.where(
        forbidden & ~np.eye(k, dtype=bool), draws.large_cost(), draws.between(1, 9, k, k)
    )
    A = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    return _linear(costs.ravel(), A=A, b=A @ plan.ravel(), lb=np.zeros(k * k))


def planning(draws, n):
    """Production, stock and unmet demand in each period. The last has a large cost."""
    k = n // 3
    axes, lost = np.eye(k), np.full(k, draws.large_cost())
    q = np.concatenate([draws.between(2, 9, k), draws.between(1, 2, k), lost])
    A = np.hstack([axes, np.eye(k, k=-1) - axes, axes])
    ub = np.concatenate([draws.between(6, 12, k), np.full(k, 20), np.full(k, INF)])
    return _linear(q, A=A, b=draws.between(0, 10, k), lb=np.zeros(3 * k), ub=ub)


def power_flow(draws, n):
    """No bus is the reference, so all the angles may shift together. Some have no solution."""
    k, rng = n // 2, draws.rng
    tails = np.concatenate([np.arange(k), rng.integers(k, size=k // 2)])
    heads = (tails + np.where(np.arange(len(tails)) < k, 1, rng.integers(1, k, len(tails)))) % k
    E = np.eye(k)[tails] - np.eye(k)[heads]
    F, limits = draws.between(1, 9, len(E))[:, None] * E, draws.between(1, 4, len(E))
    G = np.hstack([np.zeros((2 * len(E), k)), np.vstack([F, -F])])
    capacities = draws.between(2, 9, k) * (rng.random(k) < 0.7)
    rows = {"G": G, "h": np.tile(limits, 2), "A": np.hstack([np.eye(k), -E.T @ F])}
    bounds = {"lb": np.repeat([0, -INF], k), "ub": np.concatenate([capacities, np.full(k, INF)])}
    q = np.concatenate([10 * draws.between(1, 5, k), np.zeros(k)])
    return _linear(q, b=draws.between(0, 3, k), **rows, **bounds)


def l1_regression(draws, n):
    """Two rows bound each residual's size."""
    count, size = n - n // 6, n // 6
    X, y = draws.samples(count, size)
    G = np.block([[X, -np.eye(count)], [-X, -np.eye(count)]])
    return _linear(np.repeat([0.0, 1], [size, count]), G=G, h=np.concatenate([y, -y]))


def quantile_regression(draws, n):
    """Each residual is split into its two signs."""
    count, size, level = 2 * n // 5, n // 5, draws.rng.choice([0.1, 0.5, 0.9])
    X, y = draws.samples(count, size)
    counts, A = [size, count, count], np.hstack([X, np.eye(count), -np.eye(count)])
    lb = np.repeat([-INF, 0, 0], counts)
    return _linear(np.repeat([0, level, 1 - level], counts), A=A, b=y, lb=lb)


def lasso(draws, n):
    """There are fewer samples than features, and a variable bounds each coefficient's size."""
    k = n // 2
    X = draws.between(-4, 4, 2 * k // 3, k)
    y = X[:, :3] @ draws.between(1, 3, 3) + draws.between(-2, 2, len(X))
    weight = np.ceil(np.abs(y @ X).max() * draws.rng.choice([0.01, 0.1, 0.5]))
    P, axes = scipy.linalg.block_diag(X.T @ X, np.zeros((k, k))), np.eye(k)
    q, G = np.concatenate([-y @ X, np.full(k, weight)]), np.block([[axes, -axes], [-axes, -axes]])
    return {"P": P, "q": q, "G": G, "h": np.zeros(2 * k)}


def primal_svm(draws, n):
    """Weights, a bias, and a slack for each sample. The margin may be nearly hard."""
    size, count = n // 6, n - n // 6 - 1
    X, y = draws.samples(count, size)
    labels, counts = np.where(y > np.median(y), 1.0, -1), [size, 1, count]
    G = -np.hstack([labels[:, None] * X, labels[:, None], np.eye(count)])
    q = np.repeat([0, 0, 10.0 ** draws.rng.integers(-1, 4)], counts)
    lb = np.repeat([-INF, -INF, 0], counts)
    return {
        "P": np.diag(np.repeat([1.0, 0, 0], counts)),
        "q": q,
        "G": G,
        "h": -(labels**2),
        "lb": lb,
    }


def cvar(draws, n):
    """A portfolio's weights, its value at risk, and each scenario's loss beyond that."""
    assets, count = n // 4, n - n // 4 - 1
    returns = (draws.between(-5, 6, count, assets) + draws.between(-3, 3, count, 1)) / 100
    counts, G = [assets, 1, count], -np.hstack([returns, np.ones((count, 1)), np.eye(count)])
    rows = {"G": G, "h": np.zeros(count), "A": np.repeat([[1.0, 0, 0]], counts, 1), "b": np.ones(1)}
    return _linear(
        np.repeat([0, 1, 10 / count], counts), lb=np.repeat([0, -INF, 0], counts), **rows
    )


def markov(draws, n):
    """The values of a discounted decision process, with three actions in each state."""
    moves = draws.between(1, 4, 3 * n, n) * (draws.rng.random((3 * n, n)) < 2 / n)
    moves[np.arange(3 * n), draws.rng.integers(n, size=3 * n)] += 1
    discount = draws.rng.choice([0.5, 0.9, 0.99])
    G = discount * moves / moves.sum(1, keepdims=True) - np.tile(np.eye(n), (3, 1))
    return _linear(np.ones(n), G=G, h=-draws.between(0, 9, 3 * n) * (draws.rng.random(3 * n) < 0.5))


def game(draws, n):
    """A mixed strategy and the value that it ensures. With the payoffs shifted, that is not 0."""
    payoffs = draws.between(-3, 3, n - 1, n - 1)
    payoffs = (payoffs - payoffs.T if draws.rng.random() < 0.5 else payoffs) + 4
    G, counts = np.hstack([-payoffs.T, np.ones((n - 1, 1))]), [n - 1, 1]
    rows = {"G": G, "h": np.zeros(n - 1), "A": np.repeat([[1.0, 0]], counts, 1), "b": np.ones(1)}
    return _linear(np.repeat([0, -1.0], counts), lb=np.repeat([0, -INF], counts), **rows)


def l1_filter(draws, n):
    """The command nearest a wanted one. Each row has a slack with a large linear cost."""
    size, count = n // 4, n - n // 4
    rows, counts = draws.between(-3, 3, count, size), [size, count]
    h = draws.between(-1 if draws.rng.random() < 0.3 else 0, 5, count)
    q = np.concatenate([draws.between(-4, 4, size), np.full(count, min(draws.large_cost(), 1e6))])
    P, G = np.diag(np.repeat([1.0, 0], counts)), np.hstack([rows, -np.eye(count)])
    return {"P": P, "q": q, "G": G, "h": h, "lb": np.repeat([-INF, 0], counts)}


FAMILIES = transport, planning, power_flow, l1_regression, quantile_regression, lasso, primal_svm
FAMILIES = {x.__name__: x for x in (*FAMILIES, cvar, markov, game, l1_filter)} | flat.FAMILIES


def padded(data, n, m, p):
    """With infinite h, zero rows of A, and variables that are fixed at 0."""
    own = np.arange(n) < len(data["q"])
    full = {"P": np.zeros((n, n)), "q": np.zeros(n), "G": np.zeros((m, n)), "h": np.full(m, INF)}
    full |= {"A": np.zeros((p, n)), "b": np.zeros(p)}
    full |= {"lb": np.where(own, -INF, 0), "ub": np.where(own, INF, 0)}
    for name, x in data.items():
        full[name][tuple(map(slice, x.shape))] = x
    return full


def run(family, n, count, dtype, seed=0, batch_size=None, padding=None):
    """With the same `padding`, the families share their compiled code."""
    rng = np.random.default_rng([seed, n])
    problems = [FAMILIES[family](Draws(rng), n) for _ in range(count)]
    given = problems if padding is None else [padded(x, *padding) for x in problems]
    batch = jax.tree.map(lambda *x: np.stack(x).astype(dtype), *given)
    solver = asm_jax.Solver(batch_size=batch_size)
    solutions = jax.device_get(asm_jax.solve_qp(**batch, solver=solver))
    verdicts = []
    judge = flat.judge if family in flat.FAMILIES else partial(applications.judge, least=LEAST)
    for i, data in enumerate(problems):
        solution = jax.tree.map(lambda x, i=i: x[i], solutions)
        outcome, detail = judge(data, solution, dtype)
        case = (data, solution) if outcome == "wrong" else None
        verdicts.append(Verdict(f"{family} #{i}", outcome, detail, case))
    return verdicts
