"""Check `known_W` and `known_H`, and line them up with X by label."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bssmf._common.warning import warn
from bssmf._data.arrays import as_dense
from bssmf._data.foreign_frames import as_pandas
from bssmf._data.holdout import only_rows
from bssmf._data.labels import DataAndLabels, take_labels, with_labels
from bssmf._data.matching import are_axes_of_one_range, places_among
from bssmf._fields.alleles import named_as, snps_of, with_alleles
from bssmf._fields.base import Call
from bssmf._fitted.positions import Axis
from bssmf._problem.bounds import Bounds
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_ALIKE = 0.02  # the distance between two components, relative to how much each of them varies
_ROUND_OFF = 1e-12  # of the largest value
_SUM_SLACK = 1e-3  # Tables of proportions are often rounded.


def align_known(given: DataAndLabels, call: Call) -> tuple[DataAndLabels, Call]:
    """Rows that a labelled `known_W` lacks are left out: they would pull H away from it.

    `known_H` becomes r × n, or a label for each column.
    """
    settings = call.settings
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
        call = replace(call, a=_of_rows(call.a, kept), b=_of_rows(call.b, kept), kept=kept)
        if isinstance(init := settings.init, tuple) and len(init[0]) == len(kept):
            settings = replace(settings, init=(np.asarray(init[0])[kept], init[1]))
    if given.rows is not None and len(ids):
        places = Axis("SNP", len(ids), ids).spelled_as(given.rows)
        given = given._replace(X=with_alleles(given.X, snps["alleles"], places))
    H, H_names = _mixtures(known_H, given.columns)
    settings = replace(settings, known_W=W, known_H=H)
    return given, replace(call, settings=settings, names=(names, H_names))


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
    W = _without_round_off(W)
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


def _without_round_off(known: Array) -> Array:
    """A table that was computed may have -2e-16 for 0."""
    slack = _ROUND_OFF * np.nanmax(known, initial=0)
    return np.maximum(known, 0) if -slack < np.nanmin(known, initial=0) < 0 else known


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


def count_known(call: Call) -> int:
    """Return the lowest rank that holds all that an aligned call knows."""
    import pandas as pd

    count, H = call.settings.known.n_components, call.settings.known_H
    if H is None or H.ndim == 2:
        return count if H is None else len(H)
    return len(_components_named(H[~pd.isna(H)].tolist(), call.names[0], count))


def in_sample_order(known_H: Any, columns: Array) -> Any:
    """Align a labelled `known_H` for data that is about to lose its labels."""
    known_H = as_pandas(known_H, "known_H")
    values, names = _mixtures(known_H, columns)
    return type(known_H)(values, index=names) if names else values


def with_known(call: Call, shape: tuple[int, int]) -> tuple[Settings, Array | None]:
    """Return settings that hold checked arrays, and the components' names."""
    (m, n), settings, (names, H_names) = shape, call.settings, call.names
    rank, W, H = settings.rank, settings.known_W, settings.known_H
    if W is not None:
        if len(W) != m:
            hint = "did you mean known_W.T?" if W.shape[1] == m else "give it one for each."
            raise ValueError(f"known_W has {len(W)} rows, but X has {m}. Rows are features: {hint}")
        _check_count(W.shape[1], rank, "known_W has")
        _warn_if_alike(W, names or list(range(W.shape[1])), settings.solved_as != "bssmf")
    if H is not None and H.ndim == 1:
        H, names = _one_hot(H, names, 0 if W is None else W.shape[1], rank, n)
    elif H is not None:
        if names and H_names and H_names[: len(names)] != names:
            raise ValueError(
                "known_H's first rows are named otherwise than known_W's columns. Put them in one "
                "order."
            )
        H, names = _proportions(H, rank, n, settings.has_sample_scale), H_names or names
    if settings.sparse_H and (W is None or W.shape[1] < rank):
        raise ValueError(
            f"sparse_H=True chooses among known components, so known_W must have all {rank}. Give "
            "them all, or leave it out."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"Two known components have one name, among {names}. Rename one.")
    free = [f"component {k}" for k in range(len(names), rank)]
    labels = np.fromiter(names + free, object) if names else None
    return replace(settings, known_H=H), labels


def _check_count(count: int, rank: int, subject: str) -> None:
    if count > rank:
        raise ValueError(
            f"{subject} {count} components, but r is {rank}. Choose r of at least {count}."
        )


def _warn_if_alike(W: Array, names: list[Any], up_to_scale: bool) -> None:
    W = W / (np.maximum(np.linalg.norm(W, axis=0), 1e-30) if up_to_scale else np.float64(1))
    spread = W.std(axis=0)
    for one, other in combinations(range(W.shape[1]), 2):
        if np.sqrt(np.mean((W[:, one] - W[:, other]) ** 2)) <= _ALIKE * spread[[one, other]].min():
            warn(
                f"The known components {names[one]!r} and {names[other]!r} are nearly the same, so "
                "only the sum of their proportions can be trusted. Merge them, or add features "
                "that tell them apart."
            )
            return


def _components_named(labels: list[Any], names: list[Any], n_known: int) -> dict[Any, int]:
    """Number the components. A label means a column of `known_W` only if it names that column.

    Columns without names are named by their positions.
    """
    return {name: k for k, name in enumerate(dict.fromkeys([*(names or range(n_known)), *labels]))}


def _one_hot(
    labels: Array, names: list[Any], n_known: int, rank: int, n: int
) -> tuple[Array, list[Any]]:
    import pandas as pd

    if len(labels) != n:
        raise ValueError(
            f"known_H has {len(labels)} labels, but X has {n} samples. Give one each, or None."
        )
    columns = np.flatnonzero(~pd.isna(labels))
    given = [label.item() if isinstance(label, np.generic) else label for label in labels[columns]]
    places = _components_named(given, names, n_known)
    if n_known and len(places) > rank:
        raise ValueError(
            f"known_H's labels, with those of known_W, name {len(places)} components, but r is "
            f"{rank}. Choose r of at least {len(places)}, or label samples of known components "
            f"as known_W does: {list(places)[:n_known]}."
        )
    _check_count(len(places), rank, "known_H's labels name")
    H = np.full((rank, n), np.nan)
    H[:, columns] = np.eye(rank)[:, [places[label] for label in given]]
    return H, list(places)


def _proportions(H: Array, rank: int, n: int, scaled: bool) -> Array:
    if H.shape != (rank, n):
        if H.shape[1] == n:
            _check_count(len(H), rank, "known_H has")
        raise ValueError(
            f"known_H has shape {H.shape}. Give r × n, {(rank, n)}, with NaN in the free columns."
        )
    H, free = _without_round_off(H.astype(np.float64)), np.isnan(H)
    sums = H.sum(axis=0)
    for wrong, cause in (
        (
            free.any(axis=0) & (H > 0).any(axis=0),
            "is known only in part. Give all of it, or only NaN and zeros",
        ),
        ((H < 0).any(axis=0), "has a negative proportion. Clip it at 0"),
        (np.abs(sums - 1) > _SUM_SLACK, "sums to {:g}, not 1. Use known_H / known_H.sum(axis=0)"),
        (
            scaled & ((H > 0).sum(axis=0) > 1),
            "is a mixture, which does not combine with a scale for each sample. Give only pure "
            "samples, or pass sample_scale=False",
        ),
    ):
        if wrong.any():
            raise ValueError(
                f"known_H's column {wrong.argmax()} {cause.format(sums[wrong.argmax()])}."
            )
    return np.where(np.abs(sums - 1) > 1e-6, H / sums, H)


def widened(bounds: Bounds, a: Array | None, b: Array | None, W: Array) -> Bounds:
    """Default bounds make room for the known components. Given ones must hold them."""
    W = W.astype(bounds.a.dtype)
    low = np.minimum(bounds.a, W.min(axis=1)) if a is None else bounds.a
    high = np.maximum(bounds.b, W.max(axis=1)) if b is None else bounds.b
    outside = (np.nextafter(low, -np.inf)[:, None] > W) | (np.nextafter(high, np.inf)[:, None] < W)
    if outside.any():
        i, k = np.argwhere(outside)[0]
        raise ValueError(
            f"known_W[{i}, {k}] = {W[i, k]:g} is outside that row's bounds [{low[i]:g}, "
            f"{high[i]:g}]. Put known_W in X's units, or pass wider a and b."
        )
    return replace(bounds, a=np.minimum(low, W.min(axis=1)), b=np.maximum(high, W.max(axis=1)))


def precision_for(known_W: Array | None) -> np.dtype | None:
    """Return float64 if float32 would round the known components."""
    with np.errstate(over="ignore"):
        exact = known_W is None or np.array_equal(known_W.astype(np.float32), known_W)
    return None if exact else np.dtype(np.float64)
