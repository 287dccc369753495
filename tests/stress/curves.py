"""Projections onto curved sets, against closed forms."""

import jax
import numpy as np

import asm_jax
from tests.curved import FAMILIES
from tests.judge import TOLERANCE, norm
from tests.stress.trial import Verdict

SLOPE_TOLERANCE = {"float32": 1e-3, "float64": 1e-7}
ORACLES_SLOPE_TOLERANCE = {"float32": 1e-3, "float64": 1e-6}
RIMS = "cylinder", "cone", "flat ellipsoid"

# How far the final test lets an answer's data move. A caller's oracle is asked in its own dtype.
MOVES = {"float32": 32 * np.finfo("float32").eps, "float64": 512 * np.finfo("float64").eps}

# The share of the projections that may be `INACCURATE`, or have a NaN for their derivative.
REFUSALS, ORACLES_REFUSALS = 0.001, 0.02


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


def projections(name, n, count, dtype, seed=0, batch_size=None, rim=False, oracle=False):
    """A third of the queries lie between 10⁻⁴ and 10⁻¹ of their way to the surface.

    With `rim`, all of them lie above one instead. With `oracle`, the set is a plain function.
    """
    family, rng = FAMILIES[name], np.random.default_rng([seed, n])
    arrays = [np.stack(x) for x in zip(*(family.draw(rng, n) for _ in range(count)), strict=True)]
    queries = rng.standard_normal((count, n)) * np.exp(rng.uniform(-0.5, 1.3, (count, 1))) / n**0.5
    if "cylinder" in name or name == "cone":  # Else none would face a flat end.
        queries += (arrays[1] - arrays[0]) * rng.uniform(-1, 2, (count, 1))
    oracle |= name == "discs"
    queries = above_rim(name, rng, arrays) if rim else queries
    tangents = [rng.standard_normal(x.shape) / x[0].size ** 0.5 for x in (queries, *arrays)]

    @jax.jit
    def exact(data):
        return jax.jvp(jax.vmap(family.project), data, tangents)

    def solve(query, *arrays):
        solver = asm_jax.Solver(batch_size=batch_size, autodiff="forward")
        shape = family.shape(*arrays)
        solution = asm_jax.project_oracle(
            query, (lambda d: shape(d)) if oracle else shape, solver=solver
        )
        return solution.point, solution.status

    with jax.enable_x64(True):
        feet = np.asarray(exact([queries, *arrays])[0])
        shares = np.where(rim | (np.arange(count) % 3 > 0), 1, 10 ** rng.uniform(-4, -1, count))
        data = [x.astype(dtype) for x in (feet + shares[:, None] * (queries - feet), *arrays)]
        wide = [x.astype(float) for x in data]
        points, slopes = jax.device_get(exact(wide))
        # Beside a kink, moving the query by rounding error changes the derivative.
        moves = MOVES[dtype if oracle else "float64"] * rng.standard_normal((64, count, n))
        others = np.array([exact([wide[0] + x, *wide[1:]])[1] for x in moves])

    push = jax.jit(lambda *x: jax.jvp(jax.vmap(solve), *x, has_aux=True))
    found, moved, statuses = jax.device_get(push(data, [x.astype(dtype) for x in tangents]))
    scales, verdicts = 1 + norm(wide[0]), []
    allowed = (ORACLES_SLOPE_TOLERANCE if oracle else SLOPE_TOLERANCE)[dtype]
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
        detail = f"error {slope:.3g}, allowed {allowed:.3g}" if outcome == "slope wrong" else detail
        verdicts.append(Verdict(f"{name} #{i}", outcome, detail, None))
    refused = sum(x.outcome.endswith("refused") for x in verdicts)
    share = ORACLES_REFUSALS if oracle else REFUSALS
    if refused > oracle + share * count:
        verdicts.append(Verdict(name, "wrong", f"{refused} of {count} were refused", None))
    return verdicts
