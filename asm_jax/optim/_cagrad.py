"""CAGrad's direction, by a search over one number.

With ḡ the mean gradient and p(s) the projection of −s·ḡ onto the gradients' hull, the direction is
ḡ + p(s)/s at the s where ‖p(s)‖/s, which falls with s, equals the radius c‖ḡ‖. If the hull holds
the origin there may be no such s. The direction is then the limit as s → 0, where the hull
becomes a cone.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from asm_jax._api.solver import Solver
from asm_jax._arrays import dot, length, matmul, nonzero
from asm_jax._control import varying
from asm_jax._method import tolerance
from asm_jax._problem import Answer
from asm_jax.optim._tasks import Tasks

# A p(s) within this many rounding errors of 0 has no direction to speak of.
VANISHED = 256


def cagrad_weights(tasks: Tasks, c: Array, solver: Solver) -> Array:
    mean, fixed = tasks.mean, lax.stop_gradient(tasks)
    radius = lax.stop_gradient(c) * length(matmul(mean, fixed.rows))
    s, answer = _bisect(fixed, nonzero(radius), solver)
    terms = dot(answer.weights, length(fixed.rows))
    rooted = length(matmul(answer.weights, fixed.rows)) > VANISHED * tolerance.eps(s) * terms
    s = jnp.where(rooted & (radius != 0), s, 1)

    # On one face p(s) = p₀ + s·p₁ with p₀ ⊥ p₁, so the root is ‖p₀‖ / √(radius² − ‖p₁‖²). That
    # formula gives s its derivatives.
    forward = dataclasses.replace(solver, autodiff="forward")
    weights, rate = jax.jvp(
        lambda s: tasks.weights(-s * mean, answer, forward), (s,), (jnp.ones_like(s),)
    )
    slack = c * c * tasks.square(mean) - tasks.square(rate)
    shrink = jnp.sqrt(_relative(slack) / _relative(tasks.square(weights - s * rate)))
    on_hull = weights * shrink / s + rate * (1 - shrink)

    step = jnp.where(rooted, on_hull, tasks.project(-mean, solver, cone=True))
    return jnp.where(c >= 0, mean + jnp.where(radius == 0, 0, step), jnp.nan)


def _relative(x: Array) -> Array:
    """1, with the derivatives of `x` over its value."""
    x = jnp.where(x > jnp.finfo(x.dtype).tiny ** 0.5, x, 1)
    return 1 + (x - lax.stop_gradient(x)) / lax.stop_gradient(x)


def _bisect(tasks: Tasks, radius: Array, solver: Solver) -> tuple[Array, Answer]:
    """Halve the bracket on the logarithm of s, down to rounding error."""
    lengths = length(tasks.rows)
    longest = nonzero(jnp.max(lengths))
    shortest = jnp.min(jnp.where(lengths > 0, lengths, longest))

    def halve(
        _: Array, carry: tuple[Array, Array, Array, Answer]
    ) -> tuple[Array, Array, Array, Answer]:
        low, high, _s, _answer = carry
        s = jnp.sqrt(low) * jnp.sqrt(high)
        answer = tasks.search(-s * tasks.mean, solver)
        small = length(matmul(answer.weights, tasks.rows)) > radius * s
        return jnp.where(small, s, low), jnp.where(small, high, s), s, answer

    low = jnp.maximum(tolerance.eps(radius) * shortest / radius, jnp.finfo(radius.dtype).tiny)
    blank = jax.eval_shape(lambda: tasks.search(tasks.mean, solver))
    carry = (low, longest / radius, low, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank))
    return lax.fori_loop(
        0, jnp.finfo(radius.dtype).nmant + 9, halve, varying(carry, (tasks, radius))
    )[2:]
