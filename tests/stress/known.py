"""The misses that the long run is known to have. It fails on any other, or on more of these."""

import re
from typing import NamedTuple


class Known(NamedTuple):
    name: str
    subjects: str  # Each is a function and a style.
    kinds: str
    outcome: str
    ratio: float  # Of the error to what is allowed, at most.
    count: int  # The most in one run.
    reason: str

    def covers(self, job, verdict):
        sizes = re.fullmatch(r"error (\S+), allowed (\S+)", verdict.detail)
        mild = sizes is not None and float(sizes[1]) <= self.ratio * float(sizes[2])
        return (
            f"{job.function}/{job.style}" in self.subjects.split()
            and verdict.name.split()[0] in self.kinds.split()
            and verdict.outcome == self.outcome
            and mild
        )


KNOWN = [
    Known(
        "ridged ties",
        "project/ridged shared/ridged",
        "mirrored cancelling",
        "wrong",
        1.5,
        6,
        "Tied weights are only as well determined as the ridge is large.",
    ),
    Known(
        "oracles of round faces",
        "sets/discs sets/cone,rim,oracle sets/cone-ellipsoid,oracle",
        "discs cone tilted",
        "slope wrong",
        13,
        7,
        "A caller's oracle is singular on a flat round face, and its derivative rounds badly.",
    ),
]

# The outcomes that are neither right nor wrong, and the most that each may be of the answers or the
# slopes that were judged.
SHARES = {"sensitive": 0.05, "slope sensitive": 0.4, "refused": 0.005, "local": 0.02}
OF_CONES = SHARES | {"refused": 0.025}  # Where rows nearly cancel.


def excesses(function, counts):
    """The outcomes of which there are too many. Chance may add three standard deviations."""
    found = []
    for outcome, share in (OF_CONES if function == "project_cone" else SHARES).items():
        alike = sum(n for x, n in counts.items() if ("slope" in x) == ("slope" in outcome))
        # A set's answer and its slope have one verdict.
        judged = counts.total() if function == "sets" else alike
        if counts[outcome] > share * judged + 3 * (share * judged) ** 0.5:
            found.append(f"{counts[outcome]} of {judged} are {outcome}")
    return found
