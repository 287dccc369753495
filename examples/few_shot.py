"""Classify handwritten digits by their distance to the hull of each class's few examples.

The embedding is trained through the solver. A nearest-mean classifier is trained the same way.
"""

import argparse
from collections.abc import Iterator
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

SHOTS = 5
images, labels = load_digits(return_X_y=True)
train_images, test_images, train_labels, test_labels = train_test_split(
    images.astype("float32") / 16, labels, test_size=1 / 3, stratify=labels, random_state=0
)


def episodes(seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Indices into the training images: a few examples of each class, and some other images."""
    rng = np.random.default_rng(seed)
    classes = [np.flatnonzero(train_labels == digit) for digit in range(10)]
    while True:
        drawn = np.stack([rng.choice(members, SHOTS + 8, replace=False) for members in classes])
        yield drawn[:, :SHOTS], drawn[:, SHOTS:].ravel()


class Classifier(eqx.Module):
    embedding: eqx.nn.MLP
    head: asm_jax.nn.NearestHullHead
    use_means: bool = eqx.field(static=True)

    def __call__(self, queries: Array, examples: Array) -> Array:
        embed = jax.vmap(self.embedding)
        hulls = jax.vmap(embed)(examples)
        if self.use_means:  # The hull of one point is that point.
            hulls = hulls.mean(1, keepdims=True)
        return jax.vmap(self.head, (0, None))(embed(queries), hulls)


optimiser = optax.adam(optax.cosine_decay_schedule(3e-3, options.steps))


@eqx.filter_jit
def train_step(model: Classifier, state: optax.OptState, examples: Array, queries: Array) -> tuple:
    def loss(model: Classifier) -> Array:
        pool = jnp.asarray(train_images)
        logits = model(pool[queries], pool[examples])
        return optax.losses.softmax_cross_entropy_with_integer_labels(
            logits, jnp.asarray(train_labels)[queries]
        ).mean()

    updates, state = optimiser.update(eqx.filter_grad(loss)(model), state)
    return eqx.apply_updates(model, updates), state


def accuracy(model: Classifier) -> float:
    """On the images that training never saw, averaged over 20 draws of the examples."""
    draws = episodes(1)
    logits = [eqx.filter_jit(model)(test_images, train_images[next(draws)[0]]) for _ in range(20)]
    return float(np.mean(np.argmax(logits, -1) == test_labels))


report = []
for name, use_means in ("nearest mean", True), ("nearest hull", False):
    embedding = eqx.nn.MLP(64, 32, 128, 1, key=jax.random.key(0))
    model = Classifier(embedding, asm_jax.nn.NearestHullHead(), use_means)
    before, state, draws = (
        accuracy(model),
        optimiser.init(eqx.filter(model, eqx.is_array)),
        episodes(0),
    )
    for _ in trange(options.steps, desc=name):
        model, state = train_step(model, state, *next(draws))
    report.append(f"{name}: {before:.1%} before training, {accuracy(model):.1%} after")
print(
    f"Accuracy on {len(test_images)} held-out images, {SHOTS} examples a class", *report, sep="\n"
)

# Each query's projection onto the nearest hull is a mixture of that class's examples.
examples, embed = train_images[next(episodes(1))[0]], jax.vmap(model.embedding)
solution = asm_jax.project(embed(test_images[:6])[:, None], jax.vmap(embed)(examples))
figure, rows = plt.subplots(6, 1 + SHOTS, figsize=(6, 6.6), layout="constrained")
for i, row in enumerate(rows):
    digit = int(solution.distance[i].argmin())
    row[0].imshow(test_images[i].reshape(8, 8), cmap="Blues")
    row[0].set_title(f"read as {digit}", fontsize=10)
    for axes, image, weight in zip(
        row[1:], examples[digit], solution.weights[i, digit], strict=True
    ):
        axes.imshow(image.reshape(8, 8), cmap="Greys", alpha=1 if weight > 0 else 0.15)
        axes.set_title(f"{weight:.2f}" if weight > 0 else "0", fontsize=10)
plt.setp(rows, xticks=[], yticks=[])
figure.suptitle(
    "Held-out queries, and the weights of the examples in their projections", fontsize=11
)
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "few_shot.png", dpi=90)
print("Saved", options.output / "few_shot.png")
