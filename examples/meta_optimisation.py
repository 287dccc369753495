"""Learn MGDA's step size and its tasks' scales, by differentiating through the whole training run.

A linear classifier of digits trains on three sources, each a task: one is sound, one is blurred by
noise, and one has half its labels wrong. The outer loop lowers the loss on a validation set.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits
from tqdm import trange

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)  # Finite differences need it. The method does not.
rng = np.random.default_rng(0)
images, labels = load_digits(return_X_y=True)
order = rng.permutation(len(images))
images, labels = (images[order] - images.mean(0)) / 16, labels[order]
sources, answers = images[:600].reshape(3, 200, 64).copy(), labels[:600].reshape(3, 200).copy()
sources[1] += 0.3 * rng.standard_normal((200, 64))
answers[2, :100] = rng.integers(10, size=100)
validation, test = (images[600:1100], labels[600:1100]), (images[1100:], labels[1100:])


def loss(params: Array, images: Array, labels: Array) -> Array:
    return optax.losses.softmax_cross_entropy_with_integer_labels(images @ params, labels).mean(-1)


def inner_run(meta: dict[str, Array], aggregator: optax.GradientTransformation) -> Array:
    optimiser = optax.chain(aggregator, optax.sgd(jnp.exp(meta["log_step"])))
    scales = 3 * jax.nn.softmax(meta["log_scales"])

    def step(carry: tuple, _: None) -> tuple:
        params, state = carry
        gradients = jax.jacrev(lambda params: scales * loss(params, sources, answers))(params)
        updates, state = optimiser.update(gradients, state)
        return (optax.apply_updates(params, updates), state), None

    params = jnp.zeros((64, 10))
    return jax.lax.scan(step, (params, optimiser.init(params)), length=20)[0][0]


def outer_run(name: str, aggregator: optax.GradientTransformation) -> np.ndarray:
    @jax.jit
    def evaluate(meta: dict[str, Array]) -> tuple:
        def objective(meta: dict[str, Array]) -> tuple[Array, Array]:
            params = inner_run(meta, aggregator)
            return loss(params, *validation), params

        return jax.value_and_grad(objective, has_aux=True)(meta)

    meta = {"log_step": jnp.zeros(()), "log_scales": jnp.zeros(3)}
    flat, unflatten = ravel_pytree(meta)
    values = [[evaluate(unflatten(flat + x))[0][0] for x in (d, -d)] for d in 1e-6 * np.eye(4)]
    differences = np.subtract(*np.transpose(values)) / 2e-6
    mismatch = (
        np.abs(ravel_pytree(evaluate(meta)[1])[0] - differences).max() / np.abs(differences).max()
    )

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, options.steps))
    state, history = optimiser.init(meta), []
    for _ in trange(options.steps, desc=name):
        (_, params), gradient = evaluate(meta)
        hits = np.argmax(test[0] @ params, 1) == test[1]
        scales = 3 * jax.nn.softmax(meta["log_scales"])
        history.append([loss(params, *test), hits.mean(), jnp.exp(meta["log_step"]), *scales])
        updates, state = optimiser.update(gradient, state)
        meta = optax.apply_updates(meta, updates)
    print(
        f"{name}: the meta-gradient differs from finite differences by {mismatch:.1e} of its size"
    )
    for when, row in ("before", history[0]), ("after", history[-1]):
        line = "  {:6} test loss {:.3f}, accuracy {:.1%}; step {:.2f}, scales {:.2f} {:.2f} {:.2f}"
        print(line.format(when, *row))
    return np.array(history)


mean = outer_run("mean", optax.stateless_with_tree_map(lambda gradients, _: gradients.mean(0)))
mgda = outer_run("mgda", asm_jax.optim.mgda())

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(np.transpose([mean[:, 0], mgda[:, 0]]), label=["mean gradient", "MGDA"])
left.set(title="Test loss after 20 inner steps", xlabel="outer step")
right.plot(mgda[:, 3:], label=["sound", "noisy", "mislabelled"])
right.set(title="MGDA's scales: larger is heeded less", xlabel="outer step")
left.legend()
right.legend()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "meta_optimisation.png", dpi=90)
print("Saved", options.output / "meta_optimisation.png")
