"""What can be known, while a program is traced, of the devices that will run it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

T = TypeVar("T")


class Place(NamedTuple):
    """Where a batch will run."""

    cpu: bool
    devices: int  # See `unseen_devices`.


def mesh_of(arrays: Any) -> Any:
    """The mesh that is set, or else the one that the arrays lie on. It may be empty."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))
    active = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (active, *meshes) if not mesh.empty), active)


def unseen_devices(arrays: Any) -> int:
    """Over how many devices the compiler may shard the arrays, without their types showing how."""
    mesh = mesh_of(arrays)
    return jax.device_count() if mesh.empty else math.prod(mesh.shape[x] for x in mesh.auto_axes)


def on_one_cpu(tuned: Callable[..., T], plain: Callable[..., T], *arrays: Any) -> T:
    """`tuned(*arrays)` if they lie whole on a CPU once lowered, and else `plain(*arrays)`."""
    if mesh_of(arrays).explicit_axes or unseen_devices(arrays) > 1:
        return plain(*arrays)
    return lax.platform_dependent(*arrays, cpu=tuned, default=plain)
