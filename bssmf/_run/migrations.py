"""Checkpoints of earlier format versions, brought up to the present one."""

import numpy as np

from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array

# What a fit was begun with, if its file does not say.
ADDED_SETTINGS = {
    "loss": "squared",
    "sparse_H": False,
    "sample_scale": False,
    "archetypal": False,
    "known_W": None,
    "known_H": None,
    "bounds_on": "components",
    "row_features": None,
    "column_features": None,
    "method": 4,  # A fit from before version 5 has no surcharge and no subsample.
    "batch": None,
    "simplices": None,
    "sample_weight": None,
    "penalty_W": None,
    "penalty_H": None,
}
# If a file lacks these, they start afresh.
ADDED_ARRAYS = frozenset(
    ["relaxation", "levels", "columns.levels", "sweep.strengths", "sweep.bound", "step", "offset"]
)
RENAMED_ARRAYS = {"columns.dispersions": "columns.parameters"}


def resize_known(solver: Solver, W: Array) -> Array | float:
    """Known components may be stored in other units. Put them right, and return H's multipliers."""
    problem, count = solver.problem, solver.problem.known.n_components
    if not count or np.array_equal(W[:, :count], solver.W[:, :count]):
        return 1.0
    W[:, :count], sizes = solver.W[:, :count], np.ones(problem.rank)
    sizes[:count] /= problem.sized_known.sizes
    return sizes
