"""The benchmark's problems, each with the speed-up over the fastest peer it must reach."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits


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
        batch = self.batch or (1,)
        index = np.unravel_index(np.arange(np.prod(batch))[:count], batch)
        points = np.broadcast_to(self.points, (*batch, m, n))[index]
        if self.query is None:
            return points
        return points - np.broadcast_to(self.query, (*batch, n))[index][:, None]


class Workload(NamedTuple):
    make: Callable[[], Problems]
    floor: float
    goal: float


def gaussian(batch: int, m: int, n: int, shift: float) -> Problems:
    rng = np.random.default_rng(0)
    lead = (batch,) if batch > 1 else ()
    points = rng.standard_normal((*lead, m, n))
    return Problems(points + shift * rng.standard_normal((*lead, 1, n)))


def unmix() -> Problems:
    rng = np.random.default_rng(0)
    points = rng.random((16, 200))
    mixtures = rng.dirichlet(np.full(16, 0.2), 4096) @ points
    return Problems(points, mixtures + 0.05 * rng.standard_normal(mixtures.shape))


def digits() -> Problems:
    images, labels = load_digits(return_X_y=True)
    chosen = np.stack([np.flatnonzero(labels == label)[:100] for label in range(10)])
    return Problems(images[chosen], np.delete(images, chosen.ravel(), axis=0)[:, None])


def nurminskii(m: int, n: int, variance: float = 1000.0) -> Problems:
    """The paper's generator: a flat cloud just above the origin."""
    uniform = np.random.default_rng(0).random((m, n))
    points = variance**0.5 * (uniform - 0.5)
    points[:, -1] = uniform[:, -1] / variance**0.5 + 0.001
    return Problems(points)


WORKLOADS = {
    "tetra": Workload(partial(gaussian, 16384, 4, 3, 1.5), 20, 100),
    "cloud": Workload(partial(gaussian, 4096, 32, 3, 1.5), 8, 30),
    "fewshot": Workload(partial(gaussian, 1024, 16, 64, 0.3), 2, 10),
    "mid": Workload(partial(gaussian, 256, 64, 32, 0.3), 1.5, 10),
    "big": Workload(partial(gaussian, 32, 128, 256, 0.3), 1.5, 5),
    "wide": Workload(partial(gaussian, 1, 10, 10**6, 0.3), 0.8, 2),
    "tall": Workload(partial(gaussian, 1, 10**5, 50, 1.0), 4, 20),
    "unmix": Workload(unmix, 2, 10),
    "digits": Workload(digits, 2, 10),
    "hard": Workload(partial(nurminskii, 600, 200), 1, 5),
    "paper": Workload(partial(nurminskii, 1999, 2000), 4, 20),
}
