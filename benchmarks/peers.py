"""The compiled solvers, each set up to be as fast as it can be.

Each takes a batch, does once what a user would do once, and returns the call to be timed. That
gives the weights for hulls, and the points for programs, with the batch flat.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.workloads import Problems, Programs

Call = Callable[[], np.ndarray]
NONE = 1e30  # DAQP's missing bound.
EQUALITY = 5  # Its mark for such a row.


def _by_hull(problems: Problems, solve: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Call:
    """For queries that share hulls: `solve(hull, queries)` for each."""
    assert problems.query is not None
    m, n = problems.points.shape[-2:]
    hulls, queries = problems.points.reshape(-1, m, n), problems.query.reshape(-1, n)
    return lambda: np.stack([solve(hull, queries) for hull in hulls], 1).reshape(-1, m)


def _is_tall(problems: Problems) -> bool:
    """Then the Gram matrix is singular, and the dual is both definite and smaller."""
    m, n = problems.points.shape[-2:]
    return m > n + 1


def _lifted(points: np.ndarray) -> np.ndarray:
    """The dual's rows: it is the shortest y with `rows @ y ≥ 1`, whose multipliers are weights."""
    rows = np.ones((*points.shape[:2], points.shape[2] + 1))
    largest = np.maximum(points.max((1, 2)), -points.min((1, 2)))
    np.divide(points, largest[:, None, None], out=rows[..., :-1])
    return rows


def _simplex_form(points: np.ndarray, queries: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """P and q. Adding 1 to P changes nothing on the simplex, and makes it definite."""
    centre = 0 if queries is None else points.mean(0)
    rows = points if queries is None else points - centre
    gram = rows @ rows.mT
    scale = np.einsum("...ii->...i", gram).max(-1)[..., None, None]
    q = np.zeros(gram.shape[:2]) if queries is None else (centre - queries) @ rows.T / scale
    return gram / scale + 1, q


def _shares(multipliers: Any) -> np.ndarray:
    return np.asarray(multipliers) / np.sum(multipliers, 1, keepdims=True)


def nnls(problems: Problems) -> Call:
    """SciPy's Lawson–Hanson solver."""
    from scipy.optimize import nnls

    points = problems.shifted()
    side, limit = np.eye(1, points.shape[2] + 1, points.shape[2])[0], 100 * points.shape[1]
    return lambda: _shares([nnls(rows.T, side, maxiter=limit)[0] for rows in _lifted(points)])


def _workspace(*problem: np.ndarray) -> Any:
    import daqp

    model = daqp.Model()
    model.setup(*problem)
    model.settings = {"primal_tol": 1e-12, "iter_limit": 10**5}
    return model


def daqp(problems: Problems) -> Call:
    """One workspace, updated in place. A query starts from the basis of the one before it."""
    m, n = problems.points.shape[-2:]
    sense = np.append(np.zeros(m), EQUALITY).astype(np.intc)
    simplex = np.ones((1, m)), np.append(np.full(m, NONE), 1), np.append(np.zeros(m), 1)

    def dual(points: np.ndarray) -> np.ndarray:
        batch, cold, found = _lifted(points), sense[:m], []
        sides = np.full(m, NONE), np.ones(m)
        model = _workspace(np.eye(n + 1), np.zeros(n + 1), batch[0], *sides, cold.copy())
        for rows in batch:
            model.update(A=rows, sense=cold)
            found.append(model.solve()[3]["lam"].copy())
        return _shares(found)

    def primal(points: np.ndarray, queries: np.ndarray | None) -> np.ndarray:
        P, q = _simplex_form(points, queries)
        model = _workspace(P.reshape(-1, m, m)[0], q[0], *simplex, sense.copy())
        found = np.empty_like(q)
        for i in range(len(q)):
            if queries is None:
                model.update(H=P[i], sense=sense)
            else:
                model.update(f=q[i])
            found[i] = model.solve()[0]
        return found

    if problems.query is not None and not _is_tall(problems):
        return _by_hull(problems, primal)
    points = problems.shifted()
    return lambda: dual(points) if _is_tall(problems) else primal(points, None)


def daqp_programs(programs: Programs) -> Call:
    P, q, G, h = programs
    (m, n), cold = G.shape[-2:], np.zeros(G.shape[-2], np.intc)
    own = {name: x for name, x in (("H", P), ("A", G)) if x is not None and x.ndim == 3}
    first = np.eye(n) if P is None else P[0], q[0], G.reshape(-1, m, n)[0], h[0]

    def call() -> np.ndarray:
        model, found = _workspace(*first, np.full(m, -NONE), cold.copy()), np.empty_like(q)
        for i in range(len(q)):
            model.update(f=q[i], bupper=h[i], sense=cold, **{k: x[i] for k, x in own.items()})
            found[i] = model.solve()[0]
        return found

    return call


def dense(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Such a matrix's pattern, in compressed rows."""
    return np.arange(rows + 1) * columns, np.tile(np.arange(columns), rows)


def diagonal(n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(n + 1), np.arange(n)


def simplex_pattern(m: int) -> tuple[np.ndarray, np.ndarray]:
    """A row of ones above minus the identity."""
    return np.append(0, m + np.arange(m + 1)), np.tile(np.arange(m), 2)


def _compiled(batch: int, n: int, pattern: tuple, equalities: int, inequalities: int) -> Any:
    import moreau

    exact = moreau.ActiveSetSettings(primal_tol=1e-12)
    settings = moreau.Settings(
        solver="active_set", device="cpu", batch_size=batch, active_set_settings=exact
    )
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=inequalities)
    return moreau.CompiledSolver(n, equalities + inequalities, *pattern, cones, settings)


def moreau(problems: Problems) -> Call:
    """Its active-set method, in one call for the batch."""
    (m, n), count = problems.points.shape[-2:], int(np.prod(problems.batch))
    if _is_tall(problems):
        points = problems.shifted()
        solver = _compiled(count, n + 1, (*diagonal(n + 1), *dense(m, n + 1)), 0, m)

        def dual() -> np.ndarray:
            solver.setup(np.ones((count, n + 1)), -_lifted(points).reshape(count, -1))
            return _shares(solver.solve(np.zeros((count, n + 1)), -np.ones((count, m))).z)

        return dual
    count = count if problems.query is None else len(problems.query)
    solver = _compiled(count, m, (*dense(m, m), *simplex_pattern(m)), 1, m)
    entries, sides = np.repeat([1.0, -1.0], m), np.tile(np.eye(1, m + 1), (count, 1))

    def primal(points: np.ndarray, queries: np.ndarray | None) -> np.ndarray:
        P, q = _simplex_form(points, queries)
        solver.setup(P.reshape(*P.shape[:-2], -1), np.tile(entries, (*P.shape[:-2], 1)))
        return np.asarray(solver.solve(q, sides).x)

    if problems.query is not None:
        return _by_hull(problems, primal)
    points = problems.shifted()
    return lambda: primal(points, None)


def moreau_programs(programs: Programs) -> Call:
    P, q, G, h = programs
    m, n = G.shape[-2:]
    pattern = *(diagonal(n) if P is None else dense(n, n)), *dense(m, n)
    solver = _compiled(len(q), n, pattern, 0, m)
    curvature = np.ones((*G.shape[:-2], n)) if P is None else P.reshape(len(q), -1)

    def call() -> np.ndarray:
        solver.setup(curvature, G.reshape(*G.shape[:-2], -1))
        return np.asarray(solver.solve(q, h).x)

    return call


def spams(problems: Problems) -> Call:
    """`decompSimplex`, on every core where queries share a hull. It has no batch of hulls."""
    import spams

    def shared(hull: np.ndarray, queries: np.ndarray) -> np.ndarray:
        columns = np.asfortranarray(queries.T), np.asfortranarray(hull.T)
        return spams.decompSimplex(*columns, computeXtX=True, numThreads=os.cpu_count()).T.toarray()

    if problems.query is not None:
        return _by_hull(problems, shared)
    points = np.ascontiguousarray(problems.shifted())
    origin = np.zeros((points.shape[2], 1), order="F")

    def call() -> np.ndarray:
        weights = np.zeros(points.shape[:2])
        for row, hull in zip(weights, points, strict=True):
            # The inner function saves building a sparse matrix.
            _, held, values, _ = spams.spams_wrap.decompSimplex(origin, hull.T, False, 1)
            row[held] = values
        return weights

    return call


HULLS = {"daqp": daqp, "moreau": moreau, "spams": spams, "nnls": nnls}
PROGRAMS = {"daqp": daqp_programs, "moreau": moreau_programs}
