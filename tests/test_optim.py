import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from asm_jax import Solver, optim
from tests import exact, judge, kinds
from tests.helpers import assert_close, finite_difference
from tests.stress import aggregators

pytestmark = pytest.mark.float64

EXAMPLE = np.array([[-4.0, 1, 1], [6, 1, 1]])


def exact_mgda(gradients):
    return exact.project(np.zeros(gradients.shape[1]), gradients)[0]


def exact_normalised_mgda(gradients):
    return exact_mgda(gradients / np.maximum(judge.norm(gradients), 1e-300)[:, None])


def exact_upgrad(gradients):
    return np.mean([g + exact.project(-g, gradients, cone=True)[0] for g in gradients], 0)


def exact_cagrad(gradients, c=0.5):
    """The root of the dual's derivative, by Brent's method on exact projections."""
    mean = gradients.mean(0)
    radius, lengths = c * judge.norm(mean), judge.norm(gradients)
    if radius == 0:
        return mean

    def step(logarithm):
        return exact.project(-np.exp(logarithm) * mean, gradients)[0] / np.exp(logarithm)

    bracket = np.log(1e-9 * lengths[lengths > 0].min() / radius), np.log(2 * lengths.max() / radius)
    if judge.norm(step(bracket[0])) <= radius:
        return mean + step(bracket[0])
    return mean + step(
        scipy.optimize.brentq(lambda x: judge.norm(step(x)) - radius, *bracket, xtol=1e-14)
    )


AGGREGATORS = {
    "mgda": (optim.mgda(), exact_mgda),
    "normalised": (optim.mgda(normalize=True), exact_normalised_mgda),
    "cagrad": (optim.cagrad(), exact_cagrad),
    "upgrad": (optim.upgrad(), exact_upgrad),
}


def direction(aggregator, gradients):
    return aggregator.update(gradients, aggregator.init(None))[0]


def awkward():
    rng = np.random.default_rng(0)
    for _ in range(3):
        g = np.round(rng.standard_normal((4, 6)) * 2**12) / 2**12
        yield from (g, g + 2, 0 * g, g[[0, 0, 0, 0]], g[[0, 0, 1, 2]])
        yield g * [[0], [1], [1], [1]]
        yield g[[0, 0, 1, 2]] * [[1], [-1], [1], [1]]
        yield np.vstack([g[:3], -g[:3].sum(0) / 2])  # Pareto-stationary.
        yield np.vstack([g[:3], -g[:3].sum(0) / 2 + g[3] / 64])
        yield g[0] + g / 2**10
        yield from (g * 1e-12, g * 1e-25, g * 1e25, g * [[1e-3], [1], [1e3], [1]])


def padded(gradients, dtype):
    """Four tasks and six parameters in one tree, so that tests share their compiled code.

    If there are two tasks, each is given twice, which changes no aggregator's direction.
    """
    gradients = np.repeat(np.array(gradients, dtype), 4 // len(gradients), 0)
    gradients = np.pad(gradients, ((0, 0), (0, 6 - gradients.shape[1])))
    return {"a": gradients[:, :4].reshape(4, 2, 2), "b": gradients[:, 4:], "c": None}


@pytest.mark.parametrize("name", AGGREGATORS)
def test_against_exact_answers(name, dtype):
    aggregator, reference = AGGREGATORS[name]
    for i, gradients in enumerate(x.astype(dtype) for x in awkward()):
        tree = direction(aggregator, padded(gradients, dtype))
        actual, gradients = np.append(tree["a"], tree["b"]), gradients.astype(float)
        lengths = judge.norm(gradients)
        size = {"mgda": lengths.min() or lengths.max(), "normalised": 1}.get(name, lengths.max())
        if name == "normalised" and lengths.min() > 0:
            # Rounding the lengths of unit vectors this far apart moves their min-norm point.
            spread = np.ptp(gradients / lengths[:, None], axis=0).max()
            size += np.finfo(dtype).eps / (spread or np.inf) / judge.TOLERANCE[dtype]
        assert actual.dtype == dtype
        assert judge.norm(actual - reference(gradients)) <= judge.TOLERANCE[dtype] * size, i
        assert name == "cagrad" or np.all(
            gradients @ np.asarray(actual) >= -judge.TOLERANCE[dtype] * size * lengths
        )


def test_cagrad_against_its_definition():
    gradients = np.random.default_rng(1).standard_normal((4, 6)) + 0.5
    mean = gradients.mean(0)
    limits = [
        lambda x: gradients @ x[1:] - x[0],
        lambda x: mean @ mean / 4 - np.sum((x[1:] - mean) ** 2),
    ]
    constraints = [{"type": "ineq", "fun": limit} for limit in limits]
    best = scipy.optimize.minimize(
        lambda x: -x[0], [0, *mean], constraints=constraints, tol=1e-14
    ).x
    assert_close(exact_cagrad(gradients), best[1:], 1e-6)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mgda", [0, 1, 1]),
        ("cagrad", [0.18350342, 1.20412415, 1.20412415]),
        ("upgrad", np.array([50, 325, 325]) / 171),
    ],
)
def test_the_example_from_torchjd_and_nan(name, expected):
    aggregator = AGGREGATORS[name][0]
    actual = direction(aggregator, padded(EXAMPLE, float))
    assert_close(actual["a"].ravel()[:3], np.array(expected, float), 1e-8)
    guarded = optax.chain(aggregator, optax.apply_if_finite(optax.sgd(1.0), 3))
    for bad in np.nan, np.inf:
        updates, state = guarded.update(padded(EXAMPLE * [1, 1, bad], float), guarded.init(actual))
        assert not any(x.any() for x in jax.tree.leaves(updates))
        assert state[1].notfinite_count == 1


@pytest.mark.float32
@pytest.mark.parametrize(("name", "factor"), [("mgda", 1), ("cagrad", 1.5), ("upgrad", 1)])
def test_one_task_with_mixed_dtypes(name, factor):
    gradients = [
        np.array([[1, 2]], jnp.bfloat16),
        np.array([4], "float32"),
        np.zeros((1, 0), "float32"),
    ]
    result = direction(AGGREGATORS[name][0], gradients)
    assert [x.dtype for x in result] == [x.dtype for x in gradients]
    assert_close(result, [factor * x[0].astype(float) for x in gradients], 1e-6)


@pytest.mark.float32
def test_a_long_leaf_is_never_copied():
    gradients = np.tile(EXAMPLE, 10**6).astype("float32")
    compiled = jax.jit(lambda g: direction(optim.mgda(), g)).lower(gradients).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < gradients.nbytes / 4
    assert_close(compiled(gradients)[:6], np.array([0, 1, 1] * 2), 1e-5)


@pytest.mark.parametrize("name", ["normalised", "cagrad", "upgrad"])
def test_derivatives_of_the_update(name):
    aggregator, reference = AGGREGATORS[name]
    gradients = np.random.default_rng(2).standard_normal((3, 4))
    jacobian = jax.jit(jax.jacrev(lambda g: direction(aggregator, g)))
    assert_close(jacobian(gradients), finite_difference(reference, gradients), 1e-7)
    for special in (
        0 * gradients,
        gradients[[0, 0, 1]] * [[1], [-1], [1]],
        gradients * [[0], [1], [1]],
    ):
        assert np.isfinite(jacobian(special)).all()


@pytest.mark.parametrize(
    ("gradients", "dtype", "expected"),
    [
        ([[-1, 0, -2], [4, 8, -8], [-19, -40, 42], [2, 2, -7]], "float32", [7, -7, -3.5, 18]),
        ([[4, -5, -4], [0, 0, -2], [-32, 40, 36], [-8, -1, -1]], "float64", [-55, -44, 0, 41]),
    ],
)
def test_upgrad_on_gradients_that_cancel(gradients, dtype, expected):
    actual = direction(optim.upgrad(), padded(gradients, dtype))["a"].ravel()[:3]
    assert_close(actual, np.array(expected[:3]) / expected[3], judge.TOLERANCE[dtype])


def test_a_wide_cagrad_harms_no_task_when_gradients_cancel(dtype):
    rng = np.random.default_rng(0)
    for c in np.repeat([1.0, 1.5, 4.0], 30):
        gradients = kinds.cancelling(rng, 4, 3)[1]
        actual = np.ravel(direction(optim.cagrad(c), padded(gradients, dtype))["a"].tolist())[:3]
        lengths = judge.norm(gradients)
        assert np.all(gradients @ actual >= -judge.TOLERANCE[dtype] * lengths * lengths.max())


def test_gradients_that_cancel_to_some_roundings_count_as_cancelling(dtype):
    """No direction may then have a part along the first two."""
    eps = float(np.finfo(dtype).eps)
    for height in 20 * eps, 50 * eps:  # From about 90, float32's weights stay under eps^−¾.
        gradients = padded([[3, 4, 0], [-0.75, -1, -height], [3, 4, 5], [3, 4, 7]], dtype)
        for aggregator in optim.upgrad(), optim.cagrad(1.5):
            actual = direction(aggregator, gradients)["a"].ravel()[:3]
            assert_close(actual, np.array([0, 0, 3.0]), 3 * eps**0.5)  # A cone's promise.


def test_cagrad_with_a_step_as_long_as_the_mean(dtype):
    """On so thin a set, the two lengths agree to rounding error over a wide range of steps."""
    height = 1 if dtype == "float32" else 1e-4
    gradients = np.array(
        [[-37.166107, 0.0067153974 * height, 0], [28.200699, 0.007783744 * height, 0]]
    )
    gradients = gradients.astype(dtype)[[0, 0, 1, 1]]
    expected = aggregators.cagrad(exact.rational(gradients), np.finfo(dtype).eps, 1.0).vector
    actual = direction(optim.cagrad(1.0), padded(gradients, dtype))["a"].ravel()[:3]
    assert judge.norm(exact.floats(actual) - exact.floats(expected)) <= 32 * judge.TOLERANCE[dtype]


def test_cagrad_on_gradients_that_are_coplanar_to_rounding_error():
    """For about one of these roundings in six, a projection's face has four vertices."""
    gradients = np.array([
        [1.611250371711292, 1.4697512651282125, -1.7700770131115138],
        [0.06374386747287616, 0.9548862491390268, -0.16453931751653192],
        [-1.5620148840759005, -0.8796190601855811, 1.679958634440839],
        [1.301553357404793, 1.8788147469326562, -1.5112244957057648],
        [1.1678633014267854, 0.86226447095224, -1.2539632320231686],
        [-0.41535739078155076, -0.3748932990368241, 0.4752725826298597],
        [-0.86569715119438, 1.2901928374719354, 0.7211450558104789],
        [1.2080763040347366, 1.73425169776369, -1.4004036865948524],
    ])  # fmt: skip
    rounded = gradients * (1 + 2e-16 * np.random.default_rng(0).standard_normal((100, 8, 3)))
    actual = jax.vmap(lambda g: direction(optim.cagrad(1.5), g))(rounded)
    assert_close(actual, np.tile(exact_cagrad(gradients, 1.5), (100, 1)))


@pytest.mark.parametrize("name", ["mgda", "upgrad"])
def test_gradients_that_surround_the_origin_stay_at_zero(name):
    """However thinly they do so."""
    gradients = np.array([[1, 1 + 1e-6], [1, 1 - 2e-6], [-3, -3]])
    value, pullback = jax.vjp(lambda g: direction(AGGREGATORS[name][0], g), gradients)
    assert_close((value, *pullback(np.ones(2))), (np.zeros(2), np.zeros((3, 2))), 1e-12)


def test_upgrad_stays_at_zero_where_opposite_gradients_fill_the_space():
    """Each projection's face is then one gradient, which alone would not keep it there."""
    gradients = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]]) * [[1], [2], [3], [5]]
    assert not jax.jacrev(lambda g: direction(optim.upgrad(), g))(gradients).any()


def test_cagrad_with_a_task_that_is_nearly_solved():
    aggregator = optim.cagrad()
    actual = direction(aggregator, padded([[-2e-22, 0], [0, 2]], "float32"))["a"][0]
    assert_close(actual, np.array([-0.5, 1]), 1e-6)

    def gradients(t, a):
        return jnp.array([[t, 0 * t, t * a], [-1, 1, 0], [7, 8, 1]], a.dtype)

    slope = jax.jit(jax.jacrev(lambda a, t: direction(aggregator, gradients(t, a))))
    for t in 1e-3, 1e-10, 1e-25:
        expected = finite_difference(
            lambda a, t=t: exact_cagrad(np.asarray(gradients(t, a))), 0.5, 1e-5
        )
        assert np.abs(expected).max() > 0.1
        assert_close(slope(np.float32(0.5), np.float32(t)), expected, 1e-4)


def test_cagrad_reports_a_failure_in_any_of_its_solves():
    """The min-norm point of these needs a second vertex, and CAGrad's last projection does not."""
    gradients = np.array([[1.0, 0.2], [-1, 1.8]])
    assert np.count_nonzero(exact.project(np.zeros(2), gradients)[1]) == 2
    with pytest.raises(Exception, match="CAPACITY"):
        aggregator = optim.cagrad(0.1, solver=Solver(capacity=1, throw=True))
        direction(aggregator, gradients).block_until_ready()


@pytest.mark.float32
def test_one_cagrad_serves_with_and_without_x64(defaults):
    aggregator = optim.cagrad(np.float64(0.5))
    update = jax.jit(lambda g: direction(aggregator, g))
    assert update.lower(EXAMPLE).out_info.dtype == "float32"
    with jax.enable_x64():
        assert_close(update(EXAMPLE), exact_cagrad(EXAMPLE))


@pytest.mark.parametrize("name", AGGREGATORS)
def test_a_gradient_without_tasks_is_refused(name):
    params = {"w": np.ones((3, 3)), "b": np.ones(3)}
    with pytest.raises(ValueError, match=r"\['b'\].*leading axis of tasks.*jacrev"):
        AGGREGATORS[name][0].update(params, optax.EmptyState(), params)


@pytest.mark.float32
def test_composition(defaults):
    aggregator = optax.inject_hyperparams(optim.cagrad)(c=lambda step: 0.5 * step)
    optimiser = optax.chain(aggregator, optax.MultiSteps(optax.sgd(1.0), 2))

    def step(state, gradients):
        updates, state = optimiser.update(gradients, state, jnp.zeros(3))
        return state, updates

    _, updates = jax.lax.scan(step, optimiser.init(jnp.zeros(3)), jnp.array([EXAMPLE, EXAMPLE]))
    assert_close(
        updates, np.array([[0, 0, 0], -(EXAMPLE.mean(0) + exact_cagrad(EXAMPLE)) / 2]), 1e-6
    )


def test_projection_of_a_tree():
    rng = np.random.default_rng(0)
    query, points = rng.standard_normal(5), rng.standard_normal((7, 5))

    def tree(x):
        return {"w": x[..., :4].reshape(*x.shape[:-1], 2, 2), "b": x[..., 4], "none": None}

    assert_close(
        optim.projection_convex_hull(tree(query), tree(points)),
        tree(exact.project(query, points)[0]),
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: direction(optim.mgda(), {"a": np.ones((2, 3)), "b": np.ones(3)}),
            r"\['b'\]` has 3 tasks",
        ),
        (lambda: direction(optim.upgrad(), {"a": 1.0}), r"\['a'\].*leading axis"),
        (lambda: optim.cagrad(-1), "`c`"),
        (
            lambda: optim.projection_convex_hull({"a": np.ones(2)}, {"a": np.ones((4, 3))}),
            r"\['a'\]",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_preferences_weigh_the_projections():
    gradients, shares = np.random.default_rng(0).standard_normal((3, 5)), np.array([0.2, 0, 3])
    projections = np.array([g + exact.project(-g, gradients, cone=True)[0] for g in gradients])
    assert_close(direction(optim.upgrad(list(shares)), gradients), shares @ projections)
    by_shares = jax.jit(lambda x: direction(optim.upgrad(x), gradients))
    assert_close(jax.jacrev(by_shares)(shares), projections.T)
    assert np.isnan(by_shares(-shares)).all()
    for bad in [1, -1, 1], [1, np.nan, 1], 1.0, [1, 1]:
        with pytest.raises(ValueError, match="`preferences`"):
            direction(optim.upgrad(bad), gradients)


@pytest.mark.parametrize("make", [optim.mgda, optim.cagrad, optim.upgrad])
def test_recorded_weights_give_the_direction(make):
    gradients = EXAMPLE * [[1], [100]]
    assert not jax.tree.leaves(make().init(None))
    found, state = make(record=True).update(gradients, make(record=True).init(None))
    assert state._fields == ("weights",) and state.weights.dtype == "float32"  # A stored format.
    assert_close(np.asarray(state.weights) @ gradients, found, 1e-6)


def test_a_record_of_so_many_tasks_keeps_its_shape():
    aggregator = optim.mgda(record=2)

    def step(state, gradients):
        state = aggregator.update(gradients, state)[1]
        return state, state.weights

    weights = jax.lax.scan(step, aggregator.init(None), np.stack([EXAMPLE, EXAMPLE[::-1]]))[1]
    assert_close(weights, np.array([[0.6, 0.4], [0.4, 0.6]]), 1e-7)
    assert optim.upgrad([1, 2, 3], record=True).init(None).weights.shape == (3,)
    with pytest.raises(TypeError, match="`record`"):
        optim.mgda(record="yes")
