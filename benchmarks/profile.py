"""Where our time goes, from XLA's profiler: `python -m benchmarks.profile`."""

import collections
import gzip
import json
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
from tqdm import tqdm

from benchmarks import report
from benchmarks.measure import ours
from benchmarks.timing import timed
from benchmarks.workloads import WORKLOADS

# By a part of the operation's name. Loops and branches only hold other operations.
GROUPS = {
    "kernel": "Kernels",
    "ynn": "Library products",
    "dot": "Plain products",
    "": "Copies and the rest",
}
CONTAINERS = ("while", "cond", "call")


def shares(name: str) -> list[str]:
    arrays = jax.tree.map(jnp.asarray, tuple(WORKLOADS[name].make()))
    function = jax.jit(ours)
    timed(function, *arrays, budget=0.3)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(function(*arrays))
        events = json.loads(gzip.decompress(next(Path(folder).rglob("*.json.gz")).read_bytes()))
    totals = collections.Counter()
    for event in events["traceEvents"]:
        if "hlo_op" in event.get("args", {}) and not event["name"].startswith(CONTAINERS):
            totals[next(part for part in GROUPS if part in event["name"])] += event["dur"]
    return [name, *(f"{totals[part] / totals.total():.0%}" for part in GROUPS)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = report.table(["Workload", *GROUPS.values()], [shares(name) for name in tqdm(WORKLOADS)])
    report.publish("benchmark.md", "profile", f"{report.machine()}\n\n{table}")


if __name__ == "__main__":
    main()
