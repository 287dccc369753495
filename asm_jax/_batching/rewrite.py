"""Rewrite a function's jaxpr for a kernel, so that the mathematics need not suit a compiler.

XLA aborts the process on a kernel that would call out to a library: LAPACK, sorting, scatters,
products of matrices and long reductions. The last three are replaced where that can be done, and
the others are refused here instead.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from asm_jax._arrays import matmul, put, take

# The calls that may be inlined, and where each keeps its body. No derivative is taken of a search.
# A `jit` with nothing to rewrite stays a call, so that JAX lowers it once.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

# How the names begin of the operations that XLA's CPU backend runs outside its generated code.
_LIBRARY = (
    *("sort", "top_k", "approx_top_k", "scatter", "select_and_scatter", "cum", "reduce_window"),
    *("cholesky", "lu", "qr", "geqr", "householder", "eig", "schur", "svd", "tri", "hessenberg"),
    *("conv_general", "ragged", "fft", "ffi_call", "rng_", "psum", "pmax", "pmin", "all_", "pperm"),
    *("pure_callback", "io_callback", "debug_"),
)


def rewritten(function: Callable[[PyTree], PyTree], long: int) -> Callable[[PyTree], PyTree]:
    """No reduction may be `long`."""
    rules = dict.fromkeys(_REDUCTIONS, _reduction)
    rules |= {"dot_general": _product, "scatter-add": _scatter_add}

    def run(argument: PyTree) -> PyTree:
        program, like = jax.make_jaxpr(function, return_shape=True)(argument)
        results = _evaluate(partial(_apply, rules, long), program, jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return run


def _evaluate(
    apply: Callable[..., Sequence[Array]], program: Any, operands: Sequence[Array]
) -> list[Array]:
    """Run a closed jaxpr, with `apply(equation, operands)` for each of its operations."""
    constants, jaxpr = program.consts, program if isinstance(program, Jaxpr) else program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(x) for x in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def _apply(
    rules: dict[str, Callable[..., Array]], long: int, equation: JaxprEqn, operands: list[Array]
) -> Sequence[Array]:
    name, settings = equation.primitive.name, equation.params
    inside = partial(_evaluate, partial(_apply, rules, long))
    kept = name == "jit" and not any(x.primitive.name in rules for x in _within(equation))
    if name in _CALLS and not kept:
        return inside(settings[_CALLS[name]], operands)
    if name == "while":
        tests, steps = settings["cond_nconsts"], settings["body_nconsts"]
        return lax.while_loop(
            lambda carry: inside(settings["cond_jaxpr"], operands[:tests] + carry)[0],
            lambda carry: inside(settings["body_jaxpr"], operands[tests : tests + steps] + carry),
            operands[tests + steps :],
        )
    if name in rules and _fits_rule(equation):
        return [rules[name](equation, *operands)]
    if unsafe := next((x.primitive for x in _within(equation) if _is_unsafe(x, long)), None):
        raise NotImplementedError(f"XLA cannot compile `{unsafe}` of these sizes in a kernel.")
    result = _as_written(equation, *operands)
    return result if equation.primitive.multiple_results else [result]


def _shapes(equation: JaxprEqn) -> list[tuple[int, ...]]:
    return [getattr(x.aval, "shape", ()) for x in equation.invars]


def _fits_rule(equation: JaxprEqn) -> bool:
    name, ranks = equation.primitive.name, [len(x) for x in _shapes(equation)]
    if name == "dot_general":
        (left, _), (batch, _) = equation.params["dimension_numbers"]
        return len(left) == 1 and not batch and max(ranks) <= 2
    return name != "scatter-add" or ranks == [1, 2, 1]


def _is_unsafe(equation: JaxprEqn, long: int) -> bool:
    """Whether XLA may hand the operation to a library, if it is left as written."""
    name, shapes = equation.primitive.name, _shapes(equation)
    matrices = name == "dot_general" and sum(map(len, shapes)) > 3
    lengthy = name.startswith("reduce_") and math.prod(shapes[0]) >= long
    return name.startswith(_LIBRARY) or matrices or lengthy


def _within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equation, and all those in the programs that it calls."""
    yield equation
    for value in equation.params.values():
        for program in value if isinstance(value, tuple) else (value,):
            for inner in getattr(program, "eqns", ()):
                yield from _within(inner)


def _as_written(equation: JaxprEqn, *operands: Array) -> PyTree:
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def _least(dtype: np.dtype) -> float:
    return -np.inf if jnp.issubdtype(dtype, jnp.floating) else jnp.iinfo(dtype).min


# Each reduction's operation, and its identity in a dtype.
_REDUCTIONS = {
    "reduce_sum": (lax.add, lambda _: 0),
    "reduce_max": (lax.max, _least),
    "reduce_or": (lax.bitwise_or, lambda _: False),
    "reduce_and": (lax.bitwise_and, lambda _: True),
}


def _in_one_loop(name: str, x: Array, axes: tuple[int, ...]) -> Array:
    """The reduction of that name.

    XLA turns a plain one of over 32 elements into a tree of several loops, which doubles the time
    to compile a solve, and hands a large array to a library that is slow on short axes. It leaves
    alone one with two results, here equal.
    """
    combine, identity = _REDUCTIONS[name]

    def twice(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return combine(a[0], b[0]), combine(a[1], b[0])

    start = np.array(identity(x.dtype), x.dtype)
    return lax.reduce((x, x), (start, start), twice, axes)[1]


def _reduction(equation: JaxprEqn, x: Array) -> Array:
    name, axes = equation.primitive.name, equation.params["axes"]
    if x.ndim == 2 and name == "reduce_sum" and len(axes) == 1 and x.dtype.kind == "f":
        rows = x if axes == (1,) else x.T
        return _times(rows, jnp.ones(rows.shape[1], x.dtype))
    return _in_one_loop(name, x, axes) if x.size > 32 else _as_written(equation, x)


def _times(a: Array, b: Array) -> Array:
    """Written out, very short products fuse with their neighbours and stay in registers."""
    matrix = a if a.ndim == 2 else b
    if a.ndim + b.ndim == 3 and matrix.shape[1] <= 8 and matrix.size <= 256:
        return jnp.sum(a * b[None], 1) if a.ndim == 2 else jnp.sum(a[:, None] * b, 0)
    return matmul(a, b)


def _product(equation: JaxprEqn, a: Array, b: Array) -> Array:
    (left, right), _ = equation.params["dimension_numbers"]
    if a.ndim == b.ndim == 2:
        a, b = a if left == (1,) else a.T, b if right == (1,) else b.T
        return lax.map(lambda row: _times(b, row), a)
    return _times(a if left == (a.ndim - 1,) else a.T, b if right == (0,) else b.T)


def _scatter_add(equation: JaxprEqn, totals: Array, places: Array, amounts: Array) -> Array:
    def deposit(slot: Array, totals: Array) -> Array:
        place = take(places[:, 0], slot)
        return put(totals, place, take(totals, place) + take(amounts, slot))

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(amounts)), deposit, totals)
