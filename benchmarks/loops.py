"""Count the tests of loops in an accelerator's program: `python -m benchmarks.loops`.

On a GPU each of them stops the host. The program runs here on the CPU, under JAX's profiler.
"""

import collections
import itertools
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import asm_jax
from benchmarks import report
from benchmarks.workloads import WORKLOADS


def loop_tests(function: Callable[..., Any], *arrays: Any) -> tuple[int, Any]:
    """Those of the loops whose count is not static, and the function's result."""
    compiled, options = jax.jit(function).lower(*arrays).compile(), jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            result = jax.block_until_ready(compiled(*arrays))
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        lines = (line for plane in data.planes for line in plane.lines)
        runs = collections.Counter(event.name for line in lines for event in line.events)
    text, count = compiled.as_text(), 0
    for loop in re.findall(r".* while\(.*", text):
        if "known_trip_count" not in loop:
            name = re.escape(re.findall(r"condition=(%[\w.-]+)", loop)[0])
            (body,) = re.findall(rf"(?ms)^{name} \(.*?^}}", text)
            count += max(runs[x] for x in re.findall(r"%([\w.-]+) = ", body))
    return count, result


def main() -> None:
    # The CPU would merge its smallest loops into one operation, which the profiler cannot see into.
    os.environ["XLA_FLAGS"] = "--xla_disable_hlo_passes=small-while-loop-hoisting"
    solver, rows = asm_jax.Solver(batch_size=10**6), []
    for name in "tetra", "cloud", "fewshot", "mid", "big", "unmix", "head", "digits":
        points, query = jax.tree.map(np.float32, WORKLOADS[name].make(0))
        query = np.zeros_like(points[0, 0]) if query is None else query
        count, solution = loop_tests(lambda *x: asm_jax.project(*x, solver=solver), query, points)
        rows.append([name, str(count), str(solution.steps.max())])
    rng = np.random.default_rng(0)
    a, b, G = np.float32(rng.standard_normal((3, 1024, 20, 3)))
    second_stages = {
        "overlapping pairs": lambda a, b, _: asm_jax.signed_distance(a, b, solver=solver),
        "linear programs": lambda a, _, G: asm_jax.solve_qp(
            np.zeros((3, 3), "float32"), a[:, 0], G, [1.0] * 20, lb=-9.0, ub=9.0, solver=solver
        ),
    }
    for (name, function), size in itertools.product(second_stages.items(), (16, 1024)):
        count, solution = loop_tests(function, a[:size], b[:size], G[:size])
        rows.append([f"{size:,} {name}", str(count), str(solution.steps.max())])
    gradients = np.float32(np.random.default_rng(0).standard_normal((4, 100)))
    count, _ = loop_tests(lambda x: asm_jax.optim.cagrad(solver=solver).update(x, ()), gradients)
    rows.append(["`cagrad`, four tasks", str(count), "–"])
    table = report.table(["Workload", "Tests of a loop", "The slowest problem's steps"], rows)
    print(table)
    report.publish("benchmark.md", "loops", table)


if __name__ == "__main__":
    main()
