"""MGDA and UPGrad. Like `cagrad.py`, each is a rule from the tasks to a weight for each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._aggregation.tasks import Tasks, face_of, factor_of, nearest
from asm_jax._api.solver import Solver
from asm_jax._arrays import length, matmul, nonzero, outer, total
from asm_jax._linear import tolerance
from asm_jax._problem import Problem

# From the tasks, a solver and any settings, to the weights on the tasks' rows and a status.
Rule = Callable[..., tuple[Array, Array]]


def mgda_weights(tasks: Tasks, solver: Solver) -> tuple[Array, Array]:
    least = jnp.min(tasks.sizes)
    # Beside the shortest gradient, any that is this much longer might as well be a ray.
    lengths = jnp.minimum(tasks.sizes / least, tolerance.as_infinite(least))
    weights, status = _on_rows(tasks, lengths, Problem(tasks.rows * lengths[:, None]), solver)
    return least * weights, status


def normalised_mgda_weights(tasks: Tasks, solver: Solver) -> tuple[Array, Array]:
    rows, ones = tasks.rows / nonzero(length(tasks.rows))[:, None], jnp.ones_like(tasks.sizes)
    # The rounding of their lengths would rotate the face of nearly parallel rows. Seen from one of
    # them, it can be taken out.
    chords = rows - rows[:1]
    excess = matmul(chords, rows[0]) + length(chords) ** 2 / 2
    chords -= outer(jnp.where(length(rows) > 0, excess, 0), rows[0])
    factors = nonzero(jnp.diagonal(tasks.gram)) ** -0.5
    units = tasks._replace(rows=rows, gram=tasks.gram * outer(factors, factors), sizes=ones)
    weights, status = _on_rows(units, ones, Problem(chords, -rows[0]), solver)
    return factors * weights, status


def _on_rows(tasks: Tasks, lengths: Array, problem: Problem, solver: Solver) -> tuple[Array, Array]:
    """The min-norm point of the rows times `lengths`, as differentiable weights on the rows."""
    answer = nearest(problem, solver)
    face, distance = face_of(problem, answer, solver, tasks.gram), length(answer.residual)
    known, heights = answer.weights * lengths, 1 / lengths
    weights = tasks.lifted(heights).solve(face, (1 + distance**2) * heights, known)
    # Inside a face that fills the space the direction stays 0, however fast the weights move.
    inside = (distance == 0) & (total(face) > tasks.parameters)
    return jnp.where(inside, 0, weights / matmul(weights, heights)), answer.status


def upgrad_weights(
    tasks: Tasks, solver: Solver, preferences: Array | None = None
) -> tuple[Array, Array]:
    shares = 1 / len(tasks.sizes)
    if preferences is not None:
        if len(preferences) != len(tasks.sizes):
            raise ValueError(
                f"`preferences` has {len(preferences)} entries, but there are {len(tasks.sizes)} "
                "tasks."
            )
        shares = jnp.where(preferences >= 0, preferences.astype(tasks.sizes.dtype), jnp.nan)
    # The projection of g onto the dual cone is g plus the projection of −g onto the cone.
    identity = jnp.eye(len(tasks.sizes), dtype=tasks.sizes.dtype)
    weights, distances, statuses = jax.vmap(lambda own: tasks.onto_cone(-own, solver))(identity)
    weights = matmul(tasks.sizes * shares, identity + weights)
    if tasks.parameters < len(identity):
        # While their cone is the whole space the direction stays 0, whichever faces were found.
        rank = total(factor_of(lax.stop_gradient(tasks.rows))[0].held)
        weights = jnp.where(jnp.all(distances == 0) & (rank >= tasks.parameters), 0, weights)
    return weights, jnp.max(statuses)
