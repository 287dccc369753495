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
from asm_jax._search.gram import Products, products, quadratic
from asm_jax._search.kernel import LONG_REDUCTION
from asm_jax._search.sequential import Job, Stage

# A Gram matrix pays, and stays small beside the points, up to this many vertices for each slot.
GRAM_RATIO = 3

# Up to this many vertices, a Gram matrix is made sooner in the kernel than by a batched product.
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
    if not guess or limits.cramped or not 1 < m <= GRAM_RATIO * limits.capacity:
        return dispatch(Job(Stage(_traced_once(points.solve, limits), fits)), problem)
    first = Stage(_traced_once(_guess_and_certify, limits), fits and m <= FOLD_ABOVE)
    trim = _without_own_products if fits and m <= FEW_VERTICES else None
    job = Job(first, Stage(_traced_once(_finish, limits), fits), trim)
    # Made out here, the products of a hull that many queries share are made once.
    return dispatch(job, (problem, products(problem, in_kernel=False)))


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
    m = len(problem.points)
    form = quadratic(problem, products(problem, in_kernel=True) if made is None else made)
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
