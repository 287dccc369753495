"""The long accuracy run: `python -m tests.stress`. It exits with 1 if any answer is wrong."""

import argparse
import collections
import multiprocessing
import sys

import jax
import numpy as np
from tqdm import tqdm

import asm_jax
from tests import judge, kinds

# Shapes for every path, each with its share of the problems. Exact answers for large ones are slow.
SHAPES = {
    (1, 3): 1, (2, 1): 2, (2, 2): 4, (3, 2): 8, (4, 3): 16, (3, 9): 8, (5, 5): 10, (8, 3): 12,
    (32, 3): 10, (7, 16): 8, (12, 6): 8, (20, 8): 6, (44, 6): 4, (16, 64): 2, (24, 16): 1,
}  # fmt: skip
# These are judged by the optimality conditions.
LARGE = [
    (40, 30), (320, 30), (100, 64), (160, 700), (200, 80), (400, 100), (300, 320), (600, 200),
    (10, 70000), (5000, 8),
]  # fmt: skip


def run(job):
    (m, n), each, dtype, seed = job
    jax.config.update("jax_enable_x64", dtype == "float64")
    names, queries, points = kinds.sample(seed, each, m, n, dtype)
    batch = jax.device_get(asm_jax.project(queries, points))
    results = []
    for i, name in enumerate(names):
        # Every tenth problem is solved alone instead.
        alone = jax.device_get(asm_jax.project(queries[i], points[i])) if i % 10 == 0 else None
        solution = jax.tree.map(lambda x, i=i: x[i], batch) if alone is None else alone
        if (m, n) in LARGE:
            verdict = judge.by_conditions(queries[i], points[i], solution), False
        else:
            verdict = judge.against_exact(queries[i], points[i], solution)
        results.append((f"{name} {m}x{n} #{i} status {solution.status}", *verdict))
    return (dtype, "by the conditions" if (m, n) in LARGE else "against exact answers"), results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="small problems in each dtype")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    share = options.count / sum(SHAPES.values()) / len(kinds.KINDS)
    sizes = {shape: int(np.ceil(share * weight)) for shape, weight in SHAPES.items()}
    sizes |= dict.fromkeys(LARGE, int(np.ceil(share / 5)))
    jobs = [(*size, dtype, options.seed) for size in sizes.items() for dtype in judge.TOLERANCE]

    tally = collections.defaultdict(collections.Counter)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for group, results in tqdm(pool.imap_unordered(run, jobs), total=len(jobs)):
            for name, ratio, sensitive in results:
                tally[group].update(problems=1, sensitive=int(sensitive), wrong=int(not ratio <= 1))
                if not ratio <= 1:
                    tqdm.write(f"{group[0]} {name}: {ratio:.3g} times the allowed error")
    for group, counts in sorted(tally.items()):
        print(*group, dict(counts))
    sys.exit(any(counts["wrong"] for counts in tally.values()))


if __name__ == "__main__":
    main()
