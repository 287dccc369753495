"""Check the shapes of one call's arrays against each other."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from asm_jax._api.conversion import Input, array, common_dtype, has_dtype, working_dtype


class Arguments:
    """One call's arrays, each checked against the sizes that the earlier ones have set."""

    def __init__(self, **data: Input) -> None:
        """`data` are the arguments that decide the dtype."""
        self._data = {name: array(name, x) for name, x in data.items()}
        self._typed = [self._data[name] for name, x in data.items() if has_dtype(x)]
        self.dtype = common_dtype(self._typed)
        self.sizes: dict[str, int] = {}
        self._origins: dict[str, str] = {}
        self._batch: tuple[int, ...] = ()
        self._batched = ""
        self._may_be_empty: tuple[str, ...] = ()

    def take_dtypes_of(self, arrays: list[Array]) -> None:
        self.dtype = common_dtype(self._typed, arrays)

    def agree(self, axis: str, size: int, origin: str) -> None:
        """Set the size of an axis for something that is no array."""
        if size != self.sizes.setdefault(axis, size):
            raise ValueError(
                f"The sizes must match, but do not: {origin}, and {self._origins[axis]}."
            )
        self._origins.setdefault(axis, origin)

    def allow_empty(self, *axes: str) -> "Arguments":
        self._may_be_empty = axes
        return self

    def as_rows(self, matrix: str, side: str) -> None:
        """Let a flat `matrix` be one row, whose `side` may then be a scalar."""
        if matrix in self._data and self._data[matrix].ndim == 1:
            self._data[matrix] = self._data[matrix][None]
            if self._data[side].ndim == 0:
                self._data[side] = self._data[side][None]

    def dtype_of(self, name: str) -> np.dtype:
        """The dtype that an argument was rounded to: the coarser of its own and the answer's."""
        own = common_dtype(self._data[name])
        return max(own, self.dtype, key=lambda dtype: float(jnp.finfo(dtype).eps))

    def floats(self, name: str, axes: str, value: Input | None = None) -> Any:
        """The argument in the working dtype, or None if it was not given."""
        value = self._data.get(name, value)
        return None if value is None else self.shaped(name, axes, value, working_dtype(self.dtype))

    def spread(self, name: str, axis: str, value: Array | np.ndarray | None = None) -> Any:
        """Like `floats`, for a vector that may be given as one number for all its entries."""
        value = self._data.get(name, value)
        if value is not None and value.shape in ((), (*value.shape[:-1], 1)):
            stretch = np.broadcast_to if isinstance(value, np.ndarray) else jnp.broadcast_to
            value = stretch(value, (*value.shape[:-1], self.sizes[axis]))
        return None if value is None else self.shaped(name, axis, value, working_dtype(self.dtype))

    def mask(self, name: str, axis: str, value: Input | None) -> Any:
        if value is None:
            return None
        if (dtype := array(name, value).dtype) != np.bool_:
            raise TypeError(f"`{name}` must be boolean, with True to keep a row, but is {dtype}.")
        return self.shaped(name, axis, value, np.dtype(bool))

    def weight(self, name: str, value: Input) -> Any:
        """A ridge or the like. None for a plain 0, so that the program is the one without it."""
        weight = array(name, value)
        if not isinstance(weight, Tracer):
            if not np.all(np.asarray(weight, float) >= 0):
                raise ValueError(f"`{name}` must not be negative or NaN, but is {weight}.")
            if isinstance(weight, np.ndarray) and weight.shape == () and weight == 0:
                return None
        return self.floats(name, "", weight)

    def shaped(self, name: str, axes: str, value: Input, dtype: np.dtype) -> Any:
        """`value`, whose last axes are named by `axes` and whose others are batch axes."""
        x, names = array(name, value), axes.split()
        rank, given = x.ndim - len(names), f"`{name}` has shape {x.shape}"
        wanted = f"({', '.join(['...', *names])})"
        if rank < 0:
            raise ValueError(f"{given}, but must have shape {wanted}.")
        for axis, size in zip(names, x.shape[rank:], strict=True):
            if size == 0 and axis not in self._may_be_empty:
                what = "coordinate" if axis == "n" else "row"
                raise ValueError(f"{given}, but must have shape {wanted} with at least one {what}.")
            origin = self._origins.setdefault(axis, f"`{name}` of shape {x.shape}")
            if size != self.sizes.setdefault(axis, size):
                wanted += f" with {axis} = {self.sizes[axis]}"
                raise ValueError(f"{given}, but must have shape {wanted} to match {origin}.")
        try:
            self._batch = jnp.broadcast_shapes(self._batch, x.shape[:rank])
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
