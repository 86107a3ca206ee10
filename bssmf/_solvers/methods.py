"""Where the runs of a fit begin: the starts that suit a problem, and the simple ones themselves."""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import LocalBlocks
from bssmf._data.base import Units
from bssmf._data.complete import Dense
from bssmf._problem.bounds import Bounds
from bssmf._problem.losses.squared import Squared
from bssmf._problem.problem import Problem
from bssmf._solvers.alternating import Alternating, fill_mixtures
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.base import Solver, Start
from bssmf._solvers.learned.solver import Learned
from bssmf._solvers.starts import anchored, extremes, multiplicative, spectral
from bssmf._solvers.starts.clusters import spread_out
from bssmf._solvers.starts.components import Components
from bssmf._solvers.starts.extremes import LARGEST_SAMPLE, SUBSAMPLE_ITERATIONS
from bssmf._solvers.starts.given import Given
from bssmf._solvers.starts.other_rank import grown, with_spares
from bssmf._solvers.titan import Titan, draw_mixtures
from bssmf_kernels.layout import Array

_FAR = 8  # in the solvers' units, where the data is within 1
_SUBSAMPLE_SLACK = 3  # times `tol`, at least
_SMALL = 2.5e6  # the work up to which a better answer is worth twice the time

_PLAIN_ITERATIONS = 100
_COLUMNS_PER_COMPONENT = 80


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


class Restarts:
    """Independent starts, of which the best is kept."""

    def __init__(self, problem: Problem, method: Method, count: int) -> None:
        self.problem, self._method, self._count = problem, method, count
        self._best_score: float | None = None

    def has(self, number: int) -> bool:
        return number < self._count

    def begin(self, number: int, rng: np.random.Generator) -> Solver:
        method = self._method
        return method.begin(self.problem, method.later_start if number else method.first_start, rng)

    def gives_up(self, solver: Solver) -> bool:
        return False

    def look_at(self, solver: Solver) -> None:
        """Call this at the end of a run, before the last touches to its factors."""

    def accepts(self, number: int, score: float) -> bool:
        """Say whether the run that was last looked at is the best so far, and remember that."""
        if better := self._best_score is None or score < self._best_score:
            self._best_score = score
        return better


def choose_method(problem: Problem, solver: type[Solver], init: str | Given) -> Method:
    if isinstance(init, Given):
        start = grown(init) if init.rank < problem.rank else init.__call__
        return Method(solver, start, start, warm=True)
    if init == "random" or issubclass(solver, Titan):
        return Method(solver, uniform, uniform)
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
    start: Start = around_the_means if thin else distant_columns
    if problem.extremes is not None:
        return Method(solver, extremes.most_extreme, start)
    if divided:
        return Method(solver, extremes.without_the_least_useful, start)
    in_a_box = problem.mixtures.simplex and problem.loss.bounds.on_components
    if solver is Archetypes:
        start = with_spares(start, Alternating)
    elif solver is Learned and in_a_box and not thin and Learned.can_wait(problem):
        start = after_a_plain_fit
    return Method(solver, start, start)


_STARTS = {"multiplicative": _multiplicative, "spectral": _spectral, "columns": _from_columns}


def uniform(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """The paper's start. The data's range stands in for an infinite bound."""
    _, lower, upper, _ = problem.basis.region
    low, high = (problem.units.to_solver(extreme) for extreme in problem.blocks.summary.ranges())
    low = np.where(np.isfinite(lower), lower, np.minimum(low, upper))
    high = np.where(np.isfinite(upper), upper, np.maximum(high, low))
    W = problem.feasible(
        low[:, None] + (high - low)[:, None] * rng.random((len(low), problem.rank))
    )
    problem.blocks.total(draw_mixtures, problem.mixtures, int(rng.integers(2**63)))
    solver.adapt_mixtures(problem, W)
    return W


def around_the_means(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """Where most entries are missing a column says little, so scatter each row about its mean."""
    summary = problem.blocks.summary
    spread = np.sqrt(summary.deviations / np.maximum(summary.count, 1)) * problem.units.scale
    noise = rng.standard_normal((len(spread), problem.rank))
    problem.blocks.total(fill_mixtures, problem.rank, problem.mixtures.simplex / problem.rank)
    return problem.feasible(problem.row_means[:, None] + 0.5 * spread[:, None] * noise)


def distant_columns(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """Take columns that lie far apart. With many columns, then fit a small share of them first."""
    (m, n), rank = problem.blocks.shape, problem.rank
    problem.blocks.total(fill_mixtures, rank, 0.0)
    size = _COLUMNS_PER_COMPONENT * rank
    subsample = 5 * size <= n and m * size <= LARGEST_SAMPLE
    size = size if subsample else min(n, 20 * rank, max(rank, LARGEST_SAMPLE // 8 // m))
    sample = problem.columns(np.sort(rng.choice(n, size, replace=False)))
    candidates = sample[rng.permutation(size)[: 20 * rank]]
    W = problem.feasible(candidates[spread_out(candidates, rank, rng)].T)
    if not subsample:
        return W
    blocks = LocalBlocks.of(Dense(sample.T, None, sample.dtype))
    _, lower, upper, _ = problem.basis.region  # They and the sample are converted already.
    loss = Squared(Bounds(lower, upper, np.ones(m, bool)), Units.identity(m, sample.dtype))
    blocks.total(fill_mixtures, rank, 0.0)
    part = Problem(blocks, loss, rank, problem.model, budget=problem.budget)
    short = Alternating(part.transformed(), W)
    for _ in range(SUBSAMPLE_ITERATIONS):
        short.iterate()
    return short.W


def after_a_plain_fit(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    """Under a prior the components turn slowly, so they begin near where they will end."""
    short = Alternating(problem, distant_columns(problem, solver, rng))
    while len(short.objectives) < _PLAIN_ITERATIONS and not short.settled(short.tol):
        short.iterate()
    return short.W
