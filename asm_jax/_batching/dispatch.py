"""Hand a batch to its runner, once the machine is known, on the devices where the batch lies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.extend.lowering import LoweringRuleContext
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from asm_jax._arrays import for_a_cpu
from asm_jax._batching.collect import Batch, collecting
from asm_jax._batching.devices import mesh_of, of_program, on_automatic_axes
from asm_jax._batching.schedule import Machine, Pass, Stage, run
from asm_jax._control import compiled, varying
from asm_jax._x64 import lowered_with

T = TypeVar("T")

Runner = Callable[[Batch, Machine], PyTree]

# From whether the platform is a CPU, the program's devices and the operands, to the answers.
Lowered = Callable[..., list[Array]]


def dispatch(
    runner: Runner, problem: PyTree, like: T, batch_size: int | None, x64: bool = False
) -> T:
    """The answer to one problem, with the shapes and dtypes of `like`. It has no derivative.

    With `x64`, the runner may compute in float64 whatever JAX's setting is.
    """

    def as_asked(batch: Batch, machine: Machine) -> T:
        return runner(batch, machine._replace(batch_size=batch_size))

    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    deferred = partial(_deferred, as_asked, like, x64 or jax.enable_x64.value)
    return collecting(partial(_on_each_shard, deferred))(jax.lax.stop_gradient(problem))


def batched(function: Callable[[PyTree], PyTree], given: PyTree, batch_size: int | None) -> PyTree:
    """`function(given)`, for a factorisation or the like, whose work is on matrices."""
    shapes, function = [x.shape for x in jax.tree.leaves(given)], jax.jit(function)
    longest, width = sum(x[0] for x in shapes), max(x[-1] for x in shapes)

    def runner(batch: Batch, machine: Machine) -> PyTree:
        how = machine.best(longest + width, 2 * (longest + width) * width)
        return run(batch, machine, Stage(how, function))

    return dispatch(runner, given, jax.eval_shape(function, given), batch_size)


def on_one_cpu(tuned: Callable[[PyTree], T], plain: Callable[[PyTree], T], given: PyTree) -> T:
    """`tuned(given)` if that lies whole on a CPU, and else `plain(given)`. It has no derivative."""
    if not mesh_of(given).empty:
        return plain(given)

    def runner(batch: Batch, machine: Machine) -> T:
        function = tuned if machine.cpu and machine.devices == 1 else plain
        return run(batch, machine, Stage(Pass(), function))

    return dispatch(runner, given, jax.eval_shape(plain, given), None)


def in_lock_step(solve: Callable[[PyTree], PyTree], problem: PyTree) -> PyTree:
    """`solve(problem)`, whose batch advances all at once.

    As with `dispatch`, it has no derivative, and other transformations see it as one operation.
    """
    solve, problem = jax.jit(solve), jax.lax.stop_gradient(problem)
    traced = solve.trace(problem)
    # JAX must see a caller's function if it prints or checks, or was traced for a mesh.
    if traced.jaxpr.effects or not mesh_of(problem).empty:
        return solve(problem)
    return dispatch(partial(run, first=Stage(Pass(), solve)), problem, traced.out_info, None)


def _on_each_shard(deferred: Callable[[Batch], PyTree], batch: Batch) -> PyTree:
    """On an explicit mesh the batch's sharding is known, so each device runs its own share."""
    mesh = mesh_of(batch.problems)
    specs = [jax.typeof(x).sharding.spec for x in jax.tree.leaves(batch.problems)]
    names = [next((x[i] for x in specs if x[i]), None) for i in range(batch.rank)]
    if not any(names):
        return deferred(batch)

    # Under `vmap`, JAX takes the mapped axes out of the mesh, and refuses to be told them by name.
    manual = set()
    if mesh.auto_axes or mesh.manual_axes:
        manual = {y for x in names if x for y in ((x,) if isinstance(x, str) else x)}

    def spec(leaf: Array) -> PartitionSpec:
        return PartitionSpec(*(None if leaf.shape[i] == 1 else x for i, x in enumerate(names)))

    with jax.sharding.use_abstract_mesh(mesh):
        wanted = jax.tree.map(spec, batch.problems)
        return jax.shard_map(
            lambda problems: deferred(Batch(problems, batch.rank)),
            in_specs=(wanted,),
            out_specs=PartitionSpec(*names),
            axis_names=manual,
        )(jax.reshard(batch.problems, wanted))


def _deferred(runner: Runner, like: PyTree, x64: bool, batch: Batch) -> PyTree:
    """Stand in for the runner until the program is lowered.

    `lax.platform_dependent` would trace the solver for every platform at every level of `vmap`,
    which takes longer than compiling it.
    """
    blank = jax.tree.map(lambda x: jnp.zeros(batch.shape + x.shape, x.dtype), like)
    if 0 in batch.shape:
        return varying(blank, batch.problems)
    blanks, answers = jax.tree.flatten(varying(blank, batch.problems))
    leaves, problems = jax.tree.flatten(batch.problems)
    rank, count, devices = batch.rank, len(blanks), on_automatic_axes(leaves)
    mesh = jax.sharding.get_abstract_mesh()

    def lowered(cpu: bool, in_program: int, *arrays: Array) -> list[Array]:
        with jax.sharding.use_abstract_mesh(mesh):
            given = Batch(jax.tree.unflatten(problems, arrays[count:]), rank)
            return jax.tree.leaves(
                varying(runner(given, Machine(cpu, devices or in_program)), arrays)
            )

    found = _batch_p.bind(*blanks, *leaves, run=lowered, count=count, x64=x64)
    return jax.tree.unflatten(answers, found)


def _lowering(
    cpu: bool, context: LoweringRuleContext, *arrays: ir.Value, run: Lowered, count: int, x64: bool
) -> Sequence[ir.Value]:
    with for_a_cpu(cpu):
        return lowered_with(x64, partial(run, cpu, of_program(context)), context, arrays)


@compiled(0, 1, 2, constants=False)
def _at_once(run: Lowered, count: int, x64: bool, *arrays: Array) -> list[Array]:
    return _batch_p.bind(*arrays, run=run, count=count, x64=x64)


# Its first `count` operands only give the results their types.
_batch_p = Primitive("asm_jax_batch")
_batch_p.multiple_results = True
_batch_p.def_impl(lambda *arrays, run, count, x64: _at_once(run, count, x64, *arrays))
_batch_p.def_abstract_eval(lambda *types, run, count, x64: types[:count])
mlir.register_lowering(_batch_p, partial(_lowering, False))
mlir.register_lowering(_batch_p, partial(_lowering, True), platform="cpu")
