"""A search, which improves the best fit so far by splitting and merging its components."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, repeat

import numpy as np

from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver, Start
from bssmf._solvers.methods import Method, Restarts, is_small
from bssmf._solvers.starts.components import Components
from bssmf._solvers.starts.other_rank import by_splitting, with_spares

_MOST_FAILURES, _IF_SMALL, _IF_A_START = 4, 7, 3  # in a row
_MOST_RESTARTS = 16  # that follow those, where they are cheap
_LEAST_GAIN = 1e-6  # of the loss, unless the solver's own tolerance is wider
# A trial ends once it is further behind than it would gain in this many windows of iterations.
_PATIENCE, _WINDOW = 6, 3
_EXACT = 1e-7  # of the variance. A fit that leaves less is not searched on from.
_SETBACK = 1.35  # what a failure multiplies the odds against each of its parts by


class Search(Restarts):
    """Each trial splits one component of the best fit and merges two. The last run polishes it.

    A trial depends only on that fit and on their two numbers, which is all that a checkpoint has.
    """

    _best: Components | None = None
    _latest: Components
    _exchanges: Iterator[Start]
    _least_gain: float

    def __init__(self, problem: Problem, method: Method, rng: np.random.Generator) -> None:
        super().__init__(problem, method, 1)
        self._seed = int(copy.deepcopy(rng).integers(2**63))  # The first run is a single fit.
        self._last, self._polishing = 0, False
        self._is_a_start = problem.is_subsample  # of a larger fit, which will polish it
        summary = problem.blocks.summary  # It does not know how much weighted entries vary.
        energy = 0.0 if summary.weighted else summary.energy(summary.mean)
        self._exact = _EXACT * energy if problem.resolution else -np.inf
        small = is_small(problem, method.solver)
        self._failures = _IF_A_START if self._is_a_start else _IF_SMALL if small else _MOST_FAILURES
        # No exchange leads to an optimum in which all the components are turned.
        cheap = problem.rank > 2 and method.solver.whole_products
        work = method.solver.work(problem.blocks, problem.loss, problem.rank)
        restarts = 3 * problem.loss.quick_work / work
        self._restarts = min(int(restarts), _MOST_RESTARTS) if cheap and small else 0
        self._next_exchange = self._first_exchange = 3 if method.wide_start else 1

    def has(self, number: int) -> bool:
        return number < self._last or (number == self._last and not (number and self._is_a_start))

    def begin(self, number: int, rng: np.random.Generator) -> Solver:
        self._polishing = self._best is not None and number == self._last
        solver = self._method.begin(self.problem, self._start(number), rng)
        self._least_gain = max(solver.tol, _LEAST_GAIN)
        if number and not self._is_a_start:
            solver.tol *= 0.1 if self._polishing else self.problem.loss.trial_slack
        return solver

    def _start(self, number: int) -> Start:
        method = self._method
        if self._best is None:  # On resuming, the checkpoint overwrites it.
            return method.first_start
        if self._polishing:
            return replace(self._best, softening=0.0)
        if number < self._first_exchange:  # These two mend many faults at once.
            anew = method.wide_start if number == 1 else None
            return anew or with_spares(by_splitting(self._best), method.solver)
        if number >= self._last - self._restarts:
            return method.later_start
        skipped, self._next_exchange = number - self._next_exchange, number + 1
        return next(islice(self._exchanges, skipped, None))

    def _goal(self) -> float:
        """The same optimum, found again and a little lower, is no success."""
        if self._best_score is None or self._polishing:
            return np.inf if self._best_score is None else self._best_score
        return self._best_score - self._least_gain * abs(self._best_score) - self.problem.resolution

    def gives_up(self, solver: Solver) -> bool:
        history, first = solver.objectives, len(solver.objectives) - 1 - _WINDOW
        if self._polishing or first < 1 or not solver.was_final(first):
            return False
        return min(history) - self._goal() > _PATIENCE * (min(history[: first + 1]) - min(history))

    def look_at(self, solver: Solver) -> None:
        self._latest = Components.of(solver)

    def accepts(self, number: int, score: float) -> bool:
        if self._best_score is not None and not score < self._goal():
            return False
        self._best_score, self._best = score, self._latest
        if score <= self._exact:
            self._last = number
        elif not self._polishing:
            self._last = (
                min(number + self._failures + 1, 20 + 10 * self.problem.rank) + self._restarts
            )
            self._next_exchange = max(number + 1, self._first_exchange)
            self._exchanges = self._likeliest_first(self._best, number)
        return True

    def _likeliest_first(self, best: Components, number: int) -> Iterator[Start]:
        """Rank the exchanges by the cost of the merge over the gain of the split."""
        if len(free := best.free) > 1:
            splits = list(best.splits(np.random.default_rng([self._seed, number])))
            pairs, costs = best.merges()
            gains = np.array([kind.gains[free] for kind in splits], np.float64).clip(1e-100)
            odds = costs.astype(np.float64).clip(1e-100)[:, None, None] / gains
            while np.isfinite(odds).any():
                pair, kind, place = np.unravel_index(np.nanargmin(odds), odds.shape)
                yield best.split(splits[kind], free[[place]]).merged(pairs[[pair]])
                for part in odds[pair], odds[:, kind], odds[:, :, place]:
                    part *= _SETBACK
                odds[pair, kind, place] = np.inf
        yield from repeat(self._method.later_start)
