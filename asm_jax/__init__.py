"""The exact, differentiable nearest point of a convex hull, in JAX."""

from asm_jax._api.constraints import project_polyhedron, solve_qp
from asm_jax._api.pairs import hull_distance, signed_distance
from asm_jax._api.points import min_norm_point, project, project_cone
from asm_jax._api.projection import project_oracle
from asm_jax._api.quadratic import simplex_qp
from asm_jax._api.results import (
    ContactSolution,
    OracleSolution,
    PairSolution,
    PolyhedronSolution,
    ProgramSolution,
    QPSolution,
    Solution,
    Trace,
)
from asm_jax._api.solver import Solver
from asm_jax._api.trace import trace
from asm_jax._status import Status

# isort: split
from asm_jax import nn, optim, sets  # They are built on the names above.

__all__ = [
    "ContactSolution",
    "OracleSolution",
    "PairSolution",
    "PolyhedronSolution",
    "ProgramSolution",
    "QPSolution",
    "Solution",
    "Solver",
    "Status",
    "Trace",
    "hull_distance",
    "min_norm_point",
    "nn",
    "optim",
    "project",
    "project_cone",
    "project_oracle",
    "project_polyhedron",
    "sets",
    "signed_distance",
    "simplex_qp",
    "solve_qp",
    "trace",
]
