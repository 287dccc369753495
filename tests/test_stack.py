"""Sets of mixed types in one batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import asm_jax
from asm_jax import Status, sets
from tests import curved
from tests.helpers import assert_close

pytestmark = pytest.mark.float64


def test_all_pairs_of_mixed_shapes_and_balls_with_their_derivatives():
    """A ball's distance is its centre's less its radius, and the others' projections are known."""
    start, end = np.zeros(3), np.array([0.2, 0.1, 1])
    centres = np.array([[2, 1, 0.3], [0.1, 0.2, 2.5], [-1, -1, -1.5], [1.2, 0, 0.5]])

    def shapes(x):
        return [
            sets.Cylinder(start, end * x[0], x[1]),
            sets.Hull(np.eye(3)[:1] * x[2]),
            sets.Capsule(start, end * x[1], x[2]),
            sets.Box(-x / 2, x),
            sets.Cone(start, end * x[2], x[0]),
            sets.Hull(jnp.stack([start, end * x[0]])),
            sets.Cylinder(start, -end, x[2]),
        ]

    def feet(x, centre):
        return (
            curved.onto_cylinder(centre, start, end * x[0], x[1]),
            np.eye(3)[0] * x[2],
            curved.rounded(centre, curved.onto_segment(centre, start, end * x[1]), x[2]),
            jnp.clip(centre, -x / 2, x),
            curved.onto_cone(centre, start, end * x[2], x[0]),
            curved.onto_segment(centre, start, end * x[0]),
            curved.onto_cylinder(centre, start, -end, x[2]),
        )

    def ours(x):
        def pair(shape, ball):
            contact = asm_jax.signed_distance(shape, ball)
            return jnp.append(contact.point_a, contact.distance)

        balls = sets.stack([sets.Ball(centre, 0.75) for centre in centres])
        return (jax.vmap(jax.vmap(pair, (0, None)), (None, 0))(sets.stack(shapes(x)), balls),) * 2

    def exact(x):
        each = [[jnp.append(y, curved.norm(y - c) - 0.75) for y in feet(x, c)] for c in centres]
        return (jnp.array(each),) * 2

    sizes = np.array([0.9, 0.6, 0.7])
    assert len(sets.stack(shapes(sizes)).sets) == 5
    found, expected = (jax.jit(jax.jacrev(f, has_aux=True))(sizes) for f in (ours, exact))
    assert np.sum(expected[1][..., 3] < 0) >= 3
    assert_close(found, expected, 1e-7)


@pytest.mark.float32
def test_a_bad_shape_spoils_no_other_of_its_stack():
    def distances(radius):
        empty = sets.Hull([[0, 0]], [False])
        shapes = sets.Ball([0, 0], radius), empty, sets.Box([0, 0], [1, 1]), sets.Ball([0, 0], 2)
        found = jax.vmap(lambda x: asm_jax.project_oracle([0.0, 5], x))(sets.stack(shapes))
        return found.distance[2:].sum(), found

    gradient, found = jax.jit(jax.grad(distances, has_aux=True))(np.float32(np.nan))
    assert found.status.tolist() == [Status.NONFINITE, Status.EMPTY, 0, 0]
    assert_close((found.distance[2:], gradient), (np.array([4, 3]), 0), 1e-6)


def test_a_stack_of_python_numbers_follows_the_querys_dtype():
    both = sets.stack([sets.Ball([0, 0], 1), sets.Hull([[0, 0], [1, 1]])])
    distance = jax.vmap(lambda x: asm_jax.hull_distance(x, np.ones((1, 2), "float32")).distance)
    assert jax.eval_shape(distance, both).dtype == "float32"
