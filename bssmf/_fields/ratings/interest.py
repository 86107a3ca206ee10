"""Lists by interest: how likely a column is to pick a row, times the chance that it likes it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._blocks.seen import spooled
from bssmf._data import lines as sparse_lines
from bssmf._data.pattern import Pattern
from bssmf._fitted.fitted import Fitted
from bssmf_kernels.layout import Array

_SAMPLE = 1 << 16  # values, from which the median and the grades are taken
_AT_ONCE = 1 << 16  # entries to grade. All at once would raise a fit's peak by half.


def is_of_clicks(model: Fitted) -> bool:
    """Say whether every entry had the same value, so that only the pattern says anything."""
    about = model.about
    alike = not (about.baseline_loss or "below_median" in model.notes) and about.loss_type.quadratic
    listed = alike and about.unstored == "missing"
    return bool(listed and about.n_observed < len(model.W) * model.n_samples)


def check_has_a_pattern(pattern: Pattern) -> None:
    if (pattern.counts(by_column=False) == pattern.shape[1]).all():
        raise ValueError(
            "by='interest' learns from which entries are there, and X had them all. For "
            "clicks, fit a sparse matrix that stores only those."
        )
    if not pattern.counts(by_column=True).any():
        raise ValueError("by='interest' needs some stored entries, and X had none.")


def probits_of(model: Fitted) -> Array | None:
    """Return what, times H and 1, is how many deviations a prediction is from liked.

    It is None where the values do not say what is liked: clicks and counts.
    """
    about, W = model.about, model.W.astype(np.float64)
    spread = np.sqrt(2 * about.baseline_loss / about.total_weight)
    if about.loss_type.counts or about.unstored == "zero" or spread <= 1e-6 * np.abs(W).max():
        return None
    average = model.average_amounts
    if "below_median" not in model.notes:
        threshold = float(np.average(W @ average, weights=model.row_counts))
    else:
        threshold = (model.notes["median"] + model.notes["below_median"]) / 2
    # Without a prior the training error is far too small, so the data's own spread stands in.
    spreads = model.posterior.row_deviations(average) if model.posterior else np.full(1, spread)
    return np.asarray(np.c_[W, np.full(len(W), -threshold)] / spreads[:, None])


def grades_of(values: Array, notes: dict[str, Any]) -> Array | None:
    """Say in which quarter of the fit's ratings each is, or None if the fit graded nothing."""
    edges = notes.get("grade_edges")
    return None if edges is None else np.less.outer(edges, values).sum(axis=0, dtype=np.uint8)


def marks_in(blocks: Blocks, code: Callable[[Array], Any]) -> Array:
    """Return a byte for each entry, in the order of `Seen`. The blocks are in the data's units."""
    return spooled(lambda: blocks.each(_marks, code), np.uint8)


def _marks(block: Block, code: Callable[[Array], Array]) -> Array:
    if block.data.lists_holes:
        values = block.converted.columns(np.arange(block.width))
        return code(values[~np.isnan(values)])
    if (holes := np.isnan((lines := block.data.stored()).values)).any():
        lines = sparse_lines.keep(lines, ~holes)
    parts = np.array_split(lines.values, 1 + len(lines.values) // _AT_ONCE)
    lines = lines._replace(values=np.concatenate(list(map(code, parts))), weights=lines.weights[:0])
    return sparse_lines.transpose(lines, block.width).values


def sample_of(blocks: Blocks) -> Array:
    """Return some ratings, with both extremes. Call this before they are in the solver's units."""
    sample = blocks.gather(_sample, (summary := blocks.summary).n_observed // _SAMPLE | 1)
    return np.append(sample, np.setdiff1d([summary.low.min(), summary.high.max()], sample))


def rating_scale(sample: Array) -> dict[str, Any]:
    """Return where the likes begin, and the edges of the quarters."""
    values, counts = np.unique(sample, return_counts=True)
    if len(values) == 1:
        return {"median": float(values[0])}
    middle = int(counts.cumsum().searchsorted(len(sample) // 2, "right"))
    # A value that most entries have, such as 0 among clicks, is no like unless it is the highest.
    middle += bool(2 * counts[middle] > len(sample) and middle + 1 < len(values))
    # Equal ratings share the quarter of their middle one, but the extremes get the outer quarters.
    quarters = 4 * (counts.cumsum() - counts / 2) // len(sample)
    quarters[:middle] = quarters[:middle].clip(max=1)
    above = quarters.searchsorted([1, 2, 3]).clip(1, len(values) - 1)
    return {
        "median": float(values[middle]),
        "below_median": float(values[middle - 1]),
        "grade_edges": ((values[above - 1] + values[above]) / 2).tolist(),
    }


def _sample(block: Block, step: int) -> Array:
    parts = [batch.values.flat[::step] for batch in block.data.batches()]
    values = np.concatenate([np.empty(0), *parts])
    return np.asarray(values[~np.isnan(values)])
