"""Gather the axes of every enclosing `vmap`, so that one function sees the whole batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree


class Batch(NamedTuple):
    """A pytree of problems. Each of a leaf's first `rank` axes has the batch's size, or size 1."""

    problems: PyTree
    rank: int

    @property
    def shape(self) -> tuple:  # In an export, a size may be symbolic.
        return jnp.broadcast_shapes(*(x.shape[: self.rank] for x in jax.tree.leaves(self.problems)))

    @property
    def size(self) -> int:
        return math.prod(map(nominal, self.shape))

    def sharers(self, leaf: Array) -> int:
        """How many problems there are for each version of `leaf`."""
        return self.size // math.prod(map(nominal, leaf.shape[: self.rank]))

    def first(self) -> PyTree:
        """The types of one problem."""
        corner = (0,) * self.rank
        return jax.eval_shape(lambda xs: jax.tree.map(lambda x: x[corner], xs), self.problems)


def nominal(size: int) -> int:
    """The size of an axis to plan for. A symbolic one, in an export, is taken to be large."""
    return 4096 if jax.export.is_symbolic_dim(size) else size


def collecting(run: Callable[[Batch], PyTree], rank: int = 0) -> Callable[[PyTree], PyTree]:
    """A function of one problem, which under any number of `vmap`s calls `run` once for all."""
    function = custom_vmap(lambda problems: run(Batch(problems, rank)))
    function.def_vmap(partial(_one_more_axis, run, rank))
    return function


def _one_more_axis(
    run: Callable[[Batch], PyTree], rank: int, size: int, mapped: list[PyTree], problems: PyTree
) -> tuple[PyTree, PyTree]:
    problems = jax.tree.map(lambda x, own: x if own else x[None], problems, mapped[0])
    answers = collecting(run, rank + 1)(problems)
    return answers, jax.tree.map(lambda _: True, answers)
