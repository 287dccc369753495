"""Check the caller's arrays, choose their dtype, and map over their leading axes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

Input: TypeAlias = ArrayLike | Sequence[Any]


def array(name: str, value: Any) -> Array | np.ndarray:
    """`value` as an array of real numbers."""
    if isinstance(value, Array):
        result = value
    else:
        try:
            traced = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value))
            result = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(result.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        given = result.dtype if result.dtype != object else type(value).__name__
        raise TypeError(f"`{name}` must hold real numbers, but is {given}.")
    return result


def common_dtype(*values: Any) -> np.dtype:
    """The dtype of the answer. Integers and Python's own floats follow the float arrays."""
    leaves = [x for x in jax.tree.leaves(values) if hasattr(x, "dtype")]
    floats = [x for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)]
    with jax.numpy_dtype_promotion("standard"):
        return jax.dtypes.canonicalize_dtype(jnp.result_type(float, *floats))


def working_dtype(dtype: np.dtype) -> np.dtype:
    return dtype if dtype == np.float64 else np.dtype(np.float32)


class Arguments:
    """One call's arrays, each checked against the sizes that the earlier ones have set."""

    def __init__(self, **data: Any) -> None:
        """`data` are the arguments that decide the dtype."""
        self._data = {name: array(name, x) for name, x in data.items()}
        self.dtype = common_dtype(
            *(self._data[name] if _typed(x) else 0.0 for name, x in data.items())
        )
        self.sizes: dict[str, int] = {}
        self._origins: dict[str, str] = {}
        self._batch: tuple[int, ...] = ()
        self._batched = ""

    def floats(self, name: str, axes: str, value: Any = None) -> Any:
        """The argument in the working dtype, or None if it was not given."""
        value = self._data.get(name, value)
        return None if value is None else self.shaped(name, axes, value, working_dtype(self.dtype))

    def mask(self, name: str, axis: str, value: Any) -> Any:
        if value is None:
            return None
        if (dtype := array(name, value).dtype) != np.bool_:
            raise TypeError(f"`{name}` must be boolean, with True to keep a row, but is {dtype}.")
        return self.shaped(name, axis, value, bool)

    def ridge(self, value: Any) -> Any:
        """None for a plain 0, whose basis needs no more than n + 1 slots."""
        ridge = array("ridge", value)
        if not isinstance(ridge, Tracer):
            if not np.all(np.asarray(ridge, float) >= 0):
                raise ValueError(f"`ridge` must not be negative or NaN, but is {ridge}.")
            if isinstance(ridge, np.ndarray) and ridge.shape == () and ridge == 0:
                return None
        return self.floats("ridge", "", ridge)

    def shaped(self, name: str, axes: str, value: Any, dtype: Any) -> Any:
        """`value`, whose last axes are named by `axes` and whose others are batch axes."""
        x, names = array(name, value), axes.split()
        rank, given = x.ndim - len(names), f"`{name}` has shape {x.shape}"
        wanted = f"({', '.join(['...', *names])})"
        if rank < 0:
            raise ValueError(f"{given}, but must have shape {wanted}.")
        for axis, size in zip(names, x.shape[rank:], strict=True):
            if size == 0:
                what = "coordinate" if axis == "n" else "row"
                raise ValueError(f"{given}, but must have shape {wanted} with at least one {what}.")
            origin = self._origins.setdefault(axis, f"`{name}` of shape {x.shape}")
            if size != self.sizes.setdefault(axis, size):
                wanted += f" with {axis} = {self.sizes[axis]}"
                raise ValueError(f"{given}, but must have shape {wanted} to match {origin}.")
        try:
            self._batch = np.broadcast_shapes(self._batch, x.shape[:rank])
        except ValueError:
            raise ValueError(
                f"{given}, and its batch axes {x.shape[:rank]} do not broadcast with the "
                f"{self._batch} of{self._batched[:-1]}."
            ) from None
        self._batched += f" `{name}`," if rank else ""
        return x if x.dtype == dtype else x.astype(dtype)

    def refuse_batch(self, function: str) -> None:
        if self._batch:
            raise ValueError(
                f"`{function}` takes one problem, but{self._batched[:-1]} has batch axes "
                f"{self._batch}. Batch it with `jax.vmap`."
            )


def _typed(value: Any) -> bool:
    return any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(value))
