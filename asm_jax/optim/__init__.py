"""Optax transformations that turn the gradients of several losses into one direction.

Each goes first in `optax.chain`. It takes gradients whose leaves have a leading task axis, as
`jax.jacrev(losses)(params)` gives, and returns a tree shaped like the parameters.
"""

from asm_jax.optim._aggregators import cagrad, mgda, upgrad
from asm_jax.optim._projection import projection_convex_hull

__all__ = ["cagrad", "mgda", "projection_convex_hull", "upgrad"]
