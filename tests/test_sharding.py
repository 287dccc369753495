import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def start(*arguments):
    environment = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "tests.sharded", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment)


def exit_codes(*processes):
    try:
        return [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("check", ["automatic", "explicit", "manual", "other_sets", "aggregators"])
def test_four_devices(check):
    assert exit_codes(start(check)) == [0]


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert exit_codes(start("distributed", port, 0), start("distributed", port, 1)) == [0, 0]
