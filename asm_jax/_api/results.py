"""What the functions return. Every field has the call's batch axes in front."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from asm_jax._api.display import described
from asm_jax._api.solver import Solver
from asm_jax._api.throwing import raising
from asm_jax._arrays import narrowed
from asm_jax._method.source import Mixture
from asm_jax._status import Status, demoted


class Result(eqx.Module):
    """What every solution has.

    Attributes:
        status: How the solve ended: a `Status`, as an integer.
        steps: How often the basis changed.
        gap: The largest violation of the optimality conditions. It has no derivative.
    """

    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    gap: Float[Array, "*batch"]

    @property
    def success(self) -> Bool[Array, "*batch"]:
        """Whether `status` is `SUCCESS`."""
        return self.status == Status.SUCCESS.value

    def __repr__(self) -> str:
        return described(self)


class Solution(Result):
    """The nearest point of a hull or a cone.

    Attributes:
        point: `weights @ points`.
        weights: Non-negative, and exactly 0 off the final basis. For a hull they sum to 1.
        distance: From `point` to the query.
    """

    point: Float[Array, "*batch n"]
    weights: Float[Array, "*batch m"]
    distance: Float[Array, "*batch"]


class QPSolution(Result):
    """The minimum of a quadratic over the simplex.

    Attributes:
        weights: The minimiser.
        value: The minimum. It is infinite if every row is masked.
    """

    weights: Float[Array, "*batch m"]
    value: Float[Array, "*batch"]


class PairSolution(Result):
    """The nearest points of two hulls.

    Attributes:
        distance: Between the two points. It is 0 if the hulls touch or overlap.
        point_a: `weights_a @ a`.
        point_b: `weights_b @ b`.
        weights_a: Non-negative, with sum 1. If `a` is a set, it has no entries.
        weights_b: The same for `b`.
    """

    distance: Float[Array, "*batch"]
    point_a: Float[Array, "*batch n"]
    point_b: Float[Array, "*batch n"]
    weights_a: Float[Array, "*batch m_a"]
    weights_b: Float[Array, "*batch m_b"]
    _basis: Mixture = eqx.field(repr=False)  # Row numbers or directions, for a warm start.


class ContactSolution(PairSolution):
    """The nearest points of two hulls, or the deepest ones if they overlap.

    It has the fields of a `PairSolution`, but its `distance` is negative in overlap.

    Attributes:
        normal: A unit vector from `a` toward `b`, with `point_b - point_a = distance * normal`.
    """

    normal: Float[Array, "*batch n"]


class OracleSolution(Result):
    """The nearest point of a set that is known by its oracle.

    Attributes:
        point: `weights @ vertices`.
        distance: From `point` to the query.
        vertices: The points of the set that the answer is a mixture of. Unused rows are 0. On a
            curved set, one row may be `point` itself.
        weights: Non-negative, with sum 1.
    """

    point: Float[Array, "*batch n"]
    distance: Float[Array, "*batch"]
    vertices: Float[Array, "*batch capacity n"]
    weights: Float[Array, "*batch capacity"]
    _directions: Array = eqx.field(repr=False)  # Those that gave the vertices, for a warm start.


class _Constrained(Result):
    """What the solutions under linear constraints have.

    The multipliers z, y and u satisfy `P @ point + q + z @ G + y @ A + u = 0`.

    Attributes:
        point: The minimiser. It is exactly within its bounds.
        inequality_multipliers: z: non-negative, and exactly 0 off the active rows.
        equality_multipliers: y: 0 for the rows of `A` that were left out as redundant.
        bound_multipliers: u: positive at an upper bound, and negative at a lower one.
    """

    point: Float[Array, "*batch n"]
    inequality_multipliers: Float[Array, "*batch m"]
    equality_multipliers: Float[Array, "*batch p"]
    bound_multipliers: Float[Array, "*batch n"]


class PolyhedronSolution(_Constrained):
    """The nearest point of a polyhedron.

    Attributes:
        distance: From `point` to the query. It is infinite if the polyhedron is empty.
    """

    distance: Float[Array, "*batch"]


class ProgramSolution(_Constrained):
    """The minimum of a quadratic program.

    Attributes:
        value: The minimum, with the penalties of soft rows. It is +∞ if there is no point, and
            −∞ if there is no bound.
    """

    value: Float[Array, "*batch"]


class Trace(eqx.Module):
    """A record of the method's outer iterations, the start first.

    Past `length`, `norms` and `basis_sizes` repeat their last entry and `drops` is 0.

    Attributes:
        norms: The norm of each suitable basis's nearest point.
        basis_sizes: Its number of vertices.
        drops: How many vertices left on the way to it.
        length: How many entries were recorded.
        solution: The final answer.
    """

    norms: Float[Array, "*batch entries"]
    basis_sizes: Int[Array, "*batch entries"]
    drops: Int[Array, "*batch entries"]
    length: Int[Array, "*batch"]
    solution: Solution

    def __repr__(self) -> str:
        return described(self)


R = TypeVar("R", bound=Result)


def flagged(value: Array, status: Array, if_empty: Array | float = 0.0) -> Array:
    """A `value` that is 0 where nothing was solved, as the status table wants it there.

    Adding, unlike selecting, lets a `NONFINITE` problem's gradient be NaN too.
    """
    marker = jnp.where(status == Status.EMPTY.value, if_empty, jnp.zeros((), value.dtype))
    return value + lax.stop_gradient(jnp.where(status == Status.NONFINITE.value, jnp.nan, marker))


def reported_gap(gap: Array, status: Array) -> Array:
    """A gap is a squared length, so it may be too large to represent though the answer is not."""
    gap = jnp.clip(lax.stop_gradient(gap), 0, jnp.finfo(gap.dtype).max)
    return flagged(jnp.where(status == Status.EMPTY.value, 0, gap), status)


def delivered(result: R, dtype: np.dtype, solver: Solver, given: PyTree = None) -> R:
    """The result in the caller's dtype, or the error that `throw` asks for."""
    if result.gap.dtype != dtype:
        gap = jnp.minimum(result.gap, float(jnp.finfo(dtype).max))
        result = narrowed(dataclasses.replace(result, gap=gap), dtype)
        status = result.status
        for x in jax.tree.leaves(result):
            status = demoted(status, jnp.all(jnp.isfinite(x), tuple(range(status.ndim, x.ndim))))
        result = dataclasses.replace(result, status=status)
    return raising(result, result.status, solver, given)


def _serialisable(kind: type) -> None:
    """Let `jax.export` store a function that returns this class. The name is part of its format."""
    empty = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(empty, field.name, None)
    layout = jax.tree.structure(empty).node_data()[1]  # pyright: ignore
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"asm_jax.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: layout,
    )


_RESULTS = Solution, QPSolution, PairSolution, OracleSolution, PolyhedronSolution, ProgramSolution
for _kind in *_RESULTS, ContactSolution, Trace:
    _serialisable(_kind)
jax.export.register_namedtuple_serialization(Mixture, serialized_name="asm_jax.Mixture")
