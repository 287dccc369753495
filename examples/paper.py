"""The experiments of Nurminskii (2005), section 5, and the three questions that it leaves open."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from paper_baselines import affine_subspace_method, generate, simple_method
from tqdm import tqdm

import asm_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small sizes, in under a minute")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the pictures")
options = parser.parse_args()
jax.config.update("jax_compilation_cache_dir", ".jax_cache")  # Later runs skip compilation.
options.output.mkdir(parents=True, exist_ok=True)

jax.config.update("jax_enable_x64", True)
sizes = [50, 100] if options.quick else [125, 250, 500, 1000, 2000]
simple_iterations = 10**4 if options.quick else 10**6


def norms_of(record: asm_jax.Trace) -> np.ndarray:
    return np.asarray(record.norms)[: record.length]


def r2_of(norms: np.ndarray) -> np.ndarray:
    excess = norms[:-1] - norms[-1]
    return excess[1:] / excess[:-1]


def timed(function: Callable, *args: object) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def save(figure: plt.Figure, name: str) -> None:
    figure.savefig(options.output / name, dpi=90)
    print("Saved", options.output / name, end="\n\n")


# Figures 1 and 2: convergence at the full size.
n = sizes[-1]
figure, (first, second) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for variance in tqdm([10, 1000, 10000], desc="figures 1 and 2", disable=None):
    record = asm_jax.trace(generate(n - 1, n, variance))
    norms = norms_of(record)
    r1, r2 = norms[1:] / norms[:-1], r2_of(norms)
    start, middle, end = (
        np.exp(np.log(x).mean()) for x in np.split(r2, [len(r2) // 20, -len(r2) // 20])
    )
    tqdm.write(
        f"σ² = {variance}: {len(norms) - 1} iterations, {record.drops.sum()} drops, median r1 "
        f"{np.median(r1):.4f}, median r2 {np.median(r2):.4f}; mean r2 {start:.3f} in the first 5%, "
        f"{middle:.3f} in the middle, {end:.3f} in the last 5%"
    )
    first.semilogy(norms[:-1] - norms[-1], label=f"σ² = {variance:,}")
    if variance == 1000:
        second.plot(r1, "+", ms=3, label="r1 = ‖zᵏ⁺¹‖ / ‖zᵏ‖")
        second.plot(r2, "x", ms=3, label="r2, the same for ‖zᵏ‖ − ‖z*‖")
first.set(
    title=f"Figure 1: {n - 1:,} vertices in {n:,} dimensions", xlabel="k", ylabel="‖zᵏ‖ − ‖z*‖"
)
second.set(title="Figure 2: ratios at σ² = 1,000", xlabel="k", ylim=(0.85, 1.005))
first.legend()
second.legend()
save(figure, "paper_convergence.png")

# The simple methods, on 100 vertices in 100 dimensions.
figure, (first, second, third) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
points = generate(100, 100, 1000)
record = asm_jax.trace(points)
print(f"n = 100: our violation is {record.solution.gap:.1e} after {record.length - 1} iterations")
for name, pairwise in tqdm(
    [("Gilbert", False), ("MDM", True)], desc="simple methods", disable=None
):
    gaps = np.minimum.accumulate(simple_method(points, simple_iterations, pairwise))
    reached = f"{np.argmax(gaps < 1e-2):,}" if gaps[-1] < 1e-2 else "more"
    tqdm.write(f"{name}: {gaps[-1]:.1e} after {len(gaps):,} iterations; 1e-2 takes {reached}")
    first.loglog(np.arange(1, len(gaps) + 1), np.maximum(gaps, 1e-14), label=name)
first.loglog(
    record.length - 1, max(record.solution.gap, 1e-14), "k*", ms=10, label="affine subspaces"
)
first.set(title="n = 100", xlabel="iteration", ylabel="least violation so far")
first.legend(loc="center left", fontsize=8)

# The open questions: the rate, the time and the error, as the dimension grows.
rates, times, lines = [], [], []
for n in tqdm(sizes, desc="dimensions", disable=None):
    points = generate(n - 1, n, 1000)
    cold, _ = timed(affine_subspace_method, points, False)
    updated, record = timed(jax.jit(asm_jax.trace).lower(points).compile(), points)
    compiled = jax.jit(asm_jax.min_norm_point).lower(points).compile()
    times.append([cold, updated, min(timed(compiled, points)[0] for _ in range(3))])
    rates.append(np.median(r2_of(norms_of(record))))

    # The reference solves the final face afresh, by an orthogonal factorisation.
    face = points[np.asarray(record.solution.weights) > 0]
    edges = np.linalg.qr((face[1:] - face[0]).T)[0]
    answer = face[0] - edges @ (edges.T @ face[0])
    found = [record.solution.point, affine_subspace_method(points, True)]
    if n in (sizes[0], sizes[-1]):
        single = points.astype("float32")
        found += [asm_jax.trace(single).solution.point, affine_subspace_method(single, True)]
    errors = [
        np.linalg.norm(np.asarray(x) - answer) / np.linalg.norm(face, axis=1).mean() for x in found
    ]
    lines.append(
        f"n = {n}: {record.length - 1} iterations, median r2 {rates[-1]:.4f}; seconds "
        + " ".join(f"{x:.3g}" for x in times[-1])
        + "; errors "
        + " ".join(f"{x:.0e}" for x in errors)
    )
print("Seconds: cold, updated, default. Errors: ours, an updated inverse; then both in float32.")
print(*lines, sep="\n")

slope = np.polyfit(np.log(sizes), np.log(1 - np.array(rates)), 1)[0]
print(f"1 − r2 goes as n^{slope:.2f}")
second.loglog(sizes, 1 - np.array(rates), "o-")
second.set(title=f"1 − r2 goes as n^{slope:.2f}", xlabel="n", ylabel="1 − median r2")
methods = "cold factorisation (NumPy)", "updates (trace)", "default (min_norm_point)"
for name, seconds in zip(methods, np.transpose(times), strict=True):
    power = np.polyfit(np.log(sizes[-3:]), np.log(seconds[-3:]), 1)[0]
    print(f"Over the last sizes, the time of {name} goes as n^{power:.1f}")
    third.loglog(sizes, seconds, "o-", label=f"{name}: n^{power:.1f}")
third.set(title="Time", xlabel="n", ylabel="seconds")
third.legend(loc="upper left", fontsize=8)
for axes in second, third:
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
save(figure, "paper_questions.png")
