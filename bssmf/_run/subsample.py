"""A large fit begins at the fit of a quarter of X, which may begin at a quarter of that.

The slow part of a fit, in which components part and find their places, needs few samples. It is
done on the smallest part, and so is a search. Each larger part only refines what it is given.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Blocks, LocalBlocks
from bssmf._blocks.sampling import part_of
from bssmf._data.forms import as_matrix
from bssmf._problem.bounds import Bounds
from bssmf._problem.losses import Loss
from bssmf._problem.losses.base import Centring
from bssmf._problem.problem import Problem
from bssmf._run.search import Search
from bssmf._solvers.base import Solver
from bssmf._solvers.methods import Method
from bssmf._solvers.starts.components import Components
from bssmf._solvers.starts.given import Given
from bssmf_kernels.layout import Array

_SHARE = 4
_MANY_COLUMNS, _FEWEST_COLUMNS, _FOR_EACH_COMPONENT = 32_000, 2000, 100
_COUNTS_PER_UNKNOWN = 10  # of W
_MANY_ROWS = 16_000
# Finalists are within this share of the lowest loss, and no two are this well correlated.
_CLOSE, _SAME = 3e-4, 0.9
_MOST_FINALISTS, _TRIAL_ITERATIONS, _MOST_FAILURES = 3, 5, 5
_MOST_ENTRIES = 1 << 26  # that are held in memory


class Subsample(NamedTuple):
    X: Any
    whole: Problem  # before its transforms
    rows: Array | None
    columns: Array | None

    def posed(self) -> Problem:
        whole, loss = self.whole, self.whole.loss
        blocks = LocalBlocks.of(as_matrix(self.X, None, "zero", whole.blocks.dtype))
        if (rows := self.rows) is not None:
            bounds = Bounds(loss.bounds.a[rows], loss.bounds.b[rows], loss.bounds.given[rows])
            loss = loss.for_data(blocks.summary, bounds, Centring("each row"))
        if self.columns is not None:
            loss = loss.of_columns(self.columns)
        return replace(whole, blocks=blocks, loss=loss, result_bounds=None, is_subsample=True)


def has_rows_to_spare(blocks: Blocks, loss: Loss | type[Loss]) -> bool:
    """Each SNP says about as much as another. A few words or genes may say most."""
    m, n = blocks.shape
    return _is_plain(blocks) and not loss.counts and m >= max(_MANY_ROWS, n)


def _is_plain(blocks: Blocks) -> bool:
    return not blocks.summary.weighted and blocks.density >= 0.9


def subsample_of(problem: Problem, rng: np.random.Generator, *, searches: bool) -> Subsample | None:
    """Return one if the problem is large."""
    blocks, loss, (m, n) = problem.blocks, problem.loss, problem.blocks.shape
    if not _is_plain(blocks):
        return None
    if searches and not problem.is_subsample and has_rows_to_spare(blocks, loss):
        rows = np.sort(rng.choice(m, m // _SHARE, replace=False))
        return Subsample(part_of(blocks, rows, by_column=False), problem, rows, None)
    size = min(n // _SHARE, int(n * _MOST_ENTRIES / max(blocks.summary.least_nonzero, 1)))
    shallow = size * blocks.summary.mean.mean() < _COUNTS_PER_UNKNOWN * problem.rank
    if size < max(_FEWEST_COLUMNS, _FOR_EACH_COMPONENT * problem.rank) or (loss.counts and shallow):
        return None
    if n < _MANY_COLUMNS and not problem.is_subsample:
        return None
    columns = np.sort(rng.choice(n, size, replace=False))
    return Subsample(part_of(blocks, columns), problem, None, columns)


class Finalists(Search):
    """A search on some rows. Those cannot tell close optima apart, but X can, so it keeps each.

    A trial that comes back to one of them ends at once, which leaves time for more.
    """

    def __init__(self, problem: Problem, method: Method, rng: np.random.Generator) -> None:
        super().__init__(problem, method, rng)
        self._failures = _MOST_FAILURES
        self._found: list[tuple[float, Array]] = []

    def begin(self, number: int, rng: np.random.Generator) -> Solver:
        solver = super().begin(number, rng)
        solver.tol = self._least_gain = 10 * solver.tol  # All of X will tell the last digits.
        return solver

    def _has_met(self, solver: Solver) -> bool:
        own = solver.H.T
        return any(_alike(own, H) for _, H in self._found)

    def gives_up(self, solver: Solver) -> bool:
        return super().gives_up(solver) or (len(solver.objectives) > 1 and self._has_met(solver))

    def look_at(self, solver: Solver) -> None:
        super().look_at(solver)
        if not self._has_met(solver):
            self._found.append((solver.objectives[-1], solver.H.T.copy()))

    def winner(self, problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
        """Serve as a start: give each a few iterations on all of X, and go on with the lowest."""
        found, trials = sorted(self._found, key=itemgetter(0)), []
        for loss, H in found[:_MOST_FINALISTS]:
            if loss <= (1 + _CLOSE) * found[0][0]:
                trial = solver(problem, Given(None, H)(problem, solver, rng), rng)
                for _ in range(_TRIAL_ITERATIONS):
                    trial.iterate()
                trials.append((trial.objectives[-1], Components.of(trial)))
        return replace(min(trials, key=itemgetter(0))[1], softening=0.0)(problem, solver, rng)


def _alike(one: Array, other: Array) -> bool:
    with np.errstate(invalid="ignore", divide="ignore"):  # An unused component is like no other.
        correlations = np.corrcoef(one, other)[: len(one), len(one) :]
    return bool((correlations.max(axis=1) > _SAME).all())
