"""Learn how to estimate risk, by differentiating a portfolio's later volatility through its solves.

The long-only portfolio of least variance is the min-norm point of the assets' centred returns.
We learn a ridge, how fast old days fade, and how hard outliers are clipped. All three start at 0,
which is the plain sample estimate. Training sees the years before 2010, and the test those after.

The prices, of 20 S&P 500 stocks from 1990 to 2022, ship with `skfolio`. It provides them for tests
and examples only: they are stale, and not for investment, trading or commercial use.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from skfolio.datasets import load_sp500_dataset
from sklearn.covariance import ledoit_wolf
from tqdm import tqdm

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--seeds", type=int, default=5, help="each rebalances on other days")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.

MONTH, WINDOWS, CAP = 21, [126, 252, 504], 0.15
table = 100 * load_sp500_dataset().pct_change().dropna()
returns, first_test_day = table.to_numpy("float32"), int(np.sum(table.index.year < 2010))


def months(seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For training and for the test: each month's past and its own returns, an asset a row."""
    offset, periods = 4 * seed % MONTH, []
    for start, stop in (max(WINDOWS), first_test_day), (first_test_day, len(returns)):
        days = offset + np.arange(start, stop - 2 * MONTH, MONTH)[:, None]
        past, held = days + np.arange(-max(WINDOWS), 0), days + np.arange(MONTH)
        periods.append((returns[past].mT, returns[held].mT))
    return periods


def volatility(weights: Array, held: Array) -> Array:
    """In per cent a year."""
    return jnp.std(jnp.einsum("ma,mad->md", weights, held)) * 252**0.5


def shaped(settings: dict[str, Array], past: Array) -> tuple[Array, Array]:
    """The points whose Gram matrix is the covariance, and the ridge."""
    centred = past - past.mean(-1, keepdims=True)
    variances = jnp.mean(centred**2, -1, keepdims=True)
    clipped = centred / jnp.sqrt(1 + settings["clipping"] * centred**2 / variances)
    days = jax.nn.softmax(settings["fading"] * jnp.linspace(-4, 0, past.shape[-1]))
    points = clipped * jnp.sqrt(days)
    return points, settings["ridge"] * jnp.sum(points**2, -1).mean(-1)


@jax.jit
def learned(settings: dict[str, Array], past: Array) -> Array:
    points, ridge = shaped(settings, past)
    return asm_jax.min_norm_point(points, ridge=ridge).weights


@jax.jit
def capped(settings: dict[str, Array], past: Array) -> Array:
    points, ridge = shaped(settings, past)
    risk, ones = points @ points.mT + ridge[:, None, None] * jnp.eye(20), jnp.ones((1, 20))
    return asm_jax.solve_qp(risk, jnp.zeros(20), A=ones, b=[1.0], lb=0.0, ub=CAP).point


optimiser = optax.chain(
    optax.adam(optax.cosine_decay_schedule(0.03, options.steps)), optax.keep_params_nonnegative()
)


@jax.jit
def step(settings: dict[str, Array], state: optax.OptState, past: Array, held: Array) -> tuple:
    gradient = jax.grad(lambda x: volatility(learned(x, past), held))(settings)
    updates, state = optimiser.update(gradient, state, settings)
    return optax.apply_updates(settings, updates), state


def classical(shrunk: bool, past: np.ndarray) -> Array:
    estimate = (lambda x: ledoit_wolf(x.T)[0]) if shrunk else np.cov
    return asm_jax.simplex_qp(np.array([estimate(x) for x in past], "float32")).weights


# Each baseline gets the window that suits it before 2010. Ours starts from the sample's.
past, held = months(0)[0]
sample_days, shrunk_days = (
    min(WINDOWS, key=lambda days: volatility(classical(shrunk, past[..., -days:]), held))
    for shrunk in (False, True)
)

scores, paths = [], []
for seed in tqdm(range(options.seeds), desc="learning", disable=None):
    (past, held), (test_past, test_held) = months(seed)
    past, recent = jnp.asarray(past[..., -sample_days:]), test_past[..., -sample_days:]
    settings = dict.fromkeys(["ridge", "fading", "clipping"], jnp.zeros(()))
    state, path = optimiser.init(settings), [settings]
    for _ in range(options.steps):
        settings, state = step(settings, state, past, held)
        path.append(settings)
    portfolios = {
        "equal weights": np.full(recent.shape[:2], 1 / 20),
        "sample covariance": classical(False, recent),
        "Ledoit–Wolf": classical(True, test_past[..., -shrunk_days:]),
        "before learning": learned(path[0], recent),
        "after learning": learned(settings, recent),
        f"after, capped at {CAP:.0%}": capped(settings, recent),
    }
    scores.append([volatility(weights, test_held) for weights in portfolios.values()])
    paths.append(jax.device_get(path))

scores = np.array(scores)
print(f"Windows of {sample_days} days, and {shrunk_days} for Ledoit–Wolf")
print(f"Volatility from 2010, % a year; less the sample's (mean ± deviation, {len(scores)} seeds)")
for name, own, gain in zip(portfolios, scores.T, (scores - scores[:, 1:2]).T, strict=True):
    print(f"{name:22}{own.mean():6.2f} ± {own.std():.2f}{gain.mean():+8.2f} ± {gain.std():.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.plot(scores.T, list(portfolios), "o", color="C0", alpha=0.5)
left.set(title="Volatility from 2010, one dot a seed", xlabel="% a year")
left.invert_yaxis()
left.grid(axis="x", alpha=0.3)
for i, name in enumerate(settings):
    lines = right.plot(np.transpose([[x[name] for x in path] for path in paths]), f"C{i}", lw=1)
    lines[0].set_label(name)
right.set(title="The settings, learned before 2010", xlabel="step")
right.legend()
options.output.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output / "portfolio.png", dpi=90)
print("Saved", options.output / "portfolio.png")
