"""Free a path that collides, by gradient descent through `signed_distance`.

A body of a cylinder and a capsule flies straight through three random rocks. Where shapes overlap,
`hull_distance` is 0 and has no gradient, so the same descent through it seldom gets clear.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from scipy.spatial import ConvexHull

import asm_jax
from asm_jax import sets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenes", type=int, default=20)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

MARGIN = 0.1
fuselage = sets.Capsule(start=[-0.3, 0.0, 0.0], end=[0.4, 0.0, 0.0], radius=0.1)
rotor = sets.Cylinder(start=[0.0, 0.0, 0.12], end=[0.0, 0.0, 0.18], radius=0.3)
straight = jnp.linspace(0.0, 10.0, 16)[:, None] * jnp.eye(6)[0]  # A position and a rotation.

rng = np.random.default_rng(0)
rocks = rng.standard_normal((options.scenes, 3, 14, 3))
rocks *= rng.uniform(0.6, 1.1, (options.scenes, 3, 1, 3)) / np.linalg.norm(rocks, axis=3)[..., None]
rocks += 0.2 * rng.standard_normal((options.scenes, 3, 1, 3))
rocks[..., 0] += np.array([[2.5], [5.0], [7.5]])


def placed(pose: Array) -> sets.Affine:
    """The hull of the body's two parts. The rotation is Cayley's, which is smooth at 0."""
    skew = jnp.cross(jnp.eye(3), pose[3:])
    turn = jnp.eye(3) + 2 * (skew + skew @ skew) / (1 + pose[3:] @ pose[3:])
    return sets.Affine(sets.HullOf(fuselage, rotor), turn, pose[:3])


def clearances(distance: Callable, poses: Array, rocks: Array) -> Array:
    """From the hull of each two successive poses to each rock, so that none is jumped."""

    def swept(before: Array, after: Array) -> Array:
        return distance(sets.HullOf(placed(before), placed(after)), rocks).distance

    return jax.vmap(swept)(poses[:-1], poses[1:])


def plan(distance: Callable, rocks: Array) -> Array:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, options.steps))

    def loss(waypoints: Array) -> Array:
        poses = straight.at[1:-1].set(waypoints)
        intrusion = jax.nn.relu(1.5 * MARGIN - clearances(distance, poses, rocks))
        return jnp.sum(jnp.diff(poses, axis=0) ** 2) + 100 * jnp.sum(intrusion**2)

    def descend(_: Array, carry: tuple) -> tuple:
        waypoints, state = carry
        updates, state = optimiser.update(jax.grad(loss)(waypoints), state)
        return waypoints + updates, state

    start = straight[1:-1], optimiser.init(straight[1:-1])
    return straight.at[1:-1].set(jax.lax.fori_loop(0, options.steps, descend, start)[0])


@jax.jit
@jax.vmap
def least_clearance(poses: Array, rocks: Array) -> Array:
    return clearances(asm_jax.signed_distance, poses, rocks).min()


before = least_clearance(jnp.tile(straight, (options.scenes, 1, 1)), rocks)
print(f"The straight path collides in {np.sum(before < 0)} of {options.scenes} scenes")
for distance in asm_jax.hull_distance, asm_jax.signed_distance:
    paths = jax.jit(jax.vmap(plan, (None, 0)), static_argnums=0)(distance, rocks)
    freed = np.sum(least_clearance(paths, rocks) >= MARGIN)
    print(f"{distance.__name__} frees {freed} of them, by a margin of {MARGIN}")

figure = plt.figure(figsize=(9, 3.6))
axes = figure.add_axes((0, -0.45, 1, 1.9), projection="3d")
solids = [(rock, "0.6", 0.45) for rock in rocks[0]]
poses = jax.vmap(placed)(paths[0])
directions = jnp.asarray(rng.standard_normal((300, 3)) * [1, 1, 0.5])
for part in fuselage, rotor:  # A set's own oracle gives points to draw it by.
    outlines = jax.vmap(part)(directions) @ poses.matrix.mT + poses.shift[:, None]
    solids += [(points, plt.cm.viridis(i / 16), 0.9) for i, points in enumerate(outlines)]
for points, colour, alpha in solids:
    axes.plot_trisurf(*points.T, triangles=ConvexHull(points).simplices, color=colour, alpha=alpha)
axes.plot(*straight[:, :3].T, "r--", lw=1, zorder=99, label="first path")
axes.plot(*paths[0, :, :3].T, "k-", lw=1, zorder=99, label="planned path")
axes.set(xlim=(0, 10), ylim=(-1.5, 1.5), zlim=(-1.5, 1.5))
axes.set_box_aspect((10, 3, 3), zoom=1.05)
axes.view_init(30, -80)
axes.set_axis_off()
figure.legend(loc="lower center", ncols=2, frameon=False)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "collision.png", dpi=90)
print("Saved", options.output / "collision.png")
