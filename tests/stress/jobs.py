"""The batches of the long accuracy run."""

import collections
import itertools
import traceback
from typing import NamedTuple

import jax
import numpy as np

import asm_jax
from benchmarks import patches
from tests import curved, judge, kinds
from tests.stress import (
    SUBJECTS,
    applications,
    contacts,
    curves,
    faces,
    models,
    poses,
    programs,
    trial,
)

# Compiling costs more than judging, so each subject takes a few of these in turn, and the seed
# moves them on. Each comes with its share of the problems: exact answers for large ones are slow.
SMALL = [(4, 3), (3, 2), (5, 5), (3, 9), (8, 3), (2, 2), (6, 4)]
MEDIUM = [(12, 6), (32, 3), (7, 16), (20, 8), (44, 6), (9, 9)]
LONG = [(3, 16), (5, 24), (2, 9), (7, 32)]  # A shared hull has a rule of its own for long rows.
SHARES = 0.9, 0.1
FULLEST = 12  # Vertices, where a ridge may put them all on the face, or each needs a solve.
# `project` also gets these, and the large ones, which are judged by the optimality conditions.
RARE = [(1, 3), (2, 1), (16, 64), (24, 16)]
LARGE = [
    (40, 30), (320, 30), (100, 64), (160, 700), (200, 80), (400, 100), (300, 320), (600, 200),
    (10, 70000), (5000, 8),
]  # fmt: skip
PROGRAMS = [(6, 3), (4, 2), (8, 4), (3, 5), (5, 3)]
# The applications' variables, to which each adds a few, and the count for one such problem.
APPLICATIONS = (50, 500), (200, 2000), (480, 10_000)
CURVED = 3, 2, 10, 50, 6, 100  # The dimensions of the ready-made sets.
OWN_ORACLES = "rounded box,oracle", "rounded cylinder,oracle", "cone-ellipsoid,oracle"
MODELS = 24, 40, 64  # Their variables.
# The dimensions of the families in closed form. Some take too long, or too much memory, beyond.
FACES = [50, 100, 200]
LARGEST = {
    ("project_oracle", "ranking"): 50,
    ("project_oracle", "birkhoff"): 100,
    ("simplex_qp", "inside"): 50,
}


class Job(NamedTuple):
    function: str
    style: str
    dtype: str
    shape: tuple[int, int]
    each: int  # Problems of each kind.
    seed: int
    batch_size: int | None


# The default, then one problem at a time, uneven chunks, and the accelerator's program.
BATCH_SIZES = [None, 37, 10**6, None, 10**6, 1, 37]


def has_turn(turn, seed):
    """Whether this dtype gets a subject's larger shape. The next seed gives it to the other."""
    return (turn + (turn - seed) // 2) % 2 == 0


def jobs(count, seed):
    styles = collections.Counter(function for function, _ in SUBJECTS)
    sizes, others = itertools.tee(itertools.islice(itertools.cycle(BATCH_SIZES), seed, None))
    for turn, (key, dtype) in enumerate(itertools.product(faces.PAIRINGS, judge.TOLERANCE), seed):
        n = min(FACES[turn % len(FACES)], LARGEST.get(key, np.inf))
        yield Job(*key, dtype, (0, n), int(np.ceil(count / 1000)), seed, next(sizes))
    for turn, (key, dtype) in enumerate(itertools.product(SUBJECTS, judge.TOLERANCE), seed):
        groups = (SMALL, MEDIUM) if has_turn(turn, seed) else (SMALL,)
        groups = (LONG, MEDIUM) if key[0] == "shared" else groups
        for shapes, share in zip(groups, SHARES, strict=False):
            each = int(np.ceil(count * share / styles[key[0]] / len(trial.KINDS)))
            m, n = shapes[turn % len(shapes)]
            m = min(m, FULLEST) if key[0] in ("simplex_qp", "upgrad") or key[1] == "ridged" else m
            yield Job(*key, dtype, (m, n), each, seed, next(sizes))
    for turn, (key, dtype) in enumerate(itertools.product(programs.STYLES, judge.TOLERANCE), seed):
        each = int(
            np.ceil(count / (3 if key[1] in ("plain", "full", "soft") else 8) / len(programs.KINDS))
        )
        yield Job(*key, dtype, PROGRAMS[turn % len(PROGRAMS)], each, seed, next(sizes))
    for turn, (family, dtype) in enumerate(
        itertools.product(applications.FAMILIES, judge.TOLERANCE), seed
    ):
        n, share = APPLICATIONS[turn % len(APPLICATIONS)]
        size = next(sizes) if n == APPLICATIONS[0][0] else None
        yield Job("solve_qp", family, dtype, (0, n + turn), int(np.ceil(count / share)), seed, size)
    for turn, (family, dtype) in enumerate(
        itertools.product(models.FAMILIES, judge.TOLERANCE), seed
    ):
        n = MODELS[turn // 2 % len(MODELS)]
        yield Job("solve_qp", family, dtype, (0, n), int(np.ceil(count / 100)), seed, next(others))
    for shape, n, dtype in itertools.product(contacts.SHAPES, (2, 3, 4), judge.TOLERANCE):
        each = int(np.ceil(count / (4 if n < 4 else 100)))
        yield Job(
            "signed_distance",
            shape,
            dtype,
            (contacts.VERTICES, n),
            each,
            seed,
            next(sizes) if n == 2 else None,
        )
        if n == 3 and dtype == "float32":  # An accelerator grows the polytope in its own way.
            yield Job("signed_distance", shape, dtype, (contacts.VERTICES, n), each, seed, 10**6)
    for turn, (family, dtype) in enumerate(
        itertools.product(curved.FAMILIES, judge.TOLERANCE), seed
    ):
        n = CURVED[turn // 2 % len(CURVED) if has_turn(turn, seed) else 0]
        n += n % 2 * (family == "discs")
        each = int(np.ceil(count * min(1 / 4, 3 / n**1.5)))
        yield Job("sets", family, dtype, (1, n), each, seed, next(sizes) if n < 10 else None)
    for family, dtype in itertools.product(curves.RIMS, judge.TOLERANCE):
        # As a caller's oracle in float32, a narrow ellipse has the misses that the manual gives.
        narrow = (family, dtype) == ("flat ellipsoid", "float32")
        for way in ["rim"] if narrow else ["rim", "rim,oracle"]:
            yield Job("sets", f"{family},{way}", dtype, (1, 3), int(np.ceil(count / 4)), seed, None)
    for turn, style in enumerate([*poses.PAIRS, *OWN_ORACLES], seed):
        dtype, each = list(judge.TOLERANCE)[turn % 2], count / (16 if "oracle" in style else 4)
        yield Job("sets", style, dtype, (1, 3), int(np.ceil(each)), seed, None)
    for turn, (shape, dtype) in enumerate(itertools.product(RARE + LARGE, judge.TOLERANCE), seed):
        if not has_turn(turn, seed):
            continue
        each = int(np.ceil(count / 10_000)) * (1 if shape in LARGE else 2)
        style = "large" if shape in LARGE else "plain"
        yield Job("project", style, dtype, shape, each, seed, next(sizes))


def by_conditions(job):
    names, queries, points = kinds.sample(job.seed, job.each, *job.shape, job.dtype)
    solver = asm_jax.Solver(batch_size=job.batch_size)
    batch = jax.device_get(asm_jax.project(queries, points, solver=solver))
    for i, name in enumerate(names):
        solution = jax.tree.map(lambda x, i=i: x[i], batch)
        ratio = judge.by_conditions(queries[i], points[i], solution)
        detail = f"status {solution.status}, {ratio:.3g} times the allowed error"
        yield trial.Verdict(f"{name} #{i}", "right" if ratio <= 1 else "wrong", detail, None)


def run(job):
    """An error, such as a reference that fails, is one miss, and the run goes on."""
    jax.config.update("jax_enable_x64", job.dtype == "float64")
    try:
        verdicts = verdicts_of(job)
    except Exception:
        verdicts = [trial.Verdict("error", "wrong", traceback.format_exc(), None)]
    jax.clear_caches()
    return job, [verdict._replace(case=None) for verdict in verdicts]


def run_as_accelerator(job):
    with patches.accelerators_program():
        return run(job)


def verdicts_of(job):
    if job.style == "large":
        verdicts = list(by_conditions(job))
    elif job.function == "sets":
        name, *ways = job.style.split(",")
        solve = poses.pairs if name in poses.PAIRS else curves.projections
        problem = (name,) if name in poses.PAIRS else (name, job.shape[1])
        settings = job.each, job.dtype, job.seed, job.batch_size
        verdicts = solve(*problem, *settings, **dict.fromkeys(ways, True))
    elif job.function == "signed_distance":
        settings = job.shape[1], job.each, job.dtype, job.seed, job.batch_size
        verdicts = contacts.run(job.style, *settings)
    elif job.style in applications.FAMILIES:
        settings = job.shape[1], job.each, job.dtype, job.seed, job.batch_size
        verdicts = applications.run(job.style, *settings)
    elif job.style in models.FAMILIES:
        settings = job.shape[1], job.each, job.dtype, job.seed, job.batch_size
        verdicts = models.run(job.style, *settings)
    elif job.style in faces.FAMILIES:
        settings = job.shape[1], job.each, job.dtype, job.seed, job.batch_size
        verdicts = faces.run(job.function, job.style, *settings)
    elif (job.function, job.style) in programs.STYLES:
        settings = job.shape, job.each, job.dtype, job.seed, job.batch_size
        verdicts = programs.run(job.function, job.style, *settings)
    else:
        subject = SUBJECTS[job.function, job.style]
        verdicts = trial.run(subject, job.shape, job.each, job.dtype, job.seed, job.batch_size)
    return verdicts
