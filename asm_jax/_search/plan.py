"""The one place that decides which start a shape gets, and how its batch is run."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from jax import Array, lax

from asm_jax._arrays import LONG_REDUCTION
from asm_jax._method import pairs, points, shortlist
from asm_jax._method.loop import Limits, Outcome
from asm_jax._method.pairs import Hull
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Problem
from asm_jax._search import pivoting
from asm_jax._search.batching import dispatch
from asm_jax._search.certify import certify
from asm_jax._search.gram import quadratic, row_by_row, written_out
from asm_jax._search.sequential import Job, Stage
from asm_jax._search.tableau import STRIDE
from asm_jax._search.wide import gram_of

# A guess is faster than the method up to this many vertices for each slot.
GUESS_RATIO = 6
FOLDED_GUESS_RATIO = 4

# An array of this many numbers stays in the cache. Then a row of a hull's Gram matrix is quickly
# made when it is needed, and a whole log of pivots is quickly read.
CACHED = 80_000

# A longer log is folded into the Gram matrix whenever it has this many entries.
FOLDED_ROOM = 128

# With more dimensions than this for each vertex, a guess needs nearly every row. They are then made
# at once: in the kernel for up to `FEW_VERTICES`, and else by a batched product.
MOST_ROWS = 4
FEW_VERTICES = 32

# Up to this many multiplications, a Gram matrix is cheapest written out.
TINY = 512

# A list too long for a kernel, with more than this many vertices for each slot, is read through
# shortlists. They have as many for each slot, or an eighth of the list if that is less.
SHORTLIST = 32


def search(problem: Problem, limits: Limits, guess: bool = True) -> Answer:
    """Solve one problem. Nothing here is differentiated. Without `guess` it compiles sooner."""
    problem = lax.stop_gradient(problem)
    m, n = problem.points.shape
    fits = max(m, 1 + n + limits.capacity) < LONG_REDUCTION
    plain = problem.ridge is None and not problem.tangent
    if plain and m >= max(LONG_REDUCTION, SHORTLIST * limits.capacity):
        return dispatch(Job(Stage(_traced_once(_by_shortlists, limits), False)), problem)

    fold = _layout(m, limits.capacity).fold
    most = (FOLDED_GUESS_RATIO if fold else GUESS_RATIO) * limits.capacity
    if not guess or limits.cramped or not 1 < m <= most:
        return dispatch(Job(Stage(_traced_once(points.solve, limits), fits)), problem)

    first = Stage(_traced_once(_guess_and_certify, limits), fits and not fold)
    small = m <= FEW_VERTICES or (m * n <= CACHED and n <= MOST_ROWS * m)
    trim = _unless_shared if first.fits_kernel and small else None
    job = Job(first, Stage(_traced_once(_finish, limits), fits), trim)
    # Made out here, the Gram matrix of a hull that many queries share is made once.
    rows = problem.rows
    matrix = written_out(rows) if m * m * n <= TINY else gram_of(rows, rows.dtype)
    return dispatch(job, (problem, matrix))


def _unless_shared(given: tuple[Problem, Array], count: int) -> tuple[Problem, Array | None]:
    """Leave the Gram matrices to the kernel if the batch's `count` problems hardly share hulls."""
    problems, matrices = given
    hulls = math.prod(matrices.shape[:-2])
    return problems, None if 4 * hulls > count else matrices


def search_pair(a: Hull, b: Hull, warm: Mixture | None, limits: Limits) -> tuple[Outcome, Array]:
    """Solve for one pair of hulls."""
    fits = max(len(a.points), *b.points.shape) + 1 < LONG_REDUCTION
    return dispatch(Job(Stage(_traced_once(_pair, limits), fits)), lax.stop_gradient((a, b, warm)))


@cache
def _traced_once(function: Callable[..., Any], limits: Limits) -> Callable[..., Any]:
    """Jitted and kept, so that each level of `vmap` reuses one trace."""
    return jax.jit(partial(function, limits=limits))


def _guess_and_certify(given: tuple[Problem, Array | None], limits: Limits) -> Answer:
    problem, matrix = given
    m, n = problem.points.shape
    if matrix is None and m * m * n <= TINY:
        matrix = written_out(problem.rows)
    elif matrix is None and n > MOST_ROWS * m:
        matrix = row_by_row(problem.rows)
    form = quadratic(problem, matrix)
    max_steps = min(limits.max_steps, 8 * limits.capacity)
    guess = pivoting.guess(problem, form, max_steps, _layout(m, limits.capacity))
    return certify(problem, form, guess.tableau, guess.steps, limits.rtol)


def _layout(m: int, capacity: int) -> pivoting.Layout:
    if m * capacity > CACHED:
        return pivoting.Layout(FOLDED_ROOM, fold=True, kernel=m < LONG_REDUCTION)
    # A guess seldom needs more pivots than this, and a longer log takes longer to clear.
    return pivoting.Layout(STRIDE * (min(5 * m // 4, 2 * capacity) // STRIDE + 2))


def _finish(given: tuple[Problem, Array | None], answer: Answer, limits: Limits) -> Answer:
    problem = given[0] if given[0].tangent else dataclasses.replace(given[0], hint=answer.weights)
    return points.solve(problem, limits, answer.steps)


def _by_shortlists(problem: Problem, limits: Limits) -> Answer:
    size = min(SHORTLIST * limits.capacity, len(problem.points) // 8)
    return shortlist.solve(problem, limits, size)


def _pair(given: tuple[Hull, Hull, Mixture | None], limits: Limits) -> tuple[Outcome, Array]:
    return pairs.solve(given[:2], given[2], limits)
