"""The misses that the long run is known to have. It fails on any other, or on more of these."""

import re
from typing import NamedTuple


class Known(NamedTuple):
    name: str
    subjects: str  # Each is a function and a style.
    dtype: str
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
            and job.dtype in self.dtype.split()
            and verdict.name.split()[0] in self.kinds.split()
            and verdict.outcome == self.outcome
            and mild
        )


BOTH = "float32 float64"
KNOWN = [
    Known(
        "ridged ties",
        "project/ridged",
        BOTH,
        "mirrored binary",
        "wrong",
        2,
        4,
        "Tied weights are only as well determined as the ridge is large.",
    ),
    Known(
        "cancelling rows",
        "project_cone/plain project_cone/masked",
        "float32",
        "on_face",
        "wrong",
        1.1,
        1,
        "Under weights in the hundreds, the point moves by just over what four roundings do.",
    ),
    Known(
        "cancelling tasks",
        "upgrad/plain",
        "float32",
        "on_face",
        "wrong",
        2,
        2,
        "Gradients that nearly cancel are taken to cancel, by a ridge of eps / 8.",
    ),
    Known(
        "slopes on slivers",
        "project/plain project/masked min_norm_point/plain min_norm_point/masked "
        "project_cone/plain project_cone/masked cagrad/plain",
        "float64",
        "sliver",
        "slope wrong",
        32,
        10,
        "A thin face magnifies the rounding error of the derivative's own solve.",
    ),
    Known(
        "ridges below rounding",
        "min_norm_point/ridged project_cone/ridged",
        "float64",
        "huge",
        "slope wrong",
        8,
        4,
        "The derivative in a ridge that is far below the rounding error of the squared lengths.",
    ),
    Known(
        "oracles of mixed lengths",
        "project_oracle/plain project_oracle/warm",
        "float32",
        "mixed_lengths",
        "slope wrong",
        8,
        4,
        "An oracle's errors follow the set's width, which is far more than this face's.",
    ),
    Known(
        "oracles of round faces",
        "sets/discs sets/cylinder,rim,oracle sets/cone,rim,oracle sets/cone-ellipsoid,oracle",
        BOTH,
        "discs cylinder cone tilted",
        "slope wrong",
        16,
        12,
        "A caller's oracle is singular on a flat round face, and its derivative rounds badly.",
    ),
    Known(
        "nearly equal tasks",
        "mgda/plain mgda/normalised upgrad/plain cagrad/plain",
        "float32",
        "near_duplicates collinear sliver",
        "slope wrong",
        8,
        8,
        "Derivatives go through the Gram matrix, which has half the digits of such differences.",
    ),
]

# The outcomes that are neither right nor wrong, and the most that each may be of the answers or the
# slopes that were judged. A function that is not named has the first share.
SHARES = {
    "sensitive": (0.1, {}),
    "slope sensitive": (0.5, {}),
    "refused": (0.02, {}),
    "local": (0.02, {}),
}


def excesses(function, counts):
    """The outcomes of which there are too many. Chance may add three standard deviations."""
    found = []
    for outcome, (usual, others) in SHARES.items():
        judged = sum(n for x, n in counts.items() if ("slope" in x) == ("slope" in outcome))
        most = others.get(function, usual) * judged
        if counts[outcome] > most + 3 * most**0.5:
            found.append(f"{counts[outcome]} of {judged} are {outcome}")
    return found
