"""Checks of input that need more than one argument."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._api.alignment import widened
from bssmf._common.warning import refuse
from bssmf._data.arrays import as_dense
from bssmf._data.foreign_frames import as_pandas, labels_of
from bssmf._data.forms import working_dtype
from bssmf._data.labels import ON_ONE_SCALE
from bssmf._fields.base import Call, OpenData
from bssmf._fitted.positions import Axis
from bssmf._problem.bounds import Bounds, check_bound, resolve_bounds, rows_share_a_scale
from bssmf._run.memory import check_memory
from bssmf._setup.combining import solver_for
from bssmf._setup.identity import was_begun_with
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array


def by_row_label(table: Any, name: str, rows: Array | None) -> Any:
    """Put a labelled Series or table into the order of X's row labels."""
    table = table if rows is None else as_pandas(table, name)
    if rows is None or not hasattr(table, "iloc") or np.array_equal(table.index, rows):
        return table
    if labels_of(table.index) is None:
        return table
    places = Axis(f"{name} row", len(table), table.index.to_numpy()).spelled_as(rows)
    if len(absent := np.asarray(rows)[places < 0]):
        raise ValueError(
            f"{name} is labelled, but not with X's row labels: it has no row for {len(absent)} of "
            f"the features, such as {absent.tolist()[0]!r}. Give one row for each feature, or a "
            "plain array in their order."
        )
    return table.iloc[places].set_axis(rows)


def largest_rank(shape: tuple[int, int], model: str = "bssmf", known: int = 0) -> int:
    return min(shape[0] + (model == "bssmf"), shape[1] + known)


def check_rank(rank: int, shape: tuple[int, int], model: str = "bssmf", known: int = 0) -> None:
    if rank > largest_rank(shape, model, known):
        raise ValueError(
            f"r is {rank}, but X has {shape[0]} rows and {shape[1]} columns. "
            f"Choose r from 1 to {largest_rank(shape, model, known)}."
        )


def check_weights(settings: Settings) -> None:
    if settings.prior and settings.check and (mean := settings.sample_weight.mean()) < 0.1:
        refuse(
            f"A sample's weight is how many copies it counts as, and at a mean of {mean:.2g} the "
            "prior would outweigh the data. Divide sample_weight by its mean."
        )


def check_size(X: Any, settings: Settings) -> None:
    """Refuse a shape that is too large before reading X, which takes memory for each row."""
    shape = getattr(X, "shape", ())
    known = isinstance(getattr(X, "dtype", None), np.dtype) and not np.isnan(shape).any()
    if known and len(shape) == 2 and settings.rank <= min(shape):
        m, n = map(int, shape)
        check_memory((m, n), working_dtype(X.dtype), settings.rank, solver_for(settings))


def choose_bounds(call: Call, data: OpenData) -> Bounds:
    """Return the given bounds and the default ones. A checkpoint keeps those that it began with."""
    settings, blocks, given, (a, b) = call.settings, data.blocks, data.given, (call.a, call.b)
    summary, W = blocks.summary, settings.known_W
    if settings.has_sample_scale:
        ends = (a, 0), (b, np.inf)
        if any(bound is not None and np.any(np.asarray(bound) != only) for bound, only in ends):
            raise ValueError(
                "With a scale for each sample, W ≥ 0 is the only bound. Leave out a and b, or pass "
                "sample_scale=False."
            )
        a, b = 0.0, np.inf
    a, b = by_row_label(a, "a", given.rows), by_row_label(b, "b", given.rows)
    a, b = check_bound(a, "a", blocks.shape), check_bound(b, "b", blocks.shape)
    if settings.simplices is not None:  # Any bounds that were given are those of the other rows.
        a, b = (
            np.where(settings.simplices >= 0, end, seen if bound is None else bound)
            for bound, seen, end in zip((a, b), summary.ranges(), (0.0, 1.0), strict=True)
        )
    lowest, highest = summary.low.min(), summary.high.max()
    options = [resolve_bounds(a, b, summary, blocks.dtype)]
    if a is None or b is None:
        pooled = resolve_bounds(a, b, summary, blocks.dtype, pooled=True)
        # A film's own range could pin it at one 5.
        pools = settings.prior and given.kind != "table"
        if pools and rows_share_a_scale(summary, blocks.shape[1]):
            options.insert(0, pooled)
        if W is not None and W.shape[1] < settings.rank and settings.loss_type.quadratic:
            # A pure component lies beyond its mixtures, as the known ones show. A range that
            # nearly reaches 0 or 1 is taken to end there.
            lowest, highest = min(lowest, W.min()), max(highest, W.max())
            ends = (
                (a, 0 if 0 < 5 * lowest < highest else lowest),
                (b, 1 if 0.5 < highest < 1 else highest),
            )
            low, high = (np.full(len(W), end) if bound is None else bound for bound, end in ends)
            options.insert(0, resolve_bounds(low, np.maximum(low, high), summary, blocks.dtype))
        elif W is None and given.kind in ON_ONE_SCALE:
            options.insert(0, replace(pooled, given=np.isfinite(pooled.a + pooled.b)))
    options = options if W is None else [widened(bounds, a, b, W) for bounds in options]
    begun = (bounds for bounds in options[1:] if was_begun_with(settings, bounds))
    return replace(next(begun, options[0]), on_components=settings.bounds_on == "components")


def check_start(
    init: tuple[Any, Any], model: str, rank: int, n_columns: int, bounds: Bounds
) -> tuple[Array, Array | None]:
    """Return a given start as arrays, or refuse it if it is infeasible by more than rounding."""
    W, even = as_dense(init[0], "init's W"), np.broadcast_to(1 / rank, (rank, n_columns))
    H = even if init[1] is None else as_dense(init[1], "init's H")
    for name, factor, shape in ("W", W, (len(bounds.a), rank)), ("H", H, (rank, n_columns)):
        if factor.shape != shape:
            raise ValueError(f"init's {name} has shape {factor.shape}. Give one of shape {shape}.")
        if not np.isfinite(factor).all():
            raise ValueError(f"init's {name} has NaN or an infinite value. Give finite numbers.")
    slack = (
        4
        * np.finfo(np.float32 if np.float32 in (W.dtype, bounds.a.dtype) else np.float64).eps
        * np.abs(W)
    )
    outside = (W + slack < bounds.a[:, None]) | (W - slack > bounds.b[:, None])
    if outside.any():
        i, k = np.argwhere(outside)[0]
        raise ValueError(
            f"init's W is infeasible: W[{i}, {k}] = {W[i, k]:g} is outside that row's bounds "
            f"[{bounds.a[i]:g}, {bounds.b[i]:g}]. Clip W, or pass wider a and b."
        )
    if model != "mf" and (H < 0).any():
        raise ValueError("init's H is infeasible: it has a negative value. Clip it at 0.")
    sums = H.sum(axis=0, dtype=np.float64)
    if model == "bssmf" and (np.abs(sums - 1) > 1e-5).any():
        j = np.argmax(np.abs(sums - 1))
        raise ValueError(
            f"init's H is infeasible: column {j} sums to {sums[j]:g}, not 1. Use H / H.sum(axis=0)."
        )
    return W, None if init[1] is None else H
