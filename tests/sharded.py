"""Checks that need several devices, and so a process of their own."""

import os
import re
import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import asm_jax
from asm_jax import sets
from asm_jax._batching import kernel
from tests import exact, judge, kinds
from tests.helpers import assert_exact, assert_near, by_nnls, each

BATCH, M, N = 44, 7, 4


def assert_same(actual, expected, *in_float64):
    assert_near(jnp.result_type(float).name, actual, expected, *in_float64)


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
        assert_same(shard.data, np.array([2 * np.outer(w, point) for point, w, _ in answers]))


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
    """Each function's gradient is sharded as its batch is, and equals that on one device."""
    shared = batch()[0]

    def total(points, shared):
        def one(x):
            return asm_jax.project_oracle(x[0], lambda d: shared[0] - jnp.sign(d)).point

        parts = [
            asm_jax.project(points[:, 0], shared, mask=points[:, :, 0] > 0, ridge=0.1).point,
            asm_jax.project_cone(points[:, 0], shared, warm_start=points[:, :, 0]).point,
            asm_jax.hull_distance(points, shared).point_a,
            asm_jax.signed_distance(points, shared).normal * points[:, 0],
            asm_jax.simplex_qp(points @ points.mT, points[:, :, 0]).weights,
            jax.vmap(one)(points),
            asm_jax.solve_qp(jnp.eye(N), shared[0], points, points[:, :, 0], lb=-1).point,
        ]
        return sum(jnp.sum(x**2, 1) for x in parts)

    mesh = mesh_of(AxisType.Explicit)
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))
    expected = jax.device_get(
        jax.jit(jax.grad(lambda *x: total(*x).sum(), (0, 1)))(batch(), shared)
    )
    with jax.set_mesh(mesh):
        points = jax.device_put(batch(), P("batch"))
        for function in total, mapped:
            gradient = jax.jit(jax.grad(lambda *x, f=function: f(*x).sum(), (0, 1)))
            lowered = gradient.lower(points, jnp.asarray(shared))
            assert [x.sharding.spec[0] for x in lowered.out_info] == ["batch", None]
            assert_same(lowered.compile()(points, jnp.asarray(shared)), expected, 1e-8)


def triangles_and_a_shared_hull():
    """Each has a path of its own, and the same gradient on every kind of mesh."""
    rng = np.random.default_rng(0)
    arrays = rng.standard_normal((BATCH, 16)), rng.standard_normal((3, 16))

    def total(queries, hull):
        triangles = asm_jax.project(hull[0, :3], queries[:, :9].reshape(-1, 3, 3))
        return jnp.sum(asm_jax.project(queries, hull).point ** 2, 1) + triangles.weights[:, 0]

    def gradient(function):
        return jax.jit(jax.grad(lambda *x: function(*x).sum(), (0, 1)))

    expected, mesh = jax.device_get(gradient(total)(*arrays)), mesh_of(AxisType.Explicit)
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))
    for function, kind in (
        (total, AxisType.Auto),
        (total, AxisType.Explicit),
        (mapped, AxisType.Explicit),
    ):
        with jax.set_mesh(mesh_of(kind)):
            found = gradient(function)(
                jax.device_put(arrays[0], P("batch")), jnp.asarray(arrays[1])
            )
            assert_same(found, expected)


def curved_sets():
    """A plain function's curvature is found on a mesh too."""

    def total(queries, radius):
        def one(x):
            ball = sets.HullOf(sets.Ball(0 * x, radius), sets.Hull([[0] * len(x)]))
            plain = asm_jax.project_oracle(x, lambda d: -radius * d / jnp.linalg.norm(d)).point
            return plain + asm_jax.hull_distance(ball, x[None]).point_a

        return jax.vmap(one)(queries)[:, 0]

    def exact(queries, radius):
        return 2 * radius * queries[:, 0] / jnp.linalg.norm(queries, axis=1)

    mesh, arrays = mesh_of(AxisType.Explicit), (5 + batch()[:, 0], jnp.array(0.5))
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))
    expected = jax.device_get(jax.grad(lambda *x: exact(*x).sum(), (0, 1))(*arrays))
    with jax.set_mesh(mesh):
        queries = jax.device_put(arrays[0], P("batch"))
        for function in total, mapped:
            gradient = jax.jit(jax.grad(lambda *x, f=function: f(*x).sum(), (0, 1)))
            assert_same(gradient(queries, jnp.array(0.5)), expected, 1e-7)


def idle_devices():
    """A batch on one device gets that device's program, however many the host has."""
    text = jax.jit(asm_jax.min_norm_point).lower(batch()).as_text()
    assert ("xla_cpu_small_call" in text) == kernel.SUPPORTED
    # Here only the lowering knows that the batch is sharded.
    sharding = NamedSharding(mesh_of(AxisType.Auto), P("batch"))
    function = jax.jit(lambda x: asm_jax.min_norm_point(x).point, in_shardings=sharding)
    assert "xla_cpu_small_call" not in function.lower(batch()).as_text()


def every_core():
    """The recipe of the manual's page on batches, on a batch that the devices do not divide."""
    page = (Path(__file__).parents[1] / "docs/batches.md").read_text("utf-8")
    names = {"jax": jax, "jnp": jnp, "asm_jax": asm_jax}
    exec(re.search(r"```python\n(def on_every_core.*?)```", page, re.DOTALL)[1], names)
    points = batch()[:9]
    spread = names["on_every_core"](asm_jax.min_norm_point)
    gradient = jax.jit(jax.grad(lambda x: jnp.sum(spread(x).point ** 2)))(points)
    answers = [exact.project(np.zeros(N), x) for x in points]
    assert_same(gradient, np.array([2 * np.outer(w, point) for point, w, _ in answers]))


def in_chunks():
    """A `batch_size` takes a part of every shard, so it gathers nothing either."""
    solver = asm_jax.Solver(batch_size=12)
    gradient = jax.grad(lambda x: jnp.sum(asm_jax.min_norm_point(x, solver=solver).point ** 2))
    check_gradient(gradient, mesh_of(AxisType.Auto))


def placed(x, *spec):
    """On `jax.make_mesh`'s default mesh, which is not set."""
    return jax.device_put(x, NamedSharding(jax.make_mesh((4,), ("batch",)), P(*spec)))


def mesh_not_set():
    check_gradient(jax.grad(loss), mesh_of(AxisType.Explicit))
    points, query = batch()[:8, 0], np.full(N, 3.0)
    point, _, distance = exact.project(query, points)
    for spec in (), ("batch",), (None, "batch"):
        assert_same(asm_jax.project(query, placed(points, *spec)).point, point)
    gradient = jax.jit(jax.grad(lambda q: asm_jax.project(q, points).distance))
    assert_same(gradient(placed(query, "batch")), (query - point) / distance)
    tree = asm_jax.optim.projection_convex_hull(placed(query, "batch"), placed(points, "batch"))
    assert tree.sharding.spec == P("batch")
    assert_same(tree, point)


def sharded_problems():
    """Each function takes one problem whose own axes are sharded."""
    points, query = batch()[:8, 0], np.full(N, 3.0)
    point, weights, distance = exact.project(query, points)
    rows, columns = placed(points, "batch"), placed(points, None, "batch")
    assert_same(asm_jax.hull_distance(rows, placed(query[None], None, "batch")).distance, distance)
    gram = placed((points - query) @ (points - query).T, "batch")
    assert_same(asm_jax.simplex_qp(gram).weights, weights, 1e-7)
    assert_same(asm_jax.trace(columns - query[None]).solution.point, point - query)
    cube = asm_jax.project_oracle(placed(query, "batch"), lambda d: -jnp.sign(d))
    assert_same(cube.point, np.ones(N))


def constraints():
    """A sum of 1 within bounds, for a sharded batch of which one problem is infeasible."""
    queries, tops = batch()[:, 0], np.where(np.arange(BATCH) == 5, 0.1, 1.0)[:, None]
    arguments = {"A": np.ones((1, N)), "b": np.ones(1), "lb": 0.0}
    solution = asm_jax.project_polyhedron(placed(queries, "batch"), ub=tops, **arguments)
    assert solution.point.sharding.spec[0] == "batch"
    assert np.flatnonzero(solution.status).tolist() == [5]
    expected = np.array([exact.project(x, np.eye(N))[0] for x in queries])
    assert_same(np.asarray(solution.point)[6:], expected[6:])


def throwing():
    def solve(points):
        return asm_jax.min_norm_point(points, solver=asm_jax.Solver(throw=True)).distance

    mesh, points = mesh_of(AxisType.Explicit), batch()
    mapped = jax.shard_map(solve, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    expected = np.array([exact.project(np.zeros(N), x)[2] for x in points])
    nonfinite = np.where(np.arange(BATCH)[:, None, None] == 5, np.nan, points)
    automatic = NamedSharding(mesh_of(AxisType.Auto), P("batch"))
    for function, place in (
        (jax.jit(mapped), lambda x: placed(x, "batch")),
        (jax.jit(solve), lambda x: placed(x, "batch")),
        (jax.jit(jax.vmap(solve)), lambda x: jax.device_put(x, automatic)),
    ):
        assert_same(function(place(points)), expected)
        with pytest.raises(Exception, match="NONFINITE"):
            jax.block_until_ready(function(place(nonfinite)))


def long_lists_and_rows():
    for shape in (4, 5000, 3), (4, 3, 70_000):
        points = np.random.default_rng(0).standard_normal(shape) + 5
        expected = np.stack([by_nnls(0, x) for x in points])
        found = asm_jax.min_norm_point(placed(points, "batch")).point
        errors = judge.norm(np.asarray(found) - expected) / judge.norm(expected)
        assert errors.max() <= judge.TOLERANCE[found.dtype.name]
        if found.dtype == "float64":
            assert_same(found, expected)


def aggregators():
    gradients = {"w": np.tile([[-4.0, 1, 1], [6, 1, 1]], 400).reshape(2, 400, 3)}
    for kind, aggregator, expected in (
        (AxisType.Auto, asm_jax.optim.mgda(), [0, 1, 1]),
        (AxisType.Explicit, asm_jax.optim.upgrad(), np.array([50, 325, 325]) / 171),
        (AxisType.Explicit, asm_jax.optim.cagrad(), [0.18350342, 1.20412415, 1.20412415]),
    ):
        sharded = jax.device_put(gradients, NamedSharding(mesh_of(kind), P(None, "batch")))
        compiled = jax.jit(aggregator.update).lower(sharded, optax.EmptyState()).compile()
        assert 0 < max(size for _, size in collectives(compiled)) <= 4
        direction = compiled(sharded, optax.EmptyState())[0]["w"]
        assert_same(direction, np.tile(expected, (400, 1)), 1e-8)
    tasks = placed(np.array([[-4.0, 1, 1], [6, 1, 1], [0, 2, 2], [1, 3, 1]]), "batch")
    assert_same(asm_jax.optim.mgda().update(tasks, optax.EmptyState())[0], np.array([0, 1, 1]))


CHECKS = [automatic, in_chunks, explicit, manual, mesh_not_set, other_sets, sharded_problems]
CHECKS += [curved_sets, triangles_and_a_shared_hull]
CHECKS += [constraints, throwing, long_lists_and_rows, aggregators, idle_devices, every_core]


def configure(devices, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_disable_most_optimizations", True)


def failure_of(check):
    """As text, since not every exception can be sent to another process."""
    try:
        check()
    except BaseException:
        return traceback.format_exc()


if __name__ == "__main__":  # One of two processes.
    configure(1, "float32")
    address, rank = os.environ["COORDINATOR"], int(os.environ["RANK"])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    assert (jax.process_count(), jax.device_count()) == (2, 2)
    check_gradient(jax.grad(loss), mesh_of(AxisType.Auto))
