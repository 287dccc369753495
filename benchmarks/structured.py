"""Programs that do not suit us, beside solvers that use their structure."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

import asm_jax
from benchmarks import report
from benchmarks.report import figure
from benchmarks.timing import timed


def transport(k: int) -> list[str]:
    rng, axes, ones = np.random.default_rng(0), np.eye(k), np.ones(k)
    A, q = np.vstack([np.kron(axes, ones), np.kron(ones, axes)]), rng.random(k * k)
    b, sparse = A @ rng.random(k * k), scipy.sparse.csr_array(A)
    ours = timed(
        jax.jit(lambda *x: asm_jax.solve_qp(x[0], x[1], A=x[2], b=x[3], lb=0).value),
        np.zeros((k * k, k * k)),
        q,
        A,
        b,
    )
    theirs = timed(lambda: scipy.optimize.linprog(q, A_eq=sparse, b_eq=b).fun)
    assert np.isclose(ours.result, theirs.result)
    return row(f"transport, {k * k:,} variables", ours.seconds, "HiGHS", theirs.seconds)


def capped_simplex(n: int) -> list[str]:
    def by_bisection(query: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            low = jnp.clip(query - middle, 0, 1).sum() > n / 4
            return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

        return jnp.clip(
            query - jax.lax.fori_loop(0, 60, halve, (query.min() - 1, query.max()))[0], 0, 1
        )

    def by_us(query: Array) -> Array:
        return asm_jax.project_polyhedron(query, A=jnp.ones(n), b=n / 4, lb=0, ub=1).point

    query = jnp.asarray(np.random.default_rng(0).standard_normal(n))
    ours, theirs = (timed(jax.jit(way), query) for way in (by_us, by_bisection))
    assert np.allclose(ours.result, theirs.result)
    return row(f"a capped simplex, {n:,} variables", ours.seconds, "bisection", theirs.seconds)


def row(what: str, seconds: float, peer: str, theirs: float) -> list[str]:
    times = f"{figure(1e3 * seconds)} ms", f"{peer} {figure(1e3 * theirs)} ms"
    return [what, *times, f"{figure(seconds / theirs)}×"]


def rows() -> Iterator[list[str]]:
    yield from map(transport, (10, 20, 40))
    yield capped_simplex(500)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    text = report.table(["One program", "Ours", "Beside", "Our time over its"], list(rows()))
    text = f"{text}\n\n{report.machine('scipy')}"
    print(text)
    report.publish("constraints.md", "structured", text)


if __name__ == "__main__":
    main()
