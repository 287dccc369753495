"""A `vmap` that keeps the batch as the last axis of every array, for very small problems.

`jax.vmap` moves the batch to the front in each loop. The innermost axis is then a few coordinates
long, which leaves most lanes of a vector unit empty. Here each operation is mapped on its own,
with the batch last before and after it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._batching.spelling import CALLS, REDUCTIONS, as_written, evaluate, in_one_loop

# One entry of an axis up to this long is written by a selection, which is faster than a scatter.
SHORT = 16

_ELEMENTWISE = {
    *("abs", "neg", "sqrt", "square", "add", "sub", "mul", "div", "max", "min", "select_n"),
    *("eq", "ne", "ge", "gt", "le", "lt", "is_finite", "not", "and", "or", "xor"),
    *("shift_left", "shift_right_arithmetic", "convert_element_type"),
}


class _Lanes(NamedTuple):
    """An array with one more axis, the last, for the batch. A bare array is shared."""

    array: Array


def batch_last(function: Callable[[Any], Any], in_axes: Any) -> Callable[[Any], Any]:
    """`jax.vmap(function, in_axes)`, for one argument and an axis of 0 or None for each leaf."""

    def run(argument: Any) -> Any:
        leaves, structure = jax.tree.flatten(argument)
        pairs = list(zip(leaves, structure.flatten_up_to(in_axes[0]), strict=True))
        size = next(x.shape[0] for x, axis in pairs if axis == 0)
        one = jax.tree.unflatten(structure, [x if axis is None else x[0] for x, axis in pairs])
        program, like = jax.make_jaxpr(function, return_shape=True)(one)
        operands = [x if axis is None else _Lanes(jnp.moveaxis(x, 0, -1)) for x, axis in pairs]
        results = evaluate(partial(_apply, size), program, operands)
        results = [jnp.moveaxis(_spread(x, size), -1, 0) for x in results]
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return run


def _spread(x: Any, size: int, shape: tuple[int, ...] | None = None) -> Array:
    """`x` with its batch axis, broadcast to `shape` before that."""
    x = x.array if isinstance(x, _Lanes) else lax.expand_dims(x, (jnp.ndim(x),))
    return jnp.broadcast_to(x, (*(x.shape[:-1] if shape is None else shape), size))


def _apply(size: int, equation: Any, operands: list[Any]) -> Sequence[Any]:
    name, settings = equation.primitive.name, equation.params
    own = [isinstance(x, _Lanes) for x in operands]
    if name in CALLS:
        return evaluate(partial(_apply, size), settings[CALLS[name]], operands)
    if not any(own):
        result = as_written(equation, *operands)
    elif name == "while":
        result = _loop(size, equation, operands)
    elif _is_anywhere(equation):
        result = as_written(equation, jnp.any(operands[0].array))
    elif (array := _directly(size, equation, operands, own)) is not None:
        result = _Lanes(array)
    else:
        arrays = [x.array if y else x for x, y in zip(operands, own, strict=True)]
        mapped = jax.vmap(partial(as_written, equation), [-1 if y else None for y in own], -1)
        result = jax.tree.map(_Lanes, mapped(*arrays))
    return result if equation.primitive.multiple_results else [result]


def _directly(size: int, equation: Any, operands: list[Any], own: list[bool]) -> Array | None:
    """The operations for which `vmap` would transpose, gather or scatter without need."""
    name, settings, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    if name in _ELEMENTWISE:
        return as_written(equation, *(_spread(x, size, shape) for x in operands))
    if name in REDUCTIONS:
        return in_one_loop(name, operands[0].array, settings["axes"])
    if name == "dot_general":
        ((left,), (right,)), _ = settings["dimension_numbers"]
        a = jnp.moveaxis(_spread(operands[0], size), left, 0)
        b = jnp.moveaxis(_spread(operands[1], size), right, 0)
        extra_a, extra_b = range(a.ndim - 1, a.ndim + b.ndim - 3), range(1, a.ndim - 1)
        terms = jnp.expand_dims(a, extra_a) * jnp.expand_dims(b, extra_b)
        return in_one_loop("reduce_sum", terms, (0,))
    if name == "dynamic_slice" and not any(own[1:]):
        corner = [*operands[1:], jnp.zeros_like(operands[1])]
        return lax.dynamic_slice(operands[0].array, corner, (*shape, size), **_IN_BOUNDS)
    if name == "dynamic_update_slice":
        old, new = (_spread(x, size) for x in operands[:2])
        if not any(own[2:]):
            corner = [*operands[2:], jnp.zeros_like(operands[2])]
            return lax.dynamic_update_slice(old, new, corner, **_IN_BOUNDS)
        if own[2] and len(old) <= SHORT and new.shape == (1, *old.shape[1:]):
            index = jnp.broadcast_to(operands[2].array, old.shape)
            return jnp.where(lax.broadcasted_iota(index.dtype, old.shape, 0) == index, new, old)
    return None


_IN_BOUNDS = {"allow_negative_indices": False}


def _is_anywhere(equation: Any) -> bool:
    types = [(x.aval.shape, x.aval.dtype) for x in equation.invars]
    return equation.primitive.name == "custom_vmap_call" and types == [((), bool)]


def _loop(size: int, equation: Any, operands: list[Any]) -> list[Any]:
    settings, inside = equation.params, partial(evaluate, partial(_apply, size))
    tests, steps = settings["cond_nconsts"], settings["body_nconsts"]
    own, apart = _carried(equation, [isinstance(x, _Lanes) for x in operands])

    def widened(carry: list[Any]) -> list[Any]:
        return [_Lanes(_spread(x, size)) if y else x for x, y in zip(carry, own, strict=True)]

    def going(carry: list[Any]) -> Any:
        return inside(settings["cond_jaxpr"], operands[:tests] + carry)[0]

    def advance(carry: list[Any]) -> list[Any]:
        after = widened(inside(settings["body_jaxpr"], operands[tests : tests + steps] + carry))
        if not apart:
            return after
        flags = going(carry).array
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(flags, a.shape), a, b), after, carry
        )

    def condition(carry: list[Any]) -> Array:
        return jnp.any(_spread(going(carry), size)) if apart else going(carry)

    return lax.while_loop(condition, advance, widened(operands[tests + steps :]))


def _carried(equation: Any, own: list[bool]) -> tuple[list[bool], bool]:
    """Which parts of a loop's carry differ between problems, and whether its condition does."""
    settings = equation.params
    tests, steps = settings["cond_nconsts"], settings["body_nconsts"]
    carry = own[tests + steps :]
    while True:
        (apart,) = _reached(settings["cond_jaxpr"], own[:tests] + carry)
        stepped = _reached(settings["body_jaxpr"], own[tests : tests + steps] + carry)
        after = [a or b or apart for a, b in zip(carry, stepped, strict=True)]
        if after == carry:
            return carry, apart
        carry = after


def _reached(program: Any, own: list[bool]) -> list[bool]:
    """Which results differ between problems, if those operands do."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        name, own = equation.primitive.name, [x is _Lanes for x in operands]
        if name in CALLS:
            flags = _reached(equation.params[CALLS[name]], own)
        elif name == "while":
            flags = _carried(equation, own)[0]
        else:
            flags = [any(own) and not _is_anywhere(equation)] * len(equation.outvars)
        return [flag and _Lanes for flag in flags]

    return [x is _Lanes for x in evaluate(apply, program, [flag and _Lanes for flag in own])]
