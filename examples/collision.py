"""Free an arm's path that collides, by gradient descent through `signed_distance`.

An arm of a capsule, a box, a cylinder and a cone swings through a ball, a crate, a post and a rock.
`sets.stack` makes all those pairs two nested `vmap`s, and one solver.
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
from scipy.spatial import ConvexHull

import asm_jax
from asm_jax import sets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scenes", type=int, default=20)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

Shapes = Callable[[Array], Array]  # A stack of sets.

MARGIN, LENGTHS = 0.05, (1.0, 0.8, 0.5, 0.3)
links = sets.stack(  # Each lies along the x-axis of its own joint.
    [
        sets.Capsule([0, 0, 0], [LENGTHS[0], 0, 0], 0.12),
        sets.Box([0, -0.08, -0.1], [LENGTHS[1], 0.08, 0.1]),
        sets.Cylinder([0, 0, 0], [LENGTHS[2], 0, 0], 0.08),
        sets.Cone([0, 0, 0], [LENGTHS[3], 0, 0], 0.12),
    ]
)
# The turn about the vertical, and the pitch of each joint.
straight = jnp.linspace(jnp.array([-1.5, 0.5, -0.6, 0, 0]), jnp.array([1.5, 0.5, -0.6, 0, 0]), 16)
rng = np.random.default_rng(0)


def scene() -> Shapes:
    """Four obstacles near the arc that the arm's outer half sweeps."""
    turns = rng.permutation([-0.9, -0.3, 0.3, 0.9]) + rng.uniform(-0.1, 0.1, 4)
    places = rng.uniform(1.6, 2.3, (4, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])
    ball, crate, post, rock = np.column_stack([places, rng.uniform(0.15, 0.3, 4)])
    corners = rng.standard_normal((14, 3))
    corners *= rng.uniform(0.3, 0.45, 3) / np.linalg.norm(corners, axis=1, keepdims=True)
    return sets.stack(
        [
            sets.Ball(ball, 0.3),
            sets.Box(crate - 0.25, crate + 0.25),
            sets.Cylinder(post * [1, 1, 0] - [0, 0, 0.5], post + np.array([0, 0, 0.2]), 0.2),
            sets.Hull(rock + corners),
        ]
    )


def placed(angles: Array) -> sets.Affine:
    """The links, each in the pose of its joint."""
    pitches, zero = jnp.cumsum(angles[1:])[:, None], jnp.zeros(len(LENGTHS))[:, None]
    out = jnp.array([jnp.cos(angles[0]), jnp.sin(angles[0]), 0])
    along = jnp.cos(pitches) * out + jnp.sin(pitches) * jnp.eye(3)[2]
    side = zero + jnp.cross(jnp.eye(3)[2], out)
    reaches = jnp.array(LENGTHS)[:, None] * along
    frames = jnp.stack([along, side, jnp.cross(along, side)], 2)
    return sets.Affine(links, frames, jnp.cumsum(reaches, 0) - reaches)


def clearances(path: Array, obstacles: Shapes) -> Array:
    """From the hull of each two successive poses of a link, so that no obstacle is jumped."""
    all_pairs = jax.vmap(jax.vmap(asm_jax.signed_distance, (None, 0)), (0, None))

    def swept(before: Array, after: Array) -> Array:
        return all_pairs(sets.HullOf(placed(before), placed(after)), obstacles).distance

    return jax.vmap(swept)(path[:-1], path[1:])


@jax.jit
@partial(jax.grad, has_aux=True)
def slope(path: Array, obstacles: Shapes) -> tuple[Array, Array]:
    """The gradient of a loss, and the least clearance."""
    found = clearances(path, obstacles)
    intrusion = jax.nn.relu(2 * MARGIN - found)
    return jnp.sum(jnp.diff(path, axis=0) ** 2) + 100 * jnp.sum(intrusion**2), found.min()


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, options.steps))


def plan(obstacles: Shapes) -> Array:
    path, state, update = straight, optimiser.init(straight[1:-1]), jax.jit(optimiser.update)
    for _ in range(options.steps):
        updates, state = update(slope(path, obstacles)[0][1:-1], state)
        path = path.at[1:-1].add(updates)
    return path


def least_clearances(paths: list[Array]) -> np.ndarray:
    return np.array([slope(*x)[1] for x in zip(paths, scenes, strict=True)])


scenes = [scene() for _ in range(options.scenes)]
colliding = np.sum(least_clearances([straight] * len(scenes)) < 0)
print(f"The straight path collides in {colliding} of {len(scenes)} scenes")
paths = list(map(plan, scenes))
freed = np.sum(least_clearances(paths) >= MARGIN)
print(f"The planned path is clear in {freed} of them, by a margin of {MARGIN}")

directions = jnp.asarray(rng.standard_normal((400, 3)))
outlines = jax.jit(jax.vmap(lambda shape: jax.vmap(shape)(directions)))  # A set is its own oracle.
solids = [(points, "0.7") for points in outlines(scenes[0])]
for i in range(0, len(straight), 3):
    solids += [(points, plt.cm.viridis(i / 16)) for points in outlines(placed(paths[0][i]))]
figure = plt.figure(figsize=(9, 4.5))
axes = figure.add_axes((0, -0.35, 1, 1.7), projection="3d")
for points, colour in solids:
    axes.plot_trisurf(*points.T, triangles=ConvexHull(points).simplices, color=colour)
for path, style, label in (straight, "r--", "first path"), (paths[0], "k-", "planned path"):
    poses = jax.vmap(placed)(path)
    tips = poses.shift[:, -1] + LENGTHS[-1] * poses.matrix[:, -1, :, 0]
    axes.plot(*tips.T, style, lw=1, zorder=99, label=label)
axes.set(xlim=(0, 2.6), ylim=(-2.6, 2.6), zlim=(-0.5, 1.5))
axes.set_box_aspect((2.6, 5.2, 2), zoom=1.05)
axes.view_init(25, 0)
axes.set_axis_off()
figure.legend(loc="lower center", ncols=2, frameon=False)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "collision.png", dpi=90)
print("Saved", options.output / "collision.png")
