"""Count the operations that XLA dispatches in one call on a CPU, as JAX's profiler records them."""

import collections
import re
import tempfile
from pathlib import Path
from typing import Any

import jax


def dispatched(program: jax.stages.Compiled, *arrays: Any) -> collections.Counter[str]:
    """How often each operation ran, by its name in the program's text. A kernel is one."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(program(*arrays))
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    names = set(re.findall(r"%([\w.-]+) = ", program.as_text()))
    events = (event for plane in data.planes for line in plane.lines for event in line.events)
    return collections.Counter(event.name for event in events if event.name in names)
