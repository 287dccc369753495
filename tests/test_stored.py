"""What was stored in formats 2 to 5 still opens. `test_nn.py` has format 1, the layers.

`write`, `write_sets` and `write_stack` made the files, with the code of each format. Never write
them again: add a format instead.
"""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Status, sets
from tests.helpers import assert_close

pytestmark = pytest.mark.float64

FOLDER = Path(__file__).parent / "checkpoints"
TRIANGLE, QUERY = np.array([[0.0, 0], [2, 0], [0, 2]]), np.array([2.0, 1])
ROWS = {"G": [[1.0, 1]], "h": [1.0], "ub": 0.75}


def results_2():
    return (
        asm_jax.project(QUERY, TRIANGLE),
        asm_jax.simplex_qp(np.eye(2), -QUERY / 2),
        asm_jax.hull_distance(TRIANGLE, QUERY[None]),
        asm_jax.project_oracle(QUERY / 2 + np.array([2, 0]), lambda d: -jnp.sign(d)),
        asm_jax.project_polyhedron(QUERY, **ROWS),
        asm_jax.solve_qp(np.eye(2), -QUERY, A=[[1.0, -1]], b=[0.0], **ROWS),
        asm_jax.project_polyhedron(QUERY, lb=1.0, **ROWS),
        asm_jax.solve_qp(-np.eye(2), QUERY),
        asm_jax.trace(TRIANGLE - QUERY[None], solver=asm_jax.Solver(max_steps=4)),
    )


def results_3():
    return (
        asm_jax.signed_distance(TRIANGLE, QUERY[None]),
        asm_jax.signed_distance(TRIANGLE, np.array([[0.25, 0.5]])),
        asm_jax.solve_qp(np.zeros((2, 2)), QUERY, **ROWS),
    )


# Each kind of set's arguments, with no number twice, so that a change of order shows.
ARGUMENTS = {
    sets.Ball: {"center": [1.0, 2], "radius": 3.0},
    sets.Ellipsoid: {"center": [4.0, 5], "axes": [[6.0, 7], [8, 9]]},
    sets.Box: {"lower": [10.0, 11], "upper": [12.0, 13]},
    sets.Capsule: {"start": [14.0, 15], "end": [16.0, 17], "radius": 18.0},
    sets.Cylinder: {"start": [19.0, 20], "end": [21.0, 22], "radius": 23.0},
    sets.Cone: {"base": [24.0, 25], "apex": [26.0, 27], "radius": 28.0},
    sets.Hull: {"points": [[29.0, 30], [31, 32]], "mask": [False, True]},
}
POSE = {"matrix": np.array([[33.0, 34], [35, 36]]), "shift": np.array([37.0, 38])}
BALL, CAN = sets.Ball([0.0, 0, 0], 1.0), sets.Cylinder([0.0, 0, 0], [0.0, 0, 1], 1.0)


def sets_4():
    plain = [kind(**{x: np.array(y) for x, y in own.items()}) for kind, own in ARGUMENTS.items()]
    made = sets.Affine(plain[0], **POSE), sets.MinkowskiSum(*plain[1:3]), sets.HullOf(*plain[3:5])
    return *plain, *made


def stack_5():
    return sets.stack([*sets_4()[:3], sets.Hull([[39.0, 40]]), sets_4()[6]])


def results_4(warm=(None,) * 4):
    return (
        asm_jax.project_oracle(np.array([4.0, 0, 5]), CAN, warm_start=warm[0]),
        asm_jax.hull_distance(BALL, np.array([[3.0, 0, -1], [3, 0, 3]]), warm_start=warm[1]),
        asm_jax.signed_distance(CAN, sets.Ball(np.array([0.5, 0, 3]), 1), warm_start=warm[2]),
        asm_jax.signed_distance(BALL, sets.Ball(np.array([0.0, 1.5, 0]), 1), warm_start=warm[3]),
    )


def check_2(stored):
    hull, simplex, pair, oracle, polyhedron, program, empty, concave, trace = stored
    assert jax.tree.structure(stored) == jax.tree.structure(jax.eval_shape(results_2))
    for found, expected in (
        (hull.point, [1.5, 0.5]),
        (hull.weights, [0, 0.75, 0.25]),
        ([hull.distance, pair.distance, trace.solution.distance], [0.5**0.5] * 3),
        ([*simplex.weights, simplex.value], [0.75, 0.25, -0.5625]),
        ([*pair.point_a, *pair.point_b], [1.5, 0.5, 2, 1]),
        ([*oracle.point, oracle.distance], [1, 0.5, 2]),
        (oracle.weights @ oracle.vertices, [1, 0.5]),
        ([*polyhedron.point, *polyhedron.inequality_multipliers], [0.75, 0.25, 0.75]),
        (polyhedron.bound_multipliers, [0.5, 0]),
        ([*program.point, program.value], [0.5, 0.5, -1.25]),
        ([*program.inequality_multipliers, *program.equality_multipliers], [1, 0.5]),
        (trace.norms[:2], [1, 0.5**0.5]),
    ):
        assert_close(np.array(found), np.array(expected))
    statuses = [Status(int(x.status)) for x in (hull, empty, concave)]
    assert statuses == [Status.SUCCESS, Status.INFEASIBLE, Status.NOT_DEFINITE]


def check_3(stored):
    apart, overlapping, endless = stored
    assert jax.tree.structure(stored) == jax.tree.structure(jax.eval_shape(results_3))
    for found, expected in (
        ([apart.distance, *apart.normal], [0.5**0.5] * 3),
        ([*apart.point_a, *apart.point_b], [1.5, 0.5, 2, 1]),
        ([*apart.weights_a, *apart.weights_b], [0, 0.75, 0.25, 1]),
        ([overlapping.distance, *overlapping.normal], [-0.25, -1, 0]),
        ([*overlapping.point_a, *overlapping.point_b], [0, 0.5, 0.25, 0.5]),
    ):
        assert_close(np.array(found), np.array(expected))
    assert Status(int(endless.status)) is Status.UNBOUNDED and endless.value == -np.inf
    warm = asm_jax.signed_distance(TRIANGLE, QUERY[None], warm_start=apart)
    assert warm.success and warm.steps == 0


def check_4(stored):
    assert jax.tree.structure(stored) == jax.tree.structure(jax.eval_shape(results_4))
    for rim, pair, apart, overlapping in stored, results_4(stored):
        for found, expected in (
            ([*rim.point, rim.distance, *(rim.weights @ rim.vertices)], [1, 0, 1, 5, 1, 0, 1]),
            ([pair.distance, *pair.point_a, *pair.point_b], [2, 1, 0, 0, 3, 0, 0]),
            ([*pair.weights_a, *pair.weights_b], [0.75, 0.25]),
            ([apart.distance, *apart.normal], [1, 0, 0, 1]),
            ([*apart.point_a, *apart.point_b], [0.5, 0, 1, 0.5, 0, 2]),
            ([overlapping.distance, *overlapping.normal], [-0.5, 0, 1, 0]),
            ([*overlapping.point_a, *overlapping.point_b], [0, 1, 0, 0, 0.5, 0]),
        ):
            assert_close(np.array(found), np.array(expected))
        assert all(x.success for x in (rim, pair, apart, overlapping))


FORMATS = {2: (results_2, check_2), 3: (results_3, check_3), 4: (results_4, check_4)}
each_format = pytest.mark.parametrize("version", FORMATS)


def write(version):
    found, path = FORMATS[version][0](), FOLDER / f"results_{version}"
    eqx.tree_serialise_leaves(path.with_suffix(".eqx"), found)
    path.with_suffix(".pickle").write_bytes(pickle.dumps(jax.device_get(found), 4))
    exported = jax.export.export(jax.jit(lambda: found))()
    path.with_suffix(".export").write_bytes(exported.serialize())


def write_sets():
    eqx.tree_serialise_leaves(FOLDER / "sets_4.eqx", sets_4())
    (FOLDER / "sets_4.pickle").write_bytes(pickle.dumps(jax.device_get(sets_4()), 4))


def write_stack():
    eqx.tree_serialise_leaves(FOLDER / "stack_5.eqx", stack_5())
    (FOLDER / "stack_5.pickle").write_bytes(pickle.dumps(jax.device_get(stack_5()), 4))


def opened(make, suffix):
    """The sets that were stored under the name of the function that makes them."""
    path = FOLDER / f"{make.__name__}.{suffix}"
    if suffix == "eqx":
        return eqx.tree_deserialise_leaves(path, jax.tree.map(jnp.zeros_like, make()))
    return pickle.loads(path.read_bytes())


@each_format
def test_saved_leaves(version):
    results, check = FORMATS[version]
    check(eqx.tree_deserialise_leaves(FOLDER / f"results_{version}.eqx", jax.eval_shape(results)))


@each_format
def test_a_pickle(version):
    FORMATS[version][1](pickle.loads((FOLDER / f"results_{version}.pickle").read_bytes()))


@each_format
def test_an_export(version):
    stored = bytearray((FOLDER / f"results_{version}.export").read_bytes())
    FORMATS[version][1](jax.export.deserialize(stored).call())


@pytest.mark.parametrize("suffix", ["eqx", "pickle"])
def test_every_kind_of_set(suffix):
    stored = opened(sets_4, suffix)
    assert sorted(type(x).__name__ for x in stored) == [x for x in sets.__all__ if x != "stack"]
    *plain, affine, summed, joined = stored
    for shape in *plain, affine.set, *summed.sets, *joined.sets:
        for name, expected in ARGUMENTS[type(shape)].items():
            assert np.array_equal(getattr(shape, name), expected)
    assert_close({name: getattr(affine, name) for name in POSE}, POSE)
    for found, expected in zip(stored, sets_4(), strict=True):
        assert_close(found(QUERY), expected(QUERY))


@pytest.mark.parametrize("suffix", ["eqx", "pickle"])
def test_a_stack_of_sets(suffix):
    stored = opened(stack_5, suffix)
    expected = [*(x(QUERY) for x in sets_4()[:3]), [39, 40], [31, 32]]
    assert_close(jax.vmap(lambda x: x(QUERY))(stored), np.array(expected))
