"""Every solver on every workload: `python -m benchmarks.compare [workload ...]`.

A run of them all rewrites the manual's tables and chart for this version of JAX.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from benchmarks import report
from benchmarks.measure import Measured, measure, reference
from benchmarks.report import figure, judged
from benchmarks.timing import isolated
from benchmarks.workloads import WORKLOADS

PEERS = ["nnls", "daqp", "qpax", "cvxpylayers"]
BATCHED = ["tetra", "cloud", "fewshot", "mid", "big", "unmix", "digits"]
PATIENCE = 600

# For a solver and a dtype: the value, then the gradients. A string says why the rest is missing.
Results = dict[tuple[str, str], list[Measured | str]]


def run(name: str, peers: list[str], limit: float) -> Results:
    """Only the peers are held to `limit`, since every ratio needs our own time."""
    (expected,) = isolated(reference, name, limit=PATIENCE)
    runs = [("asm_jax", "float64"), ("asm_jax", "float32"), *((peer, "float64") for peer in peers)]
    runs += [("qpax", "float32")] if name in BATCHED and "qpax" in peers else []
    return {
        key: list(
            isolated(measure, name, *key, expected, limit=limit if key[0] in PEERS else PATIENCE)
        )
        for key in tqdm(runs, desc=name, leave=False)
    }


def fastest_peer(results: Results) -> tuple[float, str]:
    """Of those that finished with a point in the right place."""
    values = {solver: items[0] for (solver, dtype), items in results.items() if dtype == "float64"}
    finished = {name: x for name, x in values.items() if name in PEERS and not isinstance(x, str)}
    return min((x.seconds, name) for name, x in finished.items() if x.error < 1e-3)


def summary(name: str, results: Results) -> list[str]:
    (value, gradient), single = results["asm_jax", "float64"], results["asm_jax", "float32"]
    (seconds, peer), workload = fastest_peer(results), WORKLOADS[name]
    ratio, extra = seconds / value.seconds, gradient.seconds / value.seconds
    over_qpax = []
    for dtype, own in ("float64", gradient), ("float32", single[1]):
        rival = results.get(("qpax", dtype), ["–"])[:2][-1]
        lead = 0 if isinstance(rival, str) else rival.seconds / own.seconds
        over_qpax.append(
            judged(f"{figure(lead)}×", lead >= 10 or name not in BATCHED) if lead else "–"
        )
    memory = max(value.memory, gradient.memory)
    return [
        name,
        figure(1e3 * value.seconds),
        judged(figure(1e3 * single[0].seconds), single[0].seconds <= 1.1 * value.seconds),
        f"{peer} {figure(1e3 * seconds)}",
        judged(f"{figure(ratio)}×", ratio >= workload.floor and value.error <= 1e-10),
        f"{workload.floor}×, {workload.goal}×",
        judged(f"{extra:.1f}×", extra <= (4 if name in ("wide", "tall") else 2.5)),
        ", ".join(over_qpax),
        f"{judged(f'{value.startup:.1f}', value.startup < 3)}, "
        + judged(f"{gradient.startup:.1f}", gradient.startup < 5),
        judged(f"{memory:.1f}×", memory <= (8 if name == "paper" else 4)),
    ]


def details(name: str, results: Results) -> list[list[str]]:
    def cells(item: Measured | str | None) -> list[str]:
        if not isinstance(item, Measured):
            return [item or "", "", ""]
        startup = "" if np.isnan(item.startup) else f"{item.startup:.1f}"
        return [figure(1e3 * item.seconds), f"{item.error:.0e}", startup]

    rows = []
    for (solver, dtype), items in results.items():
        value, gradient, sharp = [*items, None, None][:3]
        own = results["asm_jax", dtype][0].seconds
        ratio = f"{figure(value.seconds / own)}×" if isinstance(value, Measured) else ""
        label = solver if dtype == "float64" else f"{solver}, float32"
        row = [
            name,
            label,
            *cells(value),
            *cells(gradient),
            cells(sharp)[isinstance(sharp, Measured)],
        ]
        rows.append([*row[:3], ratio, *row[3:]])
    return rows


def chart(everything: dict[str, Results]) -> None:
    ratios = [fastest_peer(x)[0] / x["asm_jax", "float64"][0].seconds for x in everything.values()]
    picture, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    bars = axes.bar(list(everything), np.array(ratios) - 1, bottom=1, color="C0", label="asm_jax")
    axes.bar_label(bars, [f"{figure(x)}×" for x in ratios])
    axes.plot(
        [WORKLOADS[x].floor for x in everything], "_", color="C1", ms=34, mew=2, label="floor"
    )
    axes.axhline(1, color="k", lw=0.8)
    axes.set(
        yscale="log", ylim=(0.4, 100), title=f"Speed over the fastest peer (float64, {report.JAX})"
    )
    axes.legend(markerscale=0.5, ncols=2)
    picture.savefig(report.DOCS / "images" / f"speed_{report.JAX.replace(' ', '_')}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--limit", type=float, default=45, help="seconds for a peer's measurement")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    everything = {
        x: run(x, options.peers, options.limit) for x in tqdm(options.workloads or WORKLOADS)
    }

    header = ["Workload", "Solver", "ms", "Over ours", "Error", "Compile, s"]
    header += ["With gradient, ms", "Its error", "Its compile, s", "Its error at κ = 1e-9"]
    full = report.table(header, [row for item in everything.items() for row in details(*item)])
    header = ["Workload", "float64, ms", "float32, ms", "Fastest peer, ms", "Ratio", "Floor, goal"]
    header += ["With gradient", "Gradient over qpax's", "Compile, s", "Memory"]
    short = report.table(header, [summary(*item) for item in everything.items()])
    if options.workloads:
        print(full, short, sep="\n\n")
        return
    machine = report.machine(*("scipy" if peer == "nnls" else peer for peer in options.peers))
    report.publish("peers.md", report.JAX, f"{machine}\n\n{full}")
    report.publish("benchmark.md", f"workloads, {report.JAX}", f"{report.machine()}\n\n{short}")
    chart(everything)


if __name__ == "__main__":
    main()
