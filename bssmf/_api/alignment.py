"""Line `known_W` and `known_H` up with X, by label."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._common.warning import warn
from bssmf._data.foreign_frames import as_pandas
from bssmf._data.forms import as_dense
from bssmf._data.holdout import only_rows
from bssmf._data.labels import DataAndLabels, take_labels, with_labels
from bssmf._data.matching import are_axes_of_one_range, places_among
from bssmf._fields.alleles import named_as, snps_of, with_alleles
from bssmf._fitted.positions import Axis
from bssmf._setup.known import components_named, without_round_off
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array


def align_known(given: DataAndLabels, settings: Settings) -> tuple[DataAndLabels, Settings]:
    """Rows that a labelled `known_W` lacks are left out: they would pull H away from it.

    `known_H` becomes r × n, or a label for each column.
    """
    W, kept, names = None, None, list[Any]()
    known_W = with_labels(settings.known_W, "known_W")
    known_H = as_pandas(settings.known_H, "known_H")
    ids, snps = snps_of(known_W)
    given = given._replace(rows=named_as(given.X, given.rows, ids, snps))
    if known_W is not None:
        W, places, names = _basis(known_W, given.rows)
        if places is not None:
            kept, W = None if (places >= 0).all() else places >= 0, W[places[places >= 0]]
    if kept is not None:
        rows = np.flatnonzero(kept)
        warn(
            f"known_W lacks {len(kept) - len(rows):,} of X's {len(kept):,} rows. They are left out "
            f"of the model."
        )
        given = only_rows(given, rows)
        a, b = _of_rows(settings.a, kept), _of_rows(settings.b, kept)
        settings = replace(settings, a=a, b=b, kept=kept)
        if isinstance(init := settings.init, tuple) and len(init[0]) == len(kept):
            settings = replace(settings, init=(np.asarray(init[0])[kept], init[1]))
    if given.rows is not None and len(ids):
        places = Axis("SNP", len(ids), ids).spelled_as(given.rows)
        given = given._replace(X=with_alleles(given.X, snps["alleles"], places))
    H, H_names = _mixtures(known_H, given.columns)
    return given, replace(settings, known_W=W, known_H=H, names=(names, H_names))


def _of_rows(bound: Any, kept: Array) -> Any:
    plain = np.ndim(bound) and not hasattr(bound, "iloc")
    return np.asarray(bound)[kept] if plain and len(bound) == len(kept) else bound


def _names(labels: Any) -> list[Any]:
    names = [] if labels is None else np.asarray(labels).tolist()
    return [] if names == list(range(len(names))) else names


def _basis(known: Any, rows: Array | None) -> tuple[Array, Array | None, list[Any]]:
    if len(np.shape(known)) == 1:
        known = known.to_frame() if hasattr(known, "to_frame") else np.asarray(known)[:, None]
    table = take_labels(known, None)
    W = as_dense(table.X.toarray() if hasattr(table.X, "toarray") else table.X, "known_W")
    if not np.isfinite(W).all() or np.ma.is_masked(known):
        raise ValueError("known_W has a missing or an infinite value. Leave those rows out of it.")
    W = without_round_off(W)
    if rows is None or table.rows is None or np.array_equal(rows, table.rows):
        return W, None, _names(table.columns)
    places = Axis("known_W row", len(W), table.rows).spelled_as(rows)
    if (places < 0).any():
        places = np.where(places < 0, places_among(rows, table.rows), places)
    shared = np.count_nonzero(places >= 0)
    if 2 * shared < min(len(rows), len(W)) and are_axes_of_one_range(rows, table.rows):
        raise ValueError(
            f"known_W's axis ({table.rows[0]}, {table.rows[1]}, ...) differs from X's ({rows[0]}, "
            f"{rows[1]}, ...), and shares only {shared:,} row labels with it. Resample it to X's, "
            "as numpy.interp does."
        )
    if 2 * shared < min(len(rows), len(W)) or shared < W.shape[1] - 1:
        raise ValueError(
            f"known_W shares only {shared:,} row labels with X: its {len(W):,} are like "
            f"{table.rows[0]!r}, and X's {len(rows):,} like {rows[0]!r}. Give both the same "
            "labels, with the features in the rows. If X's file has its samples in the columns, "
            "read it with samples='columns' (--samples columns)."
        )
    return W, places, _names(table.columns)


def _mixtures(known: Any, columns: Array | None) -> tuple[Any, list[Any]]:
    if known is None:
        return None, []
    if np.ma.isMaskedArray(known):
        known = np.where(np.ma.getmaskarray(known), np.nan, known.data.astype(object))
    if np.ndim(known) not in (1, 2):
        raise ValueError("known_H must be r × n, or have one label for each sample.")
    if not hasattr(known, "iloc"):
        return (
            np.fromiter(known, object) if np.ndim(known) == 1 else as_dense(known, "known_H")
        ), []
    samples, table = known.axes[-1].to_numpy(), known.ndim == 2
    values = as_dense(known, "known_H") if table else known.to_numpy(object)
    positional = not _names(samples) and (columns is None or len(samples) == len(columns))
    if columns is not None and not np.array_equal(samples, columns):
        places = Axis("known_H sample", len(samples), samples).spelled_as(columns)
        shared = np.count_nonzero(places >= 0)
        if not (positional and shared < len(columns)):
            if 2 * shared < min(len(samples), len(columns)):
                raise ValueError(
                    f"known_H shares only {shared:,} sample labels with X: its own are like "
                    f"{samples[0]!r}, and X's like {columns[0]!r}. Give both the same labels."
                )
            values = np.where(places < 0, np.nan, values[..., places])
    return values, _names(known.index) if table else []


def count_known(settings: Settings) -> int:
    """Return the lowest rank that holds all that an aligned call knows."""
    import pandas as pd

    count, H = settings.known.n_components, settings.known_H
    if H is None or H.ndim == 2:
        return count if H is None else len(H)
    return len(components_named(H[~pd.isna(H)].tolist(), settings.names[0], count))


def in_sample_order(known_H: Any, columns: Array) -> Any:
    """Align a labelled `known_H` for data that is about to lose its labels."""
    known_H = as_pandas(known_H, "known_H")
    values, names = _mixtures(known_H, columns)
    return type(known_H)(values, index=names) if names else values
