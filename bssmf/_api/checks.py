"""Checks of input that need more than one argument."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._blocks.base import Blocks
from bssmf._common.warning import warn
from bssmf._data.annotated import RAW_COUNTS
from bssmf._data.arrays import as_dense
from bssmf._data.packed import PackedGenotypes
from bssmf._data.summary import Summary
from bssmf._problem.constraints import (
    Bounds,
    describe_outside,
    lone_outsider,
    resolve_bounds,
    rows_share_a_scale,
)
from bssmf._problem.missing_codes import advice, suspected_code
from bssmf._problem.settings import Settings
from bssmf._problem.task import column_counts
from bssmf._run.checkpoint import was_begun_with
from bssmf_kernels.layout import Array


def by_row_label(bound: Any, name: str, rows: Array | None) -> Any:
    """Put a pandas Series of bounds into the order of X's row labels."""
    if rows is None or not hasattr(bound, "iloc") or np.array_equal(bound.index, rows):
        return bound
    if not bound.index.is_unique or not all(label in bound.index for label in rows):
        raise ValueError(
            f"{name} is labelled, but not with X's row labels. Bounds are per row (feature): "
            "give one for each label, or a plain array in the order of X's rows."
        )
    return bound.loc[rows]


def largest_rank(shape: tuple[int, int], model: str = "bssmf", known: int = 0) -> int:
    return min(shape[0] + (model == "bssmf"), shape[1] + known)


def check_rank(rank: int, shape: tuple[int, int], model: str = "bssmf", known: int = 0) -> None:
    if rank > largest_rank(shape, model, known):
        raise ValueError(
            f"r is {rank}, but X has {shape[0]} rows and {shape[1]} columns. "
            f"Choose r from 1 to {largest_rank(shape, model, known)}."
        )


def natural_bounds(X: Any, a: Any, b: Any, settings: Settings) -> tuple[Any, Any]:
    """Fill in the bounds that follow from the model, or from the kind of data."""
    if settings.scaled:
        if any(
            bound is not None and np.any(np.asarray(bound) != only)
            for bound, only in ((a, 0), (b, np.inf))
        ):
            raise ValueError(
                "With a scale for each sample, W ≥ 0 is the only bound. Leave out a and b, or pass "
                "sample_scale=False."
            )
        return 0.0, np.inf
    if isinstance(X, PackedGenotypes):
        return 0 if a is None else a, 2 if b is None else b
    return a, b


def choose_bounds(a: Array | None, b: Array | None, blocks: Blocks, settings: Settings) -> Bounds:
    """Under a prior, ratings get the range of all the data: a film's own could pin it at one 5."""
    own = resolve_bounds(a, b, blocks.summary, blocks.dtype)
    by_default = settings.prior and settings.may_pool_bounds and (a is None or b is None)
    if not by_default or not rows_share_a_scale(blocks.summary, blocks.shape[1]):
        return own
    if settings.checkpoint is not None and was_begun_with(Path(settings.checkpoint), own):
        return own  # Version 0.1.0 never pooled them, and its checkpoints must resume.
    return resolve_bounds(a, b, blocks.summary, blocks.dtype, pooled=True)


def check_values(blocks: Blocks, bounds: Bounds, settings: Settings) -> None:
    """Warn of values outside the bounds, and of one that looks like a code for "no answer"."""
    if settings.archetypal:
        _check_hull(blocks, bounds, settings)
    if settings.loss == "poisson":
        _check_counts(blocks.summary)
    if settings.loss != "squared":
        return  # A likelihood has its own checks.
    if settings.scaled:
        _check_sign(blocks.summary)
    elif outside := describe_outside(bounds, blocks.summary):
        code = lone_outsider(bounds, blocks.summary)
        remedy = "" if code is None else f" {advice(code)}"
        warn(f"{outside} The fit cannot reach them: widen a and b, or clip X.{remedy}")
    elif settings.unstored != "zero" and not bounds.given.all():
        code = blocks.retry_on_worker_loss(partial(suspected_code, blocks))
        if code is not None:
            warn(f"The value {code:g} lies far from all the others, and is fitted. {advice(code)}")


def has_a_hull(blocks: Blocks, scaled: bool) -> bool:
    """Say whether X is complete. Under a scale, a sample may be wholly missing: it is dark."""
    if blocks.complete or not scaled or blocks.summary.weighted:
        return blocks.complete
    return bool(np.isin(blocks.gather(column_counts), (0, blocks.shape[0])).all())


def _check_hull(blocks: Blocks, bounds: Bounds, settings: Settings) -> None:
    if not has_a_hull(blocks, settings.scaled):
        raise ValueError(
            "archetypal=True needs complete data, without missing entries or weights. Fill the "
            "gaps, or leave it out. If a sparse X's unstored entries are zeros, pass "
            "unstored='zero'."
        )
    if not settings.scaled and (outside := describe_outside(bounds, blocks.summary)):
        raise ValueError(
            f"{outside} Archetypes are mixtures of the samples: leave out a and b, or clip X."
        )


def _check_sign(summary: Summary) -> None:
    """Noise may take a dark band below 0, but not far."""
    if summary.low.min() < -0.25 * summary.high.max():
        warn(
            f"X has values down to {summary.low.min():g}, which a fit with a scale for each sample "
            f"cannot reach, since W ≥ 0. {advice(summary.low.min())}"
        )


def _check_counts(summary: Summary) -> None:
    largest = summary.high[summary.high > 0]
    if summary.low.min() >= 0 and 2 * np.count_nonzero(largest % 1) > len(largest):
        warn(
            "X looks scaled or logged: most rows have values that are not whole numbers, such as "
            f"{largest[largest % 1 > 0][0]:g}. The Poisson loss is for raw counts. {RAW_COUNTS}"
        )


def check_start(
    init: tuple[Any, Any], model: str, rank: int, n_columns: int, bounds: Bounds
) -> tuple[Array, Array]:
    """Return a given start as arrays, or refuse it if it is infeasible by more than rounding."""
    W, H = as_dense(init[0], "init's W"), as_dense(init[1], "init's H")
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
    return W, H
