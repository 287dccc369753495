"""Give derivatives to values that are already known, and stage no work for them until asked.

A `custom_jvp` would do, but `scan` discards such rules when it hoists constants, and second
derivatives then go silently wrong. A primitive keeps its rule.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from asm_jax._arrays import matmul
from asm_jax._batching.collect import nominal
from asm_jax._control import select, varying, witness
from asm_jax._x64 import Axes, Tangents

T = TypeVar("T")
D = TypeVar("D")

Linear = Callable[[Array], Array]

# From the sharers, the values, the data and its tangents, to the values and their tangents.
_FlatRule = Callable[[int, list, list, list], tuple[list, list]]


class Differential(NamedTuple):
    """The derivative of a function of the data, along the tangent that is being pushed forward."""

    rebuilt: Callable[[Iterable[Array]], PyTree]  # The data, from its leaves.
    leaves: list[Array]
    tangents: list[Array | None]
    sharers: int  # The problems of the batch for each version of the first leaf.

    def __call__(self, function: Callable[[PyTree], T]) -> T:
        def of_moving(moved: dict[int, Array]) -> T:
            return function(self.rebuilt(moved.get(i, x) for i, x in enumerate(self.leaves)))

        moving = {i: x for i, x in enumerate(self.tangents) if x is not None}
        return jax.jvp(of_moving, ({i: self.leaves[i] for i in moving},), (moving,))[1]


def linear_solve(apply: Linear, solve: Linear, side: Array) -> Array:
    """The x with `apply(x) = side`, for a symmetric map. `solve` is never differentiated.

    It takes one vector, because JAX can transpose the solve only if all its leaves have a tangent.
    """
    return lax.custom_linear_solve(apply, side, lambda _, x: solve(x), symmetric=True)


def root(
    known: Array, data: D, conditions: Callable[[D, Array], Array], inverse: Callable[[D], Linear]
) -> Array:
    """`known`, as the x with `conditions(data, x) = 0`. Neither function may close over a tracer.

    The conditions' Jacobian in x must be symmetric, and `inverse(data)` inverts it.
    """

    def rule(known: Array, data: D, along: Differential) -> tuple[Array, Array]:
        x = root(known, data, conditions, inverse)

        def jacobian(change: Array) -> Array:
            return jax.jvp(partial(conditions, data), (x,), (change,))[1]

        moved = varying(along(lambda data: -conditions(data, x)), x)
        return x, linear_solve(jacobian, inverse(lax.stop_gradient(data)), moved)

    return with_rule(known, data, rule)


def implicit(
    known: Array,
    side: Array,
    data: D,
    apply: Callable[[D, Array], Array],
    inverse: Callable[[D], Linear],
) -> Array:
    """The `root` of the linear equations `apply(data, x) = side`."""
    return root(known, (side, data), lambda y, x: apply(y[1], x) - y[0], lambda y: inverse(y[1]))


def deferred(value: T, function: Callable[[D], T], data: D) -> T:
    """`value`, with the derivatives of `function(data)`. That may not close over a tracer."""
    return deferred_by_sharing(value, lambda _, data: function(data), data)


def deferred_by_sharing(value: T, function: Callable[[int, D], T], data: D) -> T:
    """`value`, with the derivatives of `function(sharers, data)`.

    So many problems share the first array of `data`, under the `vmap`s within the derivative.
    """

    def rule(value: T, data: D, along: Differential) -> tuple[T, T]:
        tangent = along(partial(function, along.sharers))
        return deferred_by_sharing(value, function, data), varying(tangent, value)

    return with_rule(value, data, rule)


def by_jacobian(function: Callable[[D, Array], Array], data: D, x: Array) -> Array:
    """`function(data, x)`, whose Jacobian in the vector `x` is always formed in forward mode.

    So reverse mode passes a `while_loop` that only `x` enters. It may not close over a tracer.
    """

    def rule(_: Array, given: tuple[D, Array], along: Differential) -> tuple[Array, Array]:
        jacobian = by_jacobian(jax.jacfwd(function, 1), *given)
        moved = along(lambda moved: function(moved[0], given[1]) + matmul(jacobian, moved[1]))
        return by_jacobian(function, *given), moved

    return with_rule(function(*lax.stop_gradient((data, x))), (data, x), rule)


def carrying(value: Array, source: Array) -> Array:
    """`value`, with the derivatives of `source`, whose own value is not used."""
    return deferred(value, lambda x: x, source)


def when_differentiated(function: Callable[[bool, D], T], data: D) -> T:
    """`function(False, data)`, or `function(True, data)` wherever `data` is being differentiated.

    Neither has a derivative of its own, and `function` may not close over a tracer.
    """

    def rule(_: T, data: D, along: Differential) -> tuple[T, None]:
        found = function(True, lax.stop_gradient(data))
        return select(witness(data), found, found), None

    return with_rule(function(False, lax.stop_gradient(data)), data, rule)


def with_rule(value: T, data: D, rule: Callable[[T, D, Differential], tuple[T, T | None]]) -> T:
    """`value`. Under differentiation, `rule` gives what stands for it, and the tangent of that."""
    # So it is batched wherever the data is. The selection compiles to nothing.
    values, outputs = jax.tree.flatten(lax.stop_gradient(select(witness(data), value, value)))
    leaves, inputs = jax.tree.flatten(data)

    def flat_rule(
        sharers: int, values: list[Array], leaves: list[Array], tangents: list
    ) -> tuple[list, list]:
        along = Differential(inputs.unflatten, leaves, tangents, sharers)
        found, tangent = rule(outputs.unflatten(values), inputs.unflatten(leaves), along)
        return jax.tree.leaves(found), jax.tree.leaves(tangent) or [None] * len(values)

    return outputs.unflatten(_known_p.bind(*values, *leaves, count=len(values), rule=flat_rule))


def _jvp(
    operands: Sequence[Array], tangents: Tangents, *, count: int, rule: _FlatRule
) -> tuple[Sequence[Array], Tangents]:
    def moves(x: Array | ad.Zero) -> bool:
        return not isinstance(x, ad.Zero) and jnp.issubdtype(x.dtype, jnp.floating)

    given = [x if moves(x) else None for x in tangents[count:]]
    if all(x is None for x in given):
        values, found = _known_p.bind(*operands, count=count, rule=rule), [None] * count
    else:
        values, found = rule(1, list(operands[:count]), list(operands[count:]), given)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values)
    return values, [zero if x is None else x for x, zero in zip(found, zeros, strict=True)]


def _batched(
    axis: Any, operands: Sequence[Array], axes: Axes, *, count: int, rule: _FlatRule
) -> tuple[Sequence[Array], Axes]:
    if all(x is None for x in axes):
        return _known_p.bind(*operands, count=count, rule=rule), [None] * count
    own, others = list(axes[:count]), list(axes[count:])
    more = nominal(axis.size) if others[:1] == [None] else 1

    def mapped(sharers: int, *arrays: list) -> tuple[list, list]:
        return jax.vmap(partial(rule, more * sharers), (own, others, others), (own, own))(*arrays)

    return _known_p.bind(*operands, count=count, rule=mapped), own


# It returns its first `count` operands. The others are the data.
_known_p = Primitive("asm_jax_known")
_known_p.multiple_results = True
_known_p.def_impl(lambda *operands, count, rule: operands[:count])
_known_p.def_abstract_eval(lambda *types, count, rule: types[:count])
mlir.register_lowering(_known_p, lambda _, *operands, count, rule: operands[:count])
ad.primitive_jvps[_known_p] = _jvp
batching.fancy_primitive_batchers[_known_p] = _batched
