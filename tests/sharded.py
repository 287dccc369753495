"""Checks that need several devices, and so a process of their own: `python -m tests.sharded`."""

import os
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import asm_jax
from tests import exact, kinds
from tests.helpers import assert_close, assert_exact, each

BATCH, M, N = 84, 7, 4


def collectives(compiled):
    """The kind and the largest size of each array that crosses between devices."""
    pattern = r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("
    return [
        (
            kind,
            max(
                np.prod([int(d) for d in x.split(",") if d])
                for x in re.findall(r"\[(.*?)\]", shapes)
            ),
        )
        for shapes, kind in re.findall(pattern, compiled.as_text())
    ]


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("batch",), (kind,))


def batch():
    return np.random.default_rng(0).standard_normal((BATCH, M, N)) + 0.5


def loss(points):
    return jnp.sum(asm_jax.min_norm_point(points).point ** 2)


def check_gradient(function, mesh):
    """The gradient of the squared norm is 2·weights·pointᵀ, and no data is gathered for it."""
    points = batch()
    sharded = jax.make_array_from_callback(
        points.shape, NamedSharding(mesh, P("batch")), points.__getitem__
    )
    compiled = jax.jit(function).lower(sharded).compile()
    assert all(kind == "all-reduce" and size == 1 for kind, size in collectives(compiled))
    shards = compiled(sharded).addressable_shards
    for shard in shards:
        assert len(shard.data) == BATCH // jax.device_count()
        answers = [exact.project(np.zeros(N), x) for x in points[shard.index]]
        assert_close(shard.data, np.array([2 * np.outer(w, point) for point, w, _ in answers]))


def automatic():
    mesh = mesh_of(AxisType.Auto)
    check_gradient(jax.grad(loss), mesh)
    names, queries, points = kinds.sample(0, 4, M, N, "float32")
    solutions = asm_jax.project(*jax.device_put((queries, points), NamedSharding(mesh, P("batch"))))
    assert_exact(names, queries, points, each(solutions))


def explicit():
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        check_gradient(jax.grad(loss), mesh)


def manual():
    mesh = mesh_of(AxisType.Explicit)
    check_gradient(
        jax.shard_map(jax.grad(loss), mesh=mesh, in_specs=P("batch"), out_specs=P("batch")), mesh
    )


def other_sets():
    """Each function's gradient has the type and the sharding of its batch, with a shared input."""
    shared = batch()[0]

    def total(points, shared):
        def one(x):
            return asm_jax.project_oracle(x[0], lambda d: shared[0] - jnp.sign(d)).point

        parts = [
            asm_jax.project(points[:, 0], shared, mask=points[:, :, 0] > 0, ridge=0.1).point,
            asm_jax.project_cone(points[:, 0], shared, warm_start=points[:, :, 0]).point,
            asm_jax.hull_distance(points, shared).point_a,
            asm_jax.simplex_qp(points @ points.mT, points[:, :, 0]).weights,
            jax.vmap(one)(points),
        ]
        return sum(jnp.sum(x**2, 1) for x in parts)

    mesh = mesh_of(AxisType.Explicit)
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))
    with jax.set_mesh(mesh):
        points = jax.device_put(batch(), P("batch"))
        for function in total, mapped:
            gradient = jax.jit(jax.grad(lambda *x, f=function: f(*x).sum(), (0, 1)))
            lowered = gradient.lower(points, jnp.asarray(shared))
            assert [x.sharding.spec[0] for x in lowered.out_info] == ["batch", None]


def aggregators():
    gradients = {"w": np.tile([[-4.0, 1, 1], [6, 1, 1]], 400).reshape(2, 400, 3)}
    for kind, aggregator, expected in (
        (AxisType.Auto, asm_jax.optim.mgda(), [0, 1, 1]),
        (AxisType.Explicit, asm_jax.optim.upgrad(), np.array([50, 325, 325]) / 171),
        (AxisType.Explicit, asm_jax.optim.cagrad(), [0.18350342, 1.20412415, 1.20412415]),
    ):
        with jax.set_mesh(mesh_of(kind)):
            sharded = jax.device_put(gradients, P(None, "batch"))
            compiled = jax.jit(aggregator.update).lower(sharded, optax.EmptyState()).compile()
            assert 0 < max(size for _, size in collectives(compiled)) <= 4
            assert_close(
                compiled(sharded, optax.EmptyState())[0]["w"], np.tile(expected, (400, 1)), 1e-8
            )


def distributed():
    address, rank = os.environ["COORDINATOR"], int(os.environ["RANK"])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    assert (jax.process_count(), jax.device_count()) == (2, 2)
    check_gradient(jax.grad(loss), mesh_of(AxisType.Auto))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1 if sys.argv[1] == "distributed" else 4)
    globals()[sys.argv[1]]()
