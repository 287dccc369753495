"""Which path a batch takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Solver, Status
from asm_jax._batching import kernel
from asm_jax._batching.schedule import Machine, Pass
from asm_jax._search import plan
from tests.helpers import assert_close, by_nnls

pytestmark = pytest.mark.float64

ATTRIBUTE = "xla_cpu_small_call"
SMALL, DIGITS = plan.Sizes(16, 24, 16, 1024), plan.Sizes(100, 64, 65, 7970, sharers=797)
with_kernel = pytest.mark.skipif(not kernel.SUPPORTED, reason="This version of JAX has no kernel.")


@with_kernel
def test_a_plan_follows_the_sizes_and_the_machine():
    assert plan.for_points(SMALL, Machine()).first == Pass(kernel=True)
    shared = plan.for_points(DIGITS, Machine())
    assert shared.first == Pass(kernel=True, chunk=797) and shared.crash.gram == "shared"
    assert plan.for_points(plan.Sizes(10**5, 50, 51), Machine()).priced == 32 * 51
    assert plan.for_points(plan.Sizes(1999, 2000, 1999), Machine()).crash.layout.flush
    for machine in Machine(cpu=False), Machine(devices=4), Machine(batch_size=7):
        chosen = plan.for_points(SMALL, machine)
        assert not chosen.first.kernel and not chosen.fallback.kernel
        assert chosen.crash.layout.strided == machine.cpu
    assert "chunk=7" in repr(chosen)


@with_kernel
def test_a_cpu_runs_the_kernel_unless_told_not_to(on_a_cpu):
    def text(platform, batch_size):
        function = jax.jit(
            lambda x: asm_jax.min_norm_point(x, solver=Solver(batch_size=batch_size))
        )
        return function.trace(np.zeros((9, 4, 3))).lower(lowering_platforms=(platform,)).as_text()

    assert ATTRIBUTE in text("cpu", None)
    assert ATTRIBUTE not in text("cpu", 4) + text("cuda", None)


@with_kernel
def test_a_few_tasks_get_the_method_alone(on_a_cpu):
    text = jax.jit(asm_jax.optim.cagrad().update).lower(np.eye(4, 9), ()).as_text()
    assert text.count(ATTRIBUTE) == 4  # Two factorisations and two solves.


@pytest.mark.parametrize("function", ["project", "hull_distance", "signed_distance"])
def test_the_gradient_of_a_distance_stages_no_face_and_no_system(function):
    def loops(transformed):
        given = np.zeros((9, 3) if function == "project" else (9, 5, 3)), np.zeros((9, 4, 3))
        return jax.jit(transformed).lower(*given).as_text().count("stablehlo.while")

    def loss(*hulls):
        return getattr(asm_jax, function)(*hulls).distance.sum()

    assert loops(jax.grad(loss, (0, 1))) == loops(loss) > 0


@pytest.mark.parametrize("function", [asm_jax.solve_qp, asm_jax.signed_distance])
def test_an_accelerator_takes_all_unfinished_problems_at_once(function, monkeypatch):
    monkeypatch.setattr("asm_jax._batching.schedule.revisited", None)  # It would gather a few.
    shapes = [(4096, 5, 3)] * 2 if function is asm_jax.signed_distance else [(3, 3), (4096, 3)]
    traced = jax.jit(function).trace(*map(np.zeros, shapes))
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()


@with_kernel
@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jnp.cumsum,
        jnp.linalg.cholesky,
        lambda x: x.at[jnp.argmax(x, 0)].set(0),
        lambda x: jnp.stack([x, x]) @ jnp.stack([x, x]),
        lambda x: jnp.min(jnp.tile(x, 1000)),
        lambda x: jax.lax.cond(x[0, 0] > 0, lambda: x @ x, lambda: x),
    ],
)
def test_a_kernel_refuses_what_would_abort(function):
    with pytest.raises(NotImplementedError, match="in a kernel"):
        jax.eval_shape(kernel.one_by_one(function), np.eye(3))


@pytest.mark.float32
def test_the_crash_succeeds_on_ordinary_data(no_fallback):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((200, 16, 32)) + 0.3 * rng.standard_normal((200, 1, 32))
    assert np.mean(asm_jax.min_norm_point(np.float32(points)).success) >= 0.99

    # A hull that is shared may lie far from the origin.
    for shift in 0, 1000:
        hull, queries = np.float32(points[0] + shift), np.float32(points[:, 1] + shift)
        solution = asm_jax.project(queries, hull)
        assert np.mean(solution.success) >= 0.99
        expected = by_nnls(queries[7].astype(float), hull.astype(float))
        assert_close(solution.point[7] - shift, expected - shift, 1e-5 + 1e-7 * shift)

    G, h = np.float32(rng.standard_normal((200, 30, 7))), np.float32(1 + rng.random((200, 30)))
    h[0] = -1
    solution = asm_jax.project_polyhedron(2 * G[:, 0] + G[:, 1], G, h)
    assert solution.status[0] == Status.INACCURATE.value and np.mean(solution.success) >= 0.98
