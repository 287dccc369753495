"""Keep a call in float64 if it was made under `jax.enable_x64(True)` while x64 is otherwise off.

JAX batches, differentiates and lowers a traced call after that block has ended, and its own rules
then round float64 to float32 and fail. So such a call is one primitive, whose rules turn x64 on.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.lowering import LoweringRuleContext
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

T = TypeVar("T")

Flat = Callable[..., Sequence[Array]]
Types = tuple[ShapedArray, ...]
Axes = Sequence[int | None]  # Along which each array is mapped.
Tangents = Sequence[Array | ad.Zero]


def holds_float64(arrays: PyTree) -> bool:
    """Whether any is a JAX array of float64. `jax_explicit_x64_dtypes` allows one with x64 off."""
    return any(isinstance(x, Array) and x.dtype == jnp.float64 for x in jax.tree.leaves(arrays))


def outlives_x64(arrays: PyTree) -> bool:
    """Whether these are traced in float64, off any mesh, and x64 is on only for a block."""
    if not jax.enable_x64.value or jax.enable_x64.get_global():
        return False
    types = [jax.typeof(x) for x in jax.tree.leaves(arrays) if isinstance(x, Tracer)]
    return any(x.dtype == jnp.float64 for x in types) and all(x.sharding.mesh.empty for x in types)


def with_x64(function: Callable[[PyTree], T], arrays: PyTree) -> T:
    """`function(arrays)`, with x64 on in every later transformation. It closes over no tracer."""
    with jax.enable_x64(True):
        program, like = jax.make_jaxpr(function, return_shape=True)(arrays)
        flat, leaves = jaxpr_as_fun(program), jax.tree.leaves(arrays)
        if program.effects:  # JAX must see a function that raises or prints.
            return jax.tree.structure(like).unflatten(flat(*leaves))
        found = _x64_p.bind(*leaves, function=flat, types=tuple(program.out_avals))
        return jax.tree.structure(like).unflatten(found)


def _evaluated(*operands: Array, function: Flat, types: Types) -> Sequence[Array]:
    with jax.enable_x64(True):
        return function(*operands)


def lowered_with(
    x64: bool, function: Flat, context: LoweringRuleContext, operands: Sequence[ir.Value]
) -> Sequence[ir.Value]:
    """Lower `function` within a lowering rule. JAX traces again as it lowers, so `x64` covers both.

    An export passes its symbolic sizes and the platform's index to every function, as integers
    whose width follows that setting. So they are converted, and the caller's functions not reused.
    """
    if context.dim_var_values and x64 != jax.enable_x64.value:
        integer = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64 if x64 else 32))
        module = context.module_context.replace(lowering_cache={}, cached_primitive_lowerings={})
        sizes = [stablehlo.convert(integer, x) for x in context.dim_var_values]
        context = context.replace(module_context=module, dim_var_values=sizes)
    with jax.enable_x64(x64):
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _lowering(
    context: LoweringRuleContext, *operands: ir.Value, function: Flat, types: Types
) -> Sequence[ir.Value]:
    return lowered_with(True, function, context, operands)


def _batched(
    _: object, operands: Sequence[Array], axes: Axes, *, function: Flat, types: Types
) -> tuple[Sequence[Array], Axes]:
    if all(axis is None for axis in axes):
        return _x64_p.bind(*operands, function=function, types=types), [None] * len(types)
    mapped = jax.vmap(function, tuple(axes))
    return with_x64(lambda operands: mapped(*operands), operands), [0] * len(types)


def _varied(
    function: Flat, operands: Sequence[Array | None]
) -> Callable[[dict[int, Array]], Sequence[Array]]:
    """The function of some of its operands, by their positions."""
    return lambda some: function(*(some.get(i, x) for i, x in enumerate(operands)))


def _jvp(
    operands: Sequence[Array], tangents: Tangents, *, function: Flat, types: Types
) -> tuple[Sequence[Array], Tangents]:
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    floats = [i for i, x in enumerate(types) if jnp.issubdtype(x.dtype, jnp.floating)]

    def linearised(operands: Sequence[Array]) -> tuple[Sequence[Array], Flat]:
        return jax.linearize(_varied(function, operands), {i: operands[i] for i in moving})

    def pushed(given: tuple[Flat, dict[int, Array]]) -> dict[int, Array]:
        return {i: x for i, x in enumerate(given[0](given[1])) if i in floats}

    values, linear = with_x64(linearised, operands)
    found = with_x64(pushed, (linear, moving))
    return values, [found.get(i, ad.Zero(x.to_tangent_aval())) for i, x in enumerate(types)]


def _transposed(
    cotangents: Tangents, *operands: Array | ad.UndefinedPrimal, function: Flat, types: Types
) -> list[Array | None]:
    linear = {
        i: jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype)
        for i, x in enumerate(operands)
        if isinstance(x, ad.UndefinedPrimal)
    }
    used = {i: x for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}

    def pulled(given: tuple[list[Array | None], dict[int, Array]]) -> dict[int, Array]:
        whole = _varied(function, given[0])

        def part(some: dict[int, Array]) -> dict[int, Array]:
            return {i: x for i, x in enumerate(whole(some)) if i in used}

        return jax.linear_transpose(part, linear)(given[1])[0]

    found = with_x64(pulled, ([None if i in linear else x for i, x in enumerate(operands)], used))
    return [found.get(i) for i in range(len(operands))]


_x64_p = Primitive("asm_jax_x64")
_x64_p.multiple_results = True
_x64_p.def_impl(_evaluated)
_x64_p.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_x64_p, _lowering)
ad.primitive_jvps[_x64_p] = _jvp
ad.primitive_transposes[_x64_p] = _transposed
batching.fancy_primitive_batchers[_x64_p] = _batched
