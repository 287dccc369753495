"""Every public function, layer and aggregator, on one small batch."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import asm_jax
from asm_jax import nn, optim, sets


def _aggregated(make: Callable[[], Any]) -> Callable[..., jax.Array]:
    return lambda _, gradients: make().update(gradients, ())[0]


def _projected(query: jax.Array, vertices: jax.Array) -> jax.Array:
    layer = nn.HullProjection(3, 6, dtype=query.dtype, key=jax.random.key(0))
    return eqx.tree_at(lambda x: x.vertices, layer, vertices)(query)


def _can(x: jax.Array) -> sets.Affine:
    return sets.Affine(sets.Cylinder(x[0], x[1], 0.5), x[2:5], x[5])


# Each maps a vector of 3 numbers and a matrix of 6 × 3 to an array.
FUNCTIONS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "project": lambda q, x: asm_jax.project(q, x).point,
    "min_norm_point": lambda _, x: asm_jax.min_norm_point(x, ridge=0.1).point,
    "project_cone": lambda q, x: asm_jax.project_cone(q, x).point,
    "simplex_qp": lambda q, x: asm_jax.simplex_qp(x @ x.T, x @ q).weights,
    "hull_distance": lambda q, x: asm_jax.hull_distance(x, x[:3] + q).point_a,
    "signed_distance": lambda q, x: asm_jax.signed_distance(x, x[:3] + q).point_a,
    "project_oracle": lambda q, x: asm_jax.project_oracle(q, lambda d: x[jnp.argmin(x @ d)]).point,
    "project_oracle, curved": lambda q, x: asm_jax.project_oracle(q, _can(x)).point,
    "signed_distance, curved": lambda q, x: (
        asm_jax.signed_distance(_can(x), sets.Ball(q, 1)).point_a
    ),
    "project_polyhedron": lambda q, x: (
        asm_jax.project_polyhedron(q, x, [1] * 6, smoothing=0.1).point
    ),
    "solve_qp": lambda q, x: asm_jax.solve_qp(x.T @ x, q, x[1:], [1] * 5, x[0], 0).point,
    "trace": lambda _, x: asm_jax.trace(x).solution.point,
    "HullProjection": _projected,
    "MinNormPool": lambda _, x: nn.MinNormPool()(x),
    "NearestHullHead": lambda q, x: nn.NearestHullHead()(q, x.reshape(2, 3, 3)),
    "mgda": _aggregated(optim.mgda),
    "cagrad": _aggregated(optim.cagrad),
    "upgrad": _aggregated(optim.upgrad),
    "projection_convex_hull": lambda q, x: optim.projection_convex_hull([q], [x])[0],
}


def with_gradient(name: str, dtype: str) -> tuple[Callable[..., Any], tuple[np.ndarray, ...]]:
    """The batched value and its gradient, and their arguments."""

    def loss(*arrays: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(FUNCTIONS[name])(*arrays) ** 2)

    return jax.value_and_grad(loss, (0, 1)), (np.zeros((64, 3), dtype), np.zeros((64, 6, 3), dtype))
