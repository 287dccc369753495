"""The ready-made sets: projections against closed forms, and pairs against support functions."""

import jax
import jax.numpy as jnp
import numpy as np

import asm_jax
from asm_jax import sets
from tests import kinds
from tests.curved import FAMILIES
from tests.judge import TOLERANCE, norm
from tests.stress.trial import Verdict

SLOPE_TOLERANCE = {"float32": 1e-3, "float64": 1e-7}
ROUNDINGS = 32  # By which the final test lets an answer's data move.

# The share of the projections that may be `INACCURATE`, or have a NaN for their derivative.
REFUSALS = {"discs": 0.25}
USUAL_REFUSALS = 0.01
RIM_REFUSALS = {"float32": 0.25, "float64": 0.02}


def above_rim(name, rng, arrays):
    """Queries in 3-D above a flat round face, 10⁻⁵ to 10⁻¹ radii to either side of its rim."""
    centres, count = arrays[0], len(arrays[0])
    if name == "flat ellipsoid":
        axes = arrays[1]
    else:
        frames = np.linalg.qr((arrays[1] - centres)[:, :, None], "complete")[0]
        axes = arrays[2][:, None, None] * frames.mT[:, 1:]
    normals = np.cross(axes[:, 0], axes[:, 1])
    if name != "flat ellipsoid":
        normals *= np.sign(np.sum(normals * (centres - arrays[1]), 1, keepdims=True))
    spokes = rng.standard_normal((count, 2))
    radii = 1 + rng.choice([-1, 1], count) * 10 ** rng.uniform(-5, -1, count)
    feet = centres + np.einsum("ki,kij->kj", spokes * (radii / norm(spokes))[:, None], axes)
    return feet + normals * (np.exp(rng.uniform(-3, 1, count)) / norm(normals))[:, None]


def projections(name, n, count, dtype, seed=0, batch_size=None, rim=False):
    """A third of the queries lie between 10⁻⁴ and 10⁻¹ of their way to the surface.

    With `rim`, all of them lie above one instead.
    """
    family, rng = FAMILIES[name], np.random.default_rng([seed, n])
    arrays = [np.stack(x) for x in zip(*(family.draw(rng, n) for _ in range(count)), strict=True)]
    queries = rng.standard_normal((count, n)) * np.exp(rng.uniform(-0.5, 1.3, (count, 1))) / n**0.5
    if "cylinder" in name or name == "cone":  # Else none would face a flat end.
        queries += (arrays[1] - arrays[0]) * rng.uniform(-1, 2, (count, 1))
    queries = above_rim(name, rng, arrays) if rim else queries
    tangents = [rng.standard_normal(x.shape) / x[0].size ** 0.5 for x in (queries, *arrays)]

    @jax.jit
    def exact(data):
        return jax.jvp(jax.vmap(family.project), data, tangents)

    def solve(query, *arrays):
        solver = asm_jax.Solver(batch_size=batch_size)
        solution = asm_jax.project_oracle(query, family.shape(*arrays), solver=solver)
        return solution.point, solution.status

    with jax.enable_x64(True):
        feet = np.asarray(exact([queries, *arrays])[0])
        shares = np.where(rim | (np.arange(count) % 3 > 0), 1, 10 ** rng.uniform(-4, -1, count))
        data = [x.astype(dtype) for x in (feet + shares[:, None] * (queries - feet), *arrays)]
        wide = [x.astype(float) for x in data]
        points, slopes = jax.device_get(exact(wide))
        # Beside a kink, moving the query by rounding error changes the derivative.
        moves = ROUNDINGS * np.finfo(dtype).eps * rng.standard_normal((64, count, n))
        others = np.array([exact([wide[0] + x, *wide[1:]])[1] for x in moves])

    push = jax.jit(lambda *x: jax.jvp(jax.vmap(solve), *x, has_aux=True))
    found, moved, statuses = jax.device_get(push(data, [x.astype(dtype) for x in tangents]))
    scales, verdicts = 1 + norm(wide[0]), []
    allowed = SLOPE_TOLERANCE[dtype] * (100 if name == "discs" else 1)
    for i in range(count):
        error, slope = np.abs(found[i] - points[i]).max(), np.abs(moved[i] - slopes[i]).max()
        if statuses[i] in (asm_jax.Status.INACCURATE.value, asm_jax.Status.MAX_STEPS.value):
            outcome = "refused"
        elif statuses[i] != 0 or not error <= TOLERANCE[dtype] * scales[i]:
            outcome = "wrong"
        elif np.isnan(slope):
            outcome = "slope refused"
        elif slope <= allowed:
            outcome = "right"
        else:
            kink = slope <= allowed + 2 * np.abs(others[:, i] - slopes[i]).max()
            outcome = "slope sensitive" if kink else "slope wrong"
        detail = f"status {statuses[i]}, error {error:.2g}, in the slope {slope:.2g}"
        verdicts.append(Verdict(f"{name} #{i}", outcome, detail, None))
    refused = sum(x.outcome.endswith("refused") for x in verdicts)
    if refused > 1 + (RIM_REFUSALS[dtype] if rim else REFUSALS.get(name, USUAL_REFUSALS)) * count:
        verdicts.append(Verdict(name, "wrong", f"{refused} of {count} were refused", None))
    return verdicts


def _axis(sizes):
    return jnp.array([0, 0, 1], sizes.dtype) * sizes[1]


# Each primitive from three sizes, and its support function in NumPy.
PRIMITIVES = {
    "ball": (lambda s: sets.Ball(0 * s, s[0]), lambda s, u: s[0] * norm(u)),
    "box": (lambda s: sets.Box(-s, s), lambda s, u: np.abs(u) @ s),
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
    "capsule-cylinder",
    "ball-cone",
    "box-box",
)


def pairs(pair, n, count, dtype, seed=0, batch_size=None):
    """Half are posed at random. The others stand on a grid and share their axes, so they tie."""
    (make_a, height_a), (make_b, height_b) = (PRIMITIVES[x] for x in pair.split("-"))
    rng, tied = np.random.default_rng(seed), np.arange(count) % 2 == 0
    sizes = np.where(
        tied[:, None, None],
        rng.integers(1, 3, (count, 2, 3)) / 2,
        rng.uniform(0.3, 1, (count, 2, 3)),
    )
    turns = np.array([[kinds.rotation(rng, 3) for _ in "ab"] for _ in range(count)])
    turns[tied, 1] = turns[tied, 0]
    turns[::4] = np.eye(3)
    shifts = rng.standard_normal((count, 3))
    shifts[tied] = np.einsum(
        "kij,kj->ki", turns[tied, 0], rng.integers(-2, 3, (tied.sum(), 3)) * [0.5, 0.5, 1]
    )
    data = [x.astype(dtype) for x in (sizes, turns, shifts)]

    def solve(sizes, turns, shift):
        a, b = (
            sets.Affine(make_a(sizes[0]), turns[0]),
            sets.Affine(make_b(sizes[1]), turns[1], shift),
        )
        contact = asm_jax.signed_distance(a, b, solver=asm_jax.Solver(batch_size=batch_size))
        return contact.distance, contact

    gradients, contacts = jax.device_get(jax.jit(jax.vmap(jax.grad(solve, 2, has_aux=True)))(*data))
    samples = rng.standard_normal((4000, 3))
    samples /= norm(samples)[:, None]
    allowed, verdicts = 4 * TOLERANCE[dtype], []
    for i, (sizes, turns, shift) in enumerate(zip(*(x.astype(float) for x in data), strict=True)):
        contact = jax.tree.map(lambda x, i=i: x[i].astype(float), contacts)
        normal, distance = contact.normal, contact.distance
        near = np.vstack([normal[None], normal + 1e-4 * samples[:200]])
        u = np.vstack([near / norm(near)[:, None], samples])
        tops = height_a(sizes[0], u @ turns[0]), height_b(sizes[1], -u @ turns[1]) - u @ shift
        separations = -(tops[0] + tops[1])
        errors = [
            abs(norm(normal) - 1),
            abs(separations[0] - distance),
            norm(contact.point_b - contact.point_a - distance * normal),
            norm(gradients[i] - normal) * TOLERANCE[dtype] / SLOPE_TOLERANCE[dtype],
            (u @ contact.point_a - tops[0]).max(),
            (-u @ contact.point_b - tops[1]).max(),
            separations[: len(near)].max() - distance,
        ]
        outcome, detail = "right", f"status {contact.status:.0f}, errors {np.round(errors, 16)}"
        if contact.status == asm_jax.Status.INACCURATE or np.isnan(gradients[i]).any():
            outcome = "refused"
        elif contact.status != 0 or not np.max(errors) <= allowed:
            outcome = "wrong"
        elif separations.max() > distance + allowed:
            outcome, detail = "local", f"{distance / separations.max()}"
        verdicts.append(Verdict(f"{pair} #{i}", outcome, detail, None))
    missed = sum(x.outcome in ("refused", "local") for x in verdicts)
    if missed > 1 + USUAL_REFUSALS * count:
        verdicts.append(
            Verdict(pair, "wrong", f"{missed} were refused, or only local minima", None)
        )
    return verdicts
