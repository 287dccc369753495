"""A quick, seeded slice of `make stress`."""

import pytest

from tests.stress import SUBJECTS, trial

SLICE = [
    ("project", "ridged", "float32"),
    ("project_cone", "plain", "float32"),
    ("project_cone", "masked", "float64"),
    ("simplex_qp", "definite", "float32"),
    ("hull_distance", "masked", "float32"),
    ("project_oracle", "plain", "float32"),
    ("cagrad", "plain", "float32"),
    ("upgrad", "plain", "float32"),
]


@pytest.mark.parametrize(("function", "style", "dtype"), SLICE)
def test_no_answer_is_wrong(function, style, dtype):
    verdicts = trial.run(SUBJECTS[function, style], (6, 4), 8, dtype)
    assert [x[:3] for x in verdicts if x.outcome.endswith("wrong")] == []
    assert {"right", "slope right"} <= {x.outcome for x in verdicts}
