"""Are a sparse matrix's unstored entries missing, as among ratings, or zeros, as among counts?"""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.opening import first_chunk, is_dask
from bssmf._data.forms import as_csr, as_mask, check_sparse
from bssmf._data.labels import DataAndLabels
from bssmf._fields.counts import are_mostly_low, are_whole
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_SAMPLE = 1 << 16  # values
_ENOUGH = 100  # values, to show the shape of their distribution
MOST_GRADES = 21  # as from 0 to 10 in half steps
_ONES_ARE_RARE = 0.05  # If ones are, zeros cannot be most of the data.


def defaults(settings: Settings, given: DataAndLabels) -> Settings:
    """Go by what the data says of itself, the loss, the bounds, the mask, and last the values."""
    if "unstored" not in settings.open or given.unstored or settings.loss_type.unstored == "zero":
        return settings
    X = first_chunk(given.X) if is_dask(given.X) and given.X.ndim == 2 else given.X
    if not sparse.issparse(X):
        return settings
    check_sparse(X, "X")
    X = X if X.format in ("csr", "csc", "coo") else as_csr(X, "X", sum_duplicates=True)
    values = X.data[:: 1 + len(X.data) // _SAMPLE].astype(np.float64)
    values = values[np.isfinite(values)]
    if not len(values) or X.nnz == X.shape[0] * X.shape[1]:
        return settings
    if excludes_zero(settings.a, settings.b):
        return settings.choosing("0 is outside the bounds", unstored="missing")
    if given.mask is not None and not is_dask(given.X) and _observes_more(given.mask, X):
        if not settings.is_bounded and _are_grades(values) and values.all():
            raise _in_doubt("its values look like ratings, but the mask has more entries")
        return settings.choosing("the mask calls them observed", unstored="zero")
    return _by_values(settings, values, listed=given.kind in ("triplets", "clicks"))


def excludes_zero(a: Any, b: Any) -> bool:
    try:
        low, high = (np.asarray(np.nan if one is None else one, float) for one in (a, b))
    except (TypeError, ValueError):  # The fit says what is wrong with them.
        return False
    return bool((low > 0).all() or (high < 0).all())


def _observes_more(mask: Any, X: Any) -> bool:
    if (mask := as_mask(mask)).shape != X.shape:
        return False
    observed, X = mask != 0, as_csr(X, "X", sum_duplicates=True)
    stored = sparse.csr_array((np.ones(X.nnz, bool), X.indices[: X.nnz], X.indptr), X.shape)
    return bool(observed.sum() > stored.multiply(observed).sum())


def _are_grades(values: Array) -> bool:
    return 1 < len(np.unique(values)) <= MOST_GRADES and not are_mostly_low(values)


def _by_values(settings: Settings, values: Array, *, listed: bool) -> Settings:
    """Triplets are `listed`: they say that the rest is missing, so zeros are never assumed."""
    low, high, model = values.min(), values.max(), settings.model
    if low == high != 0 and settings.rank > 1 and len(values) > 2:
        if listed or not (model != "bssmf" or settings.is_bounded):
            raise _in_doubt(
                f"every stored value is {low:g}, as among clicks. Without the zeros, all "
                "components are alike, and for lists r = 1 will do"
            )
        return settings.choosing("the stored values are all the same", unstored="zero")
    if low >= 0 and are_mostly_low(values) and 20 * np.count_nonzero(values == 0) < len(values):
        if listed or low == 0:
            raise _in_doubt("its values look like counts")
        return settings.choosing("the stored values look like counts", unstored="zero")
    if low > 0 and not listed and len(values) >= _ENOUGH and not _are_grades(values):
        middle, top = np.quantile(values, [0.5, 0.99])
        rare_ones = are_whole(values) and np.mean(values == 1) < _ONES_ARE_RARE
        if middle - low < (top - low) / 3 and not rare_ones:
            raise _in_doubt("its values crowd towards 0, as weights of words do")
        if low < 0.02 * high and np.mean(values > 0.98 * high) > 0.1:
            raise _in_doubt("its values run from near 0 to a common maximum, as pixels do")
    return settings.choosing("the stored values look like a sample of the rest", unstored="missing")


def _in_doubt(evidence: str) -> ValueError:
    return ValueError(
        f"The entries that X does not store may be zeros, or missing: {evidence}. Say which with "
        "unstored='zero' or unstored='missing' (--unstored)."
    )
