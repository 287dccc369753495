"""Time a call, and keep each solver in a process of its own."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax

MEMORY_LIMIT = 16 * 2**30

# A shared machine can be slow for seconds on end, so rivals take this many turns, of so long.
TURNS, TURN = 8, 0.12


class Timing(NamedTuple):
    seconds: float  # The best call.
    startup: float  # How much longer the first call took: tracing and compilation.
    result: Any


def timed(function: Callable[..., Any], *args: Any) -> Timing:
    """The first call, and one turn."""
    first, result = _call(function, args)
    best = next(turns(function, *args))
    return Timing(min(first, best), max(first - best, 0), jax.device_get(result))


def _call(function: Callable[..., Any], args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def turns(function: Callable[..., Any], *args: Any) -> Iterator[float]:
    """The best call of each turn, for as long as they are asked for."""
    while True:
        times = [_call(function, args)[0]]
        while sum(times) < TURN:
            times.append(_call(function, args)[0])
        yield min(times)


def in_turns(rivals: list[Iterator[float]]) -> list[float]:
    """The best time of each, when all have met the same machine."""
    times = [[next(rival) for rival in rivals] for _ in range(TURNS)]
    return [min(own) for own in zip(*times, strict=True)]


def isolated(
    task: Callable[..., Iterator[Any]], *args: Any, limit: float, memory: int = MEMORY_LIMIT
) -> Iterator[Any]:
    """What `task(*args)` yields in a new process, then a string if it did not finish.

    It has so many bytes of `memory`, and `limit` seconds for each item. It waits until the next
    is asked for.
    """
    # The server has only imported the modules, which would take each process seconds.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.measure", "matplotlib.pyplot"])
    receiver, sender = context.Pipe()
    process = context.Process(target=_serve, args=(sender, task, args, memory), daemon=True)
    process.start()
    sender.close()
    try:
        while receiver.poll(limit):
            if (item := receiver.recv()) is None:
                return
            yield item
            receiver.send(None)
        yield f"over {limit:.0f} s"
    except EOFError:
        yield "crashed"
    finally:
        process.kill()
        process.join()


def _serve(sender: Connection, task: Callable[..., Iterator[Any]], args: Any, memory: int) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    jax.config.update("jax_enable_x64", True)
    try:
        for item in task(*args):
            sender.send(item)
            sender.recv()
    except Exception as error:
        exhausted = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        sender.send("out of memory" if exhausted else f"failed: {error!r:.300}")
        sender.recv()
    sender.send(None)
