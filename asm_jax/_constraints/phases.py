"""The three phases that solve any convex program, or show that it has no answer.

1. Feasibility. Project a point near the origin onto the hard rows. That gives a feasible point, or
   a conflict, which `conflict.py` takes up.
2. Ray. Project −q onto the flat directions that meet no row. That gives a descent ray, or 0.
3. Optimality. Take proximal rounds: correct the point with ½ρ‖d‖² for the curvature wherever P has
   less. So P may be singular, and no step goes to a distant free minimum, whose rounding error
   would drown the rows. ρ falls with the gradient, as in the method of Levenberg and Marquardt.

A phase is a function that poses a round, and one that reads its answer. `rounds.py` runs them.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from asm_jax._arrays import finite_or_zero, hashed, nonzero, peak
from asm_jax._constraints import conditions, model
from asm_jax._constraints.conditions import FAR, Residual
from asm_jax._constraints.correction import TINY, Corrected, Given, Posed, Settings
from asm_jax._constraints.program import Optimum, Start, joined
from asm_jax._constraints.reduction import along, redundant
from asm_jax._control import select
from asm_jax._linear import tolerance
from asm_jax._search.certify import SETTLED
from asm_jax._shapes import Flag, Integer, PerRow, Scalar, Vector
from asm_jax._status import Status

# The most rounds that refine a feasible point, a ray, or an answer that has passed its test.
REFINING = 5

# The first phase's directions are stretched by factors that span up to this many binary digits.
SHAKEN = 8

# A ray may use the curved directions at this power of eps, which is well above the rounding error
# of the flat ones. Its square is below eps, so a ray that needs much of them comes out as 0.
CURVED = 0.6

# With no row in its way, a proximal step is this many times as long as the point. After so many
# rounds that doubles in each, or a point that tends to the origin would never seem to get nearer.
STRIDE = 1000
PATIENCE = 6


class Phase(enum.IntEnum):
    FEASIBILITY = 0
    RAY = 1
    OPTIMALITY = 2
    DONE = 3


class Progress(NamedTuple):
    phase: Integer
    rounds: Integer
    refinements: Integer  # In this phase.
    point: Vector
    multipliers: PerRow
    feasible: Flag  # Whether the first phase's point passed its test.
    ray: Vector
    size: Scalar  # The point's length. As that may be 0, this falls by `STRIDE` a round at most.
    answer: Optimum  # What to give if the rounds end now.


def started(given: Given, start: Start | None, answer: Optimum) -> Progress:
    """The `answer` is final unless it is `INACCURATE`. A distant start gives only multipliers."""
    program, zero = given.program, jnp.int32(0)
    origin, none = jnp.zeros_like(program.q), jnp.zeros_like(program.limits)
    x, multipliers = origin, none
    if start is not None:
        usable = ~program.equal & (program.limits < jnp.inf) & (start.multipliers > 0)
        multipliers = finite_or_zero(jnp.where(usable, start.multipliers, 0))
        x = jnp.where(_is_near(given, start.point, multipliers), start.point, 0)
    phase = jnp.where(answer.status == Status.INACCURATE.value, zero, Phase.DONE.value)
    iterate = program.clipped(x, none), multipliers, jnp.bool_(False)
    return Progress(phase, zero, zero, *iterate, origin, origin[0], answer)


def pose_feasibility(
    given: Given, state: Progress, gradient: Residual, resolution: Scalar
) -> Posed:
    """Soft rows are left out, since they would spoil a proof.

    A proof whose entries span too many digits fails its test. Each round stretches the directions
    differently, so that it finds another.
    """
    program, x = given.program, state.point
    digits = jnp.minimum(state.rounds, SHAKEN).astype(x.dtype)
    return Posed(
        limits=jnp.where(program.soft, jnp.inf, program.limits),
        inverse_penalty=program.hardened().inverse_penalty,
        point=x,
        multipliers=jnp.zeros_like(state.multipliers),
        gradient=gradient.significant,
        stretch=jnp.exp2(digits * hashed(len(x), state.rounds, x)),
        pulled=jnp.zeros(len(x), bool),
        resolution=resolution,
    )


def read_feasibility(
    given: Given, settings: Settings, state: Progress, new: Corrected, broken: Residual
) -> Progress:
    """On its way to a conflict the projection may go far, where a proof would be lost."""
    solved, met = new.status == Status.SUCCESS.value, broken.small(settings.allowed)
    near = _is_near(given, new.point, jnp.zeros_like(state.multipliers))
    x = jnp.where(solved | near, new.point, state.point)
    # A redundant equality may only be met at the answer, where its terms are larger.
    ended = jnp.all(met | redundant(given.program, given.reduction.factors))
    ended = solved & (ended | (state.refinements >= REFINING))
    following = jnp.where(_may_have_ray(given), Phase.RAY.value, jnp.int32(Phase.OPTIMALITY))
    return state._replace(
        phase=jnp.where(ended, following, state.phase),
        refinements=state.refinements + solved.astype(jnp.int32),
        point=x,
        feasible=jnp.all(met),
        size=_size(given, x),
        answer=state.answer._replace(point=new.point, gap=peak(broken.values)),
    )


def pose_ray(given: Given, state: Progress, gradient: Residual, resolution: Scalar) -> Posed:
    """The first round seeks a ray. Later ones have no gradient, and bring it within the rows.

    Shrinking the curved directions magnifies the rounding error of a row that lies along them.
    """
    program, flat, seeking = given.program, given.reduction.factors.flat, state.refinements == 0
    eps = jnp.full_like(resolution, tolerance.eps(resolution))
    shrinkage = jnp.where(jnp.any(given.metric.curvatures > 0), eps**CURVED, 1)
    return Posed(
        limits=jnp.where(program.limits < jnp.inf, 0, program.limits),
        inverse_penalty=program.hardened().inverse_penalty,
        point=state.ray,
        multipliers=jnp.where(seeking, state.multipliers, 0),
        gradient=gradient.significant,
        stretch=jnp.where(flat, 1, eps**CURVED),
        pulled=flat & seeking,
        resolution=jnp.maximum(resolution, eps / shrinkage),
    )


def read_ray(
    given: Given, settings: Settings, state: Progress, new: Corrected, broken: Residual
) -> Progress:
    """If a linear program has no ray, the multipliers cancel q, and so are a good start."""
    ray = new.point / nonzero(given.metric.norm(new.point))
    centre = model.free_minimum(given.program, given.reduction.factors, state.point)
    descends = new.moved & conditions.descends(given.program, ray, centre, settings.eps)
    unbounded = descends & broken.within(tolerance.ACCEPTED * settings.eps)
    again = descends & (state.refinements < REFINING)
    phase = jnp.where(again, state.phase, Phase.OPTIMALITY.value)
    status = jnp.where(unbounded & state.feasible, Status.UNBOUNDED.value, state.answer.status)
    balanced = ~new.moved & (new.status == Status.SUCCESS.value) & (state.refinements == 0)
    balanced &= jnp.all(given.metric.curvatures == 0)
    return state._replace(
        phase=jnp.where(unbounded, Phase.DONE.value, phase),
        refinements=state.refinements + 1,
        multipliers=jnp.where(balanced, new.multipliers, state.multipliers),
        ray=ray,
        answer=state.answer._replace(status=status),
    )


def pose_optimality(given: Given, state: Progress, gradient: Residual, resolution: Scalar) -> Posed:
    """ρ may skew the rows a great deal, so their dependence is judged by the arithmetic's eps."""
    program, _, reduction, metric, _ = given
    values, eps = gradient.significant, tolerance.eps(state.point)
    slope = peak(along(reduction.factors, values) / metric.widths)
    # The rounding error of the gradient must not move the point by its own length.
    counted = (values != 0) | jnp.all(values == 0)
    noise = tolerance.NEGLIGIBLE * eps * peak(jnp.where(counted, gradient.terms, 0) * metric.units)
    stride = STRIDE * jnp.exp2(jnp.maximum(state.rounds - PATIENCE, 0).astype(slope.dtype))
    rho = nonzero(jnp.maximum(slope / stride, noise) / state.size)
    curvatures = jnp.where(reduction.factors.flat, 0, metric.curvatures)
    return Posed(
        limits=program.limits,
        inverse_penalty=program.inverse_penalty,
        point=state.point,
        multipliers=state.multipliers,
        gradient=values,
        stretch=lax.rsqrt(jnp.maximum(curvatures, rho)),
        pulled=jnp.ones(len(values), bool),
        resolution=jnp.full_like(rho, eps),
    )


def read_optimality(
    given: Given, settings: Settings, state: Progress, new: Corrected, broken: Residual
) -> Progress:
    """Past the test, the rounds go on until the gradient is the arithmetic's rounding error.

    Large multipliers that cancel give the test large terms, though the data may be exact.
    """
    x, multipliers = new.point, _without_noise(given, new.point, new.multipliers)
    taken = (new.status != Status.INFEASIBLE.value) & jnp.isfinite(peak(joined(x, multipliers)))
    gradient = conditions.gradient(given.program, x, multipliers)
    passed = conditions.is_optimal(gradient, broken, settings.allowed)
    noise = max(SETTLED * tolerance.eps(x), settings.limits.rtol)
    settled = passed & model.gradient(given, x, multipliers, settings.eps).within(noise)

    earlier = state.answer.status == Status.SUCCESS.value
    ended = taken & settled | (state.refinements >= REFINING)
    status = jnp.where(passed, Status.SUCCESS.value, state.answer.status)
    gap, size = conditions.gap(gradient, broken), given.metric.norm(x)
    answer = state.answer._replace(point=x, multipliers=multipliers, gap=gap, status=status)
    return state._replace(
        phase=jnp.where(ended, Phase.DONE.value, state.phase),
        refinements=state.refinements + earlier.astype(jnp.int32),
        point=jnp.where(taken, x, state.point),
        multipliers=jnp.where(taken, multipliers, state.multipliers),
        size=jnp.where(taken, jnp.maximum(size, state.size / STRIDE), state.size),
        answer=select(taken & (~earlier | passed), answer, state.answer),
    )


POSES = pose_feasibility, pose_ray, pose_optimality
READERS = read_feasibility, read_ray, read_optimality


def _without_noise(given: Given, x: Vector, multipliers: PerRow) -> PerRow:
    """The multipliers, less those that are rounding error if the others balance the gradient.

    At a degenerate vertex, they leave entries of the gradient with no other terms to hide them.
    """
    forces, eps = jnp.abs(multipliers) * given.metric.sizes, tolerance.eps(x)
    cleared = jnp.where((forces > eps**TINY * peak(forces)) | given.program.soft, multipliers, 0)
    balanced = conditions.gradient(given.program, x, cleared).within(SETTLED * eps)
    return jnp.where(balanced, cleared, multipliers)


def _may_have_ray(given: Given) -> Flag:
    program, any_flat = given.program, jnp.any(given.reduction.factors.flat)
    if not program.bounded:
        return any_flat
    return any_flat & jnp.any(jnp.maximum(*program.at_bounds(program.limits)) == jnp.inf)


def _size(given: Given, x: Vector) -> Scalar:
    """The point's length, or at the origin the distance to the nearest plane that misses it."""
    size = given.metric.norm(x)
    return nonzero(jnp.where(size > 0, size, given.metric.nearest(given.program)))


def _is_near(given: Given, x: Vector, multipliers: PerRow) -> Flag:
    return given.metric.norm(x) <= FAR * given.metric.reach(given.program, multipliers > 0)
