"""A short run of each example, as a user would start it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"

# The arguments, a pattern for some of the printed figures, and what must hold of them.
RUNS = {
    "few_shot": (
        "--steps 10 --seeds 1",
        r"prototypes .* (\S+) ± \S+\nridge .* (\S+) ± \S+\nnearest hull .* (\S+) ±",
        lambda means, ridge, hulls: min(ridge, hulls - 2) > means,
    ),
    "hard_constraints": (
        "--steps 30 --seeds 1",
        r"optimum +(\S+)\nprojection +(\S+) ± \S+ +(\S+)",
        lambda best, value, violation: best == -15.047 < value < -12 and violation < 1e-4,
    ),
    "decision_focused": (
        "--steps 40 --seeds 1",
        r"least squares +(\S+) .*\nSPO\+ +(\S+) .*\nsmoothing +(\S+)",
        lambda fitted, *learned: 0 < max(learned) < fitted,
    ),
    "collision": (
        "--scenes 4",
        r"collides in (\d+).*\n.*is clear in (\d+)",
        lambda colliding, freed: colliding == freed == 4,
    ),
    "mesh_fit": (
        "--rounds 15",
        r"sphere: (.*)\nby vertices: (.*)\nby faces: (.*)",
        lambda sphere, vertices, faces: faces < vertices < sphere / 4,
    ),
    "multi_task": ("--steps 150", r"upgrad +(.*)% +(.*)%", lambda *hits: min(hits) > 40),
    "archetypes": ("--steps 100", r"centre: (.*)\n.*\n.*archetypes: (.*)", lambda a, b: b < a),
    "meta_optimisation": ("--steps 3 --seeds 1", r"mgda.* by (.*)", lambda off: off < 1e-6),
    "portfolio": (
        "--steps 10 --seeds 1",
        r"sample covariance +(\S+) (?s:.*)before learning +(\S+) .*\nafter learning +(\S+)",
        lambda sample, before, after: sample == before > after,
    ),
    "paper": ("--quick", r"our violation is (.*) after", lambda violation: violation < 1e-10),
    "method": ("", r"Saved", lambda: True),
}


@pytest.mark.parametrize("name", RUNS)
def test_example(name, tmp_path):
    arguments, pattern, holds = RUNS[name]
    command = [sys.executable, EXAMPLES / f"{name}.py", *arguments.split(), "--output", tmp_path]
    brief = str(int(name != "few_shot"))  # That one runs for longer than it compiles.
    quick = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": brief, "PYTHONUTF8": "1"}
    printed = subprocess.check_output(command, encoding="utf-8", env=quick, cwd=tmp_path)
    assert holds(*map(float, re.search(pattern, printed).groups())), printed
    assert next(tmp_path.glob(f"{name}*.png")).stat().st_size > 10_000
