"""Solve one seeded batch of awkward problems, and judge each answer and some derivatives."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import asm_jax
from tests import exact, kinds
from tests.exact import mpq
from tests.judge import ROUNDINGS, TOLERANCE, norm

# A derivative is a second solve, on a face that is optimal to the final check's 32 roundings.
SLOPE_TOLERANCE = 10
SLOPE_ROUNDINGS = 32
SLOPE_EVERY = 8
STEP = mpq(1, 2**250)  # Of a difference quotient.
# How far rounding can move an answer is sampled, until one sample moves it far enough.
SHAKES = 1000
SLOPE_SHAKES = 200
JUMP = 0.01  # A slope that a shake changes by this share belongs to another face.
KINDS = kinds.KINDS + kinds.TIED


class Truth(NamedTuple):
    vector: np.ndarray  # Rational.
    scale: float  # What errors are relative to.
    smooth: bool = True  # Whether the derivative is promised.
    may_refuse: bool = False  # Whether the docs allow `INACCURATE`.
    literal: np.ndarray | None = None  # If `vector` has rows cancel, the answer without that.
    distance: int | None = None  # Where that stands in `vector`.


def shaken(rng, data, size):
    """Each row moved by `size` of its length."""

    def shake(x):
        x = exact.floats(x)
        lengths = norm(x)[..., None] / x.shape[-1] ** 0.5 if x.ndim and x.size else x
        return exact.rational(size * (2 * rng.integers(2, size=x.shape) - 1) * lengths)

    return [x + shake(x) for x in data]


def translated(rng, data, size):
    """The query alone is moved, or without one all the rows alike. That keeps the rows' ties."""
    rows, moved = exact.floats(data[0]), list(data)
    index = int(len(data) > 1 and np.shape(data[1])[-1:] == rows.shape[-1:])
    reach = np.median(norm(rows)) or 1.0
    # Few bits keep the exact solves quick.
    shift = rng.integers(-1024, 1025, rows.shape[-1]) * 2.0 ** (np.frexp(size * reach)[1] - 11)
    moved[index] = data[index] + exact.rational(shift)
    return moved


def sheared(rng, data, size, skew=False):
    """One linear map moves all the rows. That keeps their ties in a cone too."""
    n = data[0].shape[1]
    change = rng.integers(-1024, 1025, (n, n)) * 2.0 ** (np.frexp(size / n**0.5)[1] - 11)
    return [data[0] + data[0] @ exact.rational(change - skew * change.T), *data[1:]]


def is_unrounded(*arrays):
    """Whether the numbers are so short that their ties are meant, and are no accident."""
    return all(np.all((np.frexp(x)[0] * 256) % 1 == 0) for x in arrays)


def shaken_gram(rng, data, size):
    """Rounding the Gram matrix of `data[0]` can move its rows by the square root of that."""
    rows, *rest = shaken(rng, data, size)
    return [*shaken(rng, [rows], size**0.5 * rng.integers(2)), *rest]


class Subject(NamedTuple):
    """A function under test. `data` are its float inputs, and `extras` its masks and hints."""

    draw: Callable  # (rng, query, points, dtype) -> (data, extras)
    call: Callable  # (data, extras, solver) -> (the vector to judge, a solution or None)
    truth: Callable  # (rational data, extras, solution, eps) -> Truth
    # Other vectors that must be the same, such as a point rebuilt from its weights. Infinite ones
    # stand for a condition that fails.
    others: Callable = lambda data, extras, vector, solution: []
    shake_slopes: Callable = shaken
    differentiable: bool = True
    keeping_ties: Callable = translated
    # Reaches the pieces of a kink that moving all the rows at random would miss.
    across_kinks: Callable | None = None
    # Whether a kink's pieces may fill a range, of which random moves only reach the ends.
    continuum: bool = False


class Verdict(NamedTuple):
    name: str
    outcome: str  # right, sensitive, refused or wrong; for derivatives, with "slope " in front.
    detail: str
    case: Any  # Only a wrong one is kept.


def run(subject, shape, each, dtype, seed=0, batch_size=None, only=KINDS, slopes=True):
    rng = np.random.default_rng([seed, *shape])
    drawn = [kind for kind in only for _ in range(each)]
    problems = [subject.draw(rng, *kind(rng, *shape), dtype) for kind in drawn]
    problems = [([np.asarray(x, dtype) for x in data], extras) for data, extras in problems]
    data, extras = jax.tree.map(lambda *x: np.stack(x), *problems)
    solver = asm_jax.Solver(batch_size=batch_size)
    slopes &= subject.differentiable

    def solve(data, extras):
        if not slopes:
            return *subject.call(data, extras, solver), None
        vector, pullback, solution = jax.vjp(
            lambda x: subject.call(x, extras, solver), data, has_aux=True
        )
        return vector, solution, pullback(jnp.asarray(cotangent(vector), dtype))[0]

    leaves, structure = jax.tree.flatten(jax.device_get(jax.jit(jax.vmap(solve))(data, extras)))
    verdicts = []
    for i, (kind, problem) in enumerate(zip(drawn, problems, strict=True)):
        vector, solution, gradient = jax.tree.unflatten(structure, [x[i] for x in leaves])
        case, name = Case(subject, *problem, solution, dtype), f"{kind.__name__} #{i}"
        found = {"": case.judge(vector)}
        chosen = i % SLOPE_EVERY == 0 or (kind in kinds.TIED and i % 2 == 0)
        if slopes and chosen and found[""][0] in ("right", "sensitive"):
            found["slope "] = case.judge_slope(gradient)
        for prefix, (outcome, detail) in found.items():
            kept = (*problem, vector, solution) if outcome == "wrong" else None
            verdicts.append(Verdict(name, prefix + outcome, detail, kept))
    return verdicts


def cotangent(vector):
    return np.round(64 * np.cos(1 + 2 * np.arange(len(vector)))) / 64


class Case:
    def __init__(self, subject, data, extras, solution, dtype):
        self.subject, self.extras, self.solution = subject, extras, solution
        self.floats, self.data = data, [exact.rational(x) for x in data]
        self.eps = float(np.finfo(dtype).eps)
        self.tolerance = TOLERANCE[dtype]
        self.truth = self.truth_at(self.data)

    def truth_at(self, data):
        return self.subject.truth(data, self.extras, self.solution, self.eps)

    def nearby(self, roundings, shake=shaken, count=SHAKES):
        rng = np.random.default_rng(0)
        return (shake(rng, self.data, roundings * self.eps) for _ in range(count))

    def judge(self, vector):
        status = 0 if self.solution is None else self.solution.status
        if status != 0:
            excused = status == asm_jax.Status.INACCURATE and self.truth.may_refuse
            return "refused" if excused else "wrong", f"status {status}"
        data = [x.astype(float) for x in self.floats]
        vector, truths = vector.astype(float), (self.truth.vector, self.truth.literal)
        found = [vector, *self.subject.others(data, self.extras, vector, self.solution)]
        truths = [exact.floats(x) for x in truths if x is not None]
        error = min(np.max([norm(x - truth) for x in found]) for truth in truths)
        moves = (
            norm(exact.floats(self.truth_at(x).vector - self.truth.vector))
            for x in self.nearby(ROUNDINGS)
        )
        return outcome_of(error, self.tolerance * self.truth.scale, moves)

    def judge_slope(self, gradient):
        """Along a direction that moves each row by its length, and one that keeps their ties."""
        if not all(np.isfinite(x).all() for x in gradient):
            return "wrong", "not finite"
        return worst(*(self.judge_along(gradient, x) for x in (shaken, self.subject.keeping_ties)))

    def judge_along(self, gradient, move):
        moved = move(np.random.default_rng(1), self.data, 1.0)
        direction = [a - b for a, b in zip(moved, self.data, strict=True)]

        def slope(data, step=STEP):
            here = self.truth if data is self.data else self.truth_at(data)
            there = self.truth_at([x + step * v for x, v in zip(data, direction, strict=True)])
            change = exact.floats((there.vector - here.vector) / step)
            return change if here.smooth and there.smooth else np.full_like(change, np.inf)

        found = sum(np.sum(g * exact.floats(v)) for g, v in zip(gradient, direction, strict=True))
        across = self.subject.across_kinks if move is shaken else None
        scale, shakes = (
            self.truth.scale,
            (self.subject.shake_slopes, across or self.subject.keeping_ties),
        )
        if move is translated:  # It may be far longer than the rows of the face.
            scale = max(scale, *(norm(exact.floats(v)).max() for v in direction if np.ndim(v)))
        nearby = [map(slope, self.nearby(SLOPE_ROUNDINGS, x, SLOPE_SHAKES)) for x in shakes]
        tied = move is not shaken and is_unrounded(*self.floats)
        slopes = slope(self.data), lambda: slope(self.data, -STEP), *nearby
        index, zero = self.truth.distance, SLOPE_ROUNDINGS * self.eps * self.truth.scale
        vanished = index if index is not None and self.truth.vector[index] <= zero else None
        options = {"vanished": vanished, "continuum": self.subject.continuum}
        # Each copy of a row has pieces of its own.
        options["crowded"] = len(np.unique(self.floats[0], axis=0)) < len(self.floats[0])
        return slope_outcome(found, self.tolerance, scale, tied, *slopes, **options)


def slope_outcome(
    found,
    tolerance,
    scale,
    tied,
    truth,
    from_behind,
    rounded,
    shifted=(),
    vanished=None,
    continuum=False,
    crowded=False,
):
    """Where the exact differences from both sides agree, `found` must be their value.

    At a kink it must be that of one piece. The pieces are the slope from behind, and those for
    inputs that are `rounded` otherwise, or `shifted` by a rounding error. But if the rows are
    `tied` for certain, and the direction keeps them so, a rounding that breaks them is no excuse.
    A sample that has no slope is no piece. A distance that has `vanished` may have the slope 0 on
    any piece, as the manual says.

    If those give three slopes or more, then many faces meet, or the slope is ill-conditioned. The
    right one may then be none of the samples, and must only lie within their spread. So it is
    too if the kink is known to be `crowded` with pieces that the samples miss.
    """
    if not np.isfinite(truth).all():
        return "sensitive", ""
    weights, size = cotangent(truth), scale + norm(truth)

    def allowed(slope):
        return SLOPE_TOLERANCE * tolerance * (scale + norm(slope))

    def matches(slope):
        own = 0 if vanished is None else weights[vanished] * slope[vanished]
        return min(abs(found - weights @ slope + x) for x in (0, own)) <= allowed(slope)

    def samples():
        yield (behind := from_behind())
        kink = norm(behind - truth) if np.isfinite(behind).all() else 0
        for slope, other in itertools.zip_longest(rounded, shifted, fillvalue=truth):
            yield other
            kink = max(kink, norm(other - truth)) if np.isfinite(other).all() else kink
            if not tied or kink > JUMP * size or norm(slope - truth) <= JUMP * size:
                yield slope

    error, pieces, spread = abs(found - weights @ truth), [truth], 0.0
    if matches(truth):
        return "right", ""
    for slope in samples() if np.isfinite(error) else ():
        if not np.isfinite(slope).all():
            continue
        if matches(slope):
            return "sensitive", ""
        if len(pieces) < 3 and all(norm(slope - x) > allowed(x) / 4 for x in pieces):
            pieces.append(slope)
        spread = max(spread, 4 * norm(weights) * norm(slope - truth))
        between = (found - weights @ truth) * (found - weights @ slope) < 0
        if ((crowded or len(pieces) == 3) and error <= spread) or (continuum and between):
            return "sensitive", ""
    bound = max(allowed(truth), spread if crowded or len(pieces) == 3 else 0)
    return "wrong", f"error {error:.3g}, allowed {bound:.3g}"


def worst(*outcomes):
    return max(outcomes, key=lambda x: ["right", "sensitive", "wrong"].index(x[0]))


def outcome_of(error, allowed, moves):
    """`moves` are how far the exact answer goes when the input is rounded otherwise."""
    if error <= allowed:
        return "right", ""
    if np.isfinite(error):
        for move in moves:
            allowed = max(allowed, move)
            if error <= allowed:
                return "sensitive", ""
    return "wrong", f"error {error:.3g}, allowed {allowed:.3g}"
