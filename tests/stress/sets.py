"""The functions on hulls, cones, pairs of hulls, oracles and Gram matrices, and the layers."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import asm_jax
from tests import exact
from tests.exact import mpq
from tests.judge import TOLERANCE, norm
from tests.stress.trial import Subject, Truth, shaken_gram

WARM_WEIGHTS = [0, 0, 0, 0.3, 1, 1e-9, 1e30, -1, np.nan, np.inf]


def mask_of(rng, m):
    mask = rng.random(m) < rng.choice([0.6, 2])
    mask[rng.integers(m)] = True
    return mask


def dressing(rng, m, dtype):
    warm = rng.choice(WARM_WEIGHTS, m) * (1 if rng.random() < 0.8 else np.nan)
    return {"mask": mask_of(rng, m), "warm_start": warm.astype(dtype)}


def padded(points, mask):
    return points if mask is None else jnp.where(mask[:, None], points, jnp.nan)


def kept(extras, rows, name="mask"):
    return rows[extras[name]] if name in extras else rows


def face(extras, solution):
    """Where the exact solver starts."""
    return None if solution is None else kept(extras, solution.weights > 0)


def sound(weights, dtype, total=True):
    weights = weights.astype(float)
    return np.all(weights >= 0) and (not total or abs(weights.sum() - 1) <= TOLERANCE[dtype.name])


def cone_weights(query, points, eps, start=None, ridge=0):
    """The weights as the docs promise them, and the exact ones. They seldom differ.

    Rows that cancel to rounding error count as cancelling. A ridge of eps/8 of each row's squared
    length does that: it hides a height of eps, and all but spares one of √eps.
    """
    literal = exact.weights_of(query, points, cone=True, start=start, ridge=ridge)
    if terms(literal, points) <= norm(exact.floats(query)) * eps**-0.75:
        return literal, literal
    ridge = ridge + mpq(eps / 8) * np.sum(points * points, 1)
    return exact.weights_of(query, points, cone=True, start=start, ridge=ridge), literal


def terms(weights, rows):
    return float(np.sum(norm(exact.floats(weights[:, None] * rows))))


def among_others(query, points, mask, warm_start, **options):
    """`project`, as one of many queries that share the hull. One is NaN, and the masks differ."""
    rows = jax.lax.stop_gradient(jnp.where(mask[:, None], points, 0))
    others = jnp.concatenate([rows, rows[::-1] / 2 + rows / 2, jnp.nan * rows[:1]])
    masks = jnp.concatenate([mask[None], mask[None] & ~jnp.eye(len(others), len(rows), dtype=bool)])
    queries = jnp.concatenate([query[None], others])
    solutions = asm_jax.project(queries, points, mask=masks, **options)
    return jax.tree.map(lambda x: x[0], solutions)


def projection(function, style):
    """With a ridge, the weights are unique, and are judged too."""
    cone, central = function is asm_jax.project_cone, function is asm_jax.min_norm_point

    def draw(rng, query, points, dtype):
        if cone and not query.any():
            query = points.mean(0) + rng.choice([0, 1]) * points[0, ::-1]
        data = [points - query] if central else [points, query]
        if style == "ridged":
            size = np.mean(norm(points if cone else points - query))
            data.append(np.clip(size**2 * rng.choice([1e-9, 1e-3, 10]), 1e-30, 1e30))
        return data, {} if style == "plain" else dressing(rng, len(points), dtype)

    def call(data, extras, solver):
        ridge = {"ridge": data[-1]} if style == "ridged" else {}
        query, points = data[1 : 1 if central else 2], padded(data[0], extras.get("mask"))
        solution = function(*query, points, **extras, **ridge, solver=solver)
        extra = [jnp.sqrt(data[-1]) * solution.weights] if ridge else []
        return jnp.concatenate([solution.point, solution.distance[None], *extra]), solution

    def truth(data, extras, solution, eps):
        points, query = kept(extras, data[0]), 0 * data[0][0] if central else data[1]
        ridge = np.asarray(data[-1]).item() if style == "ridged" else 0
        smooth, may_refuse, start = True, False, face(extras, solution)
        if cone:
            start = start if solution.status == 0 else None
            weights, literal = cone_weights(query, points, eps, start, ridge)
            reach, size = norm(exact.floats(query)), terms(weights, points)
            # On the query's own scale, however large the weights.
            scale = reach + min(size, reach * eps**-0.5 / 32)
            large = reach * eps**-0.5 / 8
            smooth, may_refuse = weights is literal, size > large
            may_refuse |= large < terms(literal, points) < reach / eps
            may_refuse |= eps > 1e-10 and weights.max() > 1e38
        else:
            weights = exact.weights_of(query, points, ridge=ridge, start=start)
            scale = terms(weights, points - query)
        point = weights @ points
        vector = [*point, exact.root((point - query) @ (point - query))]
        if style == "ridged":
            spread = np.zeros(len(data[0]), object)
            spread[extras["mask"]] = exact.root(ridge) * weights
            vector, scale = [*vector, *spread], scale + norm(exact.floats(spread))
        return Truth(np.array(vector), scale, smooth, may_refuse, distance=len(point))

    def others(data, extras, vector, solution):
        weights, (m, n) = solution.weights.astype(float), data[0].shape
        query = np.zeros(n) if central else data[1]
        mixed = weights @ data[0] if cone else query + weights @ (data[0] - query)
        fine = sound(solution.weights, solution.weights.dtype, not cone)
        fine &= not weights[~extras.get("mask", np.ones(m, bool))].any()
        if cone:
            apart = max(norm(mixed - vector[:n]), abs(norm(query - vector[:n]) - vector[n]))
            fine &= apart <= 3 * np.finfo(solution.weights.dtype).eps ** 0.5 * norm(query)
        return [np.concatenate([mixed, vector[n:]]) if fine else np.inf]

    return Subject(draw, call, truth, others)


def _beside(data, extras, solver):
    """For a function that returns no solution, that of the same problem."""
    points, *query = jax.lax.stop_gradient(data)
    function, mask = asm_jax.project if query else asm_jax.min_norm_point, extras.get("mask")
    return function(*query, padded(points, mask), mask=mask, solver=solver)


def nearest(data, extras, solution, eps):
    """The point alone, for `[points, query]`."""
    points, query = kept(extras, data[0]), data[1] if len(data) > 1 else 0 * data[0][0]
    weights = exact.weights_of(query, points, start=face(extras, solution))
    return Truth(weights @ points, terms(weights, points - query))


def _both(rng, query, points, dtype):
    return [points, query], {}


def _trace(data, extras, solver):
    solution = asm_jax.trace(data[0], solver=solver).solution
    return solution.point, solution


def _tree(data, extras, solver):
    points, query = ({"a": x[..., 0], "b": x[..., 1:]} for x in data)
    tree = asm_jax.optim.projection_convex_hull(query, points, solver=solver)
    return jnp.concatenate([tree["a"][None], tree["b"]]), _beside(data, extras, solver)


def _layer(data, extras, solver):
    layer = asm_jax.nn.HullProjection(*data[0].shape[::-1], key=jax.random.key(0), solver=solver)
    return eqx.tree_at(lambda x: x.vertices, layer, data[0])(data[1]), _beside(data, extras, solver)


def _pool(data, extras, solver):
    mask = extras["mask"]
    return asm_jax.nn.MinNormPool(solver=solver)(padded(data[0], mask), mask), _beside(
        data, extras, solver
    )


def _head_draw(rng, query, points, dtype):
    """The squares must fit."""
    size = np.clip(norm(points - query).max(), 1e-100, None)
    factor = 1 if 1e-12 < size < 1e12 else 1 / size
    return [factor * points, factor * query], {"mask": mask_of(rng, len(points))}


def _head(data, extras, solver):
    mask = extras["mask"]
    head = asm_jax.nn.NearestHullHead(solver=solver)
    return head(data[1], padded(data[0], mask)[None], mask[None]), None


def _head_truth(data, extras, solution, eps):
    point, scale, *_ = nearest(data, extras, None, eps)
    return Truth(np.array([-(point - data[1]) @ (point - data[1])]), max(2 * scale**2, 1e-32))


def _width(rows):
    return norm(exact.floats(rows - rows[0])).max()


def pairs(dressed):
    def draw(rng, query, points, dtype):
        half = (len(points) + 1) // 2
        other = query + rng.choice([0, 0.25, 1]) * (points[-half:] - points[rng.integers(half)])
        masks = {"mask_a": mask_of(rng, half), "mask_b": mask_of(rng, half)}
        return [points[:half], other], masks if dressed else {}

    def call(data, extras, solver):
        a, b = (padded(x, extras.get(f"mask_{y}")) for x, y in zip(data, "ab", strict=True))
        stale = None
        if dressed:
            stale = asm_jax.hull_distance(*jax.lax.stop_gradient(data[::-1]), solver=solver)
        solution = asm_jax.hull_distance(a, b, **extras, warm_start=stale, solver=solver)
        return solution.distance[None], solution

    def truth(data, extras, solution, eps):
        a, b = kept(extras, data[0], "mask_a"), kept(extras, data[1], "mask_b")
        differences = (a[:, None] - b).reshape(-1, a.shape[1])
        point = exact.weights_of(0 * a[0], differences) @ differences
        distance = exact.root(point @ point)
        return Truth(np.array([distance]), _width(a) + _width(b) + float(distance), distance=0)

    def others(data, extras, vector, solution):
        (a, b), dtype = data, solution.distance.dtype
        shares = solution.weights_a.astype(float), solution.weights_b.astype(float)
        fine = all(sound(x, dtype) for x in shares)
        for rows, x, point in zip(data, shares, (solution.point_a, solution.point_b), strict=True):
            fine &= norm(x @ rows - point) <= TOLERANCE[dtype.name] * norm(rows).max()
        first, second = a[shares[0].argmax()], b[shares[1].argmax()]
        apart = shares[0] @ (a - first) - shares[1] @ (b - second) + (first - second)
        return [norm(apart)[None] if fine else np.inf]

    # Between parallel faces, a twist makes any pair of nearest points the only one.
    return Subject(draw, call, truth, others, continuum=True)


def oracle(warm):
    def call(data, extras, solver):
        points, query = data

        def vertex(direction):
            # Seen from a vertex near the query, so that the oracle is as exact as its dtype allows.
            fixed = jax.lax.stop_gradient(points)
            centre = fixed[jnp.argmin(jnp.max(jnp.abs(fixed - query[None]), 1))]
            return points[jnp.argmin(jnp.sum((fixed - centre[None]) * direction[None], 1))]

        solve = partial(asm_jax.project_oracle, oracle=vertex, solver=solver)
        stale = jax.lax.stop_gradient(solve(points[0] / 2 + points[-1] / 2)) if warm else None
        solution = solve(query, warm_start=stale)
        return jnp.concatenate([solution.point, solution.distance[None]]), solution

    def truth(data, extras, solution, eps):
        point = nearest(data, extras, None, eps).vector
        distance = exact.root((point - data[1]) @ (point - data[1]))
        return Truth(np.array([*point, distance]), _width(data[0]) + float(distance), distance=-1)

    def others(data, extras, vector, solution):
        held = solution.weights > 0
        mixed = data[1] + solution.weights[held] @ (solution.vertices[held] - data[1])
        fine = sound(solution.weights, solution.weights.dtype)
        return [np.append(mixed, vector[-1]) if fine else np.inf]

    return Subject(_both, call, truth, others)


def quadratic(style):
    """The Gram matrix of `data[0]`. When it is definite, the weights are judged too."""

    def draw(rng, query, points, dtype):
        points, m = points - query, len(points)
        size = norm(points).max() or 1.0
        if not 1e-12 < size < 1e12:
            points, size = points / size, 1.0
        linear = size**2 * rng.standard_normal(m) * 10 ** rng.uniform(-8, 2) * (style != "plain")
        if style == "definite":
            points = np.hstack([points, size / 4 * np.eye(m)])
        extras = {} if style == "plain" else dressing(rng, m, dtype)
        return [points, linear[:, None]], extras | {"unit": np.asarray(size**2, dtype)}

    def call(data, extras, solver):
        gram, mask = jnp.inner(data[0], data[0], precision="highest"), extras.get("mask")
        options = {"warm_start": extras.get("warm_start"), "solver": solver}
        if style == "definite":
            solution = asm_jax.simplex_qp(gram, jnp.where(mask, data[1][:, 0], jnp.inf), **options)
            return jnp.append(extras["unit"] * solution.weights, solution.value), solution
        linear = None if style == "plain" else data[1][:, 0]
        solution = asm_jax.simplex_qp(padded(gram, mask), linear, mask=mask, **options)
        return solution.value[None], solution

    def truth(data, extras, solution, eps):
        points, cost = kept(extras, data[0]), kept(extras, data[1][:, 0])
        unit = mpq(float(extras["unit"]))
        # The ridge is far too small to matter, but leaves no ray.
        options = {"cost": cost, "ridge": unit / 2**400, "start": face(extras, solution)}
        weights = exact.weights_of(0 * points[0], points, **options)
        vector = [(weights @ points) @ (weights @ points) / 2 + weights @ cost]
        if style == "definite":
            spread = np.zeros(len(data[0]), object)
            spread[extras["mask"]] = unit * weights
            vector = [*spread, *vector]
        return Truth(np.array(vector), float(unit + weights @ np.abs(cost)))

    def others(data, extras, vector, solution):
        weights = solution.weights.astype(float)
        value = norm(weights @ data[0]) ** 2 / 2 + weights @ data[1][:, 0]
        fine = sound(weights, solution.weights.dtype)
        return [np.append(vector[:-1], value) if fine else np.inf]

    return Subject(draw, call, truth, others, shaken_gram)


SUBJECTS = {
    **{
        (function.__name__, style): projection(function, style)
        for function in (asm_jax.min_norm_point, asm_jax.project, asm_jax.project_cone)
        for style in ("plain", "masked", "ridged")
    },
    ("shared", "masked"): projection(among_others, "masked"),
    ("shared", "ridged"): projection(among_others, "ridged"),
    **{("simplex_qp", style): quadratic(style) for style in ("plain", "masked", "definite")},
    ("hull_distance", "plain"): pairs(False),
    ("hull_distance", "masked"): pairs(True),
    ("project_oracle", "plain"): oracle(False),
    ("project_oracle", "warm"): oracle(True),
    ("trace", "plain"): Subject(
        lambda rng, query, points, dtype: ([points - query], {}),
        _trace,
        nearest,
        differentiable=False,
    ),
    ("projection_convex_hull", "plain"): Subject(_both, _tree, nearest),
    ("HullProjection", "plain"): Subject(_both, _layer, nearest),
    ("MinNormPool", "masked"): Subject(
        lambda rng, query, points, dtype: ([points - query], {"mask": mask_of(rng, len(points))}),
        _pool,
        nearest,
    ),
    ("NearestHullHead", "masked"): Subject(_head_draw, _head, _head_truth),
}
