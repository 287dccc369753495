"""`signed_distance`, judged by SciPy's `ConvexHull` of the differences."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

import asm_jax
from tests import kinds
from tests.helpers import by_nnls, each
from tests.judge import TOLERANCE, norm
from tests.stress.trial import Verdict

VERTICES = 40
DEEPEST = 1.05  # A local minimum over the least depth. Below 4-D there may be none.


def boxes(rng, n):
    corners = np.array(list(itertools.product([-1.0, 1], repeat=n)))
    return corners * rng.uniform(0.1, 1, n) @ kinds.rotation(rng, n)


def meshes(rng, n):
    points = rng.standard_normal((VERTICES, n))
    return points / norm(points)[:, None] * rng.uniform(0.2, 1, n) @ kinds.rotation(rng, n)


def lattices(rng, n):
    """Boxes on a grid, which are often the same, concentric or touching."""
    return np.array(list(itertools.product([-1.0, 1], repeat=n))) * rng.integers(1, 3, n) / 2


SHAPES = {x.__name__: x for x in (boxes, meshes, lattices)}


def draw(rng, shape, n):
    shift = rng.integers(-2, 3, n) / 2 if shape == "lattices" else 0.5 * rng.standard_normal(n)
    return SHAPES[shape](rng, n), SHAPES[shape](rng, n) + shift


def judge(a, b, solution):
    """A depth that is a facet's, but not the least, is "local"."""
    tolerance, (a, b) = 4 * TOLERANCE[a.dtype.name], (a.astype(float), b.astype(float))
    if solution.status != 0:
        return "wrong", f"status {solution.status}"
    differences, distance = (a[:, None] - b).reshape(-1, a.shape[1]), float(solution.distance)
    facets, allowed = (
        ConvexHull(differences).equations,
        tolerance * np.ptp(differences, axis=0).max(),
    )
    truth, normal = facets[:, -1].max(), solution.normal.astype(float)
    truth = norm(by_nnls(0, differences)) if truth > 0 else truth
    errors = [
        abs(norm(normal) - 1),
        abs(distance + (differences @ normal).max()),
        norm(solution.point_b - solution.point_a - distance * normal),
        norm(solution.weights_a @ a - solution.point_a),
        norm(solution.weights_b @ b - solution.point_b),
        max(abs(x.sum() - 1) - x.min(initial=0) for x in (solution.weights_a, solution.weights_b)),
        distance - truth,
    ]
    if not np.max(errors) <= allowed:
        return "wrong", f"error {np.max(errors):.3g}, allowed {allowed:.3g}"
    if truth - distance <= allowed:
        return "right" if truth < 0 else "apart", ""
    if truth > 0 or np.abs(facets[:, -1] - distance).min() > allowed:
        return "wrong", f"{distance} is not the depth of a facet"
    if a.shape[1] < 4 or distance / truth > DEEPEST:
        return "wrong", f"a local minimum, at {distance / truth:.4f} times the least depth"
    return "local", f"{distance / truth}"


def run(shape, n, count, dtype, seed=0, batch_size=None):
    rng = np.random.default_rng([seed, n])
    a, b = (
        np.array(x, dtype) for x in zip(*(draw(rng, shape, n) for _ in range(count)), strict=True)
    )
    solutions = each(asm_jax.signed_distance(a, b, solver=asm_jax.Solver(batch_size=batch_size)))
    return [Verdict(f"{shape} #{i}", *judge(a[i], b[i], x), None) for i, x in enumerate(solutions)]
