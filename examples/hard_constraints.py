"""Train a network to solve a family of quadratic programs, with a projection as its last layer.

The task is the convex one of Donti, Rolnick and Kolter (2021): from b, give the y that minimises
½ y·diag(Q)·y + p·y with Ay = b and Gy ≤ h. The baseline has no projection, and pays a penalty.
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
from tqdm import tqdm

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

PENALTIES = [1.0, 10.0, 100.0]
draw = np.random.RandomState(17)
Q, p, A = draw.random(100), draw.random(100), draw.normal(size=(50, 100))
inputs, G = draw.uniform(-1, 1, (10_000, 50)), draw.normal(size=(50, 100))
h = np.abs(G @ np.linalg.pinv(A)).sum(1)
Q, p, A, G, h, inputs = (x.astype("float32") for x in (Q, p, A, G, h, inputs))
training, test = inputs[:-833], inputs[-833:]


def objective(y: Array) -> Array:
    return jnp.mean(y**2 @ Q / 2 + y @ p)


def violations(y: Array, b: Array) -> Array:
    return jnp.hstack([jnp.abs(y @ A.T - b), jax.nn.relu(y @ G.T - h)])


@eqx.filter_jit
def answer(network: eqx.nn.MLP, b: Array, projected: bool) -> Array:
    y = jax.vmap(network)(b)
    return asm_jax.project_polyhedron(y, G, h, A, b).point if projected else y


optimiser = optax.adam(optax.cosine_decay_schedule(3e-3, options.steps))


@eqx.filter_jit
def step(network: eqx.nn.MLP, state: optax.OptState, b: Array, penalty: Array | None) -> tuple:
    def loss(network: eqx.nn.MLP) -> Array:
        y = answer(network, b, penalty is None)
        cost = 0 if penalty is None else penalty * jnp.sum(violations(y, b) ** 2) / len(b)
        return objective(y) + cost

    updates, state = optimiser.update(eqx.filter_grad(loss)(network), state)
    return eqx.apply_updates(network, updates), state


def train(penalty: float | None, seed: int) -> tuple[Array, Array]:
    """The mean objective on the test inputs, and the mean of each one's worst violation."""
    network = eqx.nn.MLP(50, 100, 200, 2, key=jax.random.key(seed))
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    weight, rng = None if penalty is None else jnp.array(penalty), np.random.default_rng(seed)
    for _ in range(options.steps):
        batch = training[rng.integers(len(training), size=64)]
        network, state = step(network, state, batch, weight)
        progress.update()
    y = answer(network, test, penalty is None)
    return objective(y), violations(y, test).max(1).mean()


# A penalty trades one figure against the other, so several are shown and none is chosen.
methods = {"projection": None} | {f"penalty {x:g}": x for x in PENALTIES}
progress = tqdm(total=len(methods) * options.seeds * options.steps, desc="training", disable=None)
results = {
    name: np.array([train(penalty, seed) for seed in range(options.seeds)])
    for name, penalty in methods.items()
}
progress.close()
optimum = float(asm_jax.solve_qp(np.diag(Q), p, G, h, A, test).value.mean())

print(f"Objective and worst violation on 833 inputs (mean ± deviation, {options.seeds} seeds)")
print(f"{'optimum':12}{optimum:8.3f}")
figure, axes = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
axes.axhline(optimum, color="0.5", ls="--", label="optimum")
for name, runs in results.items():
    (value, violation), (spread, other) = runs.mean(0), runs.std(0)
    print(f"{name:12}{value:8.3f} ± {spread:.3f}   {violation:.1e} ± {other:.0e}")
    axes.plot(runs[:, 1], runs[:, 0], "o", label=name)
axes.set(xscale="log", xlabel="worst violation", ylabel="objective", title="One dot a seed")
axes.legend()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "hard_constraints.png", dpi=90)
print("Saved", options.output / "hard_constraints.png")
