"""What the ready-made convex sets share: the checks of their arguments, and one way to be asked."""

import abc
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jaxtyping import PyTree

from asm_jax._api.conversion import Input, array, common_dtype, has_dtype, working_dtype
from asm_jax._api.inputs import Arguments
from asm_jax._arrays import dot, unit
from asm_jax._sets.smoothed import Sum
from asm_jax._status import Status

Oracle = Callable[[Array], Array]


class ConvexSet(eqx.Module):
    """A compact convex set that is its own oracle."""

    # Each array's name and axes. The set lies in "n" dimensions, and its members in "inner" ones
    # if there is such an axis.
    _AXES: ClassVar[tuple[tuple[str, str], ...]] = ()

    @property
    def size(self) -> int:
        """The dimension of the space that it lies in."""
        return self._checked().sizes["n"]

    def __call__(self, direction: Input) -> Array:
        """A point of the set that minimises `point @ direction`, or NaN if there is none."""
        given = array("direction", direction)
        dtype = common_dtype(given if has_dtype(direction) else typed(self))
        if given.shape != (self.size,):
            raise ValueError(
                f"This `{type(self).__name__}` has size {self.size}, but is asked about shape "
                f"{given.shape}."
            )
        refuse_batch(self)
        direction = jnp.asarray(given, working_dtype(dtype))
        own = cast(self, direction.dtype)
        marker = jnp.where(
            own._status() == Status.SUCCESS.value, jnp.zeros((), direction.dtype), jnp.nan
        )
        return (own._lowest(direction) + marker).astype(dtype)

    def __check_init__(self) -> None:
        self._checked()
        with _at_once(), jax.numpy_dtype_promotion("standard"):
            for fault, found in self._faults().items():
                if not isinstance(found, Tracer) and jnp.any(found):
                    raise ValueError(f"This `{type(self).__name__}` is not a set: {fault}.")

    @abc.abstractmethod
    def _lowest(self, direction: Array) -> Array:
        """The oracle itself, for a valid set in the direction's dtype."""

    @abc.abstractmethod
    def _form(self) -> Sum:
        """What gives its smoothed support function, if all its members are the library's."""

    def _faults(self) -> dict[str, Array]:
        """For each way to describe no set, where the arguments do so."""
        return {}

    def _members(self) -> tuple[Oracle, ...]:
        return ()

    def _with_members(self, replaced: Callable[[Oracle, int], Oracle], size: int) -> "ConvexSet":
        """With `replaced(member, its size)` for each. The set itself lies in `size` dimensions."""
        inner = self._checked().sizes.get("inner", size)
        members = tuple(replaced(x, inner) for x in self._members())
        return eqx.tree_at(lambda x: x._members(), self, members) if members else self

    def _store(self, **arguments: Input | None) -> None:
        for name, value in arguments.items():
            setattr(self, name, None if value is None else _floats(name, value))

    def _arrays(self) -> list[Array]:
        return [x for name, _ in self._AXES if (x := getattr(self, name)) is not None]

    def _is_empty(self) -> Array:
        return reduce(jnp.logical_or, map(is_empty, self._members()), jnp.bool_(False))

    def _is_valid(self) -> Array:
        sound = [*map(is_finite, self._arrays()), *(~jnp.any(x) for x in self._faults().values())]
        sound += map(is_valid, self._members())
        return reduce(jnp.logical_and, sound, jnp.bool_(True))

    def _status(self) -> Array:
        status = jnp.where(self._is_empty(), Status.EMPTY.value, jnp.int32(Status.SUCCESS))
        return jnp.where(self._is_valid(), status, Status.NONFINITE.value)

    def _checked(self) -> Arguments:
        given, kind = Arguments(), type(self).__name__
        for name, axes in self._AXES:
            if (value := getattr(self, name)) is not None:
                given.shaped(name, axes, value, value.dtype)
        axis = "inner" if "inner" in given.sizes else "n"
        for member in self._members():
            if not callable(member):
                raise TypeError(
                    f"`{kind}` takes sets, but got {type(member).__name__}. Wrap points in `Hull`."
                )
            size = member.size if isinstance(member, ConvexSet) else None
            if size is not None and size != given.sizes.setdefault(axis, size):
                raise ValueError(
                    f"`{kind}` needs sets of size {given.sizes[axis]}, but its "
                    f"`{type(member).__name__}` has size {size}."
                )
        if "n" not in given.sizes:
            raise ValueError(
                f"`{kind}` needs at least one of the sets of `asm_jax.sets`, to know its size."
            )
        return given


def _at_once() -> AbstractContextManager:
    """Compute on known numbers now, even under `jit`. Under `shard_map`, JAX cannot."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return nullcontext() if manual else jax.ensure_compile_time_eval()


def _floats(name: str, value: Input) -> Array:
    """Python's own numbers, and integers, are weakly typed: they follow the arrays beside them."""
    found = array(name, value)
    with _at_once(), jax.numpy_dtype_promotion("standard"):
        if has_dtype(value) and jnp.issubdtype(found.dtype, jnp.floating):
            return jnp.asarray(found)
        return jnp.full(found.shape, 0.0).at[...].set(jnp.asarray(found, float))


def typed(tree: PyTree) -> list[Array]:
    """The arrays that decide the answer's dtype."""
    return [
        x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x) and not jax.typeof(x).weak_type
    ]


def cast(shape: PyTree, dtype: np.dtype) -> PyTree:
    """The set with its arrays in that dtype. A caller's oracle within it stays as it is."""

    def foreign(x: object) -> bool:
        return callable(x) and not isinstance(x, ConvexSet)

    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, shape, is_leaf=foreign
    )


def lowest(oracle: Oracle, direction: Array) -> Array:
    """`oracle(direction)`, with none of a set's checks."""
    if isinstance(oracle, ConvexSet):
        return oracle._lowest(direction)
    return jnp.asarray(oracle(direction), direction.dtype)


def form_of(oracle: Oracle) -> Sum:
    assert isinstance(oracle, ConvexSet)
    return oracle._form()


def status_of(oracle: Oracle) -> Array:
    """`SUCCESS`, or why there is no set to ask. A plain function shows that only by its answers."""
    if not isinstance(oracle, ConvexSet):
        return jnp.int32(Status.SUCCESS)
    refuse_batch(oracle)
    return oracle._status()


def refuse_batch(shape: ConvexSet) -> None:
    shape._checked().refuse_batch(type(shape).__name__)
    for member in shape._members():
        if isinstance(member, ConvexSet):
            refuse_batch(member)


def is_empty(oracle: Oracle) -> Array:
    return oracle._is_empty() if isinstance(oracle, ConvexSet) else jnp.bool_(False)


def is_valid(oracle: Oracle) -> Array:
    return oracle._is_valid() if isinstance(oracle, ConvexSet) else jnp.bool_(True)


def is_own(oracle: object) -> TypeGuard[ConvexSet]:
    """Whether it is one of the library's sets, and not a caller's subclass. Its members may be."""
    return type(oracle).__module__ == "asm_jax.sets"


def is_finite(x: Array) -> Array:
    return jnp.all(jnp.isfinite(x))


def negative(radius: Array) -> dict[str, Array]:
    return {"its `radius` is negative": radius < 0}


def lower_end(start: Array, end: Array, direction: Array) -> Array:
    """The oracle of a segment."""
    return jnp.where(dot(end - start, direction) > 0, start, end)


def on_rim(direction: Array, axis: Array) -> Array:
    """The point that is furthest along `direction` of the unit disc across `axis`."""
    axis = unit(axis)
    rim = unit(direction - dot(direction, axis) * axis)
    return rim - dot(rim, axis) * axis  # Along the axis, all that was left is rounding error.
