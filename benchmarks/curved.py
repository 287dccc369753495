"""Primitives beside coal, and an ellipsoid beside Moreau: `python -m benchmarks.curved`."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation
from tqdm import tqdm

import asm_jax
from asm_jax import sets
from benchmarks import peers, report
from benchmarks.measure import with_gradient
from benchmarks.report import figure
from benchmarks.timing import in_turns, isolated, turns

POSES, QUERIES, DIMENSIONS = 4096, 256, 50
PAIRS = ("cylinder", "box"), ("cone", "ellipsoid")
# Between the centres.
GAPS = {"apart": (2.5, 4.0), "overlapping": (0.3, 0.9), "random": (0.3, 2.5)}
HALVES = np.array([0.5, 0.7, 0.9])
CANS, TILT = ("cylinder", "cylinder"), 1e-4


def scene(poses: str) -> tuple[np.ndarray, np.ndarray]:
    """The second shape's rotations and shifts. Half of the stacked ones overlap."""
    rng = np.random.default_rng(0)
    if poses == "stacked":
        turns = rng.uniform(0, 2 * np.pi, POSES)
        tilts = TILT * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
        shifts = rng.uniform([-0.5, -0.5, 1.39], [0.5, 0.5, 1.41], (POSES, 3))
        return Rotation.from_rotvec(tilts).as_matrix(), shifts
    shifts = Rotation.random(POSES, rng).as_matrix()[:, 0] * rng.uniform(*GAPS[poses], (POSES, 1))
    return Rotation.random(POSES, rng).as_matrix(), shifts


def by_coal(pair: tuple[str, str], poses: str) -> Iterator[Any]:
    """The distances, and then the times of its turns. Its tolerances are the defaults."""
    import coal

    shapes = {
        "cylinder": coal.Cylinder(0.5, 1.4),
        "cone": coal.Cone(0.5, 1.4),
        "box": coal.Box(*2 * HALVES),
        "ellipsoid": coal.Ellipsoid(*HALVES),
    }
    query, still = coal.ComputeDistance(*(shapes[x] for x in pair)), coal.Transform3s()
    placed = [coal.Transform3s(*pose) for pose in zip(*scene(poses), strict=True)]
    request, result = coal.DistanceRequest(), coal.DistanceResult()

    def distances() -> np.ndarray:
        found = []
        for pose in placed:
            result.clear()
            found.append(query(still, pose, request, result))
        return np.array(found)

    yield distances()
    yield from turns(distances)


def by_us(pair: tuple[str, str], poses: str, dtype: str) -> Iterator[Any]:
    ends, halves = ([0, 0, -0.7], [0, 0, 0.7]), HALVES.astype(dtype)
    shapes = {
        "cylinder": sets.Cylinder(*ends, 0.5),
        "cone": sets.Cone(*ends, 0.5),
        "box": sets.Box(-halves, halves),
        "ellipsoid": sets.Ellipsoid([0, 0, 0], np.diag(halves)),
    }

    @jax.jit
    @jax.vmap
    def distances(rotation: jax.Array, shift: jax.Array) -> tuple:
        found = asm_jax.signed_distance(
            shapes[pair[0]], sets.Affine(shapes[pair[1]], rotation, shift)
        )
        return found.distance, found.point_a, found.point_b, found.status

    arrays = [jnp.asarray(x, dtype) for x in scene(poses)]
    found = distances(*arrays)
    yield np.where(found[3] == 0, found[0], np.nan)
    yield from turns(distances, *arrays)


def pairs(pair: tuple[str, str], name: str) -> list[str]:
    runs = [isolated(by_us, pair, name, x, limit=120) for x in ("float32", "float64")]
    runs.append(isolated(by_coal, pair, name, limit=60))
    _, exact, theirs = (next(run) for run in runs)
    times = in_turns(runs)
    cells = [figure(1e6 * x / POSES) for x in times]
    what = f"{' and '.join(pair)}, {name}"
    return [
        what,
        *cells[:2],
        f"coal {cells[2]}",
        f"{times[1] / times[2]:.2g}×",
        f"{np.abs(exact - theirs).max():.0e}",
    ]


def onto_ellipsoid(peer: bool, gradient: bool, dtype: str) -> Iterator[Any]:
    """One ellipsoid, whose axes differ tenfold in length, and queries a few of those away."""
    rng, n = np.random.default_rng(0), DIMENSIONS
    axes = np.geomspace(0.1, 1, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    arrays = [jnp.asarray(x, dtype) for x in (0.3 * rng.standard_normal((QUERIES, n)), axes)]

    def ours(query: jax.Array, axes: jax.Array) -> jax.Array:
        return asm_jax.project_oracle(query, sets.Ellipsoid(0 * axes[0], axes)).point

    layer = _moreau_layer(n) if peer else ours

    def solve(*arrays: jax.Array) -> tuple[jax.Array]:
        return (jax.vmap(layer, (0, None))(*arrays),)

    function = jax.jit(with_gradient(solve) if gradient else solve)
    found = function(*arrays)
    yield np.asarray(found[1][0] if gradient else found[0])
    yield from turns(function, *arrays)


def _moreau_layer(n: int) -> Any:
    """Its interior-point method, on the unit ball's coordinates and one second-order cone."""
    import moreau
    import moreau.jax

    pattern = *peers.dense(n, n), np.append(0, np.arange(n + 1)), np.arange(n)
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=QUERIES)
    cones = moreau.Cones(so_cone_dims=[n + 1])
    solver = moreau.jax.Solver(n, n + 1, *map(jnp.asarray, pattern), cones, settings)
    side = jnp.eye(n + 1)[0]
    return lambda query, axes: (
        solver.solve((axes @ axes.T).ravel(), -jnp.ones(n), -axes @ query, side).x @ axes
    )


def ellipsoid(gradient: bool) -> list[str]:
    cases = (False, "float32"), (False, "float64"), (True, "float64")
    runs = [isolated(onto_ellipsoid, peer, gradient, dtype, limit=120) for peer, dtype in cases]
    _, exact, theirs = (next(run) for run in runs)
    times = in_turns(runs)
    cells = [figure(1e6 * x / QUERIES) for x in times]
    what = f"ellipsoid in {DIMENSIONS} dimensions" + gradient * ", with the gradient"
    return [
        what,
        *cells[:2],
        f"Moreau {cells[2]}",
        f"{times[1] / times[2]:.2g}×",
        f"{np.abs(exact - theirs).max():.0e}",
    ]


def first_call(as_sets: bool) -> Iterator[float]:
    """The seconds to trace and compile a batch of signed distances with their gradients."""
    corners = np.array(list(itertools.product([-1, 1], repeat=3)), "float32")
    can, box = sets.Cylinder([0, 0, -0.7], [0, 0, 0.7], 0.5), sets.Box([-1, -1, -1], [1, 1, 1])

    def distance(rotation: jax.Array, shift: jax.Array) -> jax.Array:
        if as_sets:
            return asm_jax.signed_distance(can, sets.Affine(box, rotation, shift)).distance
        return asm_jax.signed_distance(corners / 2, corners @ rotation.T + shift[None]).distance

    arrays = [jnp.asarray(x, "float32") for x in scene("random")]
    start = time.perf_counter()
    jax.jit(jax.vmap(jax.value_and_grad(distance, (0, 1)))).lower(*arrays).compile()
    yield time.perf_counter() - start


def compiling() -> str:
    of_sets, of_points = (
        min(next(isolated(first_call, x, limit=120)) for _ in range(3)) for x in (True, False)
    )
    return (
        f"Tracing and compiling `signed_distance` with its gradient takes {of_sets:.1f} s for a "
        f"cylinder and a box, which is {of_sets / of_points:.1f} times the {of_points:.1f} s for "
        "two lists of points."
    )


def main() -> None:
    rows = [pairs(pair, name) for pair in tqdm(PAIRS) for name in ("apart", "overlapping")]
    rows += [pairs(CANS, name) for name in tqdm(["random", "stacked"])]
    rows += [ellipsoid(gradient) for gradient in tqdm([False, True])]
    header = [
        "Problem",
        "Float32, µs",
        "Float64, µs",
        "Peer, µs",
        "Our time over its",
        "Largest difference",
    ]
    text = f"{report.table(header, rows)}\n\n{compiling()}\n\n{report.machine('coal', 'moreau')}"
    print(text)
    report.publish("benchmark.md", "sets", text)


if __name__ == "__main__":
    main()
