"""Take a call's sets and oracles in, and write their answer as a result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api import shapes
from asm_jax._api.results import (
    ContactSolution,
    OracleSolution,
    PairSolution,
    flagged,
    reported_gap,
)
from asm_jax._arrays import argmax, dot, length, matmul, positions, total
from asm_jax._contact.pairs import Contact
from asm_jax._implicit import carrying
from asm_jax._method.source import Mixture
from asm_jax._oracles import derivative, run
from asm_jax._oracles.derivative import Moving
from asm_jax._oracles.run import Settings
from asm_jax._oracles.source import Oracle, Sets
from asm_jax._status import Status


class Point(eqx.Module):
    """A query, as a set."""

    point: Array

    def __call__(self, direction: Array) -> Array:
        return self.point


class Unchecked(eqx.Module):
    """A set whose arguments were checked once, and not at each question."""

    shape: Oracle

    def __call__(self, direction: Array) -> Array:
        return shapes.lowest(self.shape, direction)


def _sets(a: Oracle, b: Oracle) -> Sets:
    first, second = shapes.status_of(a), shapes.status_of(b)
    return Sets(Unchecked(a), Unchecked(b), jnp.where(first == Status.SUCCESS.value, second, first))


def projection(
    oracle: Oracle, query: Array, warm: Mixture | None, settings: Settings
) -> OracleSolution:
    """Its labels, like those of a polytope's oracle, point from the query toward the set."""
    sets = _sets(oracle, Point(query))
    warm = None if warm is None else Mixture(-warm.labels, warm.weights)
    contact, gap = _searched((sets, query, warm), settings, False)

    def fields(sets: Sets, moving: Moving) -> tuple[Array, Array, Array]:
        weights, vertices = on_basis(moving.weights, moving.parts[:, 0], moving.held)
        point = carrying(matmul(weights, vertices), sets.b(moving.normal) - moving.separation)
        return jnp.where(sets.status == Status.EMPTY.value, sets.b(point), point), vertices, weights

    point, vertices, weights = derivative.differentiable((sets, contact), settings, fields)
    status = contact.status
    return OracleSolution(
        status=status,
        steps=contact.steps,
        gap=gap,
        point=flagged(point, status),
        distance=flagged(derivative.distance((sets, contact), settings), status, jnp.inf),
        vertices=flagged(vertices, status),
        weights=flagged(weights, status),
        _directions=-_warm_start(contact).labels,
    )


def pair(
    a: Oracle,
    b: Oracle,
    like: Array,
    warm: Mixture | None,
    settings: Settings,
    signed: bool,
    listed: tuple[bool, bool],
) -> PairSolution:
    """A side that is `listed` is a `Hull` of the caller's points, which get weights."""
    sets = _sets(a, b)
    contact, gap = _searched((sets, like, warm), settings, signed)

    def fields(sets: Sets, moving: Moving) -> dict[str, Array]:
        found = {"normal": moving.normal} if signed else {}
        for side, name in enumerate("ab"):
            parts = moving.parts[:, side]
            found[f"point_{name}"] = matmul(moving.weights, parts)
            found[f"weights_{name}"] = (
                _by_row((sets.a, sets.b)[side], parts, moving.weights)
                if listed[side]
                else moving.weights[:0]
            )
        return found

    found, status = derivative.differentiable((sets, contact), settings, fields), contact.status
    return (ContactSolution if signed else PairSolution)(
        status=status,
        steps=contact.steps,
        gap=gap,
        distance=flagged(derivative.distance((sets, contact), settings), status, jnp.inf),
        _basis=_warm_start(contact),
        **{name: flagged(x, status) for name, x in found.items()},
    )


def _searched(given: run.Given, settings: Settings, signed: bool) -> tuple[Contact, Array]:
    """The answer, and its gap, which is defined as for two hulls."""
    contact, sets = run.search(given, settings, signed), lax.stop_gradient(given[0])
    (labels, weights), normal, distance = contact.basis, contact.normal, contact.distance
    a, b = (matmul(weights, jnp.where((weights > 0)[:, None], labels[:, i], 0)) for i in (1, 2))
    furthest = sets.label(normal)
    beyond = dot((furthest[1] - a) - (furthest[2] - b), normal)
    gap = jnp.where(contact.meeting & signed, length(b - a - distance * normal), beyond)
    finite = (sets.status == Status.EMPTY.value) | jnp.isfinite(beyond + distance)
    status = jnp.where(finite, contact.status, Status.NONFINITE.value)
    return contact._replace(status=status), reported_gap(gap * jnp.abs(distance), status)


def _warm_start(contact: Contact) -> Mixture:
    labels, weights = contact.basis
    return Mixture(jnp.where((weights > 0)[:, None], labels[:, 0], 0), weights)


def _by_row(side: Any, parts: Array, weights: Array) -> Array:
    """From a weight for each slot to one for each row of that side's `Hull`."""
    hull = side.shape
    misses = total(jnp.abs(lax.stop_gradient(hull.points[None] - parts[:, None])))
    rows = jax.vmap(argmax)(jnp.where(hull._kept()[None], -misses, -jnp.inf))
    return jnp.sum(jnp.where(positions(hull.points)[None] == rows[:, None], weights[:, None], 0), 0)


def on_basis(weights: Array, vertices: Array, held: Array) -> tuple[Array, Array]:
    """Both, with 0 in the slots that only complete the face.

    Those slots' weights are 0 but move. The held vertices take on that motion, so that
    `weights @ vertices` keeps the point's derivatives.
    """
    extra, vertices_held = jnp.where(held, 0, weights), jnp.where(held[:, None], vertices, 0)
    own = jnp.where(held, weights, 0) / (1 - total(extra))
    drift = matmul(extra, vertices) - total(extra) * matmul(own, vertices_held)
    shifted = jnp.where(held[:, None], vertices + drift[None], 0)
    return own, carrying(vertices_held, shifted)
