"""The command for public problems reads each form that they are published in."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests import public

pytestmark = pytest.mark.float64

# Minimise −x − 2y with x + y ≤ 2, x − y = 0.5 and 0 ≤ x: the point is (1.25, 0.75).
PLAIN = {
    "q": [-1.0, -2],
    "G": [[1.0, 1]],
    "h": [2.0],
    "A": [[1.0, -1]],
    "b": [0.5],
    "lb": [0, -np.inf],
}
RANGES = {
    "P": scipy.sparse.csc_matrix((2, 2)),
    "q": [[-1], [-2]],
    "A": scipy.sparse.csc_matrix([[1.0, 1], [1, -1], [1, 0]]),
    "l": [[-1e20], [0.5], [0]],
    "u": [[2], [0.5], [1e20]],
}
SCIPY = {"c": [-1, -2], "A_ub": [[1, 1]], "b_ub": [2], "A_eq": [[1, -1]], "b_eq": [0.5]}
WRITERS = {
    "plain.npz": lambda path: np.savez(path, **PLAIN, ub=None),
    "named.npz": lambda path: np.savez(path, **{f"one/{k}": x for k, x in PLAIN.items()}),
    "batch.npz": lambda path: np.savez(path, **{k: [x] for k, x in PLAIN.items()}),
    "scipy.npz": lambda path: np.savez(path, **SCIPY, bounds=np.array([(0, None), (None, None)])),
    "ranges.mat": lambda path: scipy.io.savemat(path, RANGES),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_gives_the_same_program(name, tmp_path):
    WRITERS[name](tmp_path / name)
    ((_, program),) = public.programs(tmp_path / name, trusted=True)
    np.testing.assert_allclose(public.reference(program), [1.25, 0.75])


def test_a_program_is_judged_and_pickles_need_trust(tmp_path):
    WRITERS["plain.npz"](tmp_path / "plain.npz")
    with pytest.raises(ValueError, match="pickle"):
        list(public.programs(tmp_path / "plain.npz", trusted=False))
    ((_, program),) = public.programs(tmp_path / "plain.npz", trusted=True)
    kind, error, agrees = public.judged(program, "float64")
    assert kind == "values" and error < 1e-14 and agrees
