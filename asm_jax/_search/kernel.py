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

from asm_jax._control import witness

T = TypeVar("T")
U = TypeVar("U")

# The mark is not a documented interface, so it is used only with compilers it was tested on.
SUPPORTED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)


def on_one_cpu() -> bool:
    """Whether the code being traced is sure to run on a single CPU device.

    Elsewhere a sequential map would leave an accelerator idle or gather a sharded batch. An array
    need not show its sharding while it is traced, so any second device counts, except inside a
    `shard_map` over the whole mesh.
    """
    mesh = jax.sharding.get_abstract_mesh()
    alone = jax.device_count() == 1 if mesh.empty else mesh.are_all_axes_manual
    return jax.default_backend() == "cpu" and alone


def has_kernels() -> bool:
    return SUPPORTED and on_one_cpu()


def as_one_kernel(function: Callable[[T], U], argument: T) -> U:
    """`function(argument)`. The function must not close over arrays."""
    if not has_kernels():
        return function(argument)

    # XLA aborts if it removes every use of a kernel's input. So one more result reads them all.
    # One barrier keeps that result alive, and another keeps constants from replacing the inputs.
    def kernel(argument: T) -> tuple[U, jax.Array]:
        return function(argument), witness(argument)

    results = jax.jit(kernel)(jax.lax.optimization_barrier(argument))
    marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(marked)[0]  # pyright: ignore
