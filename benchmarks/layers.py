"""The peers that give gradients in JAX. Each maps one problem's arrays to its point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import peers

Layer = Callable[..., jax.Array]


def qpax_hull(batch: int, m: int, n: int) -> Layer:
    program = qpax_program(batch, m, n, False)

    def layer(points: jax.Array) -> jax.Array:
        total = jnp.ones((1, m)), jnp.ones(1)
        return program(points @ points.T, jnp.zeros(m), -jnp.eye(m), jnp.zeros(m), *total) @ points

    return layer


def qpax_program(batch: int, m: int, n: int, projection: bool) -> Layer:
    """An interior-point solver, whose gradient is smoothed."""
    from qpax import solve_qp_primal

    def layer(P: Any, q: jax.Array, G: jax.Array, h: jax.Array, *equalities: Any) -> jax.Array:
        equalities = equalities or (jnp.zeros((0, n)), jnp.zeros(0))
        return solve_qp_primal(jnp.eye(n) if projection else P, q, *equalities, G, h)

    return layer


def _moreau(batch: int, n: int, pattern: tuple, equalities: int, inequalities: int) -> Any:
    """Its active-set method, through a callback."""
    import moreau.jax

    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=batch)
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=inequalities)
    arrays = map(jnp.asarray, pattern)
    return moreau.jax.Solver(n, equalities + inequalities, *arrays, cones, settings)


def moreau_hull(batch: int, m: int, n: int) -> Layer:
    """In the dual form where there are many vertices."""
    if m > n + 1:
        dual = moreau_program(batch, m, n + 1, True)

        def layer(points: jax.Array) -> jax.Array:
            lifted = jnp.concatenate([points, jnp.ones((m, 1))], 1)
            y = dual(None, jnp.zeros(n + 1), -lifted, -jnp.ones(m))
            return y[:n] / y[n]

        return layer
    solver = _moreau(batch, m, (*peers.dense(m, m), *peers.simplex_pattern(m)), 1, m)
    rest = jnp.repeat(jnp.array([1.0, -1.0]), m), jnp.zeros(m), jnp.eye(m + 1)[0]
    return lambda points: solver.solve((points @ points.T + 1).ravel(), *rest).x @ points


def moreau_program(batch: int, m: int, n: int, projection: bool) -> Layer:
    curvature = peers.diagonal(n) if projection else peers.dense(n, n)
    solver = _moreau(batch, n, (*curvature, *peers.dense(m, n)), 0, m)
    return lambda P, q, G, h: (
        solver.solve(jnp.ones(n) if projection else P.ravel(), G.ravel(), q, h).x
    )


HULLS = {"moreau": moreau_hull, "qpax": qpax_hull}
PROGRAMS = {"moreau": moreau_program, "qpax": qpax_program}
