"""The benchmark's problems, each with the speed-ups over the fastest peer that it must reach."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np


class Problems(NamedTuple):
    """Hulls `(..., m, n)` and queries `(..., n)` that broadcast. No query: the origin."""

    points: np.ndarray
    query: np.ndarray | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        queries = () if self.query is None else self.query.shape[:-1]
        return np.broadcast_shapes(self.points.shape[:-2], queries)

    def shifted(self, count: int | None = None) -> np.ndarray:
        """The first `count` problems as a flat batch of min-norm problems."""
        m, n = self.points.shape[-2:]
        if self.query is None:
            return self.points.reshape(-1, m, n)[:count]
        batch = self.batch or (1,)
        index = np.unravel_index(np.arange(np.prod(batch))[:count], batch)
        points = np.broadcast_to(self.points, (*batch, m, n))[index]
        return points - np.broadcast_to(self.query, (*batch, n))[index][:, None]


class Programs(NamedTuple):
    """Minimise ½ x·P·x + q·x with Gx ≤ h. No P: a projection of −q. G may be shared."""

    P: np.ndarray | None
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray

    @property
    def batch(self) -> tuple[int, ...]:
        return self.q.shape[:1]


class Workload(NamedTuple):
    make: Callable[..., Problems | Programs]  # From a seed.
    floors: tuple[float, ...]  # By default, on every core, and in the best chunks.
    goal: float
    chunks: tuple[int, ...] = ()  # The values of `batch_size` that are tried.
    draws: int = 1  # The worst of so many counts.
    limit: float = 10  # A peer's seconds for its first two calls.


def gaussian(batch: int, m: int, n: int, shift: float, seed: int = 0) -> Problems:
    rng = np.random.default_rng(seed)
    lead = (batch,) if batch > 1 else ()
    points = rng.standard_normal((*lead, m, n))
    return Problems(points + shift * rng.standard_normal((*lead, 1, n)))


def unmix(seed: int) -> Problems:
    rng = np.random.default_rng(seed)
    points = rng.random((16, 200))
    mixtures = rng.dirichlet(np.full(16, 0.2), 4096) @ points
    return Problems(points, mixtures + 0.05 * rng.standard_normal(mixtures.shape))


def head(seed: int) -> Problems:
    """Five-shot classes of long embeddings, as `NearestHullHead` gets them."""
    rng = np.random.default_rng(seed)
    centres = 0.3 * rng.standard_normal((5, 1, 1600))
    queries = centres[np.arange(300) % 5] + rng.standard_normal((300, 1, 1600))
    return Problems(centres + rng.standard_normal((5, 5, 1600)), queries)


def digits(seed: int) -> Problems:
    """The seed is how many images are moved to the end."""
    from sklearn.datasets import load_digits

    images, labels = (np.roll(x, -seed, 0) for x in load_digits(return_X_y=True))
    chosen = np.stack([np.flatnonzero(labels == label)[:100] for label in range(10)])
    return Problems(images[chosen], np.delete(images, chosen.ravel(), axis=0)[:, None])


def nurminskii(m: int, n: int, seed: int, variance: float = 1000.0) -> Problems:
    """The paper's generator: a flat cloud just above the origin."""
    uniform = np.random.default_rng(seed).random((m, n))
    points = variance**0.5 * (uniform - 0.5)
    points[:, -1] = uniform[:, -1] / variance**0.5 + 0.001
    return Problems(points)


def polyhedra(batch: int, n: int, m: int, shared: bool, seed: int) -> Programs:
    rng = np.random.default_rng(seed)
    G = rng.standard_normal((m, n) if shared else (batch, m, n))
    h = n**0.5 * rng.uniform(0.1, 1, (batch, m))
    return Programs(None, 2 * rng.standard_normal((batch, n)), G, h)


def humanoid(seed: int) -> Programs:
    """Damped inverse kinematics: 31 tasks, 6 free joints, and two limits each way on 27 more."""
    rng = np.random.default_rng(seed)
    tasks = rng.standard_normal((150, 31, 33))
    P = tasks.mT @ tasks + 1e-4 * np.eye(33)
    q = (rng.standard_normal((150, 1, 31)) @ tasks)[:, 0]
    joints = np.eye(33)[6:]
    G = np.tile(np.vstack([joints, -joints]), (150, 2, 1))
    return Programs(P, q, G, rng.uniform(0.5, 4, (150, 108)))


WORKLOADS = {
    "tetra": Workload(partial(gaussian, 16384, 4, 3, 1.5), (10, 22, 2.5), 50, (256,)),
    "cloud": Workload(partial(gaussian, 4096, 32, 3, 1.5), (4, 8, 1), 20, (128,)),
    "fewshot": Workload(partial(gaussian, 1024, 16, 64, 0.3), (2.5, 4, 1.1), 10, (128,)),
    "mid": Workload(partial(gaussian, 256, 64, 32, 0.3), (3, 5, 0.8), 10, (128,)),
    "big": Workload(partial(gaussian, 32, 128, 256, 0.3), (2.3, 4.5, 1.2), 10, (8,)),
    "unmix": Workload(unmix, (1.6, 2.5, 1), 10, (1024,)),
    "head": Workload(head, (1.6, 2.5, 1), 10, (300,)),
    "digits": Workload(digits, (1, 2), 10, (200,)),
    "wide": Workload(partial(gaussian, 1, 10, 10**6, 0.3), (1,), 2),
    "tall": Workload(partial(gaussian, 1, 10**5, 50, 1.0), (2.3,), 10),
    "hard": Workload(partial(nurminskii, 600, 200), (1,), 5, draws=4),
    "paper": Workload(partial(nurminskii, 1999, 2000), (10,), 20, limit=60),
    "filter": Workload(partial(polyhedra, 4096, 7, 30, False), (2.5,), 10, (128,)),
    "layer": Workload(partial(polyhedra, 1024, 50, 100, True), (3,), 10, (128,)),
    "humanoid": Workload(humanoid, (1.5,), 5, (32,)),
}
