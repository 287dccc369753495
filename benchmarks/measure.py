"""Measure one solver on one workload, in a process of its own.

Each measurement yields a `Measured`, and then the times of its turns.
"""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import asm_jax
from benchmarks import layers, patches, peers
from benchmarks.timing import timed, turns
from benchmarks.workloads import WORKLOADS, Problems, Programs

# Errors are measured on this many problems.
SLICE = 32

# A layer is timed on at most this many numbers' worth of Gram matrices, and its time scaled up.
LAYER_NUMBERS = 5 * 10**6


class Measured(NamedTuple):
    seconds: float
    error: float  # Of the point, over the largest coordinate.
    startup: float = float("nan")
    memory: float = float("nan")  # Temporary bytes, less 32 MB, over those of inputs and outputs.
    fallbacks: float = float("nan")  # The share of the problems whose first pass fails.


class Setting(NamedTuple):
    batch_size: int | None = None
    gradient: bool = False
    every_core: bool = False
    dtype: str = "float64"


def ours(points: jax.Array, query: jax.Array | None, batch_size: int | None = None) -> Any:
    solver = asm_jax.Solver(batch_size=batch_size)
    if query is None:
        solution = asm_jax.min_norm_point(points, solver=solver)
    else:
        solution = asm_jax.project(query, points, solver=solver)
    return solution.point, solution.weights, solution.status


def our_program(P: Any, q: jax.Array, G: jax.Array, h: jax.Array, batch_size: int | None) -> Any:
    solver = asm_jax.Solver(batch_size=batch_size)
    if P is None:
        solution = asm_jax.project_polyhedron(-q, G, h, solver=solver)
    else:
        solution = asm_jax.solve_qp(P, q, G, h, solver=solver)
    return solution.point, solution.inequality_multipliers, solution.status


def with_gradient(function: Any) -> Any:
    """Through the point, so that the KKT system is solved, and in every argument."""

    def loss(arrays: Any) -> tuple[jax.Array, Any]:
        results = function(*arrays)
        return jnp.sum(results[0] ** 2) / 2, results

    return lambda *arrays: jax.grad(loss, has_aux=True)(arrays)[::-1]


def reference(name: str, seed: int) -> Iterator[np.ndarray]:
    yield by_scipy(WORKLOADS[name].make(seed))


def by_scipy(problems: Problems | Programs) -> np.ndarray:
    """The first points. A hull's are seen from their queries."""
    if isinstance(problems, Programs):
        return np.array([_least_distance(problems, i) for i in range(SLICE)])
    points = problems.shifted(SLICE)
    return (peers.nnls(Problems(points))()[:, None] @ points)[:, 0]


def _least_distance(problems: Programs, i: int) -> np.ndarray:
    """With P = LLᵀ, y = Lᵀx + L⁻¹q is the shortest vector with My ≤ c: one problem of NNLS."""
    P, q, G, h = problems
    inverse = np.eye(q.shape[1]) if P is None else np.linalg.inv(np.linalg.cholesky(P[i]))
    M, centre = (G[i] if G.ndim == 3 else G) @ inverse.T, inverse @ q[i]
    c = h[i] + M @ centre
    scale = max(np.max(-c / np.linalg.norm(M, axis=1)), 1)
    rows, target = -np.vstack([M.T, c / scale]), np.append(0 * centre, 1)
    residual = rows @ scipy.optimize.nnls(rows, target)[0] - target
    return inverse.T @ (-scale * residual[:-1] / residual[-1] - centre)


def error_of(problems: Problems | Programs, points: np.ndarray, expected: np.ndarray) -> float:
    size = np.abs(expected if isinstance(problems, Programs) else problems.shifted(SLICE)).max()
    found = points.reshape(-1, expected.shape[1])[: len(expected)]
    return float(np.abs(found - expected).max() / size)


def on_every_core(call: Any, problems: Problems | Programs) -> Any:
    """The manual's recipe. What the batch shares is whole on each device."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (jax.sharding.AxisType.Auto,))
    count, ranks = problems.batch[0], (2, 1) * 2
    own = [
        x is not None and x.ndim - rank == len(problems.batch)
        for x, rank in zip(problems, ranks, strict=False)
    ]
    specs = tuple(jax.P("batch") if x else jax.P() for x in own)
    spread = jax.shard_map(call, mesh=mesh, in_specs=specs, out_specs=jax.P("batch"))

    def padded(*arrays: Any) -> Any:
        extra = -count % mesh.size
        arrays = (
            jnp.concatenate([x, *[x[-1:]] * extra]) if y else x
            for x, y in zip(arrays, own, strict=True)
        )
        return jax.tree.map(lambda x: x[:count], spread(*arrays))

    return padded


def by_us(name: str, seed: int, expected: np.ndarray, setting: Setting) -> Iterator[Any]:
    problems, (batch_size, gradient, every_core, dtype) = WORKLOADS[name].make(seed), setting
    call = partial(our_program if isinstance(problems, Programs) else ours, batch_size=batch_size)
    call = on_every_core(call, problems) if every_core else call
    arrays = jax.tree.map(lambda x: jnp.asarray(x, dtype), tuple(problems))
    function = jax.jit(with_gradient(call) if gradient else call)
    if every_core:
        arrays = jax.device_put(arrays, function.lower(*arrays).compile().input_shardings[0])
    timing = timed(function, *arrays)
    point, _, status = timing.result[0] if gradient else timing.result
    if isinstance(problems, Problems) and problems.query is not None:
        point = point - problems.query
    compiled = function.lower(*arrays).compile()
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    error = np.inf if status.any() else error_of(problems, point, expected)
    memory = max(sizes.temp_size_in_bytes - 32e6, 0) / held
    fallbacks = _fallbacks(call, arrays) if dtype == "float32" else np.nan
    yield Measured(timing.seconds, error, timing.startup, memory, fallbacks)
    yield from turns(compiled, *arrays)


def _fallbacks(call: Any, arrays: Any) -> float:
    """With the fallbacks taken out, a first pass that fails keeps its status."""
    with patches.no_second_stage():
        return float(np.mean(call(*arrays)[2] != 0))


def by_peer(name: str, seed: int, expected: np.ndarray, peer: str) -> Iterator[Any]:
    problems = WORKLOADS[name].make(seed)
    program = isinstance(problems, Programs)
    function = (peers.PROGRAMS if program else peers.HULLS)[peer](problems)
    seconds, _, found = timed(function)
    points = found if program else (found[:SLICE, None] @ problems.shifted(SLICE))[:, 0]
    yield Measured(seconds, error_of(problems, points, expected))
    yield from turns(function)


def by_layer(name: str, seed: int, expected: np.ndarray, peer: str) -> Iterator[Any]:
    """The value with its gradient. A hull comes shifted by its query, free of charge."""
    problems, share = WORKLOADS[name].make(seed), 1.0
    if isinstance(problems, Programs):
        arrays, (m, n) = tuple(problems), problems.G.shape[-2:]
        layer = layers.PROGRAMS[peer](len(problems.q), m, n, problems.P is None)
        layer = jax.vmap(layer, (0, 0, 0 if problems.G.ndim == 3 else None, 0))
    else:
        arrays = (problems.shifted(LAYER_NUMBERS // problems.points.shape[-2] ** 2),)
        layer = jax.vmap(layers.HULLS[peer](*arrays[0].shape))
        share = np.prod(problems.batch) / len(arrays[0])
    function = jax.jit(with_gradient(lambda *arrays: (layer(*arrays),)))
    arrays = jax.tree.map(jnp.asarray, arrays)
    timing = timed(function, *arrays)
    yield Measured(share * timing.seconds, error_of(problems, timing.result[0][0], expected))
    yield from (share * seconds for seconds in turns(function, *arrays))
