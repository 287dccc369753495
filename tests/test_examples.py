"""A short run of each example, as a user would start it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

OPTIMISED = True

EXAMPLES = Path(__file__).parents[1] / "examples"

# The arguments, a pattern for some of the printed figures, and what must hold of them.
RUNS = {
    "few_shot": ("--steps 60", r"hull: (.*)% before training, (.*)%", lambda a, b: b > a + 5),
    "collision": (
        "--steps 3000",
        r"path, (.*) on the planned",
        lambda clearance: clearance >= 0.15,
    ),
    "multi_task": ("--steps 150", r"upgrad +(.*)% +(.*)%", lambda *hits: min(hits) > 40),
    "archetypes": ("--steps 100", r"centre: (.*)\n.*\n.*archetypes: (.*)", lambda a, b: b < a),
    "meta_optimisation": ("--steps 3", r"mgda: .* by (.*) of", lambda mismatch: mismatch < 1e-6),
    "synthetic_control": ("--steps 100", r"equal.*: (.*),.*\nlearned.*: (.*),", lambda a, b: b < a),
    "paper": ("--quick", r"our violation is (.*) after", lambda violation: violation < 1e-10),
    "method": ("", r"Saved", lambda: True),
}


@pytest.mark.parametrize("name", RUNS)
def test_example(name, tmp_path):
    arguments, pattern, holds = RUNS[name]
    command = [sys.executable, EXAMPLES / f"{name}.py", *arguments.split(), "--output", tmp_path]
    printed = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout
    assert holds(*map(float, re.search(pattern, printed).groups())), printed
    assert next(tmp_path.glob(f"{name}*.png")).stat().st_size > 10_000
