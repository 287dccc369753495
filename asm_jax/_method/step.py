"""Steps 1 to 5 of Nurminskii's method, flattened so that one step adds or drops one vertex.

The paper's inner and outer iterations both begin by projecting onto the affine hull of the
basis. If the projection lies in the basis's convex hull, the basis is suitable and an outer
iteration begins. If not, an inner one does. One flat loop batches better than two nested ones.
"""

import jax.numpy as jnp

from asm_jax._control import select
from asm_jax._method import moves
from asm_jax._method.source import Candidates
from asm_jax._method.state import Diagnostics, State
from asm_jax._shapes import Scalar


def step(source: Candidates, state: State, max_steps: int, threshold: Scalar) -> State:
    before, frame = state, source.frame

    # Steps 1 and 4a: project onto the affine subspace of the basis.
    affine, residual, drifted = moves.project(state, frame)

    # Steps 4b and 5: the basis is suitable if the projection lies in its convex hull.
    suitable = state.running & ~drifted & ~jnp.any(state.basis.held & (affine <= 0))
    weights, residual = select(suitable, (affine, residual), (state.weights, state.residual))
    state = state._replace(weights=weights, residual=residual)

    # Step 2: a suitable basis is optimal unless some vertex violates the conditions.
    vertex, violation, beyond_rounding = moves.most_violating(source, state)
    allowed = state.running & ~drifted & (state.steps < max_steps)
    entering, leaving = allowed & suitable & (violation > threshold), allowed & ~suitable

    # Step 4c: move toward the projection as far as the hull allows, and drop what reaches zero.
    # A vertex with a cost may need another to leave in the same way.
    affine, far = moves.along_ray(state, affine, vertex, entering)
    leaving |= far > 0
    state, far = moves.step_back(state, affine, far, leaving)

    # Step 3: the violating vertex joins the basis.
    state, joined = moves.enter(state, frame, vertex, far, entering)

    moved, seen = joined | leaving, Diagnostics(drifted, suitable, beyond_rounding)
    steps = state.steps + moved.astype(jnp.int32)
    diagnostics = select(before.running, seen, before.diagnostics)
    return state._replace(steps=steps, running=moved, diagnostics=diagnostics)
