"""The aggregators, and their directions in rational arithmetic."""

from functools import partial

import jax.numpy as jnp
import numpy as np

from asm_jax import optim
from tests import exact
from tests.exact import mpq
from tests.judge import norm
from tests.stress.sets import cone_weights, terms
from tests.stress.trial import Subject, Truth, shaken_gram, sheared, translated

VANISHED = 256  # The rounding errors within which the manual has CAGrad's gradients cancel.


def mgda(gradients, eps):
    weights = exact.weights_of(0 * gradients[0], gradients)
    return Truth(weights @ gradients, terms(weights, gradients))


def normalised(gradients, eps):
    # Whole multiples of one power of two keep the common denominator small.
    def unit(g):
        length = exact.root(g @ g) or 1
        return [mpq(int(x / length * 2**400), 2**400) for x in g]

    return mgda(np.array([unit(g) for g in gradients]), eps)._replace(scale=1.0)


def _conflict_free(vector, gradients, eps):
    """The projection of `vector` onto the directions that conflict with no gradient."""
    weights, literal = cone_weights(-vector, gradients, eps)
    scale = norm(exact.floats(vector)) + terms(weights, gradients)
    return Truth(
        vector + weights @ gradients,
        scale,
        weights is literal,
        literal=vector + literal @ gradients,
    )


def upgrad(gradients, eps):
    each, count = [_conflict_free(g, gradients, eps) for g in gradients], len(gradients)
    vectors, scales, smooth, _, literals, _ = zip(*each, strict=True)
    return Truth(sum(vectors) / count, np.mean(scales), all(smooth), literal=sum(literals) / count)


def cagrad(gradients, eps, c):
    """The step is p(s)/s at the s where it is c‖ḡ‖ long, for the projection p(s) of −s·ḡ."""
    mean, lengths = sum(gradients) / len(gradients), norm(exact.floats(gradients))
    c = exact.rational(c).item()
    square, scale = c**2 * (mean @ mean), float(1 + c) * lengths.mean()
    if square == 0:
        return Truth(mean, scale, c == 0)
    least = mgda(gradients, eps)
    if norm(exact.floats(least.vector)) <= VANISHED * eps * least.scale:
        free = _conflict_free(mean, gradients, eps)
        if (free.vector - mean) @ (free.vector - mean) <= square:
            return free._replace(scale=scale + free.scale, smooth=False)

    radius, weights = float(exact.root(square)), None
    high = mpq(2 * lengths.max() / radius)
    low, s = mpq(1e-30 * lengths[lengths > 0].min() / radius), high / 4
    for _ in range(2000):
        weights = exact.weights_of(-s * mean, gradients, start=weights)
        point = weights @ gradients
        excess = (point @ point) / (s * s * square) - 1
        if abs(excess) < mpq(1, 2**400) or high < low * (1 + mpq(1, 2**400)):
            return Truth(mean + point / s, scale + terms(weights / s, gradients))
        low, high = (s, high) if excess > 0 else (low, s)
        # On this face, p(s) = foot + s·rate, and those two are orthogonal.
        foot = _foot(gradients[weights > 0])
        slack = square - (point - foot) @ (point - foot) / (s * s)
        s = exact.root(foot @ foot / slack) if slack > 0 else low
        if not low < s < high:
            s = mpq(float(exact.root(low * high)))
            s = s if low < s < high else (low + high) / 2
    raise AssertionError("no root")


def _foot(rows):
    """The point of the rows' affine hull that is nearest the origin."""
    (whole,), _ = exact.integers(rows)
    bordered = np.ones((len(rows) + 1,) * 2, object)
    bordered[:-1, :-1], bordered[-1, -1] = whole @ whole.T, 0
    return exact.solve_linear(bordered, np.array([0] * len(rows) + [1], object))[:-1] @ rows


def subject(make, reference, radii=(), keeping_ties=sheared):
    def draw(rng, query, points, dtype):
        gradients = points - query if rng.random() < 0.25 else points
        return [gradients, rng.choice(radii)] if radii else [gradients], {}

    def call(data, extras, solver):
        tree = {"a": data[0][:, 0], "b": data[0][:, 1:]}
        tree = make(*data[1:], solver=solver).update(tree, ())[0]
        return jnp.concatenate([tree["a"][None], tree["b"]]), None

    def truth(data, extras, solution, eps):
        return reference(data[0], eps, *data[1:])

    return Subject(
        draw,
        call,
        truth,
        shake_slopes=shaken_gram,
        keeping_ties=keeping_ties,
        across_kinks=translated,
    )


SUBJECTS = {
    ("mgda", "plain"): subject(optim.mgda, mgda),
    ("mgda", "normalised"): subject(
        partial(optim.mgda, True), normalised, (), partial(sheared, skew=True)
    ),
    ("cagrad", "plain"): subject(optim.cagrad, cagrad, (0, 0.25, 0.5, 0.5, 1, 1.5, 4)),
    ("upgrad", "plain"): subject(optim.upgrad, upgrad),
}
