"""What counts as rounding error, in units of the machine epsilon.

Each bounds a backward error: the answer is exact for vertices moved by this much of their own
length. A gap of eps × scale² would be too weak a test, as it allows an error of √eps in the point.
"""

import jax.numpy as jnp
from jax import Array

from asm_jax._arrays import nonzero, norm, total

VIOLATION = 1.0
"""A vertex enters if it violates optimality by more. On a thin hull, 2 can move the point too far.

Noise passes this test now and then, so the loop raises it if a solve drags on.
"""

NEGLIGIBLE = 4.0
"""A residual this small, beside the terms that it is the sum of, is zero."""

DEPENDENT = 4.0
"""A vertex this close to the basis's affine hull lies in it."""

FRESH = 16.0
"""A repair this small would be needed by a new factorisation too."""

ACCEPTED = 32.0
"""The final check. It is above `DEPENDENT`, so that a vertex refused as dependent passes it."""

TIED = 32.0
"""A reduced cost this small may be zero. The final check allows as much on the other side."""


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def half_digits(x: Array) -> float:
    """√eps. An error that is second order in something this small is rounding error.

    It is also all that a Gram matrix knows of a height, whose square it holds to eps.
    """
    return eps(x) ** 0.5


def as_infinite(x: Array) -> float:
    """A ratio that no rounding can tell from infinity, and whose product with 1/eps still fits."""
    return eps(x) ** -3


def has_squares(length: Array) -> Array:
    """Whether the squares of a length and of its rounding error neither vanish nor overflow."""
    smallest = float(jnp.finfo(length.dtype).tiny) * as_infinite(length)
    return (length * length >= smallest) & (length * length < jnp.inf)


def magnitude(weights: Array, target: Array) -> Array:
    """The size of the terms whose sum is the residual, for weights on unit rows."""
    return total(weights) + norm(target)


def negligible(residual: Array, terms: Array) -> Array:
    return norm(residual) <= NEGLIGIBLE * eps(terms) * terms


def drifted(move: Array, repair: Array, terms: Array, weights: Array) -> Array:
    """Whether a `move` needed so large a `repair` that the repair's own error will matter."""
    rough = (16 * repair > move) | (repair * repair > eps(move) * total(weights) * move)
    return rough & (repair > FRESH * eps(move) * terms)


def relative(product: Array, cost: Array | None, residual: Array, terms: Array) -> Array:
    """A unit row's `product` with the residual, less its cost, over the size of what it sums."""
    if cost is not None:
        return (product - cost) / nonzero(norm(residual) + terms + jnp.abs(cost))
    # The second term is the rounding error that refinement leaves in a tiny residual.
    size = norm(residual) + ACCEPTED * eps(terms) * terms
    return jnp.where(negligible(residual, terms), 0, product / nonzero(size))
