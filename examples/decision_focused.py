"""Learn the costs of a shortest path on a 5 × 5 grid, so that the path chosen is a cheap one.

The task is that of Elmachtoub and Grigas (2022). The true costs are a noisy polynomial of five
features, and the model is linear, so it cannot fit them and must choose which errors to make.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

# One unit flows from the first node to the last, along edges that go east or south.
nodes = np.eye(25, dtype="float32")
edges = [(i, i + 1) for i in range(25) if i % 5 < 4] + [(i, i + 5) for i in range(20)]
A, b = np.stack([nodes[tail] - nodes[head] for tail, head in edges], 1), nodes[0] - nodes[24]
TRAINING, TEST, BATCH = 1000, 1000, 32


def shortest(costs: Array, smoothing: float = 0.0) -> asm_jax.ProgramSolution:
    return asm_jax.solve_qp(jnp.zeros((40, 40)), costs, A=A, b=b, lb=0.0, smoothing=smoothing)


def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Features with a constant, and costs whose mean is 1."""
    features = rng.standard_normal((TRAINING + TEST, 5))
    costs = (features @ rng.integers(2, size=(5, 40)) / 5**0.5 + 3) ** 6 + 1
    costs *= rng.uniform(0.5, 1.5, costs.shape)
    return np.float32(np.c_[features, np.ones(len(features))]), np.float32(costs / costs.mean())


def spo_plus(predicted: Array, costs: Array, best: Array) -> Array:
    """A convex bound on the regret. The gradient of a program's value is its minimiser."""
    tilted = 2 * predicted - costs
    return jnp.sum(tilted * best, 1) - shortest(tilted).value


def smoothed(predicted: Array, costs: Array, best: Array) -> Array:
    """The regret itself. Its exact gradient is 0, since a path does not move with its costs."""
    return jnp.sum(costs * (shortest(predicted, smoothing=0.03).point - best), 1)


LOSSES = {"SPO+": spo_plus, "smoothing": smoothed}
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, options.steps))


@partial(jax.jit, static_argnums=0)
def step(name: str, model: Array, state: optax.OptState, features: Array, *truth: Array) -> tuple:
    gradient = jax.grad(lambda model: LOSSES[name](features @ model, *truth).mean())(model)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(model, updates), state


def regrets(seed: int) -> dict[str, float]:
    """For each method, how much more its test paths cost than the best ones, in percent."""
    rng = np.random.default_rng(seed)
    features, costs = draw(rng)
    best = np.asarray(shortest(costs).point)
    fitted = np.linalg.lstsq(features[:TRAINING], costs[:TRAINING])[0]
    models = {"least squares": fitted}
    for name in LOSSES:
        model, state = jnp.asarray(fitted), optimiser.init(fitted)
        for _ in range(options.steps):
            batch = rng.integers(TRAINING, size=BATCH)
            model, state = step(name, model, state, features[batch], costs[batch], best[batch])
            progress.update()
        models[name] = model

    def test_cost(paths: Array) -> float:
        return float(np.sum((costs * paths)[TRAINING:]))

    paths = {name: shortest(features @ model).point for name, model in models.items()}
    return {name: 100 * (test_cost(x) / test_cost(best) - 1) for name, x in paths.items()}


progress = tqdm(total=len(LOSSES) * options.seeds * options.steps, desc="training", disable=None)
runs = [regrets(seed) for seed in range(options.seeds)]
progress.close()

print(f"Regret in % on {TEST} held-out grids (mean ± deviation, {options.seeds} seeds)")
figure, axes = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
for name in runs[0]:
    found = [run[name] for run in runs]
    print(f"{name:14}{np.mean(found):6.1f} ± {np.std(found):.1f}")
for seed, run in enumerate(runs):
    axes.plot(list(run), list(run.values()), "o-", label=f"seed {seed}")
axes.set(ylabel="regret, %", ylim=0, title="The cost of the chosen paths, over that of the best")
axes.legend()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "decision_focused.png", dpi=90)
print("Saved", options.output / "decision_focused.png")
