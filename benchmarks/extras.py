"""`hull_distance` beside coal, and the aggregators beside a plain mean."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from tqdm import tqdm

import asm_jax
from benchmarks import report
from benchmarks.report import figure, judged
from benchmarks.timing import isolated, timed

POSES = 4096


def scene() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Two ellipsoids of 150 vertices each, and the second one's rotations and shifts."""
    rng = np.random.default_rng(0)
    shapes = rng.standard_normal((2, 150, 3))
    a, b = shapes / np.linalg.norm(shapes, axis=2, keepdims=True) * [1, 0.6, 0.4]
    return a, b, Rotation.random(POSES, rng).as_matrix(), 2 * rng.standard_normal((POSES, 3))


def by_coal() -> Iterator[tuple[float, np.ndarray]]:
    import coal

    def convex(points: np.ndarray) -> object:
        vertices, triangles = coal.StdVec_Vec3s(), coal.StdVec_Triangle()
        vertices.extend(list(points))
        triangles.extend([coal.Triangle(*map(int, face)) for face in ConvexHull(points).simplices])
        return coal.Convex(vertices, triangles)

    a, b, turns, shifts = scene()
    first, second, still = convex(a), convex(b), coal.Transform3s()
    poses = [coal.Transform3s(*pose) for pose in zip(turns, shifts, strict=True)]
    request, result = coal.DistanceRequest(), coal.DistanceResult()
    request.enable_signed_distance = False  # We offer no penetration depth either.
    query = coal.ComputeDistance(first, second)

    def distances() -> np.ndarray:
        found = []
        for pose in poses:
            result.clear()
            found.append(query(still, pose, request, result))
        return np.maximum(found, 0)

    timing = timed(distances)
    yield timing.seconds, timing.result


def by_us(dtype: str) -> Iterator[tuple[float, np.ndarray]]:
    @jax.jit
    def distances(a: jax.Array, b: jax.Array, turns: jax.Array, shifts: jax.Array) -> tuple:
        solution = asm_jax.hull_distance(a, b @ turns.mT + shifts[:, None])
        return solution.distance, solution.point_a, solution.point_b, solution.status

    timing = timed(distances, *(jnp.asarray(x, dtype) for x in scene()))
    yield timing.seconds, np.where(timing.result[3] == 0, timing.result[0], np.nan)


def pairs() -> Iterator[list[str]]:
    ((theirs, expected),) = isolated(by_coal, limit=60)
    for dtype in "float32", "float64":
        ((seconds, found),) = isolated(by_us, dtype, limit=60)
        what = (
            f"`hull_distance` in {dtype}; distances agree to {np.abs(found - expected).max():.0e}"
        )
        ratio, floor = seconds / theirs, "3×" if dtype == "float32" else ""
        own, other = (f"{figure(1e6 * x / POSES)} µs a pair" for x in (seconds, theirs))
        yield [what, own, f"coal {other}", judged(f"{ratio:.1f}×", ratio <= 3 or not floor), floor]


def aggregators() -> Iterator[list[str]]:
    noise = jax.random.normal(jax.random.key(0), (10, 10**7), "float32")
    # Nearly parallel gradients take a second pass.
    for name, parallel in ("mgda", False), ("cagrad", False), ("upgrad", False), ("mgda", True):
        gradients = noise + (100 if parallel else 0.5)
        # XLA's own mean over a short axis can be very slow, so the faster way counts.
        means = (lambda x: x.mean(0)), (lambda x: sum(x) / len(x))
        mean = min(timed(jax.jit(way), gradients).seconds for way in means)
        update = jax.jit(getattr(asm_jax.optim, name)().update)
        seconds = timed(update, gradients, optax.EmptyState()).seconds
        ratio = judged(f"{seconds / mean:.1f}×", seconds <= 10 * mean)
        yield [
            f"`{name}` in float32" + parallel * ", nearly parallel gradients",
            f"{figure(1e3 * seconds)} ms",
            f"mean {figure(1e3 * mean)} ms",
            ratio,
            "10×",
        ]


def main() -> None:
    rows = [row for part in tqdm([pairs, aggregators], desc="extras") for row in part()]
    text = report.table(["What", "Ours", "Beside", "Our time over its", "At most"], rows)
    print(report.machine("coal"), text, sep="\n\n")


if __name__ == "__main__":
    main()
