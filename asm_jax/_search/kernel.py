"""Ask XLA's CPU backend to compile a function, loops and all, as one kernel.

By default it dispatches every operation of a loop body separately, which costs more than the
arithmetic of a small problem. It already compiles the smallest loops whole, and marks them with
the attribute below; the same mark on our call extends that to a whole batch of solves. It
changes no answer. Such a kernel cannot call out to a library, which rules out LAPACK, sorting,
scatters, matrix-matrix products and long reductions.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")
U = TypeVar("U")

# XLA hands reductions of this many elements to a library.
LONG_REDUCTION = 4096

# The mark is not a documented interface, so it is used only with compilers it was tested on.
SUPPORTED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)


def as_one_kernel(function: Callable[[T], U], argument: T) -> U:
    if not SUPPORTED:
        return function(argument)
    result = jax.jit(function)(argument)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")  # pyright: ignore
