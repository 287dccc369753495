"""Equinox layers. Each takes one example a call; batch it with `jax.vmap`.

Every constructor takes `solver`, and a `ridge` as in `project`. A ridge that is a JAX array is a
parameter, which training must keep from going negative. Any other is a fixed setting.
"""

# The order of the array fields is the format of users' checkpoints. Never change it.

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from asm_jax import Solver, min_norm_point, project
from asm_jax._api import layers
from asm_jax._api.layers import Input

__all__ = ["HullProjection", "MinNormPool", "NearestHullHead"]


class _Layer(eqx.Module):
    _learned_ridge: Array | None
    _fixed_ridge: float = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)

    def __init__(self, *, ridge: Input = 0.0, solver: Solver = Solver()) -> None:
        self._learned_ridge, self._fixed_ridge = layers.checked_ridge(ridge)
        self.solver = layers.checked(solver)

    @property
    def ridge(self) -> Array | float:
        return self._fixed_ridge if self._learned_ridge is None else self._learned_ridge


class HullProjection(_Layer):
    """Projects its input onto the convex hull of learned vertices.

    Only the vertices of the face that an input lands on get a gradient, so a vertex inside the
    hull never moves. The vertices therefore start on a sphere, where each is a corner.

    Args:
        size: The length of the input and the output.
        num_vertices: How many vertices to learn.
        radius: Of that sphere. Make it the inputs' usual length: a much larger hull maps them all
            near one point, and a much smaller one onto single corners, which pass no gradient back.
            The default, √size, suits inputs with unit variance.
        dtype: Of the vertices. By default JAX's default float.
        key: A random key for the vertices.

    Examples:
        >>> layer = asm_jax.nn.HullProjection(8, 5, key=jax.random.key(0))
        >>> layer(jnp.ones(8)).shape, layer.vertices.shape
        ((8,), (5, 8))
    """

    vertices: Float[Array, "num_vertices size"]
    size: int = eqx.field(static=True)
    num_vertices: int = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        num_vertices: int,
        *,
        radius: Input | None = None,
        dtype: jax.typing.DTypeLike | None = None,
        key: Array,
        ridge: Input = 0.0,
        solver: Solver = Solver(),
    ) -> None:
        super().__init__(ridge=ridge, solver=solver)
        for name, count in ("size", size), ("num_vertices", num_vertices):
            if count < 1:
                raise ValueError(f"`{name}` must be at least 1, but is {count}.")
        if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"`dtype` must be a real floating-point type, but is {dtype}.")
        directions = jax.random.normal(key, (num_vertices, size))
        vertices = directions / jnp.sqrt(jnp.mean(directions**2, axis=1, keepdims=True))
        if radius is not None:
            vertices *= layers.checked_radius(radius) / size**0.5
        self.vertices = vertices if dtype is None else vertices.astype(dtype)
        self.size, self.num_vertices = size, num_vertices

    def __call__(self, x: Input, *, key: Array | None = None) -> Float[Array, "*batch size"]:
        """The point of the hull nearest `x`, of shape `(size,)`. `key` is ignored."""
        return project(x, self.vertices, ridge=self.ridge, solver=self.solver).point


class MinNormPool(_Layer):
    """Pools a set to the point of its hull that is nearest the origin.

    Without a ridge, neither order nor repeats change the result. An empty set pools to 0.

    Examples:
        >>> print(asm_jax.nn.MinNormPool()(jnp.array([[1.0, 2.0], [1.0, -2.0]])))
        [1. 0.]
    """

    def __init__(self, *, ridge: Input = 0.0, solver: Solver = Solver()) -> None:
        super().__init__(ridge=ridge, solver=solver)

    def __call__(
        self, points: Input, mask: Input | None = None, *, key: Array | None = None
    ) -> Float[Array, "*batch n"]:
        """Pool `points`, of shape `(m, n)`, where `mask` is `True`. `key` is ignored."""
        return min_norm_point(points, mask=mask, ridge=self.ridge, solver=self.solver).point


class NearestHullHead(_Layer):
    """Logits that fall with the squared distance to the hull of each class's examples.

    A class with no examples gets a hugely negative logit. Its probability is exactly 0, and
    unlike −∞ it is safe to multiply by a one-hot label.

    Args:
        scale: The first value of the learned factor on the squared distances.

    Examples:
        >>> hulls = jnp.array([[[0.0, 1.0], [2.0, 1.0]], [[0.0, 3.0], [2.0, 3.0]]])
        >>> print(asm_jax.nn.NearestHullHead()(jnp.array([1.0, 0.0]), hulls))
        [-1. -9.]
    """

    scale: Float[Array, ""]

    def __init__(
        self, scale: Input = 1.0, *, ridge: Input = 0.0, solver: Solver = Solver()
    ) -> None:
        super().__init__(ridge=ridge, solver=solver)
        self.scale = layers.checked_scale(scale)

    def __call__(
        self, x: Input, hulls: Input, mask: Input | None = None, *, key: Array | None = None
    ) -> Float[Array, " classes"]:
        """The logits of `x`. `key` is ignored.

        Args:
            x: Shape `(n,)`.
            hulls: Each class's examples, of shape `(classes, m, n)`.
            mask: Booleans of shape `(classes, m)`; `True` keeps an example.
        """
        return layers.hull_logits(x, hulls, mask, self.scale, self.ridge, self.solver)
