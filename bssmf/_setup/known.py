"""Check `known_W` and `known_H` against X's shape, the rank and the bounds."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bssmf._common.warning import warn
from bssmf._problem.bounds import Bounds
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_ALIKE = 0.02  # the distance between two components, relative to how much each of them varies
_ROUND_OFF = 1e-12  # of the largest value
_SUM_SLACK = 1e-3  # Tables of proportions are often rounded.


def without_round_off(known: Array) -> Array:
    """A table that was computed may have -2e-16 for 0."""
    slack = _ROUND_OFF * np.nanmax(known, initial=0)
    return np.maximum(known, 0) if -slack < np.nanmin(known, initial=0) < 0 else known


def with_known(settings: Settings, shape: tuple[int, int]) -> tuple[Settings, Array | None]:
    """Return settings that hold checked arrays, and the components' names."""
    (m, n), (names, H_names) = shape, settings.names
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


def components_named(labels: list[Any], names: list[Any], n_known: int) -> dict[Any, int]:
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
    places = components_named(given, names, n_known)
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
    H, free = without_round_off(H.astype(np.float64)), np.isnan(H)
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
