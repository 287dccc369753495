"""Turn what people hold their numbers in into arrays, and choose the answer's dtype."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from asm_jax._x64 import holds_float64

Input: TypeAlias = ArrayLike | Sequence[Any]


def array(name: str, value: object) -> Array | np.ndarray:
    """`value` as an array of real numbers."""
    if isinstance(value, Array):
        result = value
    else:
        leaves, structure = jax.tree.flatten(value)
        if any(np.ma.isMaskedArray(leaf) and np.ma.is_masked(leaf) for leaf in leaves):
            raise TypeError(
                f"`{name}` is a NumPy masked array, whose hidden entries would be solved as data. "
                "Pass its `.filled(0)`, and drop rows with `mask`, in which True keeps a row."
            )
        try:
            plain = jax.tree.unflatten(structure, map(_dense, leaves))
            traced = any(isinstance(leaf, Array) for leaf in leaves)
            result = jnp.asarray(plain) if traced else _native(np.asarray(plain))
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(result.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        given = result.dtype if result.dtype != object else f"a {type(value).__name__} of objects"
        raise TypeError(f"`{name}` must hold real numbers, but is {given}.")
    return result


def _dense(leaf: Any) -> Any:
    """SciPy's sparse matrix, or pandas' table or column, known by its methods, as an array.

    NumPy's own conversion gives objects for the first, and for columns that are nullable or only
    partly boolean. A missing number is NaN.
    """
    if hasattr(leaf, "toarray") and hasattr(leaf, "nnz"):
        return leaf.toarray()
    if not (hasattr(leaf, "to_numpy") and hasattr(leaf, "isna")):
        return leaf
    columns = [leaf.dtype] if leaf.ndim == 1 else list(leaf.dtypes)
    dtypes: list[Any] = [getattr(dtype, "numpy_dtype", dtype) for dtype in columns]
    if not dtypes or not all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes):
        return np.asarray(leaf)
    dtype = np.result_type(*dtypes)
    if not np.any(np.asarray(leaf.isna())):
        return leaf.to_numpy(dtype)
    return leaf.to_numpy(dtype if dtype.kind == "f" else float, na_value=np.nan)


def _native(x: np.ndarray) -> np.ndarray:
    """In a byte order and a type that JAX takes."""
    if x.dtype == object and all(isinstance(item, numbers.Real | np.bool_) for item in x.flat):
        return x.astype(float)
    if x.dtype.kind == "f" and x.dtype.itemsize > 8:
        return x.astype(float)
    return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))


def has_dtype(value: object) -> bool:
    """Python's own numbers, alone or in lists, have none. They follow the arrays beside them."""
    return any(
        hasattr(leaf, "dtype") or not isinstance(leaf, numbers.Real)
        for leaf in jax.tree.leaves(value)
    )


def common_dtype(*arrays: PyTree) -> np.dtype:
    """The dtype of the answer. Integers follow the float arrays, or else JAX's default."""
    floats = [x for x in jax.tree.leaves(arrays) if jnp.issubdtype(x.dtype, jnp.floating)]
    if holds_float64(floats):
        return np.dtype(np.float64)
    with jax.numpy_dtype_promotion("standard"):
        return jax.dtypes.canonicalize_dtype(jnp.result_type(float, *floats))


def working_dtype(dtype: np.dtype) -> np.dtype:
    return dtype if dtype == np.float64 else np.dtype(np.float32)
