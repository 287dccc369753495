"""The devices that a program runs on."""

import math

import jax
from jax.extend.lowering import LoweringRuleContext
from jaxtyping import PyTree


def mesh_of(arrays: PyTree) -> jax.sharding.AbstractMesh:
    """The mesh that is set, or else the one that the arrays lie on. It may be empty."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))
    active = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (active, *meshes) if not mesh.empty), active)


def on_automatic_axes(arrays: PyTree) -> int | None:
    """The devices of their mesh over which the compiler may shard the arrays, if they have one."""
    mesh = mesh_of(arrays)
    return None if mesh.empty else math.prod(mesh.shape[x] for x in mesh.auto_axes)


def of_program(context: LoweringRuleContext) -> int:
    """From a lowering rule's context. If that does not say, any of the host's may be in use."""
    return getattr(context.module_context.axis_context, "num_devices", None) or jax.device_count()
