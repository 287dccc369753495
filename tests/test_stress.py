"""A quick, seeded slice of `make stress`."""

import collections

import numpy as np
import pytest

from tests import curved
from tests.stress import SUBJECTS, known, poses, trial
from tests.stress.jobs import Job, jobs

OPTIMISED = True

SLICE = [
    ("project", "ridged", "float32", 10**6),
    ("project_cone", "plain", "float32", None),
    ("project_cone", "masked", "float64", 37),
    ("simplex_qp", "definite", "float32", None),
    ("hull_distance", "masked", "float32", 37),
    ("project_oracle", "plain", "float32", None),
    ("cagrad", "plain", "float32", None),
    ("upgrad", "plain", "float32", None),
]


@pytest.mark.parametrize(("function", "style", "dtype", "batch_size"), SLICE)
def test_no_answer_is_wrong(function, style, dtype, batch_size):
    verdicts = trial.run(SUBJECTS[function, style], (6, 4), 8, dtype, batch_size=batch_size)
    assert [x[:3] for x in verdicts if x.outcome.endswith("wrong")] == []
    counts = collections.Counter(x.outcome for x in verdicts)
    assert counts["sensitive"] + counts["refused"] <= 0.1 * counts["right"]
    assert counts["slope sensitive"] < counts["slope right"]


@pytest.mark.parametrize("entry", known.KNOWN, ids=lambda entry: entry.name)
def test_a_known_miss_excuses_only_its_own_kind(entry):
    subjects = {tuple(x.split("/")) for x in entry.subjects.split()}
    every = {job[:2] for job in jobs(1, 0)}
    assert subjects <= every and entry.ratio <= 16
    kinds = *(kind.__name__ for kind in trial.KINDS), *curved.FAMILIES, *poses.POSES
    assert set(entry.kinds.split()) <= {x.split()[0] for x in kinds}
    assert {style == "ridged" for _, style in subjects} == {entry.name.startswith("ridge")}

    def covered(ratio):
        detail = f"error {ratio}, allowed 1"
        verdict = trial.Verdict(f"{entry.kinds.split()[0]} #0", entry.outcome, detail, None)
        tried = (Job(*key, "float32", (6, 4), 1, 0, None) for key in every)
        return {job[:2] for job in tried if entry.covers(job, verdict)}

    assert covered(entry.ratio) == subjects and covered(1.01 * entry.ratio) == set()


@pytest.mark.parametrize(("share", "outcome"), [(1, "right"), (0, "sensitive"), (0.5, "wrong")])
def test_a_slope_between_the_pieces_of_a_kink_is_wrong(share, outcome):
    ahead, behind = np.ones(3), np.zeros(3)
    found = share * trial.cotangent(ahead) @ ahead
    samples = ahead, lambda: behind, [ahead, behind] * 5
    assert trial.slope_outcome(found, 1e-6, 1.0, False, *samples)[0] == outcome


def test_a_sample_with_no_slope_excuses_nothing():
    none = np.full(3, np.inf)
    samples = np.ones(3), lambda: none, [none], [none]
    assert trial.slope_outcome(7.0, 1e-6, 1.0, False, *samples)[0] == "wrong"


@pytest.mark.parametrize("outcome", known.SHARES)
def test_a_run_that_judges_too_little_fails(outcome):
    counts = collections.Counter({"right": 1000, "slope right": 1000})
    assert known.excesses("project", counts) == []
    assert len(known.excesses("project", counts + collections.Counter({outcome: 9000}))) == 1
