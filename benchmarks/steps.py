"""Whole training steps in float32, each beside what a user would write by hand."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import asm_jax
from benchmarks import report
from benchmarks.report import figure
from benchmarks.timing import in_turns, turns

Step = tuple[Callable[..., Any], tuple[Any, ...]]  # A function, and its arguments.


class Contest(NamedTuple):
    what: str
    ours: Step
    others: dict[str, Step]


def normal(*shape: int) -> Array:
    return jnp.asarray(np.random.default_rng(shape).standard_normal(shape), "float32")


def adam_step(loss: Callable[..., Array], model: Any, *data: Array) -> Step:
    (params, rest), adam = eqx.partition(model, eqx.is_array), optax.adam(1e-3)

    def step(params: Any, state: optax.OptState, *data: Array) -> tuple:
        gradient = jax.grad(lambda x: loss(eqx.combine(x, rest), *data))(params)
        updates, state = adam.update(gradient, state)
        return optax.apply_updates(params, updates), state

    return step, (params, adam.init(params), *data)


def prototypes(queries: Array, examples: Array) -> Array:
    means = examples.mean(1)
    return 2 * queries @ means.T - jnp.sum(means**2, 1)


def ridge_regression(queries: Array, examples: Array) -> Array:
    """From the examples to their one-hot labels, as in Bertinetto et al. (2019)."""
    (ways, shots, _), rows = examples.shape, jnp.concatenate(examples)
    labels = jnp.repeat(jnp.eye(ways, dtype=rows.dtype), shots, 0)
    gram = rows @ rows.T + jnp.eye(len(rows), dtype=rows.dtype)
    return queries @ (rows.T @ jax.scipy.linalg.solve(gram, labels, assume_a="pos"))


def episode(ways: int, shots: int, queries: int, size: int) -> Contest:
    def loss(head: Callable, embed: Callable, examples: Array, queries: Array) -> Array:
        logits = head(jax.vmap(embed)(queries), jax.vmap(jax.vmap(embed))(examples))
        labels = jnp.arange(len(queries)) % ways
        return optax.losses.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    embed = eqx.nn.MLP(256, size, 512, 1, key=jax.random.key(0))
    heads = jax.vmap(asm_jax.nn.NearestHullHead(), (0, None)), prototypes, ridge_regression
    data = normal(ways, shots, 256), normal(queries, 256)
    ours, *others = (adam_step(partial(loss, head), embed, *data) for head in heads)
    what = f"`NearestHullHead`: {queries} queries, {ways} hulls of {shots} × {size:,}"
    return Contest(what, ours, dict(zip(("prototypes", "ridge regression"), others, strict=True)))


def codebook(batch: int, vertices: int, size: int) -> Contest:
    def loss(quantise: Callable, model: tuple, x: Array) -> Array:
        encode, layer, decode = model
        return jnp.mean((jax.vmap(lambda x: decode(quantise(layer, encode(x))))(x) - x) ** 2)

    def softmax(layer: asm_jax.nn.HullProjection, x: Array) -> Array:
        return jax.nn.softmax(layer.vertices @ x / size**0.5) @ layer.vertices

    keys = jax.random.split(jax.random.key(0), 3)
    encode, decode = (eqx.nn.MLP(size, size, 512, 1, key=key) for key in keys[:2])
    model = encode, asm_jax.nn.HullProjection(size, vertices, key=keys[2]), decode
    ways = (lambda layer, x: layer(x)), softmax
    ours, other = (adam_step(partial(loss, way), model, normal(batch, size)) for way in ways)
    what = f"`HullProjection`: {batch} inputs, {vertices} vertices of {size}"
    return Contest(what, ours, {"softmax codebook": other})


def to_triangles(queries: Array, triangles: Array) -> Array:
    """The distance from the plane, or else from the nearest edge, with x, y and z written out."""

    def less(a: list, b: list, times: Array | float = 1) -> list:
        return [x - times * y for x, y in zip(a, b, strict=True)]

    def dot(a: list, b: list) -> Array:
        return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]

    def cross(a: list, b: list) -> list:
        return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]

    query = [queries[..., k] for k in range(3)]
    corners = [[triangles[..., i, k] for k in range(3)] for i in range(3)]
    up = cross(less(corners[1], corners[0]), less(corners[2], corners[0]))
    above, least = True, jnp.inf
    for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
        edge, offset = less(end, start), less(query, start)
        rest = less(offset, edge, jnp.clip(dot(offset, edge) / dot(edge, edge), 0, 1))
        above, least = (
            above & (dot(cross(up, edge), offset) > 0),
            jnp.minimum(least, dot(rest, rest)),
        )
    return jnp.sqrt(jnp.where(above, dot(up, offset) ** 2 / dot(up, up), least))


def triangles() -> Iterator[Contest]:
    def by_project(queries: Array, triangles: Array) -> Array:
        return asm_jax.project(queries, triangles).distance

    def loss(distances: Callable, corners: Array, cloud: Array, faces: Array) -> Array:
        return jnp.mean(distances(cloud[:, None], corners[faces]).min(1) ** 2)

    ways = by_project, to_triangles
    ours, other = ((way, (normal(2000, 1, 3), normal(1000, 3, 3))) for way in ways)
    yield Contest(
        "`project`: 2,000 points × 1,000 triangles, distances alone", ours, {"closed form": other}
    )
    faces = (np.random.default_rng(0).integers(2000, size=(8192, 8, 1)) + np.arange(3)) % 2000
    data = normal(2000, 3), normal(8192, 3), jnp.asarray(faces, "int32")
    ours, other = (adam_step(partial(loss, way), *data) for way in ways)
    yield Contest(
        "`project`: a mesh, 8,192 points × 8 triangles each", ours, {"closed form": other}
    )


def mgda_by_hand() -> optax.GradientTransformation:
    """A Gram matrix leaf by leaf, and then 200 projected gradient steps."""

    def update(gradients: Any, state: optax.OptState, params: Any = None) -> tuple:
        rows = [x.reshape(len(x), -1) for x in jax.tree.leaves(gradients)]
        gram = sum(x @ x.T for x in rows)

        def descend(_: int, weights: Array) -> Array:
            return optax.projections.projection_simplex(weights - gram @ weights / jnp.trace(gram))

        weights = jax.lax.fori_loop(0, 200, descend, jnp.full_like(gram[0], 1 / len(gram)))
        return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), gradients), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)


def several_tasks(tasks: int, width: int, batch: int) -> Contest:
    params, rest = eqx.partition(
        eqx.nn.MLP(256, tasks, width, 3, key=jax.random.key(0)), eqx.is_array
    )

    def losses(params: Any, x: Array, y: Array) -> Array:
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(x) - y) ** 2, 0)

    def with_aggregator(aggregator: optax.GradientTransformation) -> Step:
        optimiser = optax.chain(aggregator, optax.adam(1e-3))

        def step(params: Any, state: optax.OptState, *data: Array) -> tuple:
            updates, state = optimiser.update(jax.jacrev(losses)(params, *data), state)
            return optax.apply_updates(params, updates), state

        return step, (params, optimiser.init(params), normal(batch, 256), normal(batch, tasks))

    count = sum(x.size for x in jax.tree.leaves(params))
    what = f"`mgda`: {tasks} tasks, {count / 1e6:.1f} million parameters"
    return Contest(
        what, with_aggregator(asm_jax.optim.mgda()), {"by hand": with_aggregator(mgda_by_hand())}
    )


def contests() -> Iterator[Contest]:
    yield episode(5, 5, 300, 1600)
    yield episode(20, 20, 200, 384)
    yield codebook(256, 64, 384)
    yield from triangles()
    yield several_tasks(4, 912, 64)


def rows(contest: Contest, programs: list[jax.stages.Compiled]) -> list[list[str]]:
    steps = contest.ours, *contest.others.values()
    seconds = in_turns([turns(x, *step[1]) for x, step in zip(programs, steps, strict=True)])
    sizes = [x.memory_analysis().temp_size_in_bytes for x in programs]
    own, *others = (
        f"{figure(1e3 * x)} ms, {y / 1e6:.0f} MB" for x, y in zip(seconds, sizes, strict=True)
    )
    each = zip(contest.others, others, seconds[1:], strict=True)
    return [[contest.what, own, f"{name}: {x}", f"{seconds[0] / y:.1f}×"] for name, x, y in each]


def compiled(contest: Contest) -> list[jax.stages.Compiled]:
    return [jax.jit(f).lower(*x).compile() for f, x in (contest.ours, *contest.others.values())]


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    found = [row for contest in contests() for row in rows(contest, compiled(contest))]
    table = report.table(["Step", "Ours", "Beside", "Our time over its"], found)
    text = f"{table}\n\n{report.machine()}"
    print(text)
    report.publish("benchmark.md", "steps", text)


if __name__ == "__main__":
    main()
