"""Solve any convex program, or show that it has no answer, in three phases.

1. Feasibility. Project a point near the origin onto the hard rows. That gives a feasible point, or
   Farkas's proof that there is none.
2. Ray. Project −q onto the flat directions that meet no row. That gives a descent ray, or 0.
3. Optimality. Take proximal rounds: correct the point with ½ρ‖d‖² for the curvature wherever P has
   less. So P may be singular, and no step goes to a distant free minimum, whose rounding error
   would drown the rows. ρ falls with the gradient, as in the method of Levenberg and Marquardt.

A phase is a function that poses a round, and one that reads its answer. The arithmetic is float64,
and the tolerances are those of the data, which was rounded to `eps`.
"""

import enum
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from asm_jax._arrays import finite_or_zero, least_of, matmul, nonzero, peak
from asm_jax._constraints import conditions, conflict
from asm_jax._constraints.correction import Corrected, Given, Posed, corrected
from asm_jax._constraints.program import Optimum, Program, Start, joined
from asm_jax._constraints.reduction import along, redundant
from asm_jax._control import anywhere, repeat, select, when
from asm_jax._method import tolerance
from asm_jax._method.face import hashed
from asm_jax._method.loop import Limits
from asm_jax._search.certify import SETTLED
from asm_jax._shapes import Flag, Integer, PerRow, Scalar, Vector
from asm_jax._status import Status

T = TypeVar("T")

# The most rounds in all. Ordinary programs take four or five.
ROUNDS = 40

# The most rounds that refine a feasible point, a ray, or an answer that has passed its test.
REFINING = 5

# With no row in its way, a proximal step is this many times as long as the point.
STRIDE = 1000

# A step from an answer that has passed is refused if it is this many times as long as the point.
# It can only be following a direction that is flat but for the rounding of the data.
ASTRAY = 4

# Rows are hard to judge at a point this many times as far from the origin as they are.
FAR = 256

# A ray may lean on the curved directions at this power of eps, which is well above the rounding
# error of the flat ones. Its square is below eps, so a ray that must lean far comes out as 0.
LEANING = 0.6


class Phase(enum.IntEnum):
    FEASIBILITY = 0
    RAY = 1
    OPTIMALITY = 2
    DONE = 3


class _State(NamedTuple):
    phase: Integer
    point: Vector
    multipliers: PerRow
    ray: Vector
    size: Scalar  # The point's length. It falls by `STRIDE` a round at most, as the point may be 0.
    relaxation: PerRow  # Of the limits, where rounding has emptied the set.
    # Rows count as dependent if they are so to the data's rounding, until that gives a false proof.
    resolution: Scalar
    feasible: Flag  # Whether the first phase's point passed its test.
    answer: Optimum  # What to give if the rounds end now.
    refinements: Integer  # In this phase.
    rounds: Integer


class _Tolerances(NamedTuple):
    eps: float
    rtol: float

    @property
    def allowed(self) -> float:
        return conditions.allowed_error(*self)


def solve(given: Given, start: Start | None, first: Optimum, limits: Limits, eps: float) -> Optimum:
    """`first` holds the steps taken so far, and is final unless its status is `INACCURATE`."""
    program = given.program
    x, multipliers = jnp.zeros_like(program.q), jnp.zeros_like(program.limits)
    if start is not None:
        x, multipliers = _usable(given, start)
    x, zero = program.clipped(x, jnp.zeros_like(multipliers)), jnp.int32(0)
    phase = jnp.where(first.status == Status.INACCURATE.value, zero, Phase.DONE.value)
    iterate = (
        x,
        multipliers,
        jnp.zeros_like(x),
        x[0],
        jnp.zeros_like(multipliers),
        jnp.full_like(x[0], eps),
    )
    state = _State(phase, *iterate, jnp.bool_(False), first, zero, zero)
    advance = partial(_advance, given, limits, _Tolerances(eps, limits.rtol))
    return repeat(lambda x: anywhere(x.phase != Phase.DONE.value), advance, state, given).answer


def _advance(given: Given, limits: Limits, tolerances: _Tolerances, state: _State) -> _State:
    running, eps = state.phase != Phase.DONE.value, tolerances.eps
    poses = _pose_feasibility, _pose_ray, _pose_optimality
    posed = _chosen(state.phase, [pose(given, state) for pose in poses])
    remaining = limits._replace(max_steps=limits.max_steps - state.answer.steps)
    new = corrected(given, posed, state.resolution, remaining, eps, running)

    readers = _read_feasibility, _read_ray, _read_optimality
    after = _chosen(state.phase, [read(given, tolerances, state, new) for read in readers])
    suspects = conflict.suspects(given, new, after.point, eps)
    conflicting = running & (state.phase != Phase.RAY.value) & jnp.any(suspects != 0)

    def settle(after: _State) -> _State:
        return select(conflicting, _read_conflict(given, eps, after, new, suspects), after)

    after = when(anywhere(conflicting), settle, after)
    status = after.answer.status
    limited = (new.answer.status == Status.MAX_STEPS.value) | (
        new.answer.status == Status.CAPACITY.value
    )
    status = jnp.where(limited & (status == Status.INACCURATE.value), new.answer.status, status)
    after = after._replace(
        phase=jnp.where(limited | (state.rounds >= ROUNDS), Phase.DONE.value, after.phase),
        answer=after.answer._replace(status=status, steps=state.answer.steps + new.answer.steps),
        refinements=jnp.where(after.phase == state.phase, after.refinements, 0),
        rounds=state.rounds + 1,
    )
    return select(running, after, state)


def _pose_feasibility(given: Given, state: _State) -> Posed:
    """Soft rows are left out, since they would blur a proof."""
    program, zeros = given.program, jnp.zeros_like(state.point)
    limits = jnp.where(
        program.soft, jnp.inf, conflict.relaxed(program, state.relaxation, state.point)
    )
    iterate = state.point, jnp.zeros_like(limits), zeros
    stretch = jnp.exp2(
        jnp.minimum(state.rounds, 8).astype(zeros.dtype) * hashed(len(zeros), state.rounds, zeros)
    )
    metric = stretch, jnp.zeros(len(zeros), bool), state.resolution
    return Posed(limits, conditions.hardened(program), *iterate, *metric)


def _read_feasibility(
    given: Given, tolerances: _Tolerances, state: _State, new: Corrected
) -> _State:
    """On its way to a conflict the projection may go far, where a proof would be lost."""
    program, none = given.program, jnp.zeros_like(state.multipliers)
    solved = new.answer.status == Status.SUCCESS.value
    x = jnp.where(solved | _is_near(given, new.point, none), new.point, state.point)
    broken = conditions.broken(program, conditions.excess(program, x, none), none)
    met = program.soft | (broken.errors <= tolerances.allowed)
    # A redundant equality may only be met at the answer, where its terms are larger.
    ended = jnp.all(met | redundant(program, given.reduction.factors))
    ended = solved & (ended | (state.refinements >= REFINING))
    following = jnp.where(_may_have_ray(given), Phase.RAY.value, jnp.int32(Phase.OPTIMALITY))
    return state._replace(
        phase=jnp.where(ended, following, state.phase),
        point=x,
        size=_size(given, x),
        feasible=jnp.all(met),
        answer=state.answer._replace(point=x, gap=peak(jnp.where(program.soft, 0, broken.values))),
        refinements=state.refinements + solved.astype(jnp.int32),
    )


def _pose_ray(given: Given, state: _State) -> Posed:
    """The first round seeks a ray. Later ones have no gradient, and bring it within the rows."""
    rays, flat = conditions.recession(given.program), given.reduction.factors.flat
    seeking = jnp.all(state.ray == 0)
    multipliers = jnp.where(seeking, state.multipliers, 0)
    gradient = conditions.gradient(given.model, state.point, state.multipliers).significant
    stretch = jnp.where(flat, jnp.ones_like(gradient), tolerance.eps(gradient) ** LEANING)
    metric = stretch, flat & seeking, state.resolution
    return Posed(rays.limits, rays.inverse_penalty, state.ray, multipliers, gradient, *metric)


def _read_ray(given: Given, tolerances: _Tolerances, state: _State, new: Corrected) -> _State:
    program, none = given.program, jnp.zeros_like(state.multipliers)
    ray, rays = new.point / nonzero(given.metric.norm(new.point)), conditions.recession(program)
    broken = conditions.broken(rays, conditions.excess(rays, ray, none), none)
    descends = conditions.descends(program, ray, _centre(given, state.point), tolerances.eps)
    descends &= new.moved
    unbounded = descends & broken.within(tolerance.ACCEPTED * tolerances.eps)
    phase = jnp.where(
        descends & (state.refinements < REFINING), state.phase, Phase.OPTIMALITY.value
    )
    status = jnp.where(unbounded & state.feasible, Status.UNBOUNDED.value, state.answer.status)
    return state._replace(
        phase=jnp.where(unbounded, Phase.DONE.value, phase),
        ray=ray,
        answer=state.answer._replace(status=status),
        refinements=state.refinements + 1,
    )


def _pose_optimality(given: Given, state: _State) -> Posed:
    _, program, reduction, metric = given
    residual = conditions.gradient(program, state.point, state.multipliers)
    gradient, eps = residual.significant, tolerance.eps(state.point)
    slope = peak(along(reduction.factors, gradient) / metric.widths)
    # ρ also keeps the rounding error of the gradient from moving the point by its own length.
    noise = (
        tolerance.NEGLIGIBLE
        * eps
        * peak(jnp.where(gradient == 0, 0, residual.terms) * metric.units)
    )
    rho = jnp.maximum(slope / STRIDE, noise) / state.size
    rho = jnp.where(rho > 0, rho, eps * peak(residual.terms * metric.units) / state.size)
    rho = nonzero(jnp.maximum(rho, eps**1.5 * peak(metric.curvatures)))
    stretch = lax.rsqrt(jnp.maximum(metric.curvatures, rho))
    iterate, everywhere = (state.point, state.multipliers, gradient), jnp.ones(len(gradient), bool)
    fine = jnp.full_like(state.resolution, eps)
    limits = conflict.relaxed(program, state.relaxation, state.point)
    return Posed(limits, program.inverse_penalty, *iterate, stretch, everywhere, fine)


def _read_optimality(
    given: Given, tolerances: _Tolerances, state: _State, new: Corrected
) -> _State:
    """Past the test, the rounds go on until the gradient is the arithmetic's rounding error.

    Large multipliers that cancel give the test large terms, though the data may be exact.
    """
    program, metric = given.program, given.metric
    taken = (new.answer.status != Status.INFEASIBLE.value) & jnp.isfinite(peak(joined(*new[:2])))
    x, multipliers = select(taken, new[:2], (state.point, state.multipliers))
    gradient = conditions.gradient(program, x, multipliers)
    broken = conditions.broken(program, conditions.excess(program, x, multipliers), multipliers)
    passed = conditions.is_optimal(gradient, broken, tolerances.allowed)
    settled = passed & conditions.gradient(given.model, x, multipliers).within(
        max(SETTLED * tolerance.eps(x), tolerances.rtol)
    )

    earlier = state.answer.status == Status.SUCCESS.value
    astray = earlier & (metric.norm(x - state.point) > ASTRAY * metric.norm(state.point))
    status = jnp.where(passed, Status.SUCCESS.value, state.answer.status)
    answer = Optimum(x, multipliers, conditions.gap(gradient, broken), status, state.answer.steps)
    return state._replace(
        phase=jnp.where(
            settled | astray | (state.refinements >= REFINING), Phase.DONE.value, state.phase
        ),
        point=x,
        size=jnp.maximum(metric.norm(x), state.size / STRIDE),
        multipliers=multipliers,
        answer=select(earlier & (astray | ~passed), state.answer, answer),
        refinements=state.refinements + earlier.astype(jnp.int32),
    )


def _read_conflict(
    given: Given, eps: float, state: _State, new: Corrected, suspects: PerRow
) -> _State:
    found = conflict.settled(
        given, new, suspects, state.point, state.relaxation, state.resolution, eps
    )
    proved = found.proved & (state.answer.status != Status.SUCCESS.value)
    proof = state.answer._replace(multipliers=found.proof, status=jnp.int32(Status.INFEASIBLE))
    return state._replace(
        phase=jnp.where(proved, Phase.DONE.value, state.phase),
        relaxation=found.relaxation,
        resolution=jnp.where(found.cancels, state.resolution, tolerance.eps(state.resolution)),
        answer=select(proved, proof, state.answer),
    )


def _chosen(phase: Integer, options: list[T]) -> T:
    return jax.tree.map(lambda *x: lax.select_n(jnp.minimum(phase, len(x) - 1), *x), *options)


def _may_have_ray(given: Given) -> Flag:
    program, any_flat = given.program, jnp.any(given.reduction.factors.flat)
    if not program.bounded:
        return any_flat
    return any_flat & jnp.any(jnp.maximum(*program.at_bounds(program.limits)) == jnp.inf)


def _centre(given: Given, x: Vector) -> Vector:
    """The free minimum along the curved directions. The slope's rounding error is judged there."""
    program, factors = given.program, given.reduction.factors
    slopes = along(factors, program.times_P(x) + program.q)
    y = jnp.where(factors.flat, 0, slopes / nonzero(factors.curvatures))
    return x - (y if factors.directions is None else matmul(y, factors.directions))


def _distances(given: Given) -> PerRow:
    """From the origin to each row's plane."""
    sizes = given.metric.sizes
    return jnp.where(sizes > 0, finite_or_zero(jnp.abs(given.program.limits) / nonzero(sizes)), 0)


def _size(given: Given, x: Vector) -> Scalar:
    """The point's length, or at the origin the distance to the nearest plane that misses it."""
    size, distances = given.metric.norm(x), _distances(given)
    return nonzero(jnp.where(size > 0, size, finite_or_zero(least_of(distances, distances > 0))))


def _is_near(given: Given, x: Vector, multipliers: PerRow) -> Flag:
    """Whether `x` is not far beyond the rows that the origin breaks, or that have a multiplier."""
    acting = given.program.equal | (multipliers > 0) | (given.program.limits < 0)
    return given.metric.norm(x) <= FAR * peak(jnp.where(acting, _distances(given), 0))


def _usable(given: Given, start: Start) -> Start:
    program = given.program
    multipliers = finite_or_zero(jnp.where(program.limits < jnp.inf, start.multipliers, 0))
    multipliers = jnp.where(program.equal, 0, jnp.maximum(multipliers, 0))
    near = _is_near(given, start.point, multipliers)
    return Start(jnp.where(near, start.point, 0), multipliers)
