"""Every solver on every workload, beside our floors: `python -m benchmarks.compare [workload ...]`.

With `--publish`, it also rewrites those workloads' rows in the manual, and the chart.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from benchmarks import layers, measure, peers, report
from benchmarks.measure import Measured, Setting
from benchmarks.report import figure, judged
from benchmarks.timing import in_turns, isolated
from benchmarks.workloads import WORKLOADS, Programs

PATIENCE = 600
NAMES = {"daqp": "DAQP", "moreau": "Moreau", "spams": "SPAMS", "nnls": "NNLS", "qpax": "qpax"}
HEADER = ["Workload", "Ours, ms", "Fastest peer, ms", "Lead", "Every core", "In chunks"]
HEADER += ["Float32, ms", "Its fallbacks", "With gradient, ms", "Over Moreau", "Over qpax"]
HEADER += ["Compile, s"]

# Our lead with a gradient, over each layer, on hulls and on programs.
GRADIENT_FLOORS = {"moreau": (4, 4), "qpax": (6, 4)}

# A peer whose point is further off than this does not count.
ROUGH = 0.1

# A peer takes only one turn if it is slow, and this many times slower than its rivals.
CONTENDING = 3


class Run(NamedTuple):
    ours: list[Measured]  # By default, and for a batch on every core and in the best chunks.
    single: Measured  # In float32.
    gradient: Measured
    peers: dict[str, Measured]
    layers: dict[str, Measured]
    program: bool

    @property
    def fastest(self) -> tuple[str, float]:
        """A peer's name and its seconds, which are NaN if none finished."""
        found = ((NAMES[name], x.seconds) for name, x in self.peers.items())
        return min(found, key=lambda x: x[1], default=("", np.nan))

    @property
    def leads(self) -> list[float]:
        return [self.fastest[1] / x.seconds for x in self.ours]

    def lead_over(self, layer: str) -> float:
        found = self.layers.get(layer)
        return np.nan if found is None else found.seconds / self.gradient.seconds


def run(name: str, seed: int, chosen: list[str], limit: float) -> Run:
    """Only the peers are held to `limit`, since every ratio needs our own time."""
    (expected,) = isolated(measure.reference, name, seed, limit=PATIENCE)
    workload, problems = WORKLOADS[name], WORKLOADS[name].make(seed)
    program = isinstance(problems, Programs)
    found, running = {}, {}

    def start(group: str, key: Any, task: Callable[..., Iterator[Any]], limit: float) -> None:
        process = isolated(task, name, seed, expected, key, limit=limit)
        first = next(process)
        tqdm.write(f"{name}, {group}, {key}: {first}")
        if not isinstance(first, str) and (group == "ours" or first.error < ROUGH):
            found[group, key], running[group, key] = first, process
        elif group == "ours":
            raise RuntimeError(f"{name}: {first}")

    def of(group: str) -> dict[Any, Measured]:
        return {key: x for (own, key), x in found.items() if own == group}

    chunked = [Setting(batch_size=x) for x in workload.chunks]
    spread = [Setting(every_core=True)] if problems.batch else []
    for setting in Setting(), Setting(dtype="float32"), Setting(gradient=True), *spread, *chunked:
        start("ours", setting, measure.by_us, PATIENCE)
    for peer in (x for x in (peers.PROGRAMS if program else peers.HULLS) if x in chosen):
        start("peer", peer, measure.by_peer, limit)
    for peer in (x for x in layers.HULLS if x in chosen and problems.batch):
        start("layer", peer, measure.by_layer, limit)

    reach = CONTENDING * min((x.seconds for x in of("peer").values()), default=0)
    reach = max(reach, CONTENDING * found["ours", Setting(gradient=True)].seconds, 0.2)
    rivals = [key for key, x in found.items() if key[0] == "ours" or x.seconds <= reach]
    for key, seconds in zip(rivals, in_turns([running[key] for key in rivals]), strict=True):
        found[key] = found[key]._replace(seconds=min(seconds, found[key].seconds))

    default, single, gradient, *others = of("ours").values()
    ours = [default, *others[:1], *sorted(others[1:])[:1]]
    return Run(ours, single, gradient, of("peer"), of("layer"), program)


def times(x: float) -> str:
    return "–" if np.isnan(x) else f"{x:.0f}×" if x >= 10 else f"{x:.1f}×"


def against_floors(name: str, found: Run) -> list[str]:
    workload, value, gradient = WORKLOADS[name], found.ours[0], found.gradient
    leads = [
        judged(f"{lead:.2f} of {floor}", lead >= floor)
        for lead, floor in zip(found.leads, workload.floors, strict=False)
    ]
    over_layers = [
        judged(times(found.lead_over(layer)), not found.lead_over(layer) < floors[found.program])
        for layer, floors in GRADIENT_FLOORS.items()
    ]
    extra, memory = gradient.seconds / value.seconds, max(value.memory, gradient.memory)
    error = max(x.error for x in found.ours)
    return [
        name,
        *(*leads, "", "")[:3],
        str(workload.goal),
        judged(f"{error:.0e}", error <= 1e-10),
        judged(times(extra), extra <= (4 if name in ("wide", "tall") else 2.5)),
        *over_layers,
        judged(f"{value.startup:.1f}", value.startup < 3),
        judged(f"{gradient.startup:.1f}", gradient.startup < 5),
        judged(times(memory), memory <= (8 if name == "paper" else 4)),
    ]


def for_readers(name: str, found: Run) -> list[str]:
    leads = [times(x) for x in (*found.leads, np.nan, np.nan)[:3]]
    peer, seconds = found.fastest
    return [
        name,
        figure(1e3 * found.ours[0].seconds),
        f"{peer} {figure(1e3 * seconds)}" if peer else "–",
        *leads,
        figure(1e3 * found.single.seconds),
        f"{found.single.fallbacks:.1%}",
        figure(1e3 * found.gradient.seconds),
        *(times(found.lead_over(layer)) for layer in GRADIENT_FLOORS),
        f"{found.ours[0].startup:.1f}, {found.gradient.startup:.1f}",
    ]


def chart(rows: list[list[str]]) -> None:
    """Of the manual's table, so that the two always agree."""

    def column(name: str) -> np.ndarray:
        cells = (row[HEADER.index(name)] for row in rows)
        return np.array([np.nan if x == "–" else float(x.removesuffix("×")) for x in cells])

    series = {
        "default, over the fastest peer": column("Lead"),
        "on every core, over the fastest peer": column("Every core"),
        "with a gradient, over the faster layer": np.fmin(
            column("Over Moreau"), column("Over qpax")
        ),
    }
    picture, axes = plt.subplots(figsize=(10, 3.6), layout="constrained")
    for i, (label, leads) in enumerate(series.items()):
        axes.bar(np.arange(len(rows)) + 0.27 * (i - 1), leads - 1, 0.27, 1, label=label)
    axes.axhline(1, color="k", lw=0.8)
    axes.set(yscale="log", ylabel="times as fast", title=f"Float64, two cores, {report.JAX}")
    axes.set_xticks(range(len(rows)), [row[0] for row in rows])
    axes.set_yticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    picture.legend(loc="outside lower center", ncols=3, frameon=False)
    picture.savefig(report.DOCS / "images" / "speed.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", nargs="+", choices=NAMES, default=list(NAMES))
    parser.add_argument("--limit", type=float, help="seconds for a peer's measurement")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    machine = report.machine("daqp", "moreau", "spams-bin", "scipy", "qpax")
    page = (report.DOCS / "benchmark.md").read_text("utf-8")
    if options.publish and options.workloads and machine not in page:
        parser.error("the other rows are from another machine or other versions, so run them all")
    runs = {}
    for name in tqdm(options.workloads or WORKLOADS):
        seeds = range(options.seed, options.seed + WORKLOADS[name].draws)
        limit = options.limit or WORKLOADS[name].limit
        draws = [run(name, seed, options.peers, limit) for seed in seeds]
        runs[name] = min(draws, key=lambda x: x.leads[0])

    header = ["Workload", "Lead", "Every core", "In chunks", "Goal", "Error", "Gradient's cost"]
    header += ["Over Moreau's", "Over qpax's", "Compile, s", "With gradient", "Memory"]
    print(report.table(header, [against_floors(*item) for item in runs.items()]), end="\n\n")
    rows = {name: for_readers(name, found) for name, found in runs.items()}
    print(f"{report.table(HEADER, list(rows.values()))}\n\n{machine}")
    if options.publish:
        published = {row[0]: row for row in report.published_rows("benchmark.md", "table")}
        whole = list((published | rows).values())
        report.publish("benchmark.md", "table", f"{report.table(HEADER, whole)}\n\n{machine}")
        chart(whole)


if __name__ == "__main__":
    main()
