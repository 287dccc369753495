"""Pairs of ready-made sets, against support functions in NumPy and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import asm_jax
from asm_jax import sets
from tests.judge import TOLERANCE, norm
from tests.stress.trial import Verdict

SLOPE_TOLERANCE = {"float32": 1e-3, "float64": 1e-6}
CORNERS = np.array(list(itertools.product([-1, 1], repeat=3)))

# The shares that may be refused or have a NaN for a derivative, and that may be only local minima.
REFUSALS, LOCAL_MINIMA = 0.001, 0.002


def _axis(sizes):
    return jnp.array([0, 0, 1], sizes.dtype) * sizes[1]


# Each primitive from three sizes, and its support function in NumPy.
PRIMITIVES = {
    "ball": (lambda s: sets.Ball(0 * s, s[0]), lambda s, u: s[0] * norm(u)),
    "box": (lambda s: sets.Box(-s, s), lambda s, u: np.abs(u) @ s),
    "corners": (
        lambda s: sets.Hull(CORNERS.astype(s.dtype) * s[None]),
        lambda s, u: np.abs(u) @ s,
    ),
    "ellipsoid": (lambda s: sets.Ellipsoid(0 * s, jnp.diag(s)), lambda s, u: norm(u * s)),
    "capsule": (
        lambda s: sets.Capsule(-_axis(s), _axis(s), s[0]),
        lambda s, u: s[1] * np.abs(u[:, 2]) + s[0] * norm(u),
    ),
    "cylinder": (
        lambda s: sets.Cylinder(-_axis(s), _axis(s), s[0]),
        lambda s, u: s[1] * np.abs(u[:, 2]) + s[0] * norm(u[:, :2]),
    ),
    "cone": (
        lambda s: sets.Cone(-_axis(s), _axis(s), s[0]),
        lambda s, u: np.maximum(s[1] * u[:, 2], s[0] * norm(u[:, :2]) - s[1] * u[:, 2]),
    ),
}
PAIRS = (
    "cylinder-box",
    "cylinder-cylinder",
    "cone-ellipsoid",
    "cone-corners",
    "capsule-cylinder",
    "ball-cone",
    "box-box",
)
POSES = "random", "grid", "tilted grid", "stacked", "on a floor"


def drawn(rng, count):
    """Each kind of pose in turn, with the sizes, rotations and shifts, and the tilts between them.

    On a grid the shapes share their axes, so that faces, edges and rims tie. A stacked shape is
    just above the other, touches it, or is a little inside it. A floor is 100 m wide, under 3 cm.
    """
    kinds = np.resize(POSES, count)
    grid, floor = np.char.endswith(kinds, "grid"), kinds == "on a floor"
    stacked = floor | (kinds == "stacked")
    sizes = rng.uniform(0.3, 1, (count, 2, 3))
    sizes[grid] = rng.integers(1, 3, (grid.sum(), 2, 3)) / 2
    sizes[stacked, :, 2] = sizes[stacked, :, 1]
    sizes[floor] *= np.array([0.03, 50])[:, None]

    shifts = np.where(
        grid[:, None], rng.integers(-4, 5, (count, 3)) / 2, rng.normal(size=(count, 3))
    )
    gaps = rng.choice([-0.1, -0.003, 0, 1e-6, 0.05], count) * sizes[:, 0, 1]
    above = np.column_stack([rng.uniform(-1, 1, (count, 2)), sizes[:, :, 1].sum(1) + gaps])
    shifts[stacked] = above[stacked]

    tilts = np.where(stacked | (kinds == "tilted grid"), 10 ** rng.uniform(-9, -1, count), 0)
    axes = rng.normal(size=(count, 3))
    tilted = Rotation.from_rotvec(axes * (tilts / norm(axes))[:, None]).as_matrix()
    quarters = Rotation.create_group("O").as_matrix().round()[rng.integers(0, 24, count)]
    quarters[~grid | (rng.random(count) < 0.3)] = np.eye(3)
    frames, others = Rotation.random(2 * count, rng).as_matrix().reshape(2, count, 3, 3)
    frames[rng.random(count) < 0.5] = np.eye(3)
    turns = np.stack([frames @ tilted, frames @ quarters], 1)
    turns[kinds == "random", 1] = others[kinds == "random"]
    return kinds, (sizes, turns, np.einsum("kij,kj->ki", frames, shifts)), tilts


def pairs(pair, count, dtype, seed=0, batch_size=None, oracle=False):
    """With `oracle`, the first set is a plain function."""
    (make_a, height_a), (make_b, height_b) = (PRIMITIVES[x] for x in pair.split("-"))
    rng = np.random.default_rng(seed)
    kinds, data, tilts = drawn(rng, count)
    data = [x.astype(dtype) for x in data]
    wide = [x.astype(float) for x in data]
    # Half of the tangents only shift a shape, which leaves the faces that tie tied.
    tangents = [rng.normal(size=x.shape) for x in data]
    tangents[0] *= wide[0]
    shifting = rng.random(count) < 0.5
    tangents[0][shifting], tangents[1][shifting] = 0, 0

    @jax.vmap
    def solve(sizes, turns, shift):
        a = sets.Affine(make_a(sizes[0]), turns[0])
        b = sets.Affine(make_b(sizes[1]), turns[1], shift)
        plain = oracle and sizes.dtype == dtype
        solver = asm_jax.Solver(batch_size=batch_size)
        found = asm_jax.signed_distance((lambda d: a(d)) if plain else a, b, solver=solver)
        fields = found.distance[None], found.normal, found.point_a, found.point_b
        return jnp.concatenate(fields), found.status

    push = jax.jit(lambda *x: jax.jvp(solve, *x, has_aux=True))
    found, slopes, statuses = jax.device_get(push(data, [x.astype(dtype) for x in tangents]))
    rounded = np.abs(wide[1] @ wide[1].mT - np.eye(3)).max((1, 2, 3))  # Rounding tilts a face too.
    rounded[rounded < 1e-12] = 0
    with jax.enable_x64(True):
        expected, doubts = differences(jax.jit(solve), wide, tangents, tilts + rounded)
    # On a grid, edges and rims may be nearly parallel too, and then cross where rounding has it.
    crossing = kinds == "tilted grid"
    doubts[crossing, 4:] += np.finfo(float).eps / tilts[crossing, None] ** 2

    samples = rng.standard_normal((4000, 3))
    samples /= norm(samples)[:, None]
    verdicts = []
    for i, (sizes, turns, shift) in enumerate(zip(*wide, strict=True)):
        (distance,), normal, point_a, point_b = np.split(found[i].astype(float), [1, 4, 7])
        near = np.vstack([normal[None], normal + 1e-4 * samples[:200]])
        u = np.vstack([near / norm(near)[:, None], samples])
        tops = height_a(sizes[0], u @ turns[0]), height_b(sizes[1], -u @ turns[1]) - u @ shift
        separations, scale = -(tops[0] + tops[1]), max(4, sizes.max())
        errors = [
            abs(norm(normal) - 1) * scale,
            abs(separations[0] - distance),
            norm(point_b - point_a - distance * normal),
            (u @ point_a - tops[0]).max(),
            (-u @ point_b - tops[1]).max(),
            separations[: len(near)].max() - distance,
        ]
        allowed = scale * TOLERANCE[dtype]
        outcome, detail = "right", f"status {statuses[i]}, errors {np.round(errors, 16)}"
        if statuses[i] == asm_jax.Status.INACCURATE:
            outcome = "refused"
        elif statuses[i] != 0 or not np.max(errors) <= allowed:
            outcome = "wrong"
        elif separations.max() > max(0, distance) + allowed:
            outcome, detail = "wrong", f"{distance}, but they are {separations.max()} apart"
        elif separations.max() > distance + allowed:
            outcome, detail = "local", f"{distance / separations.max()}"
        elif not np.isfinite(slopes[i]).all():
            outcome = "slope refused"
        else:
            unique = tilts[i] > 32 * np.finfo(dtype).eps
            outcome, detail = judged_slope(slopes[i], expected[i], doubts[i], unique, dtype)
        verdicts.append(Verdict(f"{kinds[i]} #{i}", outcome, detail, None))
    for ending, share in ("refused", REFUSALS), ("local", LOCAL_MINIMA):
        if (missed := sum(x.outcome.endswith(ending) for x in verdicts)) > 1 + share * count:
            verdicts.append(Verdict(pair, "wrong", f"{missed} of {count} were {ending}", None))
    return verdicts


def differences(solve, data, tangents, tilts):
    """Central differences in float64, and how far one-sided ones and longer ones are from them.

    A step must be far below the tilt, across which the points cross a whole face.
    """
    steps = np.where(tilts > 0, np.minimum(1e-6, tilts / 1000), 1e-6)

    def at(multiple):
        each = zip(data, tangents, strict=True)
        moved = (x + ((multiple * steps) * y.T).T for x, y in each)
        return np.asarray(solve(*moved)[0]) / steps[:, None]

    far_behind, behind, here, ahead, far_ahead = map(at, (-4, -1, 0, 1, 4))
    central, longer = (ahead - behind) / 2, (far_ahead - far_behind) / 8
    # Newton's method stops within 32 rounding errors, and a difference magnifies those.
    rounding = 32 * np.finfo(float).eps * np.maximum(1, data[0].max((1, 2))) / steps
    return central, np.abs(ahead + behind - 2 * here) + np.abs(longer - central) + rounding[:, None]


def judged_slope(found, expected, doubts, unique, dtype):
    """The distance, the normal and the points, each beside its own size.

    Between parallel faces the points are not unique, so only their difference is judged. Where
    the normal jumps within rounding of the data, or has no bounded derivative, any finite one
    will do.
    """
    steep = np.abs(expected[1:4]).max() * np.finfo(dtype).eps * 32 > 1
    if steep or doubts.max() > (1 + np.abs(expected).max()) / 16:
        return "slope sensitive", ""

    def groups(x, sign):
        return x[:1], x[1:4], x[4:] if unique else x[7:] + sign * x[4:7]

    outcome = "right"
    for ours, theirs, doubt in zip(
        groups(found, -1), groups(expected, -1), groups(doubts, 1), strict=True
    ):
        error = np.abs(ours - theirs).max()
        allowed = SLOPE_TOLERANCE[dtype] * (1 + np.abs(theirs).max())
        if error > allowed + 8 * doubt.max():
            return "slope wrong", f"error {error:.3g}, allowed {allowed + 8 * doubt.max():.3g}"
        outcome = outcome if error <= allowed else "slope sensitive"
    return outcome, ""
