"""Fit a triangle mesh to a cloud of points, by each point's exact distance to the surface.

Differentiating every pair of a point and a face would waste nearly all the work. So each point
picks a few candidate faces by their centres, and only those are solved and differentiated. The
baseline is the usual shortcut: the distance to the nearest vertex.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from scipy.spatial import ConvexHull, KDTree

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=40, help="of ten steps on the same candidates")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

CANDIDATES, rng = 8, np.random.default_rng(0)


def on_the_target(count: int) -> np.ndarray:
    """Points on a ball with six bumps."""
    directions = rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.float32(directions * (0.5 + 0.7 * np.sum(directions**4, 1, keepdims=True)))


cloud, held_out = on_the_target(8000), on_the_target(2000)

# The mesh starts as a sphere, whose 600 vertices lie on a Fibonacci spiral.
heights, angles = np.linspace(-1, 1, 602)[1:-1], np.pi * (3 - 5**0.5) * np.arange(600)
rings = np.sqrt(1 - heights**2)
sphere = np.float32(0.9 * np.stack([rings * np.cos(angles), rings * np.sin(angles), heights], 1))
faces = ConvexHull(sphere).simplices
optimiser = optax.adam(optax.cosine_decay_schedule(0.01, 10 * options.rounds))


def to_faces(triangles: Array) -> Array:
    return asm_jax.project(cloud[:, None], triangles).distance.min(1) ** 2


def to_vertices(triangles: Array) -> Array:
    return jnp.sum((cloud[:, None, None] - triangles) ** 2, 3).min((1, 2))


@partial(jax.jit, static_argnums=0)
def step(squares: Callable, vertices: Array, state: optax.OptState, candidates: Array) -> tuple:
    def loss(vertices: Array) -> Array:
        edges = vertices[faces] - vertices[np.roll(faces, 1, 1)]  # Short ones keep it from folding.
        return squares(vertices[candidates]).mean() + 0.003 * jnp.sum(edges**2, 2).mean()

    updates, state = optimiser.update(jax.grad(loss)(vertices), state)
    return optax.apply_updates(vertices, updates), state


def fitted(squares: Callable) -> np.ndarray:
    vertices, state = sphere, optimiser.init(sphere)
    for _ in range(options.rounds):
        centres = np.asarray(vertices)[faces].mean(1)
        candidates = faces[KDTree(centres).query(cloud, CANDIDATES)[1]]
        for _ in range(10):
            vertices, state = step(squares, vertices, state, candidates)
    return np.asarray(vertices)


@jax.jit
def error(vertices: Array) -> Array:
    """Without a gradient, every pair is cheap enough."""
    distances = asm_jax.project(held_out[:, None], vertices[faces]).distance
    return jnp.sqrt(jnp.mean(distances.min(1) ** 2))


meshes = {"the sphere": sphere, "by vertices": fitted(to_vertices), "by faces": fitted(to_faces)}
print(f"RMS distance of {len(held_out)} held-out points from a mesh of {len(faces)} triangles")
figure, row = plt.subplots(1, 3, figsize=(9, 3), subplot_kw={"projection": "3d"}, layout="tight")
for axes, (name, vertices) in zip(row, meshes.items(), strict=True):
    print(f"{name}: {error(vertices):.4f}")
    axes.plot_trisurf(*vertices.T, triangles=faces, color="w", edgecolor="k", linewidth=0.2)
    axes.set(title=name, xlim=(-0.8, 0.8), ylim=(-0.8, 0.8), zlim=(-0.8, 0.8), box_aspect=(1, 1, 1))
    axes.set_axis_off()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "mesh_fit.png", dpi=90)
print("Saved", options.output / "mesh_fit.png")
