"""`python -m benchmarks.gpu [part ...]`, which `make gpu` runs.

With no GPU, the parts are `compile`, for every public function, and `count`, for the workloads.
With one, they are `tests`, `stress` and `time`, which compile on every core.
`count` and `time` rewrite their tables in `docs/benchmark.md`. A part that fails stops no other.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
import traceback

import jax

from benchmarks import report
from benchmarks.gpu import calls, counts, functions, h100, times
from benchmarks.report import figure

# Batched LAPACK can hang a CPU, so qpax's loops are counted on this many problems.
SAMPLE = 8


def compile_all(options: argparse.Namespace) -> None:
    cases = [(name, dtype) for name in functions.FUNCTIONS for dtype in ("float32", "float64")]
    for name, dtype in [("project", "float64"), ("upgrad", "float32")] if options.short else cases:
        with jax.enable_x64(dtype == "float64"):
            function, arrays = functions.with_gradient(name, dtype)
            text = h100.compiled(function, *arrays).as_text()
        print(
            f"{name} and its gradient, {dtype}: {len(counts.LAUNCH.findall(text))} kernels",
            flush=True,
        )
        jax.clear_caches()


def count(options: argparse.Namespace) -> None:
    def cells(found: counts.Counts) -> list[str]:
        return [*(f"{x:,}" for x in found[:3]), figure(found.memory / 1e6)]

    rows = []
    for name in _workloads(options):
        peer = calls.qpax(name)
        theirs = cells(counts.counted(peer, calls.qpax(name, first=SAMPLE))) if peer else ["–"] * 4
        rows.append([name, *cells(counts.counted(calls.ours(name))), *theirs])
        print(*rows[-1], flush=True)
    header = ["A step", "Launches", "Tests", "Memory, MB"]
    text = report.table(["Workload", *header, "qpax: a step", *header[1:]], rows)
    _show(options, "launches", f"{text}\n\nCompiled for an H100 by {report.JAX}.")


def test(options: argparse.Namespace) -> None:
    chosen = ["-k", "penetration or crash"] * options.short
    _run(options, "pytest", "-q", "-n", "auto", "tests/quick", *chosen)


def stress(options: argparse.Namespace) -> None:
    jobs = 1 if options.short else 4 * (os.cpu_count() or 1)
    _run(options, "tests.stress", "--count", "200", "--jobs", str(jobs))


def time_all(options: argparse.Namespace) -> None:
    table, faults = times.measured(_workloads(options), options.on_cpu)
    machine = report.machine(*["qpax"] * calls.is_installed("qpax"))
    _show(options, "gpu", f"{table}\n\n{jax.devices()[0].device_kind}; {machine}", not faults)
    if faults:
        raise RuntimeError("\n".join(faults))


COMPILING = {"compile": compile_all, "count": count}
RUNNING = {"tests": test, "stress": stress, "time": time_all}


def _workloads(options: argparse.Namespace) -> list[str]:
    return options.only or (["cloud"] if options.short else calls.available())


def _show(options: argparse.Namespace, name: str, text: str, sound: bool = True) -> None:
    print(text)
    if sound and not (options.on_cpu or options.short or options.only):
        report.publish("benchmark.md", name, text)


def _run(options: argparse.Namespace, *module: str) -> None:
    program = ["--accelerators-program"] * options.on_cpu
    subprocess.run([sys.executable, "-m", *module, *program], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default, all that suit this machine")
    parser.add_argument(
        "--on-cpu",
        action="store_true",
        help="run a GPU's parts and its program on the CPU, and publish nothing",
    )
    parser.add_argument(
        "--short", action="store_true", help="a little of each part, and publish nothing"
    )
    parser.add_argument(
        "--only", nargs="+", choices=calls.NAMES, help="those workloads, and publish nothing"
    )
    options = parser.parse_args()
    # The parts run in processes of their own, which share the card's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if options.on_cpu or not shutil.which("nvidia-smi"):
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    known = RUNNING if options.on_cpu or jax.default_backend() != "cpu" else COMPILING
    if unknown := set(options.parts) - set(known):
        parser.error(f"this machine has the parts {', '.join(known)}, and not {', '.join(unknown)}")

    failed = []
    for part in options.parts or known:
        start = time.perf_counter()
        try:
            known[part](options)
        except Exception:
            traceback.print_exc()
            failed.append(part)
        print(f"{part} took {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
