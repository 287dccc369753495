"""A program's answer as a function of its data, exactly or through a logarithmic barrier."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._arrays import dot, finite_or_zero
from asm_jax._constraints import kkt
from asm_jax._constraints.barrier import Answer, Centre
from asm_jax._constraints.program import Optimum, Program, joined
from asm_jax._constraints.run import centre, solve_kkt
from asm_jax._control import varying
from asm_jax._derivative import by_envelope, unknown
from asm_jax._implicit import Linear, carrying, root, when_differentiated
from asm_jax._method.loop import Limits
from asm_jax._shapes import Flag, PerRow, Scalar, Vector
from asm_jax._status import Status

# With whether a derivative exists, and whether it is known. If not, it is 0 or NaN.
Linearisation = tuple[kkt.System, Flag, Flag]

Unknowns = tuple[Vector, PerRow]  # The point and the multipliers.


def differentiable(
    program: Program, optimum: Optimum, smoothing: Scalar | None, limits: Limits
) -> Unknowns:
    """The point and the multipliers, as functions of `program`. They are 0 if it has no answer."""
    program, optimum = varying((program, optimum), (program, optimum))
    optimum = lax.stop_gradient(optimum)
    exact = jnp.where(optimum.attained, joined(optimum.point, optimum.multipliers), 0)
    (x, multipliers), barrier, known = kkt.parts(program, exact), None, optimum.attained
    if smoothing is not None:
        weight = jnp.where(optimum.attained, lax.stop_gradient(smoothing), 0)
        given = Answer(program, x, multipliers, weight)
        x, multipliers, barrier, found = when_differentiated(partial(_centred, limits), given)
        known &= found
    system = kkt.System(program, x, multipliers, optimum.status == Status.SUCCESS.value, barrier)
    data = system, optimum.invalid | optimum.attained, known
    unknowns = root(joined(x, multipliers), data, _conditions, partial(_inverse, limits))
    return kkt.parts(program, unknowns if smoothing is None else carrying(exact, unknowns))


def minimum(program: Program, optimum: Optimum, unknowns: Unknowns, smoothed: bool) -> Scalar:
    """The value. Its exact derivative is the Lagrangian's."""
    value = lax.stop_gradient(jnp.where(optimum.attained, optimum.value, 0))
    if smoothed:  # The point then moves along the central path, which is not optimal.
        objective = jax.tree.map(finite_or_zero, program).objective(*unknowns)
        return carrying(value, objective + jnp.where(optimum.invalid, unknowns[0][0], 0))
    return by_envelope(value, (program, unknowns), _lagrangian, optimum.invalid)


def _lagrangian(solved: tuple[Program, Unknowns]) -> Callable[[tuple[Program, Unknowns]], Scalar]:
    x, multipliers = solved[1]

    def held(moved: tuple[Program, Unknowns]) -> Scalar:
        program = jax.tree.map(finite_or_zero, moved[0])
        excess = program.rows(x) - program.slack(multipliers) - program.limits
        return program.objective(x, multipliers) + dot(multipliers, excess)

    return held


def _centred(limits: Limits, wanted: bool, answer: Answer) -> Centre:
    """A call that is not differentiated takes no step toward the central path."""
    none = jnp.zeros_like(answer.multipliers)
    unmoved = Centre(answer.point, answer.multipliers, none, jnp.bool_(True))
    if not wanted:
        return unmoved
    found = centre(answer, unmoved, limits)
    # The dtype may not hold s/z. Such a row is then too far off to act, or as good as hard.
    hard = (answer.weight > 0) & (answer.multipliers > 0) & ~answer.program.equal
    least = jnp.where(hard, jnp.finfo(none.dtype).tiny, none)
    return found._replace(yielding=jnp.maximum(finite_or_zero(found.yielding), least))


def _conditions(data: Linearisation, unknowns: Array) -> Array:
    """The KKT conditions, as if every row were active. A barrier gives each the slack κ/z."""
    # A NaN in here would spoil the derivatives of an input that other problems share.
    system, program = data[0], jax.tree.map(finite_or_zero, data[0].program)
    x, z = kkt.parts(program, unknowns)
    gradient = program.times_P(x) + program.q + program.rows_transposed(z)
    excess = program.rows(x) - program.slack(z) - program.limits
    if system.barrier is not None:
        now, before = (jnp.where(system.barrier > 0, y, 1) for y in (z, system.multipliers))
        excess += system.barrier * before / (now / before)
    return joined(gradient, excess)


def _inverse(limits: Limits, data: Linearisation) -> Linear:
    system, exists, known = data

    def solve(side: Array) -> Array:
        # XLA would otherwise spend seconds folding a constant cotangent.
        side = lax.optimization_barrier(side)
        solution = solve_kkt(system, side, limits)
        return jnp.where(known & ~jnp.isnan(solution[0]), solution, unknown(exists, side))

    return solve
