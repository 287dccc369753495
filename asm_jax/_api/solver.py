"""The settings that every function shares."""

import dataclasses
import math
import numbers
from typing import Literal

import equinox as eqx

from asm_jax._method.loop import Limits

MAX_CAPACITY = 16384
"""A basis holds several square matrices of this side, each 2 GiB in float64."""


class Solver(eqx.Module):
    """Settings for a solve. It is frozen, hashable, and a pytree without leaves.

    By default a solve runs to rounding error, and has the steps and the room that it needs.

    Attributes:
        max_steps: The most times that a vertex may join or leave the basis.
        capacity: Slots in the basis. Lower it to save memory where the answer is sparse. For an
            oracle or a pair of hulls, a derivative is NaN if the answer's face needs more.
        rtol: Stop once no vertex lies beyond the point by more than this fraction of its
            distance from the face. Values below rounding error mean rounding error.
            It has no effect on sets and curved oracles.
        autodiff: `"reverse"` gives `grad`, `jacrev`, `hessian` and gradients of gradients.
            JAX allows it no `jvp` or `jacfwd`. `"forward"` gives those too.
        throw: Raise on any status but `SUCCESS`, also under `jit`.
        batch_size: How many problems advance together, as in `lax.map`; it need not divide the
            batch. A number bounds the working memory, and one that holds the whole batch gives
            the program that an accelerator runs. It changes no answer beyond rounding.
    """

    max_steps: int | None = eqx.field(static=True, default=None)
    capacity: int | None = eqx.field(static=True, default=None)
    rtol: float | None = eqx.field(static=True, default=None)
    autodiff: Literal["reverse", "forward"] = eqx.field(static=True, default="reverse")
    throw: bool = eqx.field(static=True, default=False)
    batch_size: int | None = eqx.field(static=True, default=None)

    def __repr__(self) -> str:
        """Only what differs from the defaults, which keeps the functions' signatures short."""
        values = ((x.name, getattr(self, x.name), x.default) for x in dataclasses.fields(self))
        return f"Solver({', '.join(f'{name}={x!r}' for name, x, usual in values if x != usual)})"

    def __check_init__(self) -> None:
        for name, least in ("max_steps", 0), ("capacity", 1), ("batch_size", 1):
            if (value := getattr(self, name)) is None:
                continue
            if isinstance(value, bool) or not isinstance(value, numbers.Integral):
                raise TypeError(f"`{name}` must be an integer or None, but is {value!r}.")
            if value < least:
                raise ValueError(f"`{name}` must be at least {least}, but is {value}.")
        if self.rtol is not None and not isinstance(self.rtol, numbers.Real):
            raise TypeError(f"`rtol` must be a number or None, but is {self.rtol!r}.")
        if self.rtol is not None and not 0 <= self.rtol < math.inf:
            raise ValueError(f"`rtol` must be finite and not negative, but is {self.rtol}.")
        if self.autodiff not in ("reverse", "forward"):
            raise ValueError(f'`autodiff` must be "reverse" or "forward", not {self.autodiff!r}.')
        if not isinstance(self.throw, bool):
            raise TypeError(f"`throw` must be True or False, but is {self.throw!r}.")


DEFAULT = Solver()


def checked(solver: Solver) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be an `asm_jax.Solver`, but is {solver!r}.")
    return solver


def limits_of(solver: Solver, needed: int) -> Limits:
    """The solver's limits for a problem whose basis can have up to `needed` vertices."""
    capacity = int(min(needed, checked(solver).capacity or needed))
    if capacity > MAX_CAPACITY:
        raise ValueError(
            f"This problem's basis needs a `capacity` of {capacity:,} vertices, above the limit of "
            f"{MAX_CAPACITY:,}. If the answer is sparse, pass a lower `Solver(capacity=...)`. With "
            "a `ridge`, every vertex needs a slot."
        )
    # Ordinary problems take up to a few steps for each slot; hard oracles take tens.
    max_steps = 128 * capacity + 512 if solver.max_steps is None else solver.max_steps
    max_steps, rtol = int(min(max_steps, 2**31 - 1)), float(solver.rtol or 0)
    batch_size = solver.batch_size and int(solver.batch_size)
    return Limits(max_steps, capacity, rtol, capacity < needed, batch_size)
