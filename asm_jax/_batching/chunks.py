"""Run a batch a chunk at a time, and revisit the problems that are not done."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from asm_jax._batching.collect import Batch, nominal
from asm_jax._control import repeat, varying


def in_chunks(
    solve: Callable[[PyTree], PyTree], batch: Batch, size: int | None, devices: int = 1
) -> PyTree:
    """`solve` for each problem, about `size` of them in lock step at a time, or else all.

    A chunk is a block of the batch's axes, so what its problems share is never copied. It takes
    an equal part from each of `devices` shards, so that none has to be gathered.
    """
    shape = batch.shape
    shards = [math.gcd(x, devices) if x == nominal(x) else 1 for x in shape]
    block, order = (list(shape), []) if size is None else _block(batch, size, shards)
    cuts = [axis for axis in order if block[axis] != shape[axis]]
    if not cuts:
        return _together(solve, batch)

    def corners(index: Array) -> dict[int, Array]:
        """The last block along an axis overlaps the one before it, as slices stay in bounds."""
        starts = {}
        for axis in cuts:
            count = jnp.asarray(-(-shape[axis] // block[axis]), jnp.int32)
            starts[axis] = lax.rem(index, count) * (block[axis] // shards[axis])
            index = lax.div(index, count)
        return starts

    def by_shard(x: Array, starts: dict[int, Array]) -> tuple[Array, list[Array]]:
        """`x` with each batch axis split into shards and their contents, and the block's corner."""
        counts = [g if x.shape[i] != 1 else 1 for i, g in enumerate(shards)]
        lead = [y for i, g in enumerate(counts) for y in (g, x.shape[i] // g)]
        corner = [jnp.int32(0)] * (x.ndim + batch.rank)
        for axis, start in starts.items():
            corner[2 * axis + 1] = start
        return x.reshape(*lead, *x.shape[batch.rank :]), corner

    def cut(x: Array, starts: dict[int, Array]) -> Array:
        sizes = [1 if x.shape[i] == 1 else y for i, y in enumerate(block)]
        part = jnp.zeros((*sizes, *x.shape[batch.rank :]), bool)
        whole, corner = by_shard(x, starts)
        extent = by_shard(part, {})[0].shape
        return lax.dynamic_slice(whole, corner, extent, allow_negative_indices=False).reshape(
            part.shape
        )

    def paste(x: Array, part: Array, starts: dict[int, Array]) -> Array:
        (whole, corner), part = by_shard(x, starts), by_shard(part, {})[0]
        pasted = lax.dynamic_update_slice(whole, part, corner, allow_negative_indices=False)
        return pasted.reshape(x.shape)

    @jax.jit  # Traced once, for its types and for the loop.
    def chunk(problems: PyTree) -> PyTree:
        return _together(solve, Batch(problems, batch.rank))

    def problems_at(starts: dict[int, Array]) -> PyTree:
        return jax.tree.map(lambda x: cut(x, starts), batch.problems)

    def advance(index: Array, answers: PyTree) -> PyTree:
        starts = corners(index)
        found = chunk(problems_at(starts))
        return jax.tree.map(lambda x, part: paste(x, part, starts), answers, found)

    like = jax.eval_shape(lambda: chunk(problems_at({})))
    blank = jax.tree.map(lambda x: jnp.zeros(shape + x.shape[batch.rank :], x.dtype), like)
    count = jnp.asarray(math.prod(-(-shape[axis] // block[axis]) for axis in cuts), jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, advance, varying(blank, batch.problems))


def _block(batch: Batch, size: int, shards: list[int]) -> tuple[list[int], list[int]]:
    """A chunk's extent along each axis, and the axes from the one whose problems share most."""
    shape, leaves = batch.shape, jax.tree.leaves(batch.problems)

    def unshared(axis: int) -> int:
        return sum(math.prod(x.shape[batch.rank :]) for x in leaves if x.shape[axis] != 1)

    block, order = list(shape), sorted(range(batch.rank), key=unshared)
    if size >= batch.size and all(x == nominal(x) for x in shape):
        return block, order
    room = max(1, size // math.prod(shards))
    for axis in order:
        share = nominal(shape[axis]) // shards[axis]
        extent = math.ceil(share / math.ceil(share / room))  # Equal parts overlap least.
        block[axis] = jax.core.min_dim(shape[axis], extent * shards[axis])
        room = max(1, room // extent)
    return block, order


def _together(solve: Callable[[PyTree], PyTree], batch: Batch) -> PyTree:
    """The whole batch in lock step."""
    if batch.rank == 0:
        return solve(batch.problems)
    axis = min(range(batch.rank), key=lambda axis: nominal(batch.shape[axis]))
    axes = jax.tree.map(lambda x: None if x.shape[axis] == 1 else 0, batch.problems)
    problems = jax.tree.map(
        lambda x: x.squeeze(axis) if x.shape[axis] == 1 else jnp.moveaxis(x, axis, 0),
        batch.problems,
    )

    def rest(problems: PyTree) -> PyTree:
        return _together(solve, Batch(problems, batch.rank - 1))

    if batch.shape[axis] == 1:
        return jax.tree.map(lambda x: jnp.expand_dims(x, axis), rest(problems))
    answers = jax.vmap(rest, (axes,))(problems)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), answers)


def revisited(
    fallback: Callable[[PyTree], PyTree], batch: Batch, answers: PyTree, failed: Array, size: int
) -> PyTree:
    """`answers`, with `fallback((problem, answer))` in place of each that has `failed`.

    The failures are gathered, `size` at a time, so that the others pay nothing for them.
    """
    shape, count = batch.shape, math.prod(batch.shape)

    def as_rows(x: Array) -> Array:
        return x.reshape(math.prod(x.shape[: batch.rank]), math.prod(x.shape[batch.rank :]))

    # Made outside the branch, or XLA may give that a second copy of a problem, in another layout.
    problems = jax.tree.map(as_rows, batch.problems)

    def gathered(x: Array, rows: Array, places: Array) -> Array:
        own = x.shape[: batch.rank]
        if all(y == 1 for y in own):
            return rows.reshape(1, *x.shape[batch.rank :])
        flat = places if own == shape else _places_in(own, shape, places)
        found = rows.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return found.reshape(len(flat), *x.shape[batch.rank :])

    def revisit(answers: PyTree) -> PyTree:
        flags = failed.ravel()
        ranks = jnp.cumsum(flags, dtype=jnp.int32)
        turns = jnp.where(flags, ranks - 1, jnp.iinfo(jnp.int32).max)
        queue = (0 * ranks).at[turns].set(lax.iota(jnp.int32, count), mode="drop")

        def advance(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            done, answers = carry
            # A group that is not full repeats the last failure.
            places = queue[jnp.minimum(done + lax.iota(jnp.int32, size), ranks[-1] - 1)]
            rows = problems, jax.tree.map(as_rows, answers)
            group = jax.tree.map(partial(gathered, places=places), (batch.problems, answers), rows)
            better = _together(fallback, Batch(group, 1))

            def scattered(x: Array, rows: Array) -> Array:
                flat = x.reshape(count, *rows.shape[1:]).at[places]
                found = flat.set(rows, mode="promise_in_bounds", wrap_negative_indices=False)
                return found.reshape(x.shape)

            return done + size, jax.tree.map(scattered, answers, better)

        return repeat(lambda carry: carry[0] < ranks[-1], advance, (jnp.int32(0), answers))[1]

    answers = varying(answers, batch.problems)
    return lax.cond(jnp.any(failed), revisit, lambda answers: answers, answers)


def _places_in(own: tuple[int, ...], shape: tuple[int, ...], places: Array) -> Array:
    """From flat places in a batch's `shape` to those in an array that is shared along some axes."""
    flat = jnp.zeros_like(places)
    for axis, extent in enumerate(own):
        if extent != 1:
            flat = flat * extent + places // math.prod(shape[axis + 1 :]) % extent
    return flat
