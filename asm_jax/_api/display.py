"""How a result prints: its status by name, and its values as NumPy shortens them."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from asm_jax._status import Status


def described(result: eqx.Module) -> str:
    lines = [f"{type(result).__name__}("]
    for field in dataclasses.fields(result):
        if field.repr:
            label = f"  {field.name}="
            text = _text(field.name, getattr(result, field.name))
            indent = "  " if isinstance(getattr(result, field.name), eqx.Module) else label
            lines.append(label + text.replace("\n", "\n" + " " * len(indent)) + ",")
    return "\n".join([*lines, ")"])


def _text(name: str, value: object) -> str:
    if isinstance(value, eqx.Module):
        return repr(value)
    if not _is_readable(value):
        return eqx.tree_pformat(value)
    value = np.asarray(value)
    if name != "status" or value.dtype.kind not in "iu" or not np.isin(value, list(Status)).all():
        return str(value)
    if value.ndim == 0:
        return Status(int(value)).name
    counts = zip(*np.unique(value, return_counts=True), strict=True)
    return "{" + ", ".join(f"{Status(int(x)).name}: {count}" for x, count in counts) + "}"


def _is_readable(value: object) -> bool:
    """Not a tracer, a mere shape, or an array that other processes hold a part of."""
    if isinstance(value, jax.Array) and not isinstance(value, Tracer):
        return not value.is_deleted() and (value.is_fully_addressable or value.is_fully_replicated)
    return isinstance(value, np.ndarray | np.generic)
