"""Take a call's sets and oracles in as the two sides of a pair, and solve for that pair."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._api import convex
from asm_jax._api.capture import Traced, traced
from asm_jax._api.convex import ConvexSet
from asm_jax._api.placement import whole
from asm_jax._arrays import dot
from asm_jax._contact.derivative import Found
from asm_jax._derivative import is_solved
from asm_jax._method.source import Mixture
from asm_jax._sets import derivative, run, smoothed
from asm_jax._sets.derivative import Settings
from asm_jax._sets.smoothed import Sum
from asm_jax._sets.source import Oracle, Sets
from asm_jax._status import Status


class Point(eqx.Module):
    """A query, as a set."""

    point: Array

    def __call__(self, direction: Array) -> Array:
        return self.point

    def form(self) -> Sum:
        return smoothed.point(self.point)


class Unchecked(eqx.Module):
    """A set whose arguments are checked once, and not at each question."""

    shape: ConvexSet

    def __call__(self, direction: Array) -> Array:
        return self.shape._lowest(direction)


class Ready(Unchecked):
    """One that is built from the library's sets alone."""

    def form(self) -> Sum:
        return self.shape._form()


def side(name: str, oracle: Callable[[Array], object], like: Array | np.ndarray) -> Oracle:
    """The oracle as a pytree of arrays, for directions `like` this. A caller's own are traced."""
    if not convex.is_own(oracle):
        return traced(name, oracle, like)

    def member(x: Callable[[Array], object], size: int) -> Oracle:
        if convex.is_own(x):
            return x._with_members(member, size)
        return traced(name, x, np.zeros(size, like.dtype))

    shape = whole(convex.cast(member(oracle, len(like)), like.dtype))
    return Unchecked(shape) if _callers(shape) else Ready(shape)


def is_exposed(sides: PyTree) -> bool:
    """Whether an oracle's own derivative rules may still be called. No cache may hold it then."""
    return any(x.exposed for x in _callers(sides))


def _callers(tree: PyTree) -> list[Traced]:
    leaves = jax.tree.leaves(tree, lambda x: isinstance(x, Traced))
    return [x for x in leaves if isinstance(x, Traced)]


def solved(a: Oracle, b: Oracle, like: Array, warm: Mixture | None, settings: Settings) -> Found:
    """Its basis holds directions, as a warm start's does."""
    first, second = (convex.status_of(x.shape if isinstance(x, Unchecked) else x) for x in (a, b))
    sets = Sets(a, b, jnp.where(first == Status.SUCCESS.value, second, first))
    settings = settings._replace(looping=any(x.looping for x in _callers(sets)))
    contact = run.search((sets, like, warm), settings.limits, settings.signed)

    _, top, bottom = lax.stop_gradient(sets).label(contact.normal)
    depth = dot(top - bottom, contact.normal)
    finite = (sets.status == Status.EMPTY.value) | jnp.isfinite(depth + contact.distance)
    contact = contact._replace(status=jnp.where(finite, contact.status, Status.NONFINITE.value))
    witnesses = derivative.witnesses((sets, contact), settings)
    distance = derivative.distance((sets, contact), settings)

    labels, weights = contact.basis
    weights = jnp.where(is_solved(contact.status), weights, 0)
    labels = jnp.where((weights > 0)[:, None, None], labels, 0)
    contact = contact._replace(basis=Mixture(labels[:, 0], weights))
    return Found(contact, witnesses, distance, depth, labels[:, 1])
