"""A model with further rows and columns, for ids that the fit never saw."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._data.features import as_table, encode
from bssmf._model.positions import Axis
from bssmf._model.tables import check_was_learned, places_in
from bssmf._solvers.learned.side import Side
from bssmf_kernels.layout import Array

if TYPE_CHECKING:
    from bssmf._model.factorization import Factorization


def _sides(model: "Factorization") -> tuple[Side | None, Side | None]:
    posterior = model._posterior
    return (posterior.row_side, posterior.column_side) if posterior else (None, None)


def _extended(model: "Factorization", of_rows: Array, of_columns: Array) -> "Factorization":
    """Add a row or a column for each line of encoded features. Without any, it is the average."""
    (row_side, column_side), posterior = _sides(model), model._posterior
    more, (a, b) = (len(of_rows), len(of_columns)), model._box
    W = np.tile(model.W.mean(axis=0), (more[0], 1))
    H = np.tile(model.H.mean(axis=1), (more[1], 1))
    if posterior is not None:
        posterior = posterior.extended(model.W, model.H.T, more)
    if posterior and row_side and more[0]:
        shift, scale = (part[-1] for part in posterior.units)
        W = np.clip(row_side.means(of_rows) / scale + shift, a.min(), b.max())
    if column_side:
        H = column_side.means(of_columns).clip(-np.inf if model._about.model == "mf" else 0)
        H /= H.sum(axis=1, keepdims=True) if column_side.prior.simplex else 1
    scale = model.sample_scale
    return replace(
        model,
        W=np.vstack([model.W, W], dtype=model.W.dtype),
        H=np.hstack([model.H, H.T], dtype=model.H.dtype),
        a=np.pad(model.a, (0, more[0]), "minimum"),
        b=np.pad(model.b, (0, more[0]), "maximum"),
        sample_scale=None if scale is None else np.pad(scale, (0, more[1]), "mean"),
        _posterior=posterior,
    )


def with_averages(model: "Factorization") -> "Factorization":
    """Return the model in which position -1 is the average row, and the average column."""
    return _extended(model, *(np.zeros((1, side.width if side else 0)) for side in _sides(model)))


def with_newcomers(
    model: "Factorization", rows: Any, columns: Any, row_features: Any, column_features: Any
) -> "Factorization":
    """Return the model that also knows these ids, on each axis that has a table of features."""
    if row_features is None and column_features is None:
        return model
    row_side, column_side = _sides(model)
    row_labels, of_rows = _newcomers(model._rows, rows, row_features, row_side)
    column_labels, of_columns = _newcomers(model._columns, columns, column_features, column_side)
    extended = _extended(model, of_rows, of_columns)
    return replace(extended, row_labels=row_labels, column_labels=column_labels)


def _newcomers(
    axis: Axis, wanted: Any, given: Any, side: Side | None
) -> tuple[Array | None, Array]:
    """Return the axis's labels with the new ones, and the encoded features of those."""
    name = f"{axis.name}_features"
    check_was_learned(given, side, name)
    if given is None or side is None:
        return axis.labels, np.empty((0, side.width if side else 0))
    table = as_table(given, name)
    if axis.labels is None:  # The table's index holds positions.
        last = int(axis.as_positions(wanted).max(initial=0))
        new, labels = np.arange(axis.size, min(last + 1, axis.size + len(table))), None
        places = table.index.get_indexer(new)
        if len(new) and (places < 0).all():
            raise ValueError(
                f"The model's {axis.name}s have no labels, so new ones are numbered from "
                f"{axis.size}. Index {name} by those numbers."
            )
    else:
        ids = np.fromiter(dict.fromkeys(axis.as_labels(wanted).ravel().tolist()), object)
        new = ids[axis.spelled_as(ids) < 0]
        labels = np.concatenate([axis.labels.astype(object), new])
        if not hasattr(given, "iloc") and not isinstance(given, dict):
            raise TypeError(f"{name} must be a DataFrame, indexed by the new {axis.name} labels.")
        joined = Axis(axis.name, len(labels), labels)
        places = _lines_of(table, given, joined, len(new))
    return labels, encode(side.features, table, places, name)


def _lines_of(table: Any, given: Any, joined: Axis, count: int) -> Array:
    """The table may describe many more than were asked for, or lack the one that was."""
    assert joined.labels is not None
    new = Axis(joined.name, count, joined.labels[joined.size - count :])
    if not count:
        return np.empty(0, np.int64)
    try:
        return places_in(table, given, new, a_few=True)
    except ValueError:
        return places_in(table, given, joined, a_few=True)[-count:]
