"""Polytopes of 50 to 200 dimensions whose projections have Jacobians in closed form.

Each family knows its point x and the projector Π onto the face that holds it, away from any kink.
When the set S moves to (I + E)·S + t, and with r = query − x,

    dx = Π·(d query + Eᵀr) + (I − Π)·(dt + E·x).

That motion keeps every tie, and reaches the vertices, an oracle's arrays, G, h, A and b.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize

import asm_jax
from tests.judge import TOLERANCE, norm
from tests.stress.trial import SLOPE_TOLERANCE, Verdict

MARGIN = 1e-2  # From a kink.


class Family(NamedTuple):
    draw: Callable  # (rng, tied) -> (query, point, projector)
    oracle: Callable | None = None
    vertices: np.ndarray | None = None
    blocks: dict | None = None  # G, h, A and b.
    bounded: dict | None = None  # The same set, with lb and ub.


def within(*normals):
    """The projector onto the directions that are orthogonal to all these rows."""
    basis = scipy.linalg.null_space(np.vstack(normals).astype(float))
    return basis @ basis.T


def _clear_of(values, *kinks):
    for kink in kinks:
        values = np.where(np.abs(values - kink) < MARGIN, kink + MARGIN, values)
    return values


def box(n):
    def draw(rng, tied):
        query = _clear_of(rng.standard_normal(n), -1, 1)
        query = rng.choice([0, 0, 0.5, 2, -3], n) if tied else query
        return query, np.clip(query, -1, 1), np.diag(np.abs(query) < 1).astype(float)

    # The sums of neighbours are redundant, and tight at many corners.
    axes = np.eye(n)
    rows = np.vstack([axes, (axes[1:] + axes[:-1]) / 2])
    blocks = {"G": np.vstack([rows, -rows]), "h": np.ones(2 * len(rows))}
    bounded = {"G": rows[n:], "h": np.ones(n - 1), "lb": -np.ones(n), "ub": np.ones(n)}
    return Family(draw, lambda d: jnp.where(d > 0, -1.0, 1.0), blocks=blocks, bounded=bounded)


def capped_simplex(n):
    """0 ≤ x ≤ 1, with a sum of n/5."""
    count, axes, ones = n // 5, np.eye(n), np.ones((1, n))

    def draw(rng, tied):
        if tied:  # A corner, or the centre of a face.
            halves = rng.choice([0, count // 2])
            sizes = count - halves, 2 * halves, n - count - halves
            shifted = rng.permutation(np.repeat([3, 0.5, -1], sizes))
        else:
            shifted = rng.standard_normal(n)
            shifted -= scipy.optimize.brentq(
                lambda t: np.clip(shifted - t, 0, 1).sum() - count, -9, 9
            )
            if min(np.abs(shifted).min(), np.abs(shifted - 1).min()) < MARGIN / 4:
                return draw(rng, tied)
        point = np.clip(shifted, 0, 1)
        return shifted + rng.integers(2), point, within(ones, axes[point != shifted])

    def oracle(direction):
        return jnp.argsort(jnp.argsort(direction)) < count

    total = {"A": ones, "b": np.array([count])}
    blocks = total | {"G": np.vstack([axes, -axes]), "h": np.repeat([1, 0], n)}
    return Family(draw, oracle, blocks=blocks, bounded=total | {"lb": 0 * ones[0], "ub": ones[0]})


def ranking(n):
    def draw(rng, tied):
        query = n * (rng.integers(-2, 3, n) / 2 if tied else rng.standard_normal(n) / 4)
        order = np.argsort(query)
        excess = query[order] - np.arange(1, n + 1)
        fit = scipy.optimize.isotonic_regression(excess)
        inner = np.delete(np.cumsum(excess - fit.x), fit.blocks[1:] - 1)
        if min(np.diff(fit.x[fit.blocks[:-1]]).min(initial=1), inner.min(initial=1)) < 10 * MARGIN:
            return draw(rng, tied)
        shifts = fit.x[np.argsort(order)]
        return query, query - shifts, within(np.unique(shifts)[:, None] == shifts)

    return Family(draw, lambda d: n - jnp.argsort(jnp.argsort(d)))


def l1_ball(n):
    axes = np.eye(n)

    def draw(rng, tied):
        signs, held = rng.choice([-1, 1], n), rng.permutation(n) < rng.choice([2, 4, 32])
        point = signs * held * (1 if tied else 1 + rng.random(n))
        point = point / np.abs(point).sum()
        if rng.random() < 0.5:
            point = point * rng.choice([0, 0.5]) if tied else rng.standard_normal(n) / (2 * n)
            return point, point, axes
        normal = np.where(held, signs, 0 if tied else rng.uniform(-0.9, 0.9, n))
        return point + normal, point, within(signs * held, axes[~held])

    def oracle(direction):
        here = jnp.arange(n) == jnp.argmax(jnp.abs(direction))
        return jnp.where(here, -jnp.sign(direction), 0)

    return Family(draw, oracle, np.vstack([axes, -axes]))


def birkhoff(n):
    side = round(n**0.5)
    square, ones = np.eye(side), np.ones(side)
    sums, axes = np.vstack([np.kron(square, ones), np.kron(ones, square)]), np.eye(side * side)

    def draw(rng, tied):
        count = rng.choice([1, 2, 4, 8])
        shares = np.ones(count) if tied else 1 + rng.random(count)
        point = sum(x * rng.permutation(square) for x in shares / shares.sum()).ravel()
        normal = (point > 0) - 1.0
        if not tied:
            normal = (
                normal * (0.1 + rng.random(len(axes))) + rng.standard_normal(2 * side) @ sums / 4
            )
        return point + normal, point, within(sums, axes[point == 0])

    def oracle(direction):
        costs = direction.reshape(side, side).astype(float)
        rows, columns = optax.assignment.hungarian_algorithm(costs)
        return jnp.zeros((side, side)).at[rows, columns].set(1).ravel()

    total, zeros = {"A": sums, "b": np.ones(2 * side)}, np.zeros(len(axes))
    return Family(draw, oracle, None, total | {"G": -axes, "h": zeros}, total | {"lb": zeros})


def inside(n):
    """A cloud and its mirror image, in all but the last dimension."""
    cloud = np.random.default_rng(n).standard_normal((10 * n, n)).astype("float32") * (
        1 - np.eye(n)[-1]
    )

    def draw(rng, tied):
        point = (
            cloud[0] * rng.choice([0, 0.25])
            if tied
            else cloud[rng.random(len(cloud)) < 0.5].mean(0)
        )
        return point + rng.integers(2) * np.eye(n)[-1], point, within(np.eye(n)[-1])

    return Family(draw, vertices=np.vstack([cloud, -cloud]))


def corner(n):
    """Four rows for each dimension meet in one point, and the query is inside their cone."""
    rng = np.random.default_rng(n)
    G, point = rng.integers(-4, 5, (4 * n, n)), rng.integers(-2, 3, n)
    G[:, 0] = np.abs(G[:, 0]) + 1
    G[1], G[3] = np.append(G[0, 0], -G[0, 1:]), np.append(G[2, 0], -G[2, 1:])

    def draw(rng, tied):
        normal = (
            G[0] + G[1] + rng.integers(2) * (G[2] + G[3]) if tied else rng.random(4 * n) @ G / n
        )
        return point + normal, point, np.zeros((n, n))

    return Family(draw, blocks={"G": G, "h": G @ point})


def _by_oracle(family, query, E, t, solver):
    def oracle(direction):
        vertex = family.oracle(direction + direction @ E).astype(t.dtype)
        return vertex + E @ vertex + t

    solution = asm_jax.project_oracle(query, oracle, solver=solver)
    return solution.point, solution


def _moved(family, E, t):
    vertices = family.vertices.astype(t.dtype)
    return vertices + vertices @ E.T + t[None]


def _by_list(family, query, E, t, solver):
    solution = asm_jax.project(query, _moved(family, E, t), solver=solver)
    return solution.point, solution


def _by_pair(family, query, E, t, solver):
    solution = asm_jax.hull_distance(_moved(family, E, t), query[None], solver=solver)
    return solution.point_a, solution


def _by_gram(family, query, E, t, solver):
    vertices = _moved(family, E, t)
    solution = asm_jax.simplex_qp(vertices @ vertices.T, -vertices @ query, solver=solver)
    return solution.weights @ vertices, solution


def _moved_blocks(blocks, E, t):
    """To first order. Bounds can follow a diagonal E only."""
    moved = {name: jnp.asarray(x, t.dtype) for name, x in blocks.items()}
    for rows, sides in ("G", "h"), ("A", "b"):
        if rows in moved:
            moved[rows] -= moved[rows] @ E
            moved[sides] += moved[rows] @ t
    return moved | {x: moved[x] * (1 + jnp.diagonal(E)) + t for x in ("lb", "ub") if x in moved}


def _by_rows(family, query, E, t, solver):
    blocks = _moved_blocks(family.blocks, E, t)
    solution = asm_jax.project_polyhedron(query, **blocks, solver=solver)
    return solution.point, solution


def _by_program(family, query, E, t, solver):
    P, blocks = 3 * jnp.eye(len(t), dtype=t.dtype), _moved_blocks(family.bounded, E, t)
    solution = asm_jax.solve_qp(P, -3 * query, **blocks, solver=solver)
    return solution.point, solution


# Each function, and the part of a family that it needs.
FORMS = {
    "project_oracle": (_by_oracle, "oracle"),
    "project": (_by_list, "vertices"),
    "hull_distance": (_by_pair, "vertices"),
    "simplex_qp": (_by_gram, "vertices"),
    "project_polyhedron": (_by_rows, "blocks"),
    "solve_qp": (_by_program, "bounded"),
}
FAMILIES = {
    x.__name__: x for x in (box, capped_simplex, ranking, l1_ball, birkhoff, inside, corner)
}
PAIRINGS = [
    (function, name)
    for function, name in itertools.product(FORMS, FAMILIES)
    if getattr(FAMILIES[name](9), FORMS[function][1]) is not None
]


def run(function, name, n, each, dtype, seed=0, batch_size=None):
    """`each` problems with ties, and as many without."""
    rng, family = np.random.default_rng([seed, n]), FAMILIES[name](n)
    ties = np.repeat([False, True], each)
    queries, points, projectors = map(
        np.array, zip(*(family.draw(rng, x) for x in ties), strict=True)
    )
    n, cotangents = queries.shape[1], rng.standard_normal(queries.shape)
    free = np.eye(n) if function == "solve_qp" else np.ones((n, n))
    solver = asm_jax.Solver(batch_size=batch_size)

    def pulled_back(query, cotangent, still):
        def solve(query, E, t):
            return FORMS[function][0](family, query, E * free.astype(dtype), t, solver)

        _, pullback, solution = jax.vjp(solve, query, *still, has_aux=True)
        return solution.status, *pullback(cotangent)

    given = queries.astype(dtype), cotangents.astype(dtype)
    still = np.zeros((n, n), dtype), np.zeros(n, dtype)
    found = jax.jit(jax.vmap(pulled_back, (0, 0, None)))(*given, still)
    verdicts = []
    for i, (status, of_query, of_E, of_t) in enumerate(zip(*jax.device_get(found), strict=True)):
        along, residual = projectors[i] @ cotangents[i], queries[i] - points[i]
        across = cotangents[i] - along
        of_E = of_E - free * (np.outer(across, points[i]) + np.outer(residual, along))
        size = 1 + norm(points[i]) + norm(residual)
        errors = norm(of_query - along), norm(of_t - across), norm(of_E.ravel()) / size
        ratio = np.max(errors) / (SLOPE_TOLERANCE * TOLERANCE[dtype] * norm(cotangents[i]))
        outcome = "slope right" if status == 0 and ratio <= 1 else "slope wrong"
        detail = f"status {status}, {ratio:.3g} times the allowed error"
        verdicts.append(Verdict(f"{'tied' if ties[i] else 'untied'} #{i}", outcome, detail, None))
    return verdicts
