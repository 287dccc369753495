"""Solve for one pair of hulls, or under `vmap` for the whole batch. It has no derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from asm_jax._batching.collect import Batch
from asm_jax._batching.dispatch import dispatch
from asm_jax._batching.schedule import Attempt, Machine, Pass, Stage, run, traced_once
from asm_jax._contact import depth, pairs
from asm_jax._contact.pairs import Contact, Hull
from asm_jax._method.loop import Limits
from asm_jax._method.source import Mixture
from asm_jax._problem import Face
from asm_jax._search import plan

Hulls = tuple[Hull, Hull]
Given = tuple[Hulls, Mixture | None]  # With a warm start.


class Stages(NamedTuple):
    """How one pair is solved. Each function takes the `Limits` first."""

    nearest: Callable[[Limits, PyTree], Attempt]  # It is done if the pair needs no depth.
    deepened: Callable[[Limits, tuple[PyTree, Contact]], Contact]


def staged(
    stages: Stages, how: Pass, limits: Limits, signed: bool, batch: Batch, machine: Machine
) -> Contact:
    """If the distance is `signed`, the pairs that touch or overlap go on to seek their depth."""
    if not signed:
        return run(batch, machine, Stage(how, traced_once(_answer, stages.nearest, limits)))
    deepened = traced_once(stages.deepened, limits._replace(at_once=machine.at_once(batch.size)))
    first = Stage(how, traced_once(stages.nearest, limits))
    return run(batch, machine, first, Stage(how, deepened))


def search(given: Given, limits: Limits, signed: bool) -> Contact:
    sizes = _sizes(given[0], limits)

    def run_pairs(batch: Batch, machine: Machine) -> Contact:
        how = plan.for_method(sizes, machine)
        return staged(Stages(_nearest, _deepened), how, limits, signed, batch, machine)

    vector, count, slots = given[0][0].points[0], jnp.int32(0), limits.capacity
    basis = Mixture(jnp.zeros((slots, 2), jnp.int32), jnp.zeros(slots, vector.dtype))
    face = Face(basis.weights > 0, count > 0)
    like = Contact(basis, face, vector, vector[0], vector[0], count, count)
    return dispatch(run_pairs, given, like, limits.batch_size)


def with_whole_face(hulls: Hulls, contact: Contact, limits: Limits) -> Contact:
    sizes = _sizes(hulls, limits)

    def run_faces(batch: Batch, machine: Machine) -> Contact:
        stage = Stage(plan.for_method(sizes, machine), traced_once(pairs.with_whole_face))
        return run(batch, machine, stage)

    return dispatch(run_faces, (hulls, contact), contact, limits.batch_size)


def _sizes(hulls: Hulls, limits: Limits) -> plan.Sizes:
    (m_a, n), m_b = hulls[0].points.shape, len(hulls[1].points)
    return plan.Sizes(m_a + m_b, n, limits.capacity)


def _answer(nearest: Callable[[Limits, PyTree], Attempt], limits: Limits, given: PyTree) -> Contact:
    return nearest(limits, given).answer


def _nearest(limits: Limits, given: Given) -> Attempt:
    contact = pairs.solve(*given, limits)
    return Attempt(contact, ~depth.is_needed(contact))


def _deepened(limits: Limits, unfinished: tuple[Given, Contact]) -> Contact:
    (hulls, _), first = unfinished
    return depth.of_hulls(hulls, first, limits)
