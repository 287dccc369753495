"""Reference answers in rational arithmetic, which share no code with the package."""

import numpy as np

try:
    from gmpy2 import isqrt, lcm, mpq
except ImportError:  # Python's own are slower, and serve on a machine that has only pytest.
    from fractions import Fraction as mpq
    from math import isqrt, lcm

BITS = 700  # Of a square root, the only step that is not exact.


def rational(x):
    x = np.asarray(x)
    return np.asarray(np.frompyfunc(mpq, 1, 1)(x if x.dtype == object else x.astype(float)), object)


def floats(x):
    return np.asarray(x).astype(float)


def root(x):
    x = mpq(x)
    shift = mpq(2) ** (BITS - (x.numerator.bit_length() - x.denominator.bit_length()) // 2)
    return isqrt(int(x * shift * shift)) / shift


def integers(*arrays):
    """The arrays as integers over one common denominator, and that denominator."""
    arrays = [rational(x) for x in arrays]
    scale = lcm(1, *{x.denominator for array in arrays for x in array.flat})
    whole = np.frompyfunc(lambda x: x.numerator * (scale // x.denominator), 1, 1)
    return [whole(array) for array in arrays], scale


def solve_linear(matrix, sides):
    """mpq-free Gaussian elimination on integers. None if the matrix is singular."""
    rows, last = np.column_stack([matrix, sides]), 1
    for k in range(len(rows)):
        pivots = np.flatnonzero(rows[k:, k] != 0)
        if not len(pivots):
            return None
        rows[[k, k + pivots[0]]] = rows[[k + pivots[0], k]]
        row = rows[k].copy()
        rows = (rows * row[k] - np.outer(rows[:, k], row)) // last
        rows[k], last = row, row[k]
    return np.array([mpq(x, last) for x in rows[:, -1]], object)


def minimise(gram, linear, cone, start=()):
    """Minimise ½ w·gram·w − linear·w, for integers with which no ray is unbounded."""

    def on_face(face):
        block = gram[np.ix_(face, face)]
        if cone:
            return solve_linear(block, linear[face])
        bordered = np.ones((len(face) + 1,) * 2, object)
        bordered[:-1, :-1], bordered[-1, -1] = block, 0
        solved = solve_linear(bordered, np.array([*linear[face], 1], object))
        return None if solved is None else solved[:-1]

    face = list(start)
    if not face or on_face(face) is None:
        face = [] if cone else [int(np.argmin(np.diagonal(gram) - 2 * linear))]
    weights = np.full(len(linear), mpq(0), object)
    weights[face] = mpq(1, max(len(face), 1))
    while True:
        goal = on_face(face) if face else np.zeros(0, object)
        ratios = [w / (w - g) for w, g in zip(weights[face], goal, strict=True) if g < 0]
        weights[face] += min(ratios, default=1) * (goal - weights[face])
        face = [i for i in face if weights[i] > 0]
        if ratios:
            continue
        slopes = linear - gram[:, face] @ weights[face]
        if slopes.max() <= (0 if cone else slopes[face[0]]):
            return weights
        face.append(int(np.argmax(slopes)))


def weights_of(query, points, *, cone=False, ridge=0.0, cost=0.0, start=None):
    """Those of the projection. `ridge` and `cost` may differ by row. `start` only saves time."""
    ridge, cost = (np.broadcast_to(x, len(points)) for x in (ridge, cost))
    (q, x, ridge, cost), scale = integers(query, points, ridge, cost)
    face = () if start is None else np.flatnonzero(start)
    return minimise(x @ x.T + np.diag(ridge * scale), x @ q - cost * scale, cone, face)


def project(query, points, **options):
    """The exact `(point, weights, distance)`, rounded to float64."""
    weights = weights_of(query, points, **options)
    point = weights @ rational(points)
    distance = np.hypot.reduce(floats(rational(query) - point), initial=0)
    return floats(point), floats(weights), distance


def program(P, q, rows, sides, softness):
    """The minimiser of ½ x·P·x + q·x, for definite P, or None if the hard rows leave no point.

    A row with `softness` s > 0 adds max(0, row·x − side)² / 2s. The dual is solved as a cone.
    """
    (P, q), scale = integers(P, q)
    rows, sides = rational(rows), rational(sides)
    inverse = np.array([solve_linear(P, axis) for axis in np.eye(len(q), dtype=int).astype(object)])
    free, inverse = -inverse @ q, inverse * scale
    if not len(rows):
        return free
    excess = rows @ free - sides
    gram = rows @ inverse @ rows.T + np.outer(excess, excess) + np.diag(softness)
    weights = minimise(*integers(gram, excess)[0], cone=True)
    rest = 1 - weights @ excess
    return None if rest == 0 else free - inverse @ (weights @ rows) / rest
