"""The starts that suit a problem and its solver."""

from typing import NamedTuple

import numpy as np

from bssmf._problem.problem import Problem
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.base import Solver, Start
from bssmf._solvers.learned.solver import Learned
from bssmf._solvers.starts import anchored, extremes, multiplicative, simple, spectral
from bssmf._solvers.starts.components import Components
from bssmf._solvers.starts.given import Given
from bssmf._solvers.starts.other_rank import grown, with_spares
from bssmf._solvers.titan import Titan

_FAR = 8  # in the solvers' units, where the data is within 1
_SUBSAMPLE_SLACK = 3  # times `tol`, at least
_SMALL = 2.5e6  # the work up to which a better answer is worth twice the time


def is_small(problem: Problem, solver: type[Solver]) -> bool:
    return solver.work(problem.blocks, problem.loss, problem.rank) <= _SMALL


class Method(NamedTuple):
    solver: type[Solver]
    first_start: Start
    later_start: Start
    wide_start: Start | None = None  # with spare components, where a search gains by those
    warm: bool = False  # Its starts mean something, beyond being a place to begin.
    refines: bool = False  # They are fits of some of the samples.

    def begin(self, problem: Problem, start: Start, rng: np.random.Generator) -> Solver:
        W = start(problem, self.solver, rng)
        problem.known.hold_proportions(problem.blocks, problem.mixtures)
        # A row without entries keeps its start. Keep that near the data, or it swamps WᵀW in
        # rounding.
        empty = problem.blocks.summary.count == 0
        centre = problem.row_means[empty, None]
        W[empty, : problem.rank] = W[empty, : problem.rank].clip(centre - _FAR, centre + _FAR)
        solver = self.solver(problem, problem.clip(W), rng)
        solver.warm |= self.warm or isinstance(start, Components)
        if problem.is_subsample:
            solver.tol *= max(problem.loss.trial_slack, _SUBSAMPLE_SLACK)
        if self.refines:
            solver.refine_only()
        return solver


def choose_method(problem: Problem, solver: type[Solver], init: str | Given) -> Method:
    if isinstance(init, Given):
        start = grown(init) if init.rank < problem.rank else init.__call__
        return Method(solver, start, start, warm=True)
    if init == "random" or issubclass(solver, Titan):
        return Method(solver, simple.uniform, simple.uniform)
    if problem.known:
        return Method(solver, anchored.beside_the_known, anchored.beside_the_known)
    return _STARTS[problem.loss.start](problem, solver)


def _multiplicative(problem: Problem, solver: type[Solver]) -> Method:
    wide = with_spares(multiplicative.after_updates, solver)
    affordable = is_small(problem, solver) and not problem.penalised
    start = wide if affordable else multiplicative.after_updates
    return Method(solver, start, start, None if problem.is_subsample else wide)


def _spectral(problem: Problem, solver: type[Solver]) -> Method:
    return Method(solver, spectral.best_clusters, spectral.random_clusters)


def _from_columns(problem: Problem, solver: type[Solver]) -> Method:
    divided = problem.scale.divides
    thin = problem.blocks.density < 0.5 and not divided
    start: Start = simple.around_the_means if thin else simple.distant_columns
    if problem.extremes is not None:
        return Method(solver, extremes.most_extreme, start)
    if divided:
        return Method(solver, extremes.without_the_least_useful, start)
    in_a_box = problem.mixtures.simplex and problem.loss.bounds.on_components
    if solver is Archetypes:
        start = with_spares(start, Alternating)
    elif solver is Learned and in_a_box and not thin and Learned.can_wait(problem):
        start = simple.after_a_plain_fit
    return Method(solver, start, start)


_STARTS = {"multiplicative": _multiplicative, "spectral": _spectral, "columns": _from_columns}
