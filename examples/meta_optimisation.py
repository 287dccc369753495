"""Learn MGDA's step sizes for the worst task, by differentiating through the whole training run.

One linear classifier must read digits that are upright, turned, and faint. The three losses come
in units that differ a hundredfold, which no optimiser is told. For each way to combine their
gradients, the outer loop learns 20 step sizes that lower the worst task's validation loss.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits
from tqdm import tqdm

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

jax.config.update("jax_enable_x64", True)  # Finite differences need it. The method does not.
TASKS, UNITS = ["upright", "turned", "faint"], np.array([10, 0.1, 1])
images, labels = load_digits(return_X_y=True)
images = (images - images.mean(0)) / 16
turned = np.rot90(images.reshape(-1, 8, 8), 1, (1, 2)).reshape(-1, 64)
views = np.stack([images, turned, images / 3])


def losses(params: Array, chosen: Array) -> Array:
    logits, truth = jnp.asarray(views)[:, chosen] @ params, jnp.asarray(labels)[chosen]
    entropy = optax.losses.softmax_cross_entropy_with_integer_labels
    return jax.vmap(entropy, (0, None))(logits, truth).mean(1)


def trained(aggregator: optax.GradientTransformation, log_steps: Array, chosen: Array) -> Array:
    def step(params: Array, log_step: Array) -> tuple:
        gradients = jax.jacrev(lambda params: UNITS * losses(params, chosen))(params)
        direction, _ = aggregator.update(gradients, aggregator.init(params), params)
        return params - jnp.exp(log_step) * direction, None

    return jax.lax.scan(step, jnp.zeros((64, 10)), log_steps)[0]


def meta_learn(aggregator: optax.GradientTransformation) -> tuple[np.ndarray, float]:
    """Each seed's test losses before and after, and how far the gradient is from differences."""

    @jax.jit
    def evaluate(log_steps: Array, split: list[Array]) -> tuple:
        def worst(log_steps: Array) -> tuple[Array, Array]:
            params = trained(aggregator, log_steps, split[0])
            return losses(params, split[1]).max(), losses(params, split[2])

        return jax.value_and_grad(worst, has_aux=True)(log_steps)

    optimiser, results = optax.adam(optax.cosine_decay_schedule(0.1, options.steps)), []
    for seed in range(options.seeds):
        split = np.split(np.random.default_rng(seed).permutation(len(images)), [300, 700])
        # The start is the best constant step on a grid.
        starts = [np.full(20, x) for x in np.arange(-3.0, 4)]
        start = log_steps = min(starts, key=lambda x: evaluate(x, split)[0][0])
        state = optimiser.init(log_steps)
        for _ in range(options.steps):
            updates, state = optimiser.update(evaluate(log_steps, split)[1], state)
            log_steps = np.asarray(log_steps + updates)
            progress.update()
        results.append([evaluate(x, split)[0][1] for x in (start, log_steps)])
    ahead, behind = (evaluate(starts[2] + x, split)[0][0] for x in (1e-6, -1e-6))
    return np.array(results), abs((ahead - behind) / 2e-6 / evaluate(starts[2], split)[1].sum() - 1)


def unit(gradients: Array) -> Array:
    return gradients / jnp.linalg.norm(gradients, axis=(1, 2), keepdims=True)


aggregators = {
    "mean": optax.stateless_with_tree_map(lambda gradients, _: gradients.mean(0)),
    "mean, normalised": optax.stateless_with_tree_map(lambda gradients, _: unit(gradients).mean(0)),
    "mgda, normalised": asm_jax.optim.mgda(normalize=True),
}
progress = tqdm(
    total=len(aggregators) * options.seeds * options.steps, desc="outer steps", disable=None
)
runs = {name: meta_learn(aggregator) for name, aggregator in aggregators.items()}
progress.close()

print(f"The worst task's test loss, before and after (mean ± deviation, {options.seeds} seeds)")
figure, axes = plt.subplots(figsize=(6.5, 3.2), layout="constrained")
for i, (name, (results, mismatch)) in enumerate(runs.items()):
    figures = (f"{x.mean():.3f} ± {x.std():.3f}" for x in results.max(2).T)
    print(f"{name:17}", *figures, f"meta-gradient off by {mismatch:.0e}", sep="   ")
    final = results[:, 1]
    axes.bar(np.arange(3) + 0.27 * (i - 1), final.mean(0), 0.27, yerr=final.std(0), label=name)
axes.set_xticks(range(3), [f"{task}, loss × {x:g}" for task, x in zip(TASKS, UNITS, strict=True)])
axes.set(title="Test loss after 20 learned steps")
axes.legend()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "meta_optimisation.png", dpi=90)
print("Saved", options.output / "meta_optimisation.png")
