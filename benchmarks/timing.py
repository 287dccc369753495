"""Time a call, and keep each solver in a process of its own."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax

MEMORY_LIMIT = 16 * 2**30


class Timing(NamedTuple):
    seconds: float  # The best call.
    startup: float  # How much longer the first call took: tracing and compilation.
    result: Any


def timed(function: Callable[..., Any], *args: Any, budget: float = 1.0) -> Timing:
    """The best of the calls that fit in `budget` seconds after the first, and of one at least."""

    def call() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        return time.perf_counter() - start, result

    first, result = call()
    times = [call()[0]]
    while sum(times) < budget and len(times) < 1000:
        times.append(call()[0])
    return Timing(min(first, *times), max(first - min(times), 0), jax.device_get(result))


def isolated(task: Callable[..., Iterator[Any]], *args: Any, limit: float) -> Iterator[Any]:
    """What `task(*args)` yields in a new process, then a string if it did not finish.

    It has `limit` seconds for each item.
    """
    # The server has only imported the modules, which would take each process seconds.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.measure", "matplotlib.pyplot"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, task, args))
    process.start()
    sender.close()
    try:
        while receiver.poll(limit):
            if (item := receiver.recv()) is None:
                return
            yield item
        yield f"over {limit:.0f} s"
    except EOFError:
        yield "crashed"
    finally:
        process.kill()
        process.join()


def _serve(sender: Connection, task: Callable[..., Iterator[Any]], args: Any) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    jax.config.update("jax_enable_x64", True)
    try:
        for item in task(*args):
            sender.send(item)
    except Exception as error:
        exhausted = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        sender.send("out of memory" if exhausted else f"failed: {type(error).__name__}")
    sender.send(None)
