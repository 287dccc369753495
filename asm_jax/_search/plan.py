"""The one place that decides which start a shape gets, and how its batch is run."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from jax import Array, lax

from asm_jax._arrays import when
from asm_jax._method import pairs, points
from asm_jax._method.loop import Limits, Outcome
from asm_jax._method.pairs import Hull
from asm_jax._method.source import Mixture
from asm_jax._problem import Answer, Problem
from asm_jax._search import blocks, pivoting
from asm_jax._search.batching import Job, dispatch
from asm_jax._search.certify import certify
from asm_jax._search.gram import Guess, Quadratic, gram_of, quadratic
from asm_jax._search.kernel import LONG_REDUCTION
from asm_jax._status import Status

Guesser = Callable[[Problem, Quadratic, int], Guess]


def search(problem: Problem, limits: Limits, guess: bool = True) -> Answer:
    """Solve one problem. Nothing here is differentiated. Without `guess` it compiles sooner."""
    problem = lax.stop_gradient(problem)
    m, n = problem.points.shape
    guesser = _guesser(m, n, limits) if guess else None
    inside = m * m * n <= 512
    gram = None if guesser is None or inside else gram_of(problem.rows)
    fits = max(m, 1 + n + limits.capacity) < LONG_REDUCTION
    if guesser is blocks.guess:
        job = Job(_solver(guesser, limits), False, _solver(None, limits))
    else:
        job = Job(_solver(guesser, limits), fits)
    return dispatch(job, (problem, gram))


def search_pair(a: Hull, b: Hull, warm: Mixture | None, limits: Limits) -> tuple[Outcome, Array]:
    """Solve for one pair of hulls."""
    fits = max(len(a.points), *b.points.shape) + 1 < LONG_REDUCTION
    return dispatch(Job(_pair_solver(limits), fits), lax.stop_gradient((a, b, warm)))


@cache
def _pair_solver(limits: Limits) -> Callable[[Any], tuple[Outcome, Array]]:
    return jax.jit(lambda given: pairs.solve(*given, limits=limits))


def _guesser(m: int, n: int, limits: Limits) -> Guesser | None:
    if limits.cramped or m == 1:
        return None
    if m > 256:
        return blocks.guess if limits.capacity == m else None
    return pivoting.guess if m <= 3 * limits.capacity else None


@cache
def _solver(
    guesser: Guesser | None, limits: Limits
) -> Callable[[tuple[Problem, Array | None]], Answer]:
    """Jitted and kept, so that each level of `vmap` reuses one trace."""
    return jax.jit(partial(_solve, guesser, limits))


def _solve(guesser: Guesser | None, limits: Limits, given: tuple[Problem, Array | None]) -> Answer:
    problem, gram = given
    if guesser is None:
        return points.solve(problem, limits)
    form = quadratic(problem, gram_of(problem.rows) if gram is None else gram)
    answer = certify(problem, form, guesser(problem, form, limits.max_steps), limits.rtol)

    def finish(answer: Answer) -> Answer:
        rest = problem if problem.tangent else dataclasses.replace(problem, hint=answer.weights)
        return points.solve(rest, limits, answer.steps)

    return when(answer.status != Status.SUCCESS.value, finish, answer)
