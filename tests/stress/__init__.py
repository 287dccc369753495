"""Every public function on awkward problems, against exact arithmetic."""

from tests.stress import aggregators, sets

SUBJECTS = sets.SUBJECTS | aggregators.SUBJECTS
