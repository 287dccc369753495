"""Which start a batch gets, and how it advances: pure functions of its sizes and its machine.

A plan is a small value that can be printed and compared. `run.py` carries it out.
"""

from typing import Literal, NamedTuple

from asm_jax._batching import kernel
from asm_jax._batching.schedule import CPU_CHUNK, Machine, Pass
from asm_jax._linear.scalars import FEW
from asm_jax._search.tableau import STRIDE, Layout

# A crash basis is faster than the method up to this many vertices for each slot. A large
# Gram matrix may hold only a few times as many numbers as the points.
CRASH_RATIO = 6
LARGE_CRASH_RATIO = 4

# An array of this many numbers stays in the cache. Then a row of a hull's Gram matrix is quickly
# made when it is needed, and a whole eta file is quickly read.
CACHED = 80_000

# A longer file is applied to the Gram matrix whenever it has this many entries.
FLUSHED = 128

# A chunk whose files would hold more numbers than this gets shorter ones. The few problems that
# outgrow them go to the fallback.
ETA_NUMBERS = 2**26

# A hull with this many queries repays its whole Gram matrix, which they must then not change.
SHARERS = 4

# A program's Gram matrix is stored only up to this many rows, and if its sharers may read them all.
GRAM_ROWS = 2048

# With more dimensions than this for each vertex, a crash needs nearly every row of the Gram
# matrix, and products with the points are most of its work.
LONG_ROWS = 4

# With this many queries for each vertex, such a hull repays the factorisation that finds its span.
SPAN_SHARERS = 2

# A hull's crash seldom fails, so its fallback works on no more numbers than this at a time.
FALLBACK_NUMBERS = 2**24

# Up to this many vertices, a kernel makes a Gram matrix's rows faster than a batched product does.
FEW_VERTICES = 32

# The same limit where batched products are fast, for twice as many dimensions as vertices or more.
FEWER_VERTICES = 15

# A list this long, with more than `PRICED` vertices for each slot, gets partial pricing: that many
# for each slot, or an eighth of the list if that is less.
LONG_LIST = 4096
PRICED = 32

# A CPU takes so many small hulls at a time. Their arrays then stay in the cache.
SMALL_CHUNK = 2**16


class Sizes(NamedTuple):
    m: int  # Vertices or rows.
    n: int
    slots: int
    batch: int = 1
    sharers: int = 1  # The problems for each set of rows.
    ridge: bool = False
    capacity_limited: bool = False
    crash: bool = True
    plain: bool = False  # Whether it is a hull of the caller's own points, with no ridge.


class Crash(NamedTuple):
    """A start from the Gram matrix, whose rows are made "on demand", or else all at once: "ahead"
    for a chunk, or once for the problems that have it "shared"."""

    gram: Literal["on demand", "ahead", "shared"]
    layout: Layout
    in_span: bool = False  # Whether a shared hull is solved in the coordinates of its span.
    float64: bool = False  # Whether it computes in float64, whatever the data's dtype.


class Plan(NamedTuple):
    first: Pass
    crash: Crash | None = None  # Without one, the method runs from the start.
    fallback: Pass | None = None  # The method, for the problems that the first pass fails.
    priced: int | None = None  # The vertices of partial pricing.
    written_out: bool = False  # Whether the first pass is that of `small.py`.


def for_points(sizes: Sizes, machine: Machine, linear: bool = False) -> Plan:
    """For a list of points, or for the `linear` system of one of its faces."""
    m, n, slots, batch, sharers, ridge, capacity_limited, may_crash, _ = sizes
    method, shared, large = for_method(sizes, machine), sharers >= SHARERS, m * slots > CACHED
    if not (linear or ridge) and m >= max(LONG_LIST, PRICED * slots):
        return Plan(machine.in_lock_step(2 * m * n), priced=min(PRICED * slots, m // 8))
    ratio = LARGE_CRASH_RATIO if large else CRASH_RATIO
    if capacity_limited or not (may_crash and 1 < m <= ratio * slots):
        return Plan(method)
    strided, fallback = not machine.at_once(batch), for_method(sizes, machine, FALLBACK_NUMBERS)
    if sizes.plain and is_small(m, n):
        first = machine.in_lock_step(8 * m * n)
        if machine.cpu and machine.batch_size is None:
            first = Pass(chunk=SMALL_CHUNK * machine.devices)
        return Plan(first, fallback=fallback, written_out=True)
    # The way to a large face is through thin simplices, whose errors in float32 would outgrow a
    # small ridge.
    float64 = ridge and large
    if large and not shared:
        crash = Crash("ahead", Layout(FLUSHED, True, strided), float64=float64)
        return Plan(machine.in_lock_step(m * (3 * m + n)), crash, fallback)

    # A crash seldom needs more pivots than this, and a longer file takes longer to clear.
    entries, long_rows = slots if linear else min(5 * m // 4, 2 * slots), n > LONG_ROWS * m
    numbers = (entries + 16) * m + 8 * n + (0 if shared else m * (m + n))
    first = machine.in_lock_step(numbers)
    if min(first.chunk or batch, batch) * entries * m > ETA_NUMBERS:
        entries = min(entries, 5 * slots // 4)
    layout, gram = Layout(STRIDE * (entries // STRIDE + 2), False, strided), "ahead"
    # An accelerator would wait for the span's loops, which take several tests for each vertex.
    in_span = shared and long_rows and strided and sharers >= SPAN_SHARERS * m
    if not machine.has_kernel(m if in_span else max(m, n)):
        gram = "shared" if shared else "ahead"
    elif in_span:
        first, gram = Pass(True), "shared"
    elif shared:  # A chunk is one hull's queries, so that the kernel never copies the hull.
        first, gram = Pass(True, sharers), "shared"
    elif _repays_batched_gram(m, n):
        first = Pass(True, max(1, CPU_CHUNK // (m * (m + n))))
    else:
        first, gram = Pass(True), "on demand"
    return Plan(first, Crash(gram, layout, in_span=in_span, float64=float64), fallback)


def is_small(m: int, n: int) -> bool:
    return max(m, n) <= FEW


def _repays_batched_gram(m: int, n: int) -> bool:
    """Whether one product for a chunk makes Gram matrices faster than a kernel makes their rows."""
    if kernel.FAST_BATCHED_PRODUCTS and m > FEWER_VERTICES and n >= 2 * m:
        return True
    return m > FEW_VERTICES and (n > LONG_ROWS * m or m * n > CACHED)


def for_program(sizes: Sizes, equalities: int, machine: Machine) -> Plan:
    m, n, slots, batch, sharers, *_ = sizes
    rounds = for_rounds(sizes, equalities, machine)
    if sizes.capacity_limited:
        return Plan(rounds)
    # A row that replaces another takes three entries.
    entries, shared = min(2 * m, 3 * min(n, m) + 2 * max(0, slots - n)) + 8, sharers >= SHARERS
    layout = Layout(STRIDE * (entries // STRIDE + 1), False, not machine.at_once(batch))
    crash = Crash(
        "shared" if shared and m <= min(GRAM_ROWS, sharers * entries) else "on demand", layout
    )
    if machine.has_kernel(m + 2 * n + equalities):
        return Plan(Pass(True, sharers if shared else None), crash, rounds)
    return Plan(
        machine.in_lock_step((entries + 32) * m + (0 if shared else 3 * m * n)), crash, rounds
    )


def for_rounds(sizes: Sizes, equalities: int, machine: Machine) -> Pass:
    """A program's lower bounds are rows too, and each round makes its own copy of them all."""
    return for_method(sizes._replace(m=sizes.m + 2 * sizes.n + equalities, ridge=True), machine)


def for_sets(sizes: Sizes, machine: Machine) -> Pass:
    """For two sets whose forms have `m` weights. Newton's step multiplies matrices."""
    m, n, slots = sizes[:3]
    return machine.best(max(m, 2 * n * (slots + 1)), 2 * m * n + 16 * slots * n)


def for_method(sizes: Sizes, machine: Machine, most: int | None = None) -> Pass:
    """A chunk works on the `most` numbers, if that is given."""
    m, n, slots = sizes[:3]
    width = n + slots if sizes.ridge else n
    numbers = 2 * m * n + slots * (2 * width + slots)
    how = machine.best(max(m, 1 + n + slots), numbers)
    if most is None or how.chunk is None or machine.devices > 1:
        return how
    return Pass(chunk=min(how.chunk, max(1, most // numbers)))
