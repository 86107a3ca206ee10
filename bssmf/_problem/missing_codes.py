"""Notice a value that stands for "no answer", such as 99 among ratings from 1 to 5."""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Summary
from bssmf._problem.bounds import Bounds
from bssmf_kernels.layout import Array

_NINES = 10.0 ** np.arange(1, 10) - 1
_USUAL = np.r_[-1, -_NINES, _NINES[1:], _NINES[1:] - 1, 77, 88, 65535, -32768]
_FEWEST_OTHERS = 20


def advice(code: float) -> str:
    return (
        f"If {code:g} stands for 'no answer', read the file with missing=[{code:g}] "
        f"(--missing {code:g}), or put NaN in its place."
    )


def advice_on_outsider(bounds: Bounds, summary: Summary) -> str:
    """Return a sentence to append, if many rows leave their bounds at one whole number."""
    outside = np.r_[summary.low[summary.low < bounds.a], summary.high[summary.high > bounds.b]]
    values, counts = np.unique(outside, return_counts=True)
    if 3 * counts.max(initial=0) <= len(outside) or (code := values[counts.argmax()]) % 1:
        return ""
    return f" {advice(code)}"


class _Others(NamedTuple):
    """The values beside a suspected code."""

    low: float = np.inf
    high: float = -np.inf
    size: int = 0
    repeats: int = 0  # of the code itself

    def including(self, values: Array, code: float) -> "_Others":
        others = values[(values != code) & ~np.isnan(values)].astype(np.float64)
        return _Others(
            others.min(initial=self.low),
            others.max(initial=self.high),
            self.size + others.size,
            self.repeats + int(np.count_nonzero(values == code)),
        )

    def near(self, code: float) -> bool:
        """Once this is true, no further value makes it false."""
        gap, spread = max(self.low - code, code - self.high), self.high - self.low
        if code in _USUAL and code < 0 < self.low:
            return 2 * gap < spread
        return gap <= spread if abs(code) != 9 else gap < spread


def suspected_code(blocks: Blocks, *, usual_only: bool = False) -> float | None:
    """Return a value that lies far from all others in its rows. X is read only if one may."""
    for code, rows, least_repeats in _candidates(blocks.summary):
        extremes = np.r_[blocks.summary.low[rows], blocks.summary.high[rows]]
        known = _Others().including(extremes, code)._replace(size=0, repeats=0)
        if known.near(code) or (usual_only and code not in _USUAL):
            continue
        found = blocks.each(_others_in, code, rows, known)
        lows, highs, sizes, repeats = zip(*found, strict=True)
        others = _Others(min(lows), max(highs), sum(sizes), sum(repeats))
        enough = others.size >= _FEWEST_OTHERS and others.repeats >= least_repeats
        if enough and others.low < others.high and not others.near(code):
            return code
    return None


def _candidates(summary: Summary) -> list[tuple[float, Array, int]]:
    """Return values, the rows to compare each with, and how often it must occur."""
    filled, overall = summary.count > 0, (summary.high.max(), summary.low.min())
    found = [
        (float(code), filled, 1 if code in _USUAL else 3) for code in overall if code not in (0, 1)
    ]
    # In a table of mixed units, a code need not be the extreme of all the data.
    extremes = np.r_[summary.low, summary.high]
    for code in np.unique(extremes[np.isin(extremes, _USUAL)]).tolist():
        found.append((code, (summary.low == code) | (summary.high == code), 3))
    return found


def _others_in(block: Block, code: float, wanted: Array, others: _Others) -> _Others:
    for rows, _, values, _ in block.data.batches():
        others = others.including(values[wanted[rows.ravel()]], code)
        if others.near(code):
            break
    return others
