"""Time each workload with its gradient, beside qpax, and check the answers of both.

Compiling takes far longer than timing. So each workload compiles in a process of its own, beside
the others, and when all have finished they take the device one at a time.
"""

import contextlib
import faulthandler
import itertools
import os
import resource
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import measure, patches, report
from benchmarks.gpu import calls
from benchmarks.gpu.calls import Call
from benchmarks.report import figure
from benchmarks.timing import isolated, turns

# The larger batch is so many times the workload's.
COPIES = 16

# XLA's autotuner compiles dozens of kernels for each product, on every core, and times them on the
# card. Many such processes side by side would take minutes, and disturb each other's choices.
UNTUNED = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"

TURNS = 3
COMPILING, TIMING = 300, 30  # A workload's limits, in seconds.

# Our error may be this share of the largest coordinate, or else so many times as far as rounding
# the data to float32 moves SciPy's answer. On humanoid, that rounding alone moves it by 1e-3.
ALLOWED, ROUNDINGS = 1e-5, 32

# The solver, and the copies of the batch.
Column = tuple[str, int]
COLUMNS = [(solver, copies) for copies in (1, COPIES) for solver in ("ours", "qpax")]
ON_HOST = "ours on the host", 1


class Found(NamedTuple):
    seconds: float
    error: float  # Of the first points. It is NaN for the pairs, which have no reference here.
    allowed: float
    failed: float  # The share of the problems without a finite point, or for ours a success.
    finite: bool  # Whether the whole of our gradient is.


def measured(names: list[str], on_cpu: bool) -> tuple[str, list[str]]:
    """The table, and what went wrong with our own answers."""
    found, size = {}, 2 * (os.cpu_count() or 1)
    for wave in (names[i : i + size] for i in range(0, len(names), size)):
        workers = [
            isolated(_columns, name, on_cpu, limit=COMPILING, memory=resource.RLIM_INFINITY)
            for name in wave
        ]
        with ThreadPoolExecutor(size) as threads:
            compiled = list(threads.map(next, workers))
        for name, worker, ready in zip(wave, workers, compiled, strict=True):
            found[name] = next(worker) if ready is True else ready
            worker.close()
            print(name, found[name], flush=True)
    faults = [f"{name}: {x}" for name, columns in found.items() for x in _faults(columns)]
    return _table({name: x for name, x in found.items() if not isinstance(x, str)}), faults


def _columns(name: str, on_cpu: bool) -> Iterator[Any]:
    """`True` when everything is compiled, and then what was `Found` for each column."""
    os.environ["XLA_FLAGS"] = f"{UNTUNED} {os.environ.get('XLA_FLAGS', '')}".strip()
    jax.config.update("jax_enable_x64", False)
    device, host = jax.devices()[0], jax.devices("cpu")[0]
    chosen = {(x, y): (calls.ours if x == "ours" else calls.qpax)(name, y) for x, y in COLUMNS}
    chosen = {column: call for column, call in chosen.items() if call}
    with patches.accelerators_program() if on_cpu else contextlib.nullcontext():
        programs = {column: _compiled(call, device) for column, call in chosen.items()}
    chosen[ON_HOST] = chosen["ours", 1]
    programs[ON_HOST] = _compiled(chosen[ON_HOST], host)
    yield True
    faulthandler.dump_traceback_later(COMPILING if on_cpu else TIMING, exit=True)
    yield {x: _found(name, x[0] != "qpax", programs[x], call) for x, call in chosen.items()}


def _compiled(call: Call, device: jax.Device) -> jax.stages.Compiled:
    place = jax.sharding.SingleDeviceSharding(device)
    types = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), call.arrays
    )
    return jax.jit(call.function).lower(*types).compile()


def _found(name: str, own: bool, program: jax.stages.Compiled, call: Call) -> Found:
    arrays = jax.device_put(call.arrays, program.input_shardings[0])
    results, gradient = program(*arrays)
    points, *rest = jax.device_get(results)
    seconds = min(itertools.islice(turns(program, *arrays), TURNS))
    failed = rest[-1] != 0 if own else ~np.isfinite(points).all(-1)
    finite = all(np.isfinite(x).all() for x in jax.tree.leaves(gradient) if own)
    error = allowed = np.nan
    if name not in calls.PAIRS:
        problems = calls.WORKLOADS[name].make(0)
        if own and getattr(problems, "query", None) is not None:
            points = points[: len(problems.query)] - problems.query
        rounded = jax.tree.map(lambda x: np.float32(x).astype(float), problems)
        expected, moved = measure.by_scipy(problems), measure.by_scipy(rounded)
        error = measure.error_of(problems, points, expected)
        allowed = max(ALLOWED, ROUNDINGS * measure.error_of(problems, moved, expected))
    return Found(seconds, error, allowed, float(np.mean(failed)), finite)


def _faults(columns: dict[Column, Found] | str) -> list[str]:
    if isinstance(columns, str):
        return [columns]
    own = {column: x for column, x in columns.items() if column[0] != "qpax"}
    return [f"{x}: {y}" for x, y in own.items() if y.failed or y.error > y.allowed or not y.finite]


def _table(found: dict[str, dict[Column, Found]]) -> str:
    def milliseconds(x: Found | None) -> str:
        return figure(1e3 * x.seconds) if x else "–"

    def times(columns: dict[Column, Found]) -> Iterator[str]:
        for copies in 1, COPIES:
            ours, theirs = columns["ours", copies], columns.get(("qpax", copies))
            lead = f"{theirs.seconds / ours.seconds:.1f}×" if theirs else "–"
            yield from (milliseconds(ours), milliseconds(theirs), lead)

    def error(x: Found | None) -> str:
        if x is None or (np.isnan(x.error) and not x.failed):
            return "–"
        return f"{x.error:.0e}" + f", {100 * x.failed:.1g}% NaN" * (x.failed > 0)

    header = ["Ours, ms", "qpax, ms", "Lead", f"× {COPIES}: ours, ms", "qpax, ms", "Lead"]
    rows = [
        [name, milliseconds(x[ON_HOST]), *times(x), *(error(x.get(y)) for y in COLUMNS[:2])]
        for name, x in found.items()
    ]
    return report.table(["Workload", "Host, ms", *header, "Our error", "qpax's error"], rows)
