"""Draw the method's steps on a few points in the plane."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

points = np.array([[0.2, 2.0], [3.0, 0.8], [2.4, 2.8], [-1.5, 3.0], [-2.6, 1.3]])
titles = [
    "Start at the nearest vertex",
    "Add a vertex beyond the line; project",
    "Add another: the origin is outside",
    "Step back, drop one; none is beyond",
]
figure, panels = plt.subplots(1, 4, figsize=(12, 2.7), layout="constrained")
for steps, (axes, title) in enumerate(zip(panels, titles, strict=True)):
    solution = asm_jax.trace(points, solver=asm_jax.Solver(max_steps=steps)).solution
    point, basis = np.asarray(solution.point), np.asarray(solution.weights) > 0
    if steps == 2:  # The vertex that has just entered has no weight yet.
        basis[np.argmin(points @ point)] = True
    axes.fill(*points[1:].T, color="0.92")
    axes.fill(*points[basis].T, facecolor="#1f77b440", edgecolor="C0", lw=2)
    axes.scatter(*points.T, color=np.where(basis, "C0", "0.5"), zorder=3)
    axes.axline(point, point + np.array([point[1], -point[0]]), color="C1", ls="--", lw=1)
    axes.plot([0, point[0]], [0, point[1]], "o-", color="C1", ms=4, zorder=4)
    axes.annotate("origin", (0.15, -0.1))
    axes.set(aspect="equal", xlim=(-3, 3.4), ylim=(-0.4, 3.3), xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "method.png", dpi=90)
print("Saved", options.output / "method.png")
