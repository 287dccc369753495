"""How a batch advances: the sizes of its chunks, and the one runner of its passes."""

import math
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from asm_jax._batching import kernel
from asm_jax._batching.chunks import in_chunks, revisited
from asm_jax._batching.collect import Batch
from asm_jax._control import anywhere, select, varying, when
from asm_jax._shapes import Flag

# The numbers that a chunk works on. On a CPU they stay in the last cache. An accelerator needs all
# the parallel work that it can get, short of running out of memory.
CPU_CHUNK = 2**21
ACCELERATOR_CHUNK = 2**29

# So many problems share out the cost of dispatching each operation. More only wait longer for the
# slowest, and make XLA split small operations between threads.
CPU_PROBLEMS = 128

# From one problem's pytree to another.
Solve = Callable[[PyTree], PyTree]


class Pass(NamedTuple):
    """A chunk's problems take turns in a `kernel`, or else advance in lock step."""

    kernel: bool = False
    chunk: int | None = None  # The whole batch.


class Machine(NamedTuple):
    """Where a batch runs, and what the caller asked of that."""

    cpu: bool = True
    devices: int = 1  # Over which the compiler may shard the batch, without its types showing how.
    batch_size: int | None = None

    def has_kernel(self, longest: int) -> bool:
        """Whether vectors up to that long can go into a kernel. A `batch_size` rules it out."""
        alone = self.cpu and self.devices == 1 and self.batch_size is None
        return alone and kernel.SUPPORTED and longest < kernel.LONG

    def in_lock_step(self, numbers: int) -> Pass:
        """For problems that each work on so many `numbers`."""
        if not self.cpu:
            return Pass(chunk=self.batch_size or max(1, ACCELERATOR_CHUNK // numbers))
        each = max(1, min(CPU_CHUNK // numbers, CPU_PROBLEMS))
        return Pass(chunk=self.batch_size or each * self.devices)

    def best(self, longest: int, numbers: int) -> Pass:
        return Pass(kernel=True) if self.has_kernel(longest) else self.in_lock_step(numbers)

    def at_once(self, batch: int) -> bool:
        """Whether this is an accelerator's program, in which each test of a loop stops the host."""
        return not self.cpu or (self.batch_size or 0) >= batch


class Stage(NamedTuple):
    how: Pass
    solve: Solve
    prepare: Solve = lambda problem: problem  # It comes first, and stays outside any kernel.

    def __call__(self, problem: PyTree) -> PyTree:
        return (_one_by_one(self.solve) if self.how.kernel else self.solve)(self.prepare(problem))


class Attempt(NamedTuple):
    """What a first stage gives, if a second follows."""

    answer: PyTree
    done: Flag


def run(batch: Batch, machine: Machine, first: Stage, second: Stage | None = None) -> PyTree:
    """`first`, and then `second((problem, answer))` for each `Attempt` that is not done."""
    if second is None:
        return in_chunks(first, batch, first.how.chunk, machine.devices)
    chunks = [x.how.chunk for x in (first, second) if x.how.chunk]
    # On a CPU, one unfinished problem should cost a small part of the batch's time, and many still
    # run side by side. An accelerator takes as long for a few problems as for all that it can hold.
    group = math.isqrt(min(first.how.chunk or batch.size, batch.size))
    group = 1 if second.how.kernel else batch.size if machine.at_once(batch.size) else group
    group = min([group, *chunks])
    if machine.devices > 1 or group == batch.size > 1:
        # Gathering would copy every problem, or move some between devices.
        both = partial(one_then_other, first, second)
        return in_chunks(both, batch, min(chunks, default=None), machine.devices)
    answers, done = in_chunks(first, batch, first.how.chunk)
    return revisited(second, batch, answers, ~done, group)


@cache
def traced_once(function: Callable[..., PyTree], *settings: Hashable) -> Solve:
    return jax.jit(partial(function, *settings))


_one_by_one = cache(kernel.one_by_one)


def one_then_other(first: Solve, second: Solve, problem: PyTree) -> PyTree:
    """Both stages for one problem. In a batch, all take the second if any is not done."""
    answer, done = first(problem)

    def finish(answer: PyTree) -> PyTree:
        return select(done, answer, second((problem, answer)))

    return when(anywhere(~done), finish, varying(answer, problem))
