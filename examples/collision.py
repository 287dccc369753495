"""Move and turn a convex body between obstacles, by gradient descent through `hull_distance`.

Overlapping hulls have no gradient to part them. So the body starts as a point, whose straight path
is free, and grows to its full size while the path bends to keep the margin.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from jax import Array
from tqdm import trange

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()

MARGIN = 0.15
body = jnp.array([[-0.9, -0.2], [0.6, -0.2], [1.0, 0.0], [0.6, 0.2], [-0.9, 0.2]])
obstacles = jnp.array(
    [
        [[1.8, -2.5], [3.4, -2.5], [3.0, -0.1], [2.4, -0.2]],
        [[1.8, 2.5], [2.3, 0.8], [3.1, 0.9], [3.3, 2.5]],
        [[4.6, 2.5], [5.0, 0.1], [5.8, 0.2], [6.2, 2.5]],
        [[4.7, -2.5], [6.3, -2.5], [5.9, -0.8], [5.0, -0.95]],
    ]
)
start, goal = jnp.array([0.0, 0.0, 1.4]), jnp.array([8.0, 0.0, -1.4])  # x, y, angle.


def placed(waypoints: Array, size: Array | float) -> tuple[Array, Array]:
    """All the poses, and the body's vertices at each."""
    poses = jnp.vstack([start, waypoints, goal])
    cos, sin = jnp.cos(poses[:, 2]), jnp.sin(poses[:, 2])
    turns = jnp.stack([jnp.stack([cos, sin], 1), jnp.stack([-sin, cos], 1)], 1)
    return poses, size * body @ turns + poses[:, None, :2]


def clearances(vertices: Array, earlier: asm_jax.PairSolution | None) -> asm_jax.PairSolution:
    """From the hull of each two successive poses to each obstacle, so that none is jumped."""
    swept = jnp.concatenate([vertices[:-1], vertices[1:]], 1)
    return asm_jax.hull_distance(swept[:, None], obstacles, warm_start=earlier)


def loss(waypoints: Array, size: Array, earlier: asm_jax.PairSolution) -> tuple:
    poses, vertices = placed(waypoints, size)
    pairs = clearances(vertices, earlier)
    intrusion = jax.nn.relu(1.1 * MARGIN - pairs.distance)
    return jnp.sum(jnp.diff(poses, axis=0) ** 2) + 300 * jnp.sum(intrusion**2), pairs


optimiser = optax.adam(optax.cosine_decay_schedule(0.01, options.steps))


@jax.jit
def descend(
    waypoints: Array, state: optax.OptState, size: Array, pairs: asm_jax.PairSolution
) -> tuple:
    gradient, pairs = jax.grad(loss, has_aux=True)(waypoints, size, pairs)
    updates, state = optimiser.update(gradient, state)
    return waypoints + updates, state, pairs


waypoints = jnp.linspace(start, goal, 30)[1:-1]
straight = pairs = clearances(placed(waypoints, 1.0)[1], None)
state = optimiser.init(waypoints)
for step in trange(options.steps, desc="planning"):
    waypoints, state, pairs = descend(waypoints, state, min(2 * step / options.steps, 1.0), pairs)

poses, vertices = placed(waypoints, 1.0)
final = clearances(vertices, None)
print(f"Least clearance: {straight.distance.min():.3f} on the straight path, ", end="")
print(f"{final.distance.min():.3f} on the planned one (margin {MARGIN})")
print(f"Steps a pair: {final.steps.mean():.2f} cold, {pairs.steps.mean():.2f} with a warm start")

figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
for obstacle in obstacles:
    axes.fill(*obstacle.T, color="0.35")
for i, corners in enumerate(vertices):
    axes.fill(
        *corners.T, facecolor=plt.cm.viridis(i / len(vertices), 0.25), edgecolor="0.2", lw=0.5
    )
axes.plot(*poses[:, :2].T, "k.-", lw=1, ms=3)
axes.set(aspect="equal", ylim=(-2, 2), title=f"A path that keeps {MARGIN} from every obstacle")
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "collision.png", dpi=90)
print("Saved", options.output / "collision.png")
