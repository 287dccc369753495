"""Count the launches and the tests of loops that one call would make on a GPU.

The H100's program gives the launches in each loop's body. A run of the same program on the CPU,
under JAX's profiler, gives how often each body runs. Their loops are matched by name.
"""

import collections
import contextlib
import re
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax

from benchmarks import patches
from benchmarks.gpu import h100
from benchmarks.gpu.calls import Call
from benchmarks.operations import dispatched

LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort)\(")


class Counts(NamedTuple):
    step: int  # The launches of one pass through the loop that makes most.
    launches: int
    tests: int  # Of the loops whose count is not static, and of branches.
    memory: int  # Temporary bytes.


def counted(call: Call, sample: Call | None = None) -> Counts:
    """The loops' counts may come from a `sample` of the batch."""
    with _named_loops():
        program = h100.compiled(call.function, *call.arrays)
        passes = _passes(sample or call)
    bodies = _bodies(program.as_text())
    places, steps, tests = collections.defaultdict(float), {}, 0.0

    def walk(body: str, place: str, runs: float) -> None:
        nonlocal tests
        steps[place] = len(LAUNCH.findall(bodies[body]))
        places[place] += runs * steps[place]
        for line in bodies[body].splitlines():
            if inner := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                walk(inner[1], place + " ", runs)
            for name, inner in _branches(line):
                static = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                walk(inner, name, runs and (runs * int(static[1]) if static else passes[name]))
                if condition := re.search(r"condition=%([\w.-]+)", line):
                    turns = 0 if static or not runs else runs + passes[name]
                    places[name] += turns * len(LAUNCH.findall(bodies[condition[1]]))
                    tests += turns
            tests += runs * (" conditional(" in line)

    walk("ENTRY", "", 1)
    busiest = max((x for x in places if x.strip()), key=places.__getitem__)
    memory = program.memory_analysis().temp_size_in_bytes
    return Counts(steps[busiest], round(sum(places.values())), round(tests), memory)


@contextlib.contextmanager
def _named_loops() -> Iterator[None]:
    """Name each loop after its callers, and give the CPU the program of an accelerator."""
    while_loop = jax.lax.while_loop

    def named(*arguments: Callable[..., Any]) -> Any:
        callers = traceback.extract_stack(limit=5)[-2::-1]
        with jax.named_scope("<".join(f"{x.name.strip('<>')}{x.lineno}" for x in callers)):
            return while_loop(*arguments)

    with patches.accelerators_program(), mock.patch("jax.lax.while_loop", named):
        yield


def _bodies(text: str) -> dict[str, str]:
    found = re.findall(r"(?ms)^(ENTRY )?%([\w.-]+) \([^\n]*\{\n(.*?)^\}", text)
    return {entry.strip() or name: body for entry, name, body in found}


def _branches(line: str) -> list[tuple[str, str]]:
    """A name and a computation, for a loop's body or for each side of a branch."""
    if " while(" in line:
        inner = re.findall(r"body=%([\w.-]+)", line)
    elif " conditional(" in line:
        listed = re.search(r"branch_computations=\{(.*?)\}", line)
        inner = (
            re.findall(r"%([\w.-]+)", listed[1])
            if listed
            else [
                re.findall(rf"{side}_computation=%([\w.-]+)", line)[0] for side in ("false", "true")
            ]
        )
    else:
        return []
    name = "".join(re.findall(r'op_name="(.*?)"', line))
    return [(f"{name} {i}", x) for i, x in enumerate(inner)]


def _passes(call: Call) -> dict[str, float]:
    """How often each body runs on the CPU. Where several have one name, it is their mean."""
    # The CPU would merge its smallest loops into one operation, which the profiler cannot see into.
    settings = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    program = jax.jit(call.function).lower(*call.arrays).compile(settings)
    runs = dispatched(program, *call.arrays)
    text, found = program.as_text(), collections.defaultdict(list)
    bodies = _bodies(text)
    for name, inner in (x for line in text.splitlines() for x in _branches(line)):
        found[name].append(max(runs[x] for x in re.findall(r"%([\w.-]+) = ", bodies[inner])))
    return {name: sum(x) / len(x) for name, x in found.items()}
