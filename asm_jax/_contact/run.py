"""Solve for one pair of hulls, or under `vmap` for the whole batch. It has no derivative."""

import jax.numpy as jnp

from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.schedule import Machine, Stage, run, traced_once
from asm_jax._contact import depth, pairs
from asm_jax._contact.depth import Contact
from asm_jax._contact.pairs import Hull
from asm_jax._method.face import Solved
from asm_jax._method.loop import Limits, Outcome
from asm_jax._method.source import Mixture
from asm_jax._problem import Face
from asm_jax._search import plan
from asm_jax._search.plan import Sizes

Pair = tuple[Hull, Hull, Mixture | None]  # With a warm start.


def search_pair(limits: Limits, whole: bool, given: Pair) -> Solved:
    """Solve for one pair of hulls, and on request find the answer's `whole` face."""
    (m_a, n), m_b, slots = given[0].points.shape, len(given[1].points), limits.capacity

    def run_pairs(batch: Batch, machine: Machine) -> Solved:
        how = plan.for_method(Sizes(m_a + m_b, n, slots), machine)
        return run(batch, machine, Stage(how, traced_once(_pair, limits, whole)))

    return dispatch(run_pairs, given, _like_solved(given[0], slots), limits.batch_size)


def search_contact(limits: Limits, whole: bool, given: Pair) -> Contact:
    """Likewise. Only the pairs that touch or overlap go on to the search for their depth."""
    (m_a, n), m_b, slots = given[0].points.shape, len(given[1].points), limits.capacity

    def run_contacts(batch: Batch, machine: Machine) -> Contact:
        how = plan.for_method(Sizes(m_a + m_b, n, slots), machine)
        first = Stage(how, traced_once(_if_apart, limits, whole))
        return run(batch, machine, first, Stage(how, traced_once(_deepened, limits)))

    solved = _like_solved(given[0], slots)
    like = Contact(solved, solved.outcome.residual, solved.unit, solved.outcome.status)
    return dispatch(run_contacts, given, like, limits.batch_size)


def _like_solved(hull: Hull, slots: int) -> Solved:
    vector, count = hull.points[0], jnp.int32(0)
    basis = Mixture(jnp.zeros((slots, 2), jnp.int32), jnp.zeros(slots, vector.dtype))
    outcome, face = Outcome(basis, vector, count, count), Face(basis.weights > 0, count)
    return Solved(outcome, vector[0], basis.labels, face)


def _pair(limits: Limits, whole: bool, given: Pair) -> Solved:
    return pairs.solve(given[:2], given[2], limits, whole)


def _if_apart(limits: Limits, whole: bool, given: Pair) -> Contact:
    return depth.if_apart(given[:2], given[2], limits, whole)


def _deepened(limits: Limits, failure: tuple[Pair, Contact]) -> Contact:
    return depth.deepened(failure[0][:2], failure[1], limits)
