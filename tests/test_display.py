"""What `print` and `help` show."""

import dataclasses
import inspect
import pydoc

import jax
import numpy as np
import pytest

import asm_jax
from asm_jax import Solution, Solver, Status
from tests.helpers import problem

pytestmark = pytest.mark.float64


def solution(status, point):
    return Solution(np.int32(status), np.int32(2), np.float32(0), point, point, np.float32(1.5))


def test_a_solution_shows_its_status_and_values():
    query, points = problem()
    found = asm_jax.project(query, points)
    assert "status=SUCCESS," in str(found) and f"point={np.asarray(found.point)}," in repr(found)
    text = str(asm_jax.project(query * np.nan, points))
    assert "status=NONFINITE," in text and "distance=nan," in text


def test_a_batch_counts_its_statuses_and_shortens_its_values():
    text = str(solution([Status.INFEASIBLE] + [0] * 1999, np.zeros((2000, 3))))
    assert "status={SUCCESS: 1999, INFEASIBLE: 1}," in text
    assert "..." in text and len(text.splitlines()) < 25


def test_a_trace_shows_its_solution():
    record = asm_jax.Trace(*[np.arange(3)] * 4, solution(Status.MAX_STEPS, np.ones(2)))
    assert "norms=[0 1 2]," in str(record) and "\n    status=MAX_STEPS," in str(record)


def test_a_solution_without_values_shows_its_types():
    texts = []
    shapes = jax.eval_shape(lambda x: texts.append(str(x)) or x, solution(0, np.ones(2)))
    assert "point=f64[2]," in texts[0] and "point=ShapeDtypeStruct(shape=(2,)" in str(shapes)
    assert "point=None," in str(jax.tree.map(lambda _: None, shapes))


def test_a_solver_shows_what_was_set():
    assert repr(Solver(capacity=3, throw=True)) == "Solver(capacity=3, throw=True)"


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (asm_jax.project, Solution),
        (asm_jax.simplex_qp, asm_jax.QPSolution),
        (asm_jax.hull_distance, asm_jax.PairSolution),
        (asm_jax.project_oracle, asm_jax.OracleSolution),
        (asm_jax.solve_qp, asm_jax.ProgramSolution),
    ],
)
def test_help_is_short_and_names_every_field(function, kind):
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert len(str(inspect.signature(function))) < 400
    assert all(f"`{x.name}`" in text for x in dataclasses.fields(kind) if x.repr)
    assert "both modes" in text or 'autodiff="forward"' in text
