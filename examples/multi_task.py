"""One narrow network, three tasks that compete for it, and four ways to combine their gradients.

Each input is two overlapping digits. The tasks are to read the left one, to read the right one, and
to redraw the picture.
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
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm import trange

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

images, labels = load_digits(return_X_y=True)
images = images.reshape(-1, 8, 8).astype("float32") / 16
train_images, test_images, train_labels, test_labels = train_test_split(
    images, labels, test_size=1 / 3, stratify=labels, random_state=0
)


def overlapped(images: np.ndarray, labels: np.ndarray, count: int, seed: int) -> tuple:
    left, right = np.random.default_rng(seed).integers(len(images), size=(2, count))
    pictures = np.zeros((count, 8, 12), "float32")
    pictures[..., :8] = images[left]
    pictures[..., 4:] = np.maximum(pictures[..., 4:], images[right])
    return pictures.reshape(count, 96), labels[left], labels[right]


keys = jax.random.split(jax.random.key(0))
network = eqx.nn.Sequential(
    [eqx.nn.MLP(96, 16, 64, 1, key=keys[0]), eqx.nn.Linear(16, 116, key=keys[1])]
)
initial, static = eqx.partition(network, eqx.is_array)
held_out = overlapped(test_images, test_labels, 2000, 0)


def outputs(params: eqx.Module, pictures: Array) -> list[Array]:
    return jnp.split(jax.vmap(eqx.combine(params, static))(pictures), [10, 20], 1)


def losses(params: eqx.Module, pictures: Array, left: Array, right: Array) -> Array:
    left_logits, right_logits, redrawn = outputs(params, pictures)
    entropy = optax.losses.softmax_cross_entropy_with_integer_labels
    errors = (
        entropy(left_logits, left),
        entropy(right_logits, right),
        jnp.sum((redrawn - pictures) ** 2, 1),
    )
    return jnp.stack(errors).mean(1)


@jax.jit
def scores(params: eqx.Module) -> Array:
    pictures, left, right = held_out
    left_logits, right_logits, redrawn = outputs(params, pictures)
    hits = left_logits.argmax(1) == left, right_logits.argmax(1) == right
    return jnp.array([hits[0].mean(), hits[1].mean(), jnp.mean((redrawn - pictures) ** 2) ** 0.5])


def train(name: str, aggregator: optax.GradientTransformation) -> np.ndarray:
    optimiser = optax.chain(
        aggregator, optax.adam(optax.cosine_decay_schedule(5e-3, options.steps))
    )

    @jax.jit
    def step(params: eqx.Module, state: optax.OptState, batch: tuple) -> tuple:
        updates, state = optimiser.update(jax.jacrev(losses)(params, *batch), state)
        return optax.apply_updates(params, updates), state

    params, state, history = initial, optimiser.init(initial), []
    for i in trange(options.steps, desc=name, disable=None):
        params, state = step(params, state, overlapped(train_images, train_labels, 128, i))
        if i % 50 == 0 or i == options.steps - 1:
            history.append([i, *scores(params)])
    return np.array(history)


aggregators = {
    "mean": optax.stateless_with_tree_map(lambda gradients, _: gradients.mean(0)),
    "mgda": asm_jax.optim.mgda(),
    "cagrad": asm_jax.optim.cagrad(),
    "upgrad": asm_jax.optim.upgrad(),
}
histories = {name: train(name, aggregator) for name, aggregator in aggregators.items()}

print("Held out   left   right  pixel error")
figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for name, history in histories.items():
    print("{:8} {:6.1%} {:7.1%} {:12.3f}".format(name, *history[-1, 1:]))
    for axes, column in zip(panels, history[:, 1:].T, strict=True):
        axes.plot(history[1:, 0], column[1:], label=name)
titles = (
    "Left digit: held-out accuracy",
    "Right digit: held-out accuracy",
    "Redrawing: held-out RMS error",
)
for axes, title in zip(panels, titles, strict=True):
    axes.set(title=title, xlabel="step")
panels[0].legend()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "multi_task.png", dpi=90)
print("Saved", options.output / "multi_task.png")
