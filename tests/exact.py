"""Reference answers in rational arithmetic, which share no code with the package."""

from fractions import Fraction

import numpy as np


def rational(x):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(x, float))


def integers(*arrays):
    """The arrays as Python integers over one common denominator, and that denominator."""
    arrays = [rational(x) for x in arrays]
    scale = max(x.denominator for array in arrays for x in array.flat)
    whole = np.vectorize(lambda x: x.numerator * (scale // x.denominator), otypes=[object])
    return [whole(array) for array in arrays], scale


def solve_linear(matrix, sides):
    """Fraction-free Gaussian elimination on integers. None if the matrix is singular."""
    rows, last = np.column_stack([matrix, sides]), 1
    for k in range(len(rows)):
        pivots = np.flatnonzero(rows[k:, k] != 0)
        if not len(pivots):
            return None
        rows[[k, k + pivots[0]]] = rows[[k + pivots[0], k]]
        row = rows[k].copy()
        rows = (rows * row[k] - np.outer(rows[:, k], row)) // last
        rows[k], last = row, row[k]
    return np.array([Fraction(x, last) for x in rows[:, -1]], object)


def minimise(gram, pull, cone, guess=()):
    """Minimise ½ w·gram·w − pull·w, for integers whose `pull` is in the range of `gram`."""

    def on_face(face):
        block = gram[np.ix_(face, face)]
        if cone:
            return solve_linear(block, pull[face])
        bordered = np.ones((len(face) + 1,) * 2, object)
        bordered[:-1, :-1], bordered[-1, -1] = block, 0
        solved = solve_linear(bordered, np.array([*pull[face], 1], object))
        return None if solved is None else solved[:-1]

    face = list(guess)
    if not face or on_face(face) is None:
        face = [] if cone else [int(np.argmin(np.diagonal(gram) - 2 * pull))]
    weights = np.full(len(pull), Fraction(0), object)
    weights[face] = Fraction(1, max(len(face), 1))
    while True:
        goal = on_face(face) if face else np.zeros(0, object)
        ratios = [w / (w - g) for w, g in zip(weights[face], goal, strict=True) if g < 0]
        weights[face] += min(ratios, default=1) * (goal - weights[face])
        face = [i for i in face if weights[i] > 0]
        if ratios:
            continue
        slopes = pull - gram[:, face] @ weights[face]
        if slopes.max() <= (0 if cone else slopes[face[0]]):
            return weights
        face.append(int(np.argmax(slopes)))


def project(query, points, *, cone=False, ridge=0.0, guess=None):
    """The exact `(point, weights, distance)`, rounded to float64. `guess` only saves time."""
    (q, x, ridge), scale = integers(query, points, [ridge])
    gram = x @ x.T + np.diag([ridge[0] * scale] * len(x)).astype(object)
    weights = minimise(gram, x @ q, cone, () if guess is None else np.flatnonzero(guess))
    point = weights @ x
    distance = np.hypot.reduce(((q - point) / Fraction(scale)).astype(float), initial=0)
    return (point / Fraction(scale)).astype(float), weights.astype(float), distance
