"""Finding gross errors before a fit, as residuals from a subspace that they have not spoiled.

A fit cannot do this for itself: once a dead band has taken a component, it has no residual.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Matrix, Summary
from bssmf._data.csr import MOST_NONZERO
from bssmf._data.entry_view import EntryView, in_parts, refilled
from bssmf._problem.factor import EXACT, mixture_region
from bssmf_kernels.layout import Array, Quadratic, pack, pad
from bssmf_kernels.solve import solve

_GROSS = 4.0  # deviations of the noise, beyond which trust falls
JUNK = 6.0  # times the typical noise, in a whole column
_FILL = 1e6  # times the size of the data
_LEAST_STEPS, _MOST_STEPS = 6, 15  # on a column
FEW = 20  # entries, which say little of a row's or a column's own noise
_DEVIATION = 1.887  # of a normal variable, over the geometric mean of its size


class Verdict(NamedTuple):
    """What became of some columns."""

    trust: Array  # the mean over each column's entries, or 0 for junk
    row_doubt: Array  # the sum of 1 − trust, over each row's entries
    n_gross: int

    @classmethod
    def joined(cls, parts: Iterable["Verdict"]) -> "Verdict":
        trust, doubts, counts = zip(*parts, strict=True)
        return cls(np.concatenate(trust), np.sum(doubts, axis=0), sum(counts))


class Rules(NamedTuple):
    """How entries are judged. That follows from all of X, and never from how it is stored."""

    judges_zeros: bool  # Where most entries are zeros, those are taken as they are.
    reweighs: bool  # Where entries have weights, a doubt lowers those too.
    largest: float  # Beyond this, a value is a fill value, and has no say from the start.
    junk: float = JUNK

    @classmethod
    def of(cls, blocks: Blocks, size: float) -> "Rules":
        """`size` is that of a large value that is sound."""
        summary = blocks.summary
        judges_zeros = summary.least_nonzero >= MOST_NONZERO * summary.n_observed
        return cls(judges_zeros, summary.weighted, _FILL * size or np.inf)


class OutlierModel(NamedTuple):
    """All is in the data's own units."""

    basis: Array
    noise: Array  # of each row, at a weight of 1
    row_weights: Array
    rules: Rules
    typical: Array | None = None  # the column that stands in for junk, unless none is judged so

    def judge(self, data: Matrix) -> tuple[Matrix, Verdict]:
        verdicts = []

        def parts() -> Iterator[tuple[Array, Array]]:
            for view in in_parts(data, with_zeros=self.rules.judges_zeros):
                fit = Subspace(view, self.basis, self.noise, self.rules)
                fit.settle()
                verdicts.append(fit.verdict(judges_columns=self.typical is not None))
                yield fit.cleaned(self.typical)

        cleaned = refilled(data, parts())
        return cleaned, Verdict.joined(verdicts)

    def cleaned(self, data: Matrix) -> Matrix:
        return self.judge(data)[0]


class Subspace:
    """Unconstrained factors, and how far each entry is trusted."""

    def __init__(self, view: EntryView, W: Array, noise: Array, rules: Rules) -> None:
        dtype, seen = view.values.dtype, view.weights > 0
        self.view, self.W, self.noise, self.rules = view, W.astype(dtype), noise, rules
        largest = min(rules.largest, float(np.finfo(dtype).max))
        self.values = view.values.clip(-largest, largest)
        self.judged = (seen if rules.judges_zeros else seen & (view.values != 0)).astype(dtype)
        self.counts = [view.sums(self.judged, by_column=axis) for axis in (False, True)]
        self.roots = None if np.array_equal(seen, view.weights) else np.sqrt(view.weights)
        self.trust = (self.values == view.values).astype(dtype)
        self.column_noise = np.ones(view.shape[1], dtype)

    def _solve(self, fixed: Array, scales: Array, by_column: bool) -> Array:
        """Solve the weighted least squares in an orthonormal basis, where they are quick."""
        view, dtype, scales = self.view, fixed.dtype, (scales / scales.max())[:, None]
        left, sizes, right = np.linalg.svd(fixed * scales.astype(float), full_matrices=False)
        rank, weights = left.shape[1], view.weights * self.trust
        basis = pad(left * (kept := sizes > 10 * np.finfo(dtype).eps * sizes[0]), dtype)
        pulls = view.times(
            weights * self.values, (basis * scales).astype(dtype), by_column=by_column
        )
        # Complete data has the identity for its matrix, less what its doubts take from that.
        lines = view.lines(1 - weights if view.complete else weights, by_column=by_column)
        matrix, sign = pack(np.eye(rank) * view.complete, dtype), 1.0 - 2 * view.complete
        problem = Quadratic(np.zeros(1), matrix, pad(pulls), *lines, sign, basis, rank)
        solve(problem, mixture_region("mf", dtype), found := pad(0 * pulls), EXACT)
        return np.asarray(found[:, :rank] * (kept / np.where(kept, sizes, 1)) @ right, dtype)

    def solve_columns(self) -> None:
        self.H = self._solve(self.W, 1 / self.noise, True)
        self.predicted = self.view.predicted(self.W, self.H)
        self.residuals = (self.values - self.predicted) * self.judged
        self.sizes = np.abs(self.residuals)
        if self.roots is not None:
            self.sizes *= self.roots

    def solve_rows(self) -> None:
        sound = np.where(self.is_junk, 1e-3, 1) / np.maximum(self.column_noise, 1)
        self.W = self._solve(self.H, sound, False)

    @property
    def is_junk(self) -> Array:
        return np.asarray(self.column_noise > self.rules.junk)

    def _levels(self, by_column: bool) -> Array:
        """Return each row's or column's noise, over that expected. It is a geometric mean."""
        view, expected = self.view, self.noise.astype(self.W.dtype)[self.view.rows]
        logs = np.log(np.maximum(self.sizes / expected, 1e-4), dtype=np.float32) * self.judged
        sums, counts = view.sums(logs, by_column=by_column), self.counts[by_column]
        pooled = -np.log(_DEVIATION) if by_column else sums.sum() / max(counts.sum(), 1)
        prior = FEW / (10 if by_column else 2)
        return np.asarray(_DEVIATION * np.exp((sums + prior * pooled) / (counts + prior)))

    def row_levels(self) -> Array:
        return np.asarray(self.noise * self._levels(by_column=False), np.float64)

    def settle(self) -> None:
        """Go on with each column for as long as its level falls steeply, whatever the others do."""
        active, levels = np.ones(self.view.shape[1], bool), np.zeros(self.view.shape[1])
        for step in range(1, _MOST_STEPS):
            before = (self.trust, self.predicted, self.column_noise) if not active.all() else None
            self.solve_columns()
            # What an error has drawn into the fit fades by about this much in a step.
            earlier, levels = levels, self.reweigh(levels / 4)
            if before is not None:
                self.trust = np.where(active[self.view.columns], self.trust, before[0])
                self.predicted = np.where(active[self.view.columns], self.predicted, before[1])
                self.column_noise = np.where(active, self.column_noise, before[2])
            if step >= _LEAST_STEPS:
                active &= levels < 0.7 * earlier
            if not active.any():
                break

    def reweigh(self, least: Array | float = 1, *, gently: bool = False) -> Array:
        """The grossest go first, since they also draw the fit away from their neighbours.

        Trust falls as the inverse square. A row may have a component to itself, so while that is
        learned its peaks are treated `gently`, with Huber's weights.
        """
        view, self.column_noise = self.view, self._levels(by_column=True)
        expected = self.noise.astype(self.W.dtype)[view.rows]
        squares = view.sums(np.square(self.trust * self.sizes / expected), by_column=True)
        levels = np.maximum(
            self.column_noise, 0.5 * np.sqrt(squares / np.maximum(self.counts[1], 1))
        )
        levels = np.maximum(levels, np.maximum(least, 1))
        limits = expected * (_GROSS * levels).astype(self.W.dtype)[view.columns]
        ratios = limits / np.maximum(self.sizes, limits)
        self.trust = ratios if gently else ratios * ratios
        return np.asarray(levels)

    def verdict(self, *, judges_columns: bool) -> Verdict:
        view, doubt = self.view, 1 - self.trust
        trust = 1 - view.sums(doubt, by_column=True) / np.maximum(self.counts[1], 1)
        if judges_columns:
            trust = np.where(self.is_junk, 0, trust)
        row_doubt = view.sums(doubt, by_column=False)
        return Verdict(trust, row_doubt, int(np.count_nonzero(doubt > 0.75)))

    def cleaned(self, typical: Array | None) -> tuple[Array, Array]:
        """Return the values and the weights. A start takes columns by their values alone."""
        view, trust = self.view, self.trust
        values = trust * self.values + (1 - trust) * self.predicted
        if typical is not None and self.is_junk.any():
            junk = self.is_junk[view.columns] & (self.judged > 0)
            values, trust = np.where(junk, typical[view.rows], values), trust * ~junk
        weights = view.weights * np.maximum(trust, 1e-8) if self.rules.reweighs else view.weights
        return np.where(view.weights, values, np.nan).astype(self.W.dtype, copy=False), weights


def _judge(block: Block, outliers: OutlierModel) -> tuple[Summary, Verdict]:
    cleaned, verdict = outliers.judge(block.uncleaned)
    block.use_cleaning(outliers.cleaned, cleaned)
    return cleaned.summary, verdict


def clean(blocks: Blocks, outliers: OutlierModel) -> Verdict:
    """Have the blocks give cleaned data from now on."""
    summaries, verdicts = zip(*blocks.each(_judge, outliers), strict=True)
    blocks.describe(sum(summaries[1:], summaries[0]))
    return Verdict.joined(verdicts)
