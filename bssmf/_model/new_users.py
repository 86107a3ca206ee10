"""New columns that want lists."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bssmf._data.labels import take_labels
from bssmf._data.pattern import Pattern
from bssmf._fields.ratings.interest import is_of_clicks
from bssmf._fields.ratings.new_entries import NewEntries
from bssmf._fields.ratings.seen import grades_of
from bssmf._fitted.fit_warnings import check_range
from bssmf._fitted.fitted import Fitted
from bssmf._fitted.positions import Axis
from bssmf._model.new_columns import for_columns
from bssmf._solvers.learned.columns import infer_listed
from bssmf_kernels.layout import Array

_FEW = 16  # columns. `for_columns` first goes over every row, which costs as much as many lists.


class NewUsers(NamedTuple):
    """New columns, as far as their lists need them."""

    H: Array  # a row for each
    seen: Pattern
    labels: Array | None


def new_users(
    model: Fitted, X: Any, unknown: str, features: Any, n_threads: int | None, check: bool
) -> NewUsers:
    """A column with the label of a known one has also seen all that that one has."""
    found = None if features is not None else _a_few_new_users(model, X, check)
    if found is None:
        options: dict[str, Any] = {"with_seen": True, "check": check, "n_threads": n_threads}
        new = for_columns(model, X, None, unknown, column_features=features, **options)
        found = NewUsers(new.amounts.T, new.seen, new.column_labels)
    if X is None:
        _check_all_new(model.columns, found.labels)
    if found.labels is None or model.column_labels is None or not model.has_a_sparse_pattern:
        return found
    places = model.columns.positions_of(found.labels)
    if not len(known := (places >= 0).nonzero()[0]):
        return found
    old = model.seen.of_columns(places[known]).entries()
    new_rows, new_columns, marks = found.seen.entries()
    both = None if marks is None or old[2] is None else np.r_[old[2], marks]
    rows, columns = np.r_[old[0], new_rows], np.r_[known[old[1]], new_columns]
    return found._replace(seen=Pattern.at(rows, columns, both, found.seen.shape))


def _a_few_new_users(model: Fitted, X: Any, check: bool) -> NewUsers | None:
    """Answer at a cost that follows the entries, if X is plainly a few columns of known rows."""
    given, posterior, about = take_labels(X, None), model.posterior, model.about
    plain = sparse.issparse(given.X) and "zero" not in (given.unstored, about.unstored)
    if not plain or given.X.ndim != 2 or given.X.shape[1] > _FEW or model.sides[1]:
        return None
    if posterior is None and not is_of_clicks(model):
        return None
    entries, (m, n) = NewEntries.of(given.X), given.X.shape
    if given.rows is not None and model.row_labels is not None:
        places = model.rows.positions_of(given.rows)
        if len(distinct := set(places.tolist())) < m or -1 in distinct:
            return None
        entries = NewEntries(places[entries.rows], entries.columns, entries.values)
    elif m != len(model.W):
        return None
    lines = entries.by_column(n, model.W.dtype)
    if not n or len(set(lines.pointer.tolist())) <= n:  # A column is empty.
        return None
    seen = Pattern(len(model.W), *lines[:2], grades=grades_of(lines.values, model.notes))
    if posterior is None:
        return NewUsers(np.tile(model.average_amounts, (n, 1)), seen, given.columns)
    if check:
        check_range(lines.values.min(), lines.values.max(), model)
    return NewUsers(infer_listed(lines, model.W, model.mixtures, posterior), seen, given.columns)


def _check_all_new(columns: Axis, labels: Array | None) -> None:
    if labels is None or columns.labels is None:
        return
    if (known := columns.spelled_as(labels) >= 0).any():
        raise ValueError(
            f"column_features has {labels[known][0]!r}, which the fit knows. Give only new "
            "columns: the others need no features for their lists."
        )
