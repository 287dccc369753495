"""Samplers of awkward problems. Each maps `(rng, m, n)` to `(query, points)` in float64."""

import numpy as np


def rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def turned(rng, rows):
    """The rows after one random orthogonal map. A few reflections stand in for a very large one."""
    n = rows.shape[1]
    if n <= 1000:
        return rows @ rotation(rng, n)
    for normal in rng.standard_normal((4, n)):
        rows = rows - 2 * np.outer(rows @ normal, normal) / (normal @ normal)
    return rows


def gaussian(rng, m, n):
    return rng.standard_normal(n) * rng.choice([0.3, 1.5]), rng.standard_normal((m, n))


def inside(rng, m, n):
    points = rng.standard_normal((m, n))
    return np.zeros(n), points - rng.dirichlet(np.ones(m)) @ points


def _on_boundary(rng, m, n, size):
    """The origin is a mixture of `size` vertices, and the rest lie to one side."""
    size = min(size, m)
    points = rng.standard_normal((m, n))
    points[:, 0] = np.abs(points[:, 0])
    points[:size, 0] = 0
    points[:size] -= rng.dirichlet(np.ones(size)) @ points[:size]
    return np.zeros(n), rng.permutation(turned(rng, points) if rng.random() < 0.5 else points)


def on_face(rng, m, n):
    return _on_boundary(rng, m, n, n)


def on_edge(rng, m, n):
    return _on_boundary(rng, m, n, 2)


def at_vertex(rng, m, n):
    return _on_boundary(rng, m, n, 1)


def all_zero(rng, m, n):
    return rng.standard_normal(n) * rng.integers(2), np.zeros((m, n))


def all_equal(rng, m, n):
    return np.zeros(n), np.tile(rng.standard_normal(n), (m, 1))


def duplicates(rng, m, n):
    query, points = gaussian(rng, m, n)
    return query, points[rng.integers((m + 1) // 2, size=m)]


def near_duplicates(rng, m, n):
    query, points = duplicates(rng, m, n)
    return query, points + 1e-6 * rng.standard_normal((m, n))


def _flat(rng, m, n, rank):
    points = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    return np.zeros(n), points + rng.standard_normal(n) * rng.choice([0, 0.3, 1])


def collinear(rng, m, n):
    return _flat(rng, m, n, 1)


def coplanar(rng, m, n):
    return _flat(rng, m, n, 2)


def lattice(rng, m, n):
    return rng.integers(-4, 5, n) / 2 * rng.integers(2), rng.integers(-1, 3, (m, n)).astype(float)


def sliver(rng, m, n):
    query, points = gaussian(rng, m, n)
    widths = np.where(np.arange(n) < rng.integers(1, max(n, 2)), 1, 1e-5)
    rows = turned(
        rng, np.vstack([query * widths if rng.random() < 0.5 else query, points * widths])
    )
    return rows[0], rows[1:]


def flat_near_origin(rng, m, n):
    points = rng.standard_normal((m, n))
    points -= points.mean(0)
    points[:, -1] = 1e-4
    return np.zeros(n), turned(rng, points) if rng.random() < 0.5 else points


def far_hull(rng, m, n):
    return np.zeros(n), rng.standard_normal((m, n)) + 1000 * rng.standard_normal(n)


def far_together(rng, m, n):
    query, points = gaussian(rng, m, n)
    shift = 1000 * rng.standard_normal(n)
    return query + shift, points + shift


def far_query(rng, m, n):
    points = np.eye(m, n) if rng.random() < 0.5 else rng.standard_normal((m, n))
    return 1e8 * rng.standard_normal(n), points


def mixed_lengths(rng, m, n):
    query, points = gaussian(rng, m, n)
    return np.zeros(n), (points - query) * 10 ** rng.uniform(-4, 4, (m, 1))


def tiny(rng, m, n):
    query, points = gaussian(rng, m, n)
    return 1e-25 * query, 1e-25 * points


def huge(rng, m, n):
    query, points = gaussian(rng, m, n)
    return 1e25 * query, 1e25 * points


def nurminskii(rng, m, n, variance=None):
    sigma, uniform = (variance or rng.choice([10, 1000, 10000])) ** 0.5, rng.random((m, n))
    points = sigma * (uniform - 0.5)
    points[:, -1] = uniform[:, -1] / sigma + 0.001
    return np.zeros(n), points


def cancelling(rng, m, n):
    """Small integers, one row of which is minus a positive mix of the others."""
    rank = rng.integers(1, max(min(m, n), 2))
    points = rng.integers(-4, 5, (m, rank)) @ rng.integers(-2, 3, (rank, n))
    mixed = rng.integers(1, max(m, 2))
    points[-1] = -rng.integers(1, 9, mixed) @ points[:mixed]
    return rng.integers(-9, 10, n).astype(float), rng.permutation(points).astype(float)


def dependent(rng, m, n):
    """Small integers, half of whose rows are exact combinations of the rest."""
    points = rng.integers(-8, 9, ((m + 1) // 2, n))
    points = np.vstack([points, rng.integers(-7, 8, (m // 2, len(points))) @ points])
    return rng.integers(-9, 10, n).astype(float), rng.permutation(points).astype(float)


def centred(rng, m, n):
    query, points = gaussian(rng, m, n)
    return query, points - points.mean(0)


def opposed(rng, m, n):
    """Rows that cancel, in pairs, to three digits."""
    query, points = gaussian(rng, m, n)
    points[m - m // 2 :] = 1e-3 * points[m - m // 2 :] - points[: m // 2]
    return query, points


def one_tiny_row(rng, m, n):
    query, points = gaussian(rng, m, n)
    points[rng.integers(m)] *= 1e-30
    return query * rng.integers(2), points


def mirrored(rng, m, n):
    """Small integers and their negatives, around the query or below it."""
    rank = rng.integers(1, n + 1)
    half = rng.integers(-2, 3, (m // 2, rank)) @ rng.integers(-2, 3, (rank, n))
    points = np.vstack([half, -half, np.zeros((m % 2, n))])
    lifted = rng.integers(2) * np.eye(n)[0]
    return 3 * lifted, rng.permutation(points * (1 - lifted))


def binary(rng, m, n):
    """Corners of a cube, and a query that is level with its centre in some coordinates."""
    return rng.choice([0.5, 0.5, 0, 2, -1], n), rng.integers(2, size=(m, n)).astype(float)


# In these the point often lies on a smaller simplex within its face.
TIED = [mirrored, binary]

KINDS = [
    gaussian,
    inside,
    on_face,
    on_edge,
    at_vertex,
    all_zero,
    all_equal,
    duplicates,
    near_duplicates,
    collinear,
    coplanar,
    lattice,
    sliver,
    flat_near_origin,
    far_hull,
    far_together,
    far_query,
    mixed_lengths,
    tiny,
    huge,
    nurminskii,
    cancelling,
    dependent,
    centred,
    opposed,
    one_tiny_row,
]


def sample(seed, each, m, n, dtype):
    """`each` problems of every kind: their names, queries and points."""
    rng = np.random.default_rng([seed, m, n])
    kinds = [kind for kind in KINDS for _ in range(each)]
    queries, points = zip(*(kind(rng, m, n) for kind in kinds), strict=True)
    return [kind.__name__ for kind in kinds], np.array(queries, dtype), np.array(points, dtype)
