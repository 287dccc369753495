"""What XLA does with the kernel on this version of JAX, counted and not timed."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import sets
from asm_jax._batching import kernel
from benchmarks import measure, workloads
from benchmarks.operations import dispatched

OPTIMISED = True

pytestmark = pytest.mark.usefixtures("on_a_cpu")
RNG = np.random.default_rng(0)


def workload(name):
    problems = workloads.WORKLOADS[name].make(0)
    solve = measure.our_program if isinstance(problems, workloads.Programs) else measure.ours
    return partial(solve, batch_size=None), tuple(problems), np.prod(problems.batch)


def pairs():
    def solve(a, b):
        return (asm_jax.hull_distance(a, b).point_a,)

    a, b = RNG.standard_normal((2, 4096, 20, 3))
    return solve, (a, b + 6), 4096


def balls():
    def solve(query, radius):
        return (asm_jax.project_oracle(query, sets.Ball([0, 0, 0], radius)).point,)

    return jax.vmap(solve), (4 + RNG.random((32768, 3)), 1 + RNG.random(32768)), 32768


def tasks():
    def solve(gradients):
        return (asm_jax.optim.upgrad().update(gradients, ())[0],)

    return jax.vmap(solve), (RNG.standard_normal((4096, 6, 40)),), 4096


CASES = {x: partial(workload, x) for x in ("tetra", "fewshot", "mid", "unmix", "filter")}
CASES |= {"pairs": pairs, "sets": balls, "aggregator": tasks}


def operations(function, arrays, dtype):
    arrays = jax.tree.map(lambda x: jnp.asarray(x, dtype), arrays)
    return dispatched(jax.jit(function).lower(*arrays).compile(), *arrays).total()


@pytest.mark.skipif(not kernel.SUPPORTED, reason="This version of JAX has no kernel.")
class TestXlaKeepsTheKernel:
    """Once it gives a kernel up, it dispatches dozens of operations for each problem."""

    @pytest.mark.parametrize(
        ("name", "dtype"), [*((x, "float32") for x in CASES), ("fewshot", "float64")]
    )
    def test_with_a_gradient(self, name, dtype):
        solve, arrays, batch = CASES[name]()
        assert 0 < operations(measure.with_gradient(solve), arrays, dtype) < 3 * batch

    def test_on_problems_that_nearly_fill_a_chunk(self):
        problems = workloads.gaussian(64, 96, 85, 0.3)
        assert 0 < operations(measure.ours, tuple(problems), "float32") < 20 * 64

    def test_in_the_fallback(self):
        """Each failure is also gathered and scattered, by about a dozen operations."""
        points = np.stack([workloads.nurminskii(40, 16, i, 1e4).points for i in range(256)])
        assert 256 < operations(measure.ours, (points, None), "float32") < 20 * 256


@pytest.mark.parametrize(
    ("version", "admitted"),
    [((0, 9, 2), False), ((0, 10, 0), True), ((0, 12, 2), True), ((0, 12, 3), False)],
)
def test_only_tested_versions_get_the_kernel(version, admitted):
    assert kernel.is_tested(version) == admitted


@pytest.mark.parametrize(
    "solve",
    [
        lambda query, rows: asm_jax.project(query, rows).point,
        lambda query, rows: asm_jax.project_polyhedron(query, rows, jnp.ones(41)).point,
        lambda query, rows: asm_jax.solve_qp(rows[:23], query, rows, jnp.ones(41)).point,
    ],
)
def test_xla_folds_no_product_of_a_frozen_matrix(solve):
    rows = jnp.asarray(RNG.standard_normal((41, 23)), "float32")
    function = jax.jit(jax.vmap(lambda query: solve(query, rows)))
    text = function.lower(jnp.zeros((64, 23))).compile().as_text()
    made = re.findall(r"f32\[(?:1,)*41,41\]\S* ([\w-]+)\(", text)  # The rows' Gram matrix.
    assert made and "constant" not in made
