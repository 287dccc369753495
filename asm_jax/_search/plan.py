"""The one place that decides which start a shape gets, and how its batch is run."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from jax import Array, lax

from asm_jax._method import pairs, points
from asm_jax._method.loop import Limits, Outcome
from asm_jax._method.pairs import Hull
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Problem
from asm_jax._search import pivoting
from asm_jax._search.batching import dispatch
from asm_jax._search.certify import certify
from asm_jax._search.gram import TINY, Products, products, quadratic
from asm_jax._search.kernel import LONG_REDUCTION
from asm_jax._search.sequential import Job, Stage

# A guess is faster than the method up to this many vertices for each slot, or half as many if its
# log is folded.
GUESS_RATIO = 6

# Hulls of up to this many numbers stay in the cache, where a row of their Gram matrix is quickly
# made when it is needed. A whole batch's Gram matrices would not stay there.
CACHED = 32768

# With more dimensions than this for each vertex, a guess needs nearly every row. They are then made
# at once: in the kernel for up to `FEW_VERTICES`, and else by a batched product.
MOST_ROWS = 8
FEW_VERTICES = 20

# With more vertices than this, the log of pivots outgrows the cache, and is folded when it has
# `FOLDED_ROOM` entries.
FOLD_ABOVE = 256
FOLDED_ROOM = 128


def search(problem: Problem, limits: Limits, guess: bool = True) -> Answer:
    """Solve one problem. Nothing here is differentiated. Without `guess` it compiles sooner."""
    problem = lax.stop_gradient(problem)
    m, n = problem.points.shape
    fits = max(m, 1 + n + limits.capacity) < LONG_REDUCTION
    most = GUESS_RATIO * limits.capacity // (2 if m > FOLD_ABOVE else 1)
    if not guess or limits.cramped or not 1 < m <= most:
        return dispatch(Job(Stage(_traced_once(points.solve, limits), fits)), problem)
    in_kernel = fits and m <= FOLD_ABOVE
    first = Stage(_traced_once(_guess_and_certify, limits), in_kernel)
    small = m <= FEW_VERTICES or (m * n <= CACHED and n <= MOST_ROWS * m)
    trim = _without_own_products if in_kernel and small else None
    job = Job(first, Stage(_traced_once(_finish, limits), fits), trim)
    # Made out here, the products of a hull that many queries share are made once.
    return dispatch(job, (problem, products(problem)))


def _without_own_products(
    given: tuple[Problem, Products], count: int
) -> tuple[Problem, Products | None]:
    """Leave the products to the kernel if the batch's `count` problems hardly share hulls."""
    problems, made = given
    hulls = math.prod(made.gram.shape[:-2])
    return problems, None if 4 * hulls > count else made


def search_pair(a: Hull, b: Hull, warm: Mixture | None, limits: Limits) -> tuple[Outcome, Array]:
    """Solve for one pair of hulls."""
    fits = max(len(a.points), *b.points.shape) + 1 < LONG_REDUCTION
    return dispatch(Job(Stage(_traced_once(_pair, limits), fits)), lax.stop_gradient((a, b, warm)))


@cache
def _traced_once(function: Callable[..., Any], limits: Limits) -> Callable[..., Any]:
    """Jitted and kept, so that each level of `vmap` reuses one trace."""
    return jax.jit(partial(function, limits=limits))


def _guess_and_certify(given: tuple[Problem, Products | None], limits: Limits) -> Answer:
    problem, made = given
    m, n = problem.points.shape
    if made is None and (n > MOST_ROWS * m or m * m * n <= TINY):
        made = products(problem, in_kernel=True)
    form = quadratic(problem, made)
    # A guess seldom needs more pivots than this, and a longer log takes longer to clear.
    room = pivoting.STRIDE * (min(5 * m // 4, 2 * limits.capacity) // pivoting.STRIDE + 2)
    max_steps, fold = min(limits.max_steps, 8 * limits.capacity), m > FOLD_ABOVE
    guess = pivoting.guess(problem, form, max_steps, FOLDED_ROOM if fold else room, fold)
    return certify(problem, form, guess, limits.rtol)


def _finish(given: tuple[Problem, Products | None], answer: Answer, limits: Limits) -> Answer:
    problem = given[0] if given[0].tangent else dataclasses.replace(given[0], hint=answer.weights)
    return points.solve(problem, limits, answer.steps)


def _pair(given: tuple[Hull, Hull, Mixture | None], limits: Limits) -> tuple[Outcome, Array]:
    return pairs.solve(given[:2], given[2], limits)
