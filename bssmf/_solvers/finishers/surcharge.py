"""A surcharge has told an unknown source from the known ones. The result's H and loss have none."""

from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finished
from bssmf_kernels.layout import Array


def lift_the_surcharge(problem: Problem, solver: type[Solver], W: Array) -> Finished:
    return Finished(W, solver.refit(problem, W), {})
