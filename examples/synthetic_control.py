"""Build a synthetic Texas from other states, and learn which predictors should pick the donors.

Texas greatly expanded its prisons from 1993. The outcome is the number of Black men in
prison, from the panel of Cunningham and Kang (2019) that the `causaldata` package ships.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from causaldata import texas
from jax import Array
from tqdm import trange

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()

panel = texas.load_pandas().data.pivot(index="statefip", columns="year")
panel = panel[(panel["bmprison"] >= 100).all(axis=1)]  # Smaller counts are mostly noise.
prisoners = panel["bmprison"]
years, treated = prisoners.columns.to_numpy(), prisoners.index.get_loc(48)
base = prisoners[1988].to_numpy()
growth = np.log(prisoners.to_numpy() / base[:, None])

# Predictors come from up to 1988, their weights are fitted on 1989–92, and the rest is held out.
names = ["alcohol", "income", "ur", "poverty", "black", "perc1519", "aidscapita"]
columns = [panel[name].loc[:, :1988].mean(axis=1) for name in names]
predictors = np.column_stack([*columns, np.log(base), growth[:, years < 1988]])
predictors = (predictors - predictors.mean(0)) / predictors.std(0)
names += ["prisoners", *(f"growth since {year:.0f}" for year in years[years < 1988])]
fitted, held_out = (years > 1988) & (years < 1993), years >= 1993

# Every state gets a synthetic twin, from donors that are neither itself nor Texas.
untreated = np.arange(len(growth)) != treated
donors = ~np.eye(len(growth), dtype=bool) & untreated


def twins(logits: Array) -> Array:
    scaled = predictors * jnp.sqrt(jax.nn.softmax(logits))
    # The ridge makes the weights unique and continuous where a state lies inside the donors' hull.
    return asm_jax.project(scaled, scaled, mask=donors, ridge=0.05).weights @ growth


def error(synthetic: Array, period: np.ndarray) -> Array:
    return jnp.sqrt(jnp.mean((synthetic - growth)[untreated][:, period] ** 2))


optimiser = optax.adam(0.01)


@jax.jit
def step(logits: Array, state: optax.OptState) -> tuple:
    updates, state = optimiser.update(jax.grad(lambda x: error(twins(x), fitted))(logits), state)
    return logits + updates, state


logits = equal = jnp.zeros(len(names))
state = optimiser.init(logits)
for _ in trange(options.steps, desc="predictor weights"):
    logits, state = step(logits, state)

rivals = {
    "mean of the donors": donors @ growth / donors.sum(1, keepdims=True),
    "equal predictor weights": twins(equal),
    "learned predictor weights": twins(logits),
}
print(f"RMS error of the log count in {untreated.sum()} untreated states: fitted, held-out years")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(years, prisoners.iloc[treated], "k", label="Texas")
for name, synthetic in rivals.items():
    print(f"{name}: {error(synthetic, fitted):.3f}, {error(synthetic, held_out):.3f}")
    left.plot(years, base[treated] * np.exp(synthetic[treated]), "--", label=name)
left.axvline(1992.5, color="0.7")
left.set(title="Black men in prison", xticks=years[::5])
left.legend(fontsize=8, loc="lower right")
right.barh(names, jax.nn.softmax(logits))
right.set(title="Learned predictor weights")
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "synthetic_control.png", dpi=90)
print("Saved", options.output / "synthetic_control.png")
