"""The linear system behind a derivative, solved on the QR factor of its face.

With X for the face's unit rows, the change w of the weights and its residual r solve

    r + w @ X = target,    X @ r = cost,

which is step 1 of the method. That step is repeated, as iterative refinement, until both hold to
rounding error on the rows themselves. If they never do, there is no solution to report.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from asm_jax._arrays import length, matmul, nonzero, peak, total
from asm_jax._control import anywhere, repeat, varying, when
from asm_jax._linear import tolerance
from asm_jax._method import basis as bases
from asm_jax._method import points, tied_face
from asm_jax._method.basis import Basis
from asm_jax._method.source import Frame
from asm_jax._problem import Change, System, Ties, positive_on
from asm_jax._shapes import Flag, Integer, Lifted, PerSlot, Scalar
from asm_jax._status import Status

# Each multiplies the error by about (eps × condition)², so only the thinnest faces need a second.
PASSES = 8


class _Iterate(NamedTuple):
    weights: PerSlot
    residual: Lifted
    defect: Lifted  # What they leave of the first equation.
    relative_defect: Scalar
    error: Scalar  # The larger backward error of the two equations.
    passes: Integer


def solve(system: System, ties: Ties | None, capacity: int) -> Change:
    """Without `ties`, the points that have weight are known to span the face."""
    base = system.base
    if ties is not None and (system.ridge is not None or system.factored is not None):
        # Such a face is found by other rows or rules than those of the solve.
        base, ties = positive_on(base, tied_face.whole_face(system, base, ties)), None
    held, seen = base > 0, points.from_heaviest(system, base)
    kept = held if ties is None else held | ties.suspects
    source, basis = tied_face.factorised(seen, base, kept, capacity)
    if ties is not None:
        complete = partial(tied_face.completed, source, seen, base, ties)
        basis = when(anywhere(jnp.any(ties.suspects)), complete, varying(basis, ties))

    weights, residual, _, _, error, _ = _refined(basis, source.frame)
    found = error <= tolerance.ACCEPTED * tolerance.eps(error)
    found &= source.status == Status.SUCCESS.value
    if system.ridge is not None:  # Every point then needs a slot.
        found &= total(held) <= capacity
    change = basis.factor.scattered(weights / nonzero(basis.lengths), len(base))
    return Change(change, residual[1 : len(source.frame.target)], total(basis.held), found)


def _refined(basis: Basis, frame: Frame) -> _Iterate:
    target, eps = bases.target(basis, frame), tolerance.eps(frame.unit)

    def refine(state: _Iterate) -> _Iterate:
        # A defect that is rounding error would only disturb a much smaller residual.
        defect = jnp.where(state.relative_defect > tolerance.NEGLIGIBLE * eps, state.defect, 0)
        start = state.weights, state.residual + defect, -defect[0]
        weights, residual, _ = bases.project(basis, frame, *start)
        # The residual's first coordinate is a multiplier, and no part of the first equation.
        defect = target - matmul(weights, basis.factor.rows) - jnp.pad(residual[1:], (1, 0))
        # Beside short rows, the weights and the residual may be too large to square.
        terms = total(jnp.abs(weights)) + length(target)
        relative = length(defect) / nonzero(terms)
        size = length(residual) + tolerance.ACCEPTED * eps * terms
        error = jnp.maximum(peak(bases.reduced_costs(basis, residual)) / nonzero(size), relative)
        return _Iterate(weights, residual, defect, relative, error, state.passes + 1)

    def unsettled(state: _Iterate) -> Flag:
        return anywhere(state.error > tolerance.NEGLIGIBLE * eps) & (state.passes < PASSES)

    zeros, one = jnp.zeros_like(basis.lengths), jnp.ones_like(frame.unit)
    start = _Iterate(zeros, target, jnp.zeros_like(target), one, one, jnp.int32(0))
    return repeat(unsettled, refine, start, basis)
