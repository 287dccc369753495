"""`python -m benchmarks.gpu [part ...]`, which `make gpu` runs.

With no GPU, the parts are `compile`, for every public function, and `count`, for the workloads.
With one, they are `tests`, `stress`, `time1`, `time2` and `time3`, and each is meant to take under
eight minutes. `count` and the times rewrite their tables in `docs/benchmark.md`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

from benchmarks import report
from benchmarks.gpu import calls, counts, functions, h100
from benchmarks.gpu.calls import Call
from benchmarks.report import figure
from benchmarks.timing import timed

COMPILING, RUNNING = ["compile", "count"], ["tests", "stress", "time1", "time2", "time3"]

# Batched LAPACK can hang a CPU, so qpax's loops are counted on this many problems.
SAMPLE = 8

# The larger batch is so many times the workload's. qpax is left out if its matrices would then hold
# more numbers than this.
COPIES, QPAX_NUMBERS = 16, 2**30

# Those of the long accuracy run's functions that need no other solver as their judge.
STRESS = ["project", "hull_distance", "project_polyhedron", "sets"]


def compile_all(short: bool) -> None:
    cases = [(name, dtype) for name in functions.FUNCTIONS for dtype in ("float32", "float64")]
    for name, dtype in [("project", "float64"), ("upgrad", "float32")] if short else cases:
        with jax.enable_x64(dtype == "float64"):
            function, arrays = functions.with_gradient(name, dtype)
            text = h100.compiled(function, *arrays).as_text()
        print(
            f"{name} and its gradient, {dtype}: {len(counts.LAUNCH.findall(text))} kernels",
            flush=True,
        )
        jax.clear_caches()


def count(names: list[str], publish: bool) -> None:
    def cells(found: counts.Counts) -> list[str]:
        return [*(f"{x:,}" for x in found[:3]), figure(found.memory / 1e6)]

    rows = []
    for name in names:
        peer = calls.qpax(name)
        theirs = cells(counts.counted(peer, calls.qpax(name, first=SAMPLE))) if peer else ["–"] * 4
        rows.append([name, *cells(counts.counted(calls.ours(name))), *theirs])
        print(*rows[-1], flush=True)
    header = ["A step", "Launches", "Tests", "Memory, MB"]
    text = report.table(["Workload", *header, "qpax: a step", *header[1:]], rows)
    print(text)
    if publish:
        report.publish(
            "benchmark.md", "launches", f"{text}\n\nCompiled for an H100 by {report.JAX}."
        )


def time_all(part: str, names: list[str], device: jax.Device, publish: bool) -> None:
    def milliseconds(call: Call | None, device: jax.Device, own: bool = True) -> str:
        if call is None:
            return "–"
        timing = timed(jax.jit(call.function), *calls.on(device, call))
        if own and np.any(timing.result[0][-1]):
            raise RuntimeError(
                f"Some statuses are not SUCCESS: {np.bincount(timing.result[0][-1].ravel())}"
            )
        return figure(1e3 * timing.seconds)

    def peer(name: str, copies: int) -> Call | None:
        first = calls.qpax(name, first=1)
        shapes = [] if first is None else [x.shape for x in jax.tree.leaves(first.arrays)]
        batch = 0 if first is None else copies * np.prod(calls.WORKLOADS[name].make(0).batch)
        numbers = batch * max((max(x) ** 2 for x in shapes), default=0)
        return calls.qpax(name, copies) if numbers <= QPAX_NUMBERS else None

    rows: list[list[Any]] = []
    for name in names:
        row = [name, milliseconds(calls.ours(name), jax.devices("cpu")[0])]
        for copies in 1, COPIES:
            row += [
                milliseconds(calls.ours(name, copies), device),
                milliseconds(peer(name, copies), device, False),
            ]
        rows.append(row)
        print(*row, flush=True)
        jax.clear_caches()
    header = [
        "Workload",
        "Ours on the CPU, ms",
        "Ours, ms",
        "qpax, ms",
        f"Ours × {COPIES}, ms",
        f"qpax × {COPIES}, ms",
    ]
    text = f"{report.table(header, rows)}\n\n{device.device_kind}; {report.machine()}"
    print(text)
    if publish:
        report.publish("benchmark.md", f"gpu {part}", text)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default, all that suit this machine")
    parser.add_argument(
        "--on-cpu", action="store_true", help="run a GPU's parts on the CPU, and publish nothing"
    )
    parser.add_argument(
        "--short", action="store_true", help="a little of each part, and publish nothing"
    )
    parser.add_argument(
        "--only", nargs="+", choices=calls.NAMES, help="those workloads, and publish nothing"
    )
    options = parser.parse_args()
    # The tests run in processes of their own, which need the card's memory too.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if options.on_cpu or not shutil.which("nvidia-smi"):
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    device = jax.devices("cpu" if options.on_cpu else None)[0]
    known = RUNNING if options.on_cpu or device.platform != "cpu" else COMPILING
    if unknown := set(options.parts) - set(known):
        parser.error(f"this machine has the parts {', '.join(known)}, and not {', '.join(unknown)}")
    names = options.only or (
        ["humanoid" if known is RUNNING else "cloud"] if options.short else calls.available()
    )
    publish = not (options.on_cpu or options.short or options.only)

    for part in options.parts or known:
        start = time.perf_counter()
        if part == "compile":
            compile_all(options.short)
        elif part == "count":
            count(names, publish)
        elif part == "tests":
            chosen = ["-k", "penetration"] * options.short
            _run("pytest", "-q", "-W", "ignore::pytest.PytestConfigWarning", "tests/quick", *chosen)
        elif part == "stress":
            _run(
                "tests.stress",
                "--count",
                "100",
                "--jobs",
                "1" if options.short else "12",
                "--processes",
                "1",
                "--only",
                *STRESS,
            )
        elif own := names[int(part[-1]) - 1 :: 3]:
            time_all(part, own, device, publish)
        print(f"{part} took {time.perf_counter() - start:.0f} s", flush=True)


def _run(*module: str) -> None:
    subprocess.run([sys.executable, "-m", *module], check=True)


if __name__ == "__main__":
    main()
