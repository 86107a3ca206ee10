"""A model with further rows and columns, for ids that the fit never saw."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bssmf._data.features import as_table, encode, has_labels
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
    model: "Factorization",
    rows: Any,
    columns: Any,
    unknown: str,
    row_features: Any,
    column_features: Any,
) -> "Factorization":
    """Return the model that also knows those of these ids that the tables describe."""
    if row_features is None and column_features is None:
        return model
    (row_side, column_side), lenient = _sides(model), unknown == "average"
    row_labels, of_rows = _newcomers(model._rows, rows, row_features, row_side, lenient)
    labels, of_columns = _newcomers(model._columns, columns, column_features, column_side, lenient)
    extended = _extended(model, of_rows, of_columns)
    return replace(extended, row_labels=row_labels, column_labels=labels)


def _newcomers(
    axis: Axis, wanted: Any, given: Any, side: Side | None, lenient: bool
) -> tuple[Array | None, Array]:
    """Return the axis's labels with the new ones, and the encoded features of those."""
    name = f"{axis.name}_features"
    check_was_learned(given, side, name)
    if given is None or side is None:
        return axis.labels, np.empty((0, side.width if side else 0))
    table = as_table(given, name)
    if axis.labels is None:
        new = np.unique(axis.as_positions(wanted))
        new = new[new >= axis.size]
        places = table.index.get_indexer(new)
    else:
        if not has_labels(given):
            raise TypeError(f"{name} must be a DataFrame, indexed by the new {axis.name} labels.")
        ids = np.fromiter(dict.fromkeys(axis.as_labels(wanted).ravel().tolist()), object)
        new = ids[axis.spelled_as(ids) < 0]
        places = _lines_of(table, given, axis, new)
    found = places >= 0
    if axis.labels is None and not (lenient or found.all()):
        raise IndexError(
            f"There is no {axis.name} {new[~found][0]}, and {name} lacks it. New positions "
            f"start at {axis.size}: index the table by them."
        )
    # The others stay unknown. Where they will get the average, this counts them in its warning.
    values = encode(side.features, table, places if lenient else places[found], name)
    values = values[found] if lenient else values
    if axis.labels is not None:
        return np.concatenate([axis.labels.astype(object), new[found]]), values
    spread = np.zeros((new[found].max(initial=axis.size - 1) + 1 - axis.size, side.width))
    spread[new[found] - axis.size] = values
    return None, spread


def _lines_of(table: Any, given: Any, axis: Axis, new: Array) -> Array:
    """A table that lacks the new ids is still the right one if it has the known ones."""
    assert axis.labels is not None
    if not len(new):
        return np.empty(0, np.int64)
    try:
        return places_in(table, given, Axis(axis.name, len(new), new), a_few=True)
    except ValueError:
        both = np.concatenate([new, axis.labels.astype(object)])
        return places_in(table, given, Axis(axis.name, len(both), both), a_few=True)[: len(new)]
