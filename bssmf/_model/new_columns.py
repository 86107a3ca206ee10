"""A model for other columns: W stays, and H is found for them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.opening import open_blocks
from bssmf._common.resources import computing
from bssmf._data.answers import coded_as
from bssmf._data.features import as_table, has_labels
from bssmf._data.forms import shape_of
from bssmf._data.holdout import only_rows
from bssmf._data.labels import DataAndLabels, take_labels
from bssmf._data.pattern import Pattern
from bssmf._fields.alleles import check_has_alleles, named_as, with_alleles
from bssmf._fields.batches import among_those_of
from bssmf._fields.ratings.seen import seen_by_new
from bssmf._fitted.fit_warnings import check_new_data, warn_of_empty
from bssmf._fitted.fitted import Fitted
from bssmf._fitted.positions import Axis
from bssmf._fitted.side_tables import encoded
from bssmf._model.newcomers import with_newcomers
from bssmf._run.fold_in import fold_in
from bssmf._setup.posing import pose, runs_for
from bssmf._setup.settings import Settings, solver_for
from bssmf_kernels.layout import Array


def for_columns(
    fitted: Fitted,
    X: Any,
    mask: Any = None,
    unknown: str = "error",
    *,
    row_features: Any = None,
    column_features: Any = None,
    batch: Any = None,
    with_seen: bool = False,
    warn: bool = True,
    **options: Any,
) -> Fitted:
    """Return the model with the H, the scales and the labels of other columns."""
    X = coded_as(X, fitted.notes.get("questions"))
    given = _without_entries(fitted, column_features) if X is None else take_labels(X, mask)
    about = fitted.about
    given = given._replace(rows=named_as(given.X, given.rows, fitted.row_labels, fitted.notes))
    given = _without_unknown_rows(fitted, given, unknown == "ignore")
    unknown = "error" if unknown == "ignore" else unknown
    of_the_fit = "zero" if fitted.notes.get("had_zeros") else about.unstored
    options["unstored"] = options.get("unstored") or given.unstored or of_the_fit
    settings = Settings.like(fitted, **options)
    if warn and settings.check:
        check_has_alleles(given.X, fitted.notes)
    solver_for(settings)  # It refuses a solver that does not suit the model, before X is read.
    named = given.rows is not None and fitted.row_labels is not None
    places = np.arange(0 if row_features is None else np.shape(given.X)[0])
    known = with_newcomers(fitted, given.rows if named else places, [], unknown, row_features, None)
    if column_features is not None and settings.solver != "auto":
        raise ValueError(
            f"solver={settings.solver!r} uses no prior, and so no column_features. Leave one out."
        )
    if with_seen and settings.unstored == "zero" and not fitted.seen.inverted:
        given = given._replace(X=_without_zeros(given.X))
    model = known.population(unknown)
    rows = _rows_of(known, shape_of(given.X, "X_new"), given.rows, allow_unknown=model is not known)
    places = np.arange(len(model.W))[rows]
    places[places >= len(fitted.W)] = -1
    if markers := fitted.notes.get("markers"):
        if (used := np.isin(places, markers)).sum() < len(fitted.H):
            raise ValueError(
                "X_new lacks the informative features, from which this model finds H. Give it all "
                "the model's rows, or fit it with known_W."
            )
        given, rows, places = only_rows(given, np.flatnonzero(used)), places[used], places[used]
    given = given._replace(X=with_alleles(given.X, fitted.notes.get("alleles"), places))
    opening = open_blocks(given.X, given.mask, settings.unstored_as(), fitted.W.dtype)
    with computing(settings.n_threads), opening as blocks:
        seen = Pattern.whole((len(fitted.W), blocks.shape[1]))
        if with_seen:
            seen = _at_places(seen_by_new(blocks, fitted), places, len(fitted.W))
        posterior = model.posterior if settings.solver == "auto" else None
        columns = Axis("column", blocks.shape[1], given.columns)
        features = encoded(column_features, posterior and posterior.column_side, columns)
        settings = replace(settings, batch=among_those_of(fitted, batch, given, blocks.shape[1]))
        size = fitted.typical_scale
        W = model.W[rows] * size
        loss = about.loss_type.for_basis(W, model.bounds(rows), settings.centring)
        loss = loss.with_parameters(model.learned_at("m", rows))
        if posterior is not None:
            posterior = posterior.of_rows(rows)
            settings = replace(settings, column_features=features)
            loss = loss.in_units(posterior.units)
        average = fitted.average_amounts / size
        problem = replace(pose(blocks, loss, settings), fixed_W=W)
        H, empty, zero, loss = fold_in(problem, runs_for(problem, settings), average, posterior)
        if warn and X is not None and column_features is None:
            warn_of_empty(empty, None, given.columns, "X_new")
        if warn and settings.check and not empty.all():
            check_new_data(blocks, loss, W, H[~empty].mean(axis=0) * (1 - zero.mean()), fitted)
    H, scale = problem.scale.split(H * size)
    if scale is not None:
        scale[zero] = 0
    return replace(
        fitted,
        H=H.T.copy("F"),
        sample_scale=scale,
        column_labels=given.columns,
        seen=seen,
        aggregates={},
        learned={name: one for name, one in fitted.learned.items() if name != "sample_weight"}
        | {name: loss.learned[name] for name, axes in loss.learns.items() if axes in ("n", "mb")},
    )


def _without_unknown_rows(model: Fitted, given: DataAndLabels, asked: bool) -> DataAndLabels:
    """Leave out the rows that the model lacks, if asked, or if its fit has left some out too."""
    if given.rows is None or model.row_labels is None:
        return given
    if asked or model.notes.get("rows_were_left_out"):
        shared = np.flatnonzero(model.rows.spelled_as(given.rows) >= 0)
        if 0 < len(shared) < len(given.rows) and (asked or 2 * len(shared) >= len(model.W)):
            return only_rows(given, shared)
    return given


def _without_zeros(X: Any) -> Any:
    """Where the fit took a zero for something not met yet, so must a list for dense new data."""
    if not isinstance(X, list | np.ndarray) and not hasattr(X, "iloc"):
        return X
    return sparse.csr_array(np.ma.filled(np.ma.asarray(X, float), np.nan))


def _without_entries(model: Fitted, column_features: Any) -> DataAndLabels:
    if column_features is None:
        raise TypeError("X_new is None. Give the new columns, or at least their column_features.")
    table = as_table(column_features, "column_features")
    labels = table.index.to_numpy() if has_labels(column_features) else None
    empty = sparse.csr_array((len(model.W), len(table)), dtype=model.W.dtype)
    return DataAndLabels(empty, None, None, labels, "missing")


def _at_places(pattern: Pattern, places: Array, height: int) -> Pattern:
    """Renumber the rows as the model has them, and drop those that it lacks."""
    if np.array_equal(places, np.arange(height)):
        return pattern
    rows, columns, grades = pattern.entries()
    kept = places[rows] >= 0
    marks = None if grades is None else grades[kept]
    return Pattern.at(places[rows[kept]], columns[kept], marks, (height, pattern.shape[1]))


def _rows_of(
    model: Fitted, shape: tuple[int, int], labels: Array | None, *, allow_unknown: bool
) -> Array | slice:
    """Return the rows of W that the rows of new data stand for."""
    if labels is not None and model.row_labels is not None:
        same = np.array_equal(labels, model.row_labels)
        if not same and np.array_equal(labels, np.asarray(model.column_labels)):
            raise ValueError("X_new's rows are the model's columns: did you mean X_new.T?")
        if same:
            return slice(len(model.W))
        try:
            return model.rows.find(labels, allow_unknown=allow_unknown, other=model.columns)
        except KeyError as error:
            if (model.rows.positions_of(labels) < 0).all():
                raise
            raise KeyError(
                f"{error.args[0]} To leave out the rows that it lacks, pass unknown='ignore' "
                "(--unknown ignore)."
            ) from None
    if shape[0] != len(model.W):
        hint = "did you mean X_new.T?" if shape[1] == len(model.W) else "give one for each."
        raise ValueError(
            f"X_new has {shape[0]} rows, but the model has {len(model.W)}. "
            f"Rows are features: {hint}"
        )
    return slice(len(model.W))
