"""The paper's theorem."""

import jax
import numpy as np
import pytest

import asm_jax
from tests import exact, kinds
from tests.helpers import assert_close

pytestmark = pytest.mark.float64


def affine_weights(rows):
    edges = np.linalg.lstsq((rows[1:] - rows[0]).T, -rows[0], rcond=None)[0]
    return np.append(1 - edges.sum(), edges)


def by_the_paper(points, rule):
    """The method in plain NumPy, whose every recorded basis is suitable by construction."""
    basis, weights = [np.argmin(np.linalg.norm(points, axis=1))], np.ones(1)
    record, drops = [], 0
    while True:
        point = weights @ points[basis]
        assert_close(weights, affine_weights(points[basis]), 1e-9)
        record.append((np.linalg.norm(point), len(basis), drops))
        violations = point @ point - points @ point
        violations[basis] = 0
        if violations.max() < 1e-11:
            return np.array(record).T
        basis.append(np.argmax(violations if rule == "most_violated" else violations > 1e-11))
        weights, drops = np.append(weights, 0), 0
        while (goal := affine_weights(points[basis])).min() < 0:
            fractions = np.where(goal < 0, weights / (weights - goal), np.inf)
            weights = np.delete(weights + fractions.min() * (goal - weights), fractions.argmin())
            del basis[fractions.argmin()]
            drops += 1
        weights = goal


@pytest.mark.parametrize("rule", ["most_violated", "first_violated"])
def test_the_norm_falls_strictly_through_suitable_bases_to_the_answer(rule):
    rng = np.random.default_rng(0)
    hulls = np.array([kinds.nurminskii(rng, 19, 20)[1] for _ in range(6)])
    records = jax.device_get(jax.vmap(lambda x: asm_jax.trace(x, rule=rule))(hulls))
    assert records.solution.success.all()
    for i, points in enumerate(hulls):
        length = records.length[i]
        columns = np.array([records.norms[i], records.basis_sizes[i], records.drops[i]])
        assert np.all(np.diff(columns[0, :length]) < 0)
        assert_close(columns[:, :length], by_the_paper(points, rule), 1e-9)
        assert np.all([*columns[:2, length - 1], 0] == columns[:, length:].T)
        assert_close(
            records.solution.point[i],
            exact.project(np.zeros(20), points, start=records.solution.weights[i])[0],
        )
    assert rule == "most_violated" or records.drops.sum() > 0


def test_a_limit_cuts_the_record_short():
    record = asm_jax.trace(np.eye(5), solver=asm_jax.Solver(max_steps=2))
    assert record.solution.status == asm_jax.Status.MAX_STEPS.value
    assert_close(record.norms[: record.length], np.array([1, 2, 3]) ** -0.5)
