import multiprocessing
import os
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from tests import sharded

ROOT = Path(__file__).parents[1]


def start(*arguments, **variables):
    environment = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment | variables)


def exit_codes(*processes):
    try:
        return [process.wait(600) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def four_devices():
    """One process for each dtype, whose checks then share their traces."""
    pool = partial(multiprocessing.get_context("spawn").Pool, 1, sharded.configure)
    with pool((4, "float32")) as single, pool((4, "float64")) as double:
        yield {"float32": single, "float64": double}


# Two checks take most of the time, and x64 changes nothing of how their functions are sharded.
SLOW = sharded.other_sets, sharded.curved_sets
CASES = [("float32", x) for x in sharded.CHECKS]
CASES += [("float64", x) for x in sharded.CHECKS if x not in SLOW]


@pytest.mark.parametrize(("dtype", "check"), CASES)
def test_four_devices(dtype, check, four_devices):
    assert four_devices[dtype].apply_async(sharded.failure_of, (check,)).get(600) is None


MANUAL = re.search(
    r"processes -->\n```python\n(.*?)```", (ROOT / "docs/batches.md").read_text("utf-8"), re.DOTALL
)


@pytest.mark.parametrize(
    "arguments",
    [("-m", "tests.sharded"), ("-c", MANUAL[1])],
    ids=["gradient", "manual"],
)
def test_two_processes(arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert exit_codes(*(start(*arguments, COORDINATOR=address, RANK=rank) for rank in "01")) == [
        0,
        0,
    ]
