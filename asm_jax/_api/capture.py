"""What a caller's function computes now, as a jaxpr that `jit` can cache and its arrays.

The function itself would be a bad key for that cache. It may read attributes or variables that
have changed since, may not be hashable, and may hold tracers that must not outlive their trace.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, subjaxprs
from jax.typing import ArrayLike
from jaxtyping import PyTree

from asm_jax._api.conversion import array
from asm_jax._api.placement import whole

# Of these operations' settings, only the function itself decides their value.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"

# What JAX raises in forward mode at a callback or a `custom_vjp`.
_UNDIFFERENTIABLE = NotImplementedError, TypeError, ValueError


@dataclasses.dataclass(frozen=True)
class Captured:
    """Equal to any other that does the same operations on the same constants.

    Their custom derivative rules are Python functions, and cannot be compared. So the fingerprint
    holds what those compute for the first two derivatives in the argument, and no more.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    fingerprint: Hashable = dataclasses.field(repr=False)
    # This keeps their constants alive.
    derivatives: object = dataclasses.field(default=None, compare=False)

    def __call__(self, arrays: list[Array], argument: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, [], *arrays, argument)[0]


class Traced(eqx.Module):
    """A caller's oracle as a pytree of its arrays."""

    ask: Captured = eqx.field(static=True)
    arrays: list[Array]
    # Whether the vertex has a derivative in the direction that JAX can take in forward mode.
    curved: bool = eqx.field(static=True, default=True)

    def __call__(self, direction: Array) -> Array:
        try:
            return self.ask(self.arrays, direction if self.curved else lax.stop_gradient(direction))
        except _UNDIFFERENTIABLE as error:
            error.add_note(
                "A derivative of the answer needs the oracle's derivative in its arrays, and on a "
                "curved set its second derivative in the direction. So a `custom_jvp` rule must "
                "itself be differentiable. Write it in JAX, or give its callback a rule too."
            )
            raise

    @property
    def looping(self) -> bool:
        return self.curved and _holds(self.ask.jaxpr, ("while",))

    @property
    def exposed(self) -> bool:
        """Whether its own derivative rules may still be called. No cache may hold it then."""
        traced = any(isinstance(x, jax.core.Tracer) for x in self.arrays)
        return traced and _holds(self.ask.jaxpr, _WITH_RULES)


def traced(name: str, oracle: Callable[[Array], object], like: Array | np.ndarray) -> Traced:
    # A module's NumPy arrays become JAX's, so that it may index them by the direction.
    held, rest = eqx.partition(oracle, eqx.is_array)

    def vertex(held: PyTree, direction: Array) -> Array:
        found = array(f"{name}(direction)", eqx.combine(held, rest)(direction))
        if found.shape != direction.shape:
            raise ValueError(
                f"`{name}` returned shape {found.shape}, but must return one vertex of the "
                f"query's shape {direction.shape}."
            )
        return whole(jnp.asarray(found, direction.dtype))

    # An accelerator would otherwise round the factors of the caller's products to 16 bits.
    with jax.default_matmul_precision("highest"):
        ask, arrays = _captured(vertex, whole(held), like)
    if _holds(ask.jaxpr, _WITH_RULES):
        ask = _with_derivatives(ask, arrays, like)
    return Traced(ask, arrays, _is_curved(Traced(ask, arrays), like))


def _with_derivatives(ask: Captured, arrays: list[Array], like: Array | np.ndarray) -> Captured:
    def first(arrays: list[Array], x: Array) -> Array:
        return jax.jvp(partial(ask, arrays), (x,), (x,))[1]

    def second(arrays: list[Array], x: Array) -> Array:
        return jax.jvp(partial(first, arrays), (x,), (x,))[1]

    for derivative in second, first:
        with contextlib.suppress(*_UNDIFFERENTIABLE):
            found = jax.make_jaxpr(derivative)(arrays, like)
            return Captured(ask.jaxpr, (ask.fingerprint, _fingerprint(found)), found)
    return ask


def _is_curved(oracle: Traced, like: Array | np.ndarray) -> bool:
    try:
        return _jacobian_if_any.eval_shape(oracle, like) is not None
    except _UNDIFFERENTIABLE:
        return False


@jax.jit
def _jacobian_if_any(oracle: Traced, direction: Array) -> Array | None:
    moved: list[bool] = []

    @jax.custom_jvp
    def watched(vertex: Array, direction: Array) -> Array:
        return vertex

    def rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        moved.append(not isinstance(tangents[0], SymbolicZero))
        return primals[0], tangents[1] + (tangents[0] if moved[-1] else 0 * primals[0])

    watched.defjvp(rule, symbolic_zeros=True)
    jacobian = jax.jacfwd(lambda x: watched(oracle(x), x))(direction)
    return jacobian if any(moved) else None


def _captured(
    function: Callable[[PyTree, Array], Array], held: PyTree, like: Array | np.ndarray
) -> tuple[Captured, list[Array]]:
    """`function(held, ·)` for arguments `like` this. JAX must not have traced `function` before."""
    first = jax.make_jaxpr(function)(held, like)
    count, arrays = len(first.consts), [*first.consts, *jax.tree.leaves(held)]

    def opened(arrays: list[Array], argument: Array) -> list[Array]:
        return jax.core.eval_jaxpr(_opened(first), arrays[:count], *arrays[count:], argument)

    # Traced once more, the arrays become arguments, and nothing that is kept refers to them.
    second = jax.make_jaxpr(opened)(arrays, like)
    return Captured(_opened(second), _fingerprint(second)), arrays


def _opened(program: Any) -> Jaxpr:
    """Before jax 0.12, a jaxpr that has constants is wrapped in a class of its own."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def _holds(jaxpr: Jaxpr, operations: tuple[str, ...]) -> bool:
    own = any(equation.primitive.name in operations for equation in jaxpr.eqns)
    return own or any(_holds(x, operations) for x in subjaxprs(jaxpr))


def _fingerprint(item: Any) -> Hashable:
    if hasattr(item, "eqns"):
        constants = tuple(map(_contents, getattr(item, "consts", ())))
        return _operations(_opened(item)), constants
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    return item if isinstance(item, Hashable) else object()


def _operations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def name(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _contents(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def operation(equation: JaxprEqn) -> Hashable:
        settings, atoms = equation.params, [*equation.invars, *equation.outvars]
        if equation.primitive.name in _WITH_RULES:
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        return equation.primitive, _fingerprint(sorted(settings.items())), *map(name, atoms)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _contents(value: ArrayLike) -> Hashable:
    if isinstance(value, Array):  # It cannot change, and the cached jaxpr keeps it alive.
        return id(value)
    return np.asarray(value).tobytes(), jnp.shape(value)
