"""Large, noisy data is fitted in single precision, which is about twice as quick.

Its rounding is then far below the noise. The result has the precision of the data.
"""

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Blocks
from bssmf._blocks.sampling import even_sample, part_of
from bssmf._setup.settings import Settings

_LARGE = 5e5  # entries. It does not depend on the rank, so one build serves all ranks.
# Of the sum of squares. Rounding is 1e-7 of that sum, and a fit stops at gains of 1e-4 of the loss.
_LEAST_NOISE = 5e-3
_MOST_GRADES = 21  # as from 0 to 10 in half steps
_USUAL = 1e-10, 1e10


def suits_single(blocks: Blocks, settings: Settings) -> bool:
    """What is known, a penalty or a given `tol` may ask for digits that the noise does not hide."""
    summary, loss = blocks.summary, settings.loss_type
    exacting = settings.known or settings.min_volume or settings.penalised
    exacting = exacting or settings.tol is not None
    # A wide simplex, or a far centre, would take the digits that the data needs.
    exacting = exacting or settings.bounds_on != "components" or settings.center is not True
    if blocks.dtype == np.float32 or exacting or settings.solver != "auto" or loss.transforms:
        return False
    if summary.least_nonzero < _LARGE or loss.needs_float64(summary):
        return False
    if (
        summary.weighted
        or settings.sample_weight is not None
        or not _USUAL[0] < _largest(blocks) < _USUAL[1]
    ):
        return False
    return not settings.was_begun_in(blocks.dtype) and _is_noisy(blocks, settings)


def _largest(blocks: Blocks) -> float:
    return float(max(blocks.summary.high.max(), -blocks.summary.low.min()))


def _is_noisy(blocks: Blocks, settings: Settings) -> bool:
    """No fit of some columns beats their principal components. Ratings are noisy by rounding."""
    if not blocks.gap_free:
        grades = np.unique(even_sample(blocks))
        coarse = len(grades) <= _MOST_GRADES and _largest(blocks) < 100 * np.nanstd(grades)
        return bool(settings.prior and settings.loss_type.quadratic and coarse)
    n, rank = blocks.shape[1], settings.rank
    size = min(n, 3 * rank + 10)
    X = part_of(blocks, np.arange(size) * n // size)
    X = X.astype(np.float64) if sparse.issparse(X) else np.asarray(X, np.float64)
    gram = X.T @ X
    squares = np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)
    whole = max(squares.sum(), blocks.summary.squares_about(0.0).sum() * size / n)
    return bool(squares[:-rank].sum() > _LEAST_NOISE * whole)
