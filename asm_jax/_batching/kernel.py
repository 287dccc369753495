"""Ask XLA's CPU backend to compile a function, loops and all, as one kernel.

By default it dispatches every operation of a loop body separately, which costs more than the
arithmetic of a small problem. It already compiles the smallest loops whole, and gives them a
frontend attribute. The same attribute on our call extends that to a chunk of solves. It
changes no answer.
"""

import math
from collections.abc import Callable

import jax
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._batching.chunks import in_chunks
from asm_jax._batching.collect import Batch, collecting


def is_tested(version: tuple[int, ...]) -> bool:
    """To the patch, since one such release has been enough to change what XLA does here."""
    return (0, 10) <= version <= (0, 12, 2)


# Neither the attribute nor the form of a jaxpr is a documented interface. So they are used, and
# their modules imported, only with the versions that they were tested on.
SUPPORTED = is_tested(jax.__version_info__)

# From this version, a batch of small matrix products outside a kernel is several times as fast.
FAST_BATCHED_PRODUCTS = jax.__version_info__ >= (0, 12, 2)

# XLA hands reductions of this many elements to a library. No vector in a kernel may be so long.
LONG = 4096

# From jax 0.12.2, XLA gives a kernel up if two independent operations in one of its loops each
# touch this many bytes, and dispatches every operation again. So a batch enters it in chunks.
LARGE = 2**18


def one_by_one(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`function` in a kernel, which under `vmap` takes the problems in turn.

    The function must not close over arrays.
    """
    from asm_jax._batching.rewrite import rewritten

    one = jax.jit(rewritten(function, LONG))

    def in_turn(chunk: Batch) -> PyTree:
        return _as_kernel(lambda xs: in_chunks(one, Batch(xs, chunk.rank), 1), chunk.problems)

    def run(batch: Batch) -> PyTree:
        return in_chunks(collecting(in_turn), batch, _chunk(batch, one))

    return collecting(run)


def _chunk(batch: Batch, one: Callable[[PyTree], PyTree]) -> int:
    """The most problems on whose arrays no operation is `LARGE`, with an eighth to spare.

    One operation may read all the inputs, and copy one problem in twice the precision. One that
    writes an answer in place counts it twice.
    """
    own = [x for x in jax.tree.leaves(batch.problems) if set(x.shape[: batch.rank]) - {1}]
    read = sum(math.prod(x.shape[batch.rank :]) * x.dtype.itemsize for x in own)
    answers = jax.tree.leaves(jax.eval_shape(one, batch.first()))
    written = max(x.size * x.dtype.itemsize for x in answers)
    return max(1, LARGE * 7 // 8 // max(read, 2 * written) - 2)


def _as_kernel(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts if it removes every use of a kernel's input. So a corner of each is a result too.
    # One barrier keeps those alive, and another keeps constants from replacing the inputs.
    def kernel(argument: PyTree) -> tuple[PyTree, list[Array]]:
        arrays = (x for x in jax.tree.leaves(argument) if 0 not in x.shape)
        return function(argument), [lax.slice(x, (0,) * x.ndim, (1,) * x.ndim) for x in arrays]

    results = jax.jit(kernel)(lax.optimization_barrier(argument))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]  # pyright: ignore
