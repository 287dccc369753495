"""Programs of 50 to 500 variables as people pose them, judged against HiGHS or DAQP in float64."""

import itertools

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

import asm_jax
from asm_jax import Status
from tests.judge import norm
from tests.stress.trial import Verdict

# Of the value and of a unique point, over their scales. The references limit the first.
TOLERANCE = {"float64": (1e-9, 1e-7), "float32": (1e-4, 5e-3)}
ROUNDINGS = 64  # By which a row may be missed.


def control(rng, n):
    """A cart's states, inputs and slacks. Only its position has a cost, and a soft limit."""
    steps, dt = n // 4, rng.uniform(0.05, 0.3)
    now, before, none = np.eye(steps), np.eye(steps, k=-1), np.zeros((steps, steps))
    A = np.block([[now - before, -dt * before, none, none], [none, now - before, -dt * now, none]])
    position, speed = rng.uniform(-1, 1), rng.uniform(0, 2)
    b = np.concatenate([(position + dt * speed) * now[0], speed * now[0]])
    weights = np.repeat([1, rng.choice([0, 0.1]), 0.01, 10.0 ** rng.integers(2, 8)], steps)
    q = np.concatenate([np.full(steps, -2.0), np.zeros(3 * steps)])
    limits = np.repeat([np.inf, np.inf, 1, np.inf], steps)
    G, h = np.hstack([now, none, none, -now]), np.ones(steps)
    return {
        "P": np.diag(weights),
        "q": q,
        "G": G,
        "h": h,
        "A": A,
        "b": b,
        "lb": -limits,
        "ub": limits,
    }


def svm(rng, n):
    """The dual, with a bias. Its kernel is linear, of low rank, or Gaussian."""
    labels = np.where(np.arange(n) % 2, 1.0, -1)
    x = np.round(8 * (rng.standard_normal((n, 6)) + 0.5 * labels[:, None])) / 8
    kernel = x @ x.T if rng.random() < 0.5 else np.exp(-(norm(x[:, None] - x[None]) ** 2) / 8)
    box = {"lb": np.zeros(n), "ub": np.full(n, 10.0 ** rng.integers(-1, 2))}
    P = kernel * np.outer(labels, labels)
    return {"P": P, "q": -np.ones(n), "A": labels[None], "b": np.zeros(1)} | box


def _nearly_linear(rng, A, b):
    n = A.shape[1]
    q = rng.random(n) if rng.random() < 0.7 else rng.integers(1, 5, n) / 4
    P = rng.choice([0, 1e-4, 1e-2]) * np.eye(n)
    return {"P": P, "q": q, "A": A, "b": b, "lb": np.zeros(n), "ub": np.ones(n)}


def flow(rng, n):
    """A shortest path, in a ring of nodes with random further edges."""
    nodes = n // 4
    tails = np.concatenate([np.arange(nodes), rng.integers(nodes, size=n - nodes)])
    heads = (tails + np.where(np.arange(n) < nodes, 1, rng.integers(1, nodes, n))) % nodes
    axes = np.eye(nodes)
    return _nearly_linear(rng, axes[:, tails] - axes[:, heads], axes[0] - axes[nodes // 2])


def assignment(rng, n):
    axes, ones = np.eye(int(n**0.5)), np.ones(int(n**0.5))
    A = np.vstack([np.kron(axes, ones), np.kron(ones, axes)])
    return _nearly_linear(rng, A, np.ones(len(A)))


def portfolio(rng, n):
    """There are fewer days than assets, so the covariance is singular. Sectors have caps."""
    returns = rng.standard_normal((n // 3, n)) + rng.standard_normal((n // 3, 1))
    returns = np.round(16 * returns) / 1024
    sectors = (rng.integers(5, size=n) == np.arange(5)[:, None]).astype(float)
    q = -rng.choice([0, 1e-3]) * rng.standard_normal(n)
    rows = {"G": sectors, "h": np.full(5, 0.3), "A": np.ones((1, n)), "b": np.ones(1)}
    return {"P": returns.T @ returns, "q": q, "lb": np.zeros(n), "ub": np.full(n, 0.1)} | rows


def dense(rng, n):
    """Dense rows, and a free minimum that is far off or absent. Then it may be unbounded."""
    G, h = rng.standard_normal((4 * n, n)), rng.random(4 * n)
    G[:, 0] = np.abs(G[:, 0]) if rng.random() < 0.3 else G[:, 0]
    return {
        "P": rng.choice([0, 1e-4, 1e-3]) * np.eye(n),
        "q": rng.standard_normal(n),
        "G": G,
        "h": h,
    }


FAMILIES = {x.__name__: x for x in (control, svm, flow, assignment, portfolio, dense)}


def stacked(data):
    """Rows with their lower and upper limits: the axes, then G, then A."""
    n, get = len(data["q"]), data.get
    h, b, none = get("h", np.zeros(0)), get("b", np.zeros(0)), np.zeros((0, n))
    lower = np.concatenate([get("lb", np.full(n, -np.inf)), np.full(len(h), -np.inf), b])
    upper = np.concatenate([get("ub", np.full(n, np.inf)), h, b])
    return np.vstack([np.eye(n), get("G", none), get("A", none)]), lower, upper


def reference(data):
    """A minimiser, or else the status that says why there is none."""
    if "A" in data and data["P"].any():  # DAQP takes no redundant equalities.
        order = scipy.linalg.qr(data["A"].T, mode="r", pivoting=True)[1]
        kept = order[: np.linalg.matrix_rank(data["A"])]
        data = data | {"A": data["A"][kept], "b": data["b"][kept]}
    P, q, (rows, lower, upper) = data["P"], data["q"], stacked(data)
    if not P.any():
        limits, bounds = scipy.optimize.LinearConstraint(rows, lower, upper), (-np.inf, np.inf)
        found = scipy.optimize.milp(q, constraints=limits, bounds=bounds)
        assert found.status in (0, 2, 3) or "unbounded" in found.message, found.message
        return {0: found.x, 2: Status.INFEASIBLE}.get(found.status, Status.UNBOUNDED)
    import daqp

    # Its proximal rounds never settle beside a heavy weight, so those variables get smaller units.
    units = np.maximum(np.diagonal(P), 1) ** -0.5
    P, q, rows = P * np.outer(units, units), q * units, rows[len(q) :] * units
    scales = np.concatenate([units, np.ones(len(rows))])
    limits = np.clip(upper / scales, -1e30, 1e30), np.clip(lower / scales, -1e30, 1e30)
    kinds = np.where(lower == upper, 5, 0).astype(np.intc)
    typical = np.median(np.diagonal(P)[np.diagonal(P) > 0])
    singular = np.linalg.eigvalsh(P)[0] < 1e-9 * typical
    # At a degenerate corner, or beside a large cost, a small tolerance may end in failure.
    for tolerance, proximal in itertools.product((1e-12, 1e-10, 1e-8), (1e-3, 1, 1e3)):
        settings = {"iter_limit": 10**5, "eta_prox": 10 * tolerance}
        settings |= {"eps_prox": proximal * typical} if singular else {}
        problem = P, q, rows, *limits, kinds.copy()
        x, _, status, _ = daqp.solve(*problem, primal_tol=tolerance, **settings)
        if status > 0:
            return x * units
    raise AssertionError(f"DAQP ended with {status}")


def judge(data, solution, dtype, least=0.0):
    """Errors are relative to the terms at the answer, or to `least` if that is more."""
    data = {name: x.astype(float) for name, x in data.items()}
    P, q, truth = data["P"], data["q"], reference(data)
    status, truth = (truth, None) if isinstance(truth, Status) else (Status.SUCCESS, truth)
    if solution.status != status:
        return "wrong", f"status {solution.status}"
    if status == Status.INFEASIBLE:
        return "empty", ""
    x = solution.point[: len(q)].astype(float)
    (rows, lower, upper), size = stacked(data), max(least, norm(x if truth is None else truth))
    excess = np.maximum(rows @ x - upper, lower - rows @ x)
    if np.any(excess > 2 * ROUNDINGS * np.finfo(dtype).eps * norm(rows) * size):
        return "wrong", f"a constraint is broken by {excess.max():.3g}"
    if truth is None:
        return "unbounded", ""
    terms = max(least, np.abs(truth) @ (np.abs(P) @ np.abs(truth) + np.abs(q)))
    best = truth @ (P @ truth / 2 + q)
    errors = [max(abs(x @ (P @ x / 2 + q) - best), abs(solution.value - best)) / terms]
    definite = np.linalg.eigvalsh(P)[0] > 1e-3 * norm(q) / size
    errors += [norm(x - truth) / size if definite else 0]
    right = np.all(np.array(errors) <= TOLERANCE[dtype])
    return "right" if right else "wrong", "errors {:.2g} and {:.2g}".format(*errors)


def run(family, n, count, dtype, seed=0, batch_size=None):
    rng = np.random.default_rng([seed, n])
    problems = [FAMILIES[family](rng, n) for _ in range(count)]
    problems = jax.tree.map(lambda x: x.astype(dtype), problems)
    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    solver = asm_jax.Solver(batch_size=batch_size)
    solutions = jax.device_get(asm_jax.solve_qp(**batch, solver=solver))
    verdicts = []
    for i, data in enumerate(problems):
        solution = jax.tree.map(lambda x, i=i: x[i], solutions)
        outcome, detail = judge(data, solution, dtype)
        case = (data, solution) if outcome == "wrong" else None
        verdicts.append(Verdict(f"{family} #{i}", outcome, detail, case))
    return verdicts
