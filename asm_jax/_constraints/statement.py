"""From the caller's blocks, any of which may be absent or padded, to one `Program`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import finite_or_zero, least_of, length
from asm_jax._constraints.program import Program, joined
from asm_jax._linear import tolerance
from asm_jax._masking import harmless
from asm_jax._status import Status


class Blocks(NamedTuple):
    G: Array | None
    h: Array | None
    A: Array | None
    b: Array | None
    lb: Array | None
    ub: Array | None
    penalty: Array | None


def stated(P: Array | None, linear: Array, blocks: Blocks) -> tuple[Program, Array]:
    """The program, and the status that the input alone decides, which is else `SUCCESS`.

    G is not read here. A copy of a whole batch's rows would take a good part of a solve's time.
    """
    (G, h, A, b, lb, ub, penalty), n, dtype = blocks, len(linear), linear.dtype
    endless = jnp.full(n, jnp.inf, dtype)
    sound, crossed, inverse_penalty = jnp.bool_(True), jnp.bool_(False), None
    if A is not None and not len(A):
        A = b = None
    if lb is not None or ub is not None:
        lb, ub = -endless if lb is None else lb, endless if ub is None else ub
        sound, crossed = jnp.all((lb < jnp.inf) & (ub > -jnp.inf)), jnp.any(lb > ub)
    if G is None or h is None or not len(G):
        # With no rows at all, one that is dropped keeps every array from being empty.
        G, h = (jnp.zeros((1, n), dtype), endless[:1]) if lb is None else (None, None)
    else:
        sound &= jnp.all(h > -jnp.inf)
        if penalty is not None:
            sound &= jnp.all((penalty >= 0) | (h == jnp.inf))
            h = jnp.where(penalty == 0, jnp.inf, h)
            soft = (penalty > 0) & (penalty < jnp.inf) & (h < jnp.inf)
            inverse_penalty = jnp.where(soft, 1 / jnp.where(soft, penalty, 1), 0)
    q, P = (-linear, None) if P is None else (linear, P / 2 + P.T / 2)
    for x in P, q, A, b:
        sound &= x is None or jnp.all(jnp.isfinite(x))
    status = jnp.where(crossed, Status.INFEASIBLE.value, jnp.int32(Status.SUCCESS))
    status = jnp.where(sound, status, Status.NONFINITE.value)
    limits = joined(h, ub, None if lb is None else -lb, b)
    if inverse_penalty is not None:
        inverse_penalty = jnp.pad(inverse_penalty, (0, len(limits) - len(inverse_penalty)))
    return Program(P, q, G, A, limits, inverse_penalty), status


def masked(program: Program) -> tuple[Program, Array]:
    """With G finite in the rows that are dropped, and whether that hid a bad row which is kept."""
    if program.G is None:
        return program, jnp.bool_(False)
    G, hidden = harmless(program.G, program.limits[: program.rows_of_G] != jnp.inf)
    return program._replace(G=G), hidden


def screened(program: Program, status: Array, eps: float) -> tuple[Program, Array]:
    """Find any row of G that is not finite, and drop the zero rows that are met to rounding error.

    Those have an `h` that is below 0 by less than the rounding error of 1, and of each other row's
    length. So nothing large can hide them.
    """
    if program.G is None:
        return program, status
    sizes, h = length(program.G), program.limits[: program.rows_of_G]
    least = jnp.minimum(finite_or_zero(least_of(sizes, (sizes > 0) & (h < jnp.inf))), 1)
    met = (sizes == 0) & (h < 0) & (-h <= tolerance.ACCEPTED * eps * least)
    limits = joined(jnp.where(met, jnp.inf, h), program.limits[len(h) :])
    status = jnp.where(jnp.all(jnp.isfinite(sizes)), status, Status.NONFINITE.value)
    return program._replace(limits=limits), status
