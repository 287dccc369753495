"""Learn a few archetypal digits, whose mixtures come near all the others.

`HullProjection` learns the archetypes. After each step they are projected onto the hull of the
training images, which keeps each a mixture of real digits.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm import trange

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

COUNT = 12
train, test = train_test_split(
    load_digits().data.astype("float32") / 16, test_size=1 / 3, random_state=0
)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, options.steps))


def error(layer: asm_jax.nn.HullProjection, images: Array) -> Array:
    return jnp.mean((jax.vmap(layer)(images) - images) ** 2)


@jax.jit
def step(
    layer: asm_jax.nn.HullProjection, state: optax.OptState, weights: Array, batch: Array
) -> tuple:
    updates, state = optimiser.update(jax.grad(error)(layer, batch), state)
    mixtures = asm_jax.project(layer.vertices + updates.vertices, train, warm_start=weights)
    return eqx.tree_at(lambda layer: layer.vertices, layer, mixtures.point), state, mixtures.weights


layer = asm_jax.nn.HullProjection(64, COUNT, key=jax.random.key(0))
state, weights, rng = (
    optimiser.init(layer),
    jnp.zeros((COUNT, len(train))),
    np.random.default_rng(0),
)
for _ in trange(options.steps, desc="archetypes", disable=None):
    layer, state, weights = step(layer, state, weights, rng.choice(train, 256))

centres = KMeans(COUNT, n_init=10, random_state=0).fit(train).cluster_centers_
redrawn = asm_jax.project(test, layer.vertices).point
rivals = {
    "nearest k-means centre": centres[np.argmin(np.sum((test[:, None] - centres) ** 2, 2), 1)],
    "hull of the k-means centres": asm_jax.project(test, centres).point,
    "hull of the archetypes": redrawn,
}
print(f"RMS pixel error on {len(test)} held-out images, with {COUNT} prototypes")
for name, approximation in rivals.items():
    print(f"{name}: {np.mean((approximation - test) ** 2) ** 0.5:.3f}")

figure, rows = plt.subplots(3, COUNT, figsize=(9, 2.7), layout="constrained")
shown = {"archetypes": layer.vertices, "held out": test[:COUNT], "projected": redrawn[:COUNT]}
for row, (name, images) in zip(rows, shown.items(), strict=True):
    row[0].set_ylabel(name)
    for axes, image in zip(row, images, strict=True):
        axes.imshow(image.reshape(8, 8), cmap="Greys", vmin=0, vmax=1)
plt.setp(rows, xticks=[], yticks=[])
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "archetypes.png", dpi=90)
print("Saved", options.output / "archetypes.png")
