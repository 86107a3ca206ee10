"""What a model keeps of its entries: which it has seen, and a byte or two of each rating.

Lists leave those out, and learn from how well each was liked. Updates know a repeat by them.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data import csr
from bssmf._data.pattern import Pattern
from bssmf._fitted.fitted import Extras, Fitted
from bssmf._setup.posing import OpenData
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

SHARES = np.linspace(0, 1, 21)  # at which a model keeps the quantiles of its ratings
_SAMPLE = 1 << 16  # values, from which the median and the grades are taken
_AT_ONCE = 1 << 16  # entries to grade. All at once would raise a fit's peak by half.
_MOST_IN_MEMORY = 1 << 27  # bytes


def extras(settings: Settings, data: OpenData) -> Extras:
    blocks, notes, marks = data.blocks, {}, dict[str, Any]()
    loss, listed = settings.loss_type, not blocks.lists_holes or blocks.density < 0.5
    rated = loss.suits_ratings or not (loss.counts or blocks.lists_holes)
    if rated and settings.unstored == "missing" and not blocks.gap_free:
        notes = _rating_scale(sample := _sample_of(blocks))
        if settings.prior and loss.quadratic and np.ptp(sample):  # It can be updated.
            notes |= _scale_notes(sample)
            marks |= {"checksums": _marks_in(blocks, checksums_of)} if listed else {}
    elif settings.unstored == "zero" and not blocks.lists_holes and blocks.total(_stored_zeros):
        notes = {"grade_edges": [0.0] * 3}  # A stored 0 was not liked.
    if listed and "grade_edges" in notes:
        marks["grades"] = _marks_in(blocks, partial(grades_of, notes=notes))

    def add(model: Fitted) -> Fitted:
        seen = _seen_in(blocks)
        seen = seen if seen.inverted else replace(seen, **marks)
        return replace(model, seen=seen).noting(**notes)

    return add


def seen_by_new(blocks: Blocks, model: Fitted) -> Pattern:
    """A small table of new ratings may have few holes, but its entries need their grades."""
    if model.seen.grades is None or "grade_edges" not in model.notes:
        return _seen_in(blocks)
    grades = _marks_in(blocks, partial(grades_of, notes=model.notes))
    return replace(_seen_in(blocks).listed(), grades=grades)


def _seen_in(blocks: Blocks) -> Pattern:
    """Join the blocks' lists. A long one is mapped from a temporary file that has no name."""
    if blocks.gap_free and blocks.lists_holes == blocks.count:
        return Pattern.whole(blocks.shape)
    if blocks.count == 1:
        return next(blocks.each(_seen_by, bool(blocks.lists_holes)))
    inverted, counts = bool(blocks.lists_holes) and blocks.density >= 0.5, list[Array]()

    def indices() -> Iterator[Array]:
        counts[:] = [np.zeros(1, np.int64)]
        for part in blocks.each(_seen_by, inverted):
            counts.append(np.diff(part.pointer))
            yield part.indices

    joined = _spooled(indices, np.int32)
    return Pattern(blocks.shape[0], np.concatenate(counts).cumsum(), joined, inverted)


def _seen_by(block: Block, inverted: bool) -> Pattern:
    data = block.data
    return Pattern.of(data.shape, *data.seen()[:2], data.lists_holes).listed(inverted=inverted)


def _spooled(parts: Callable[[], Iterable[Array]], dtype: type) -> Array:
    try:
        with SpooledTemporaryFile(_MOST_IN_MEMORY) as file:
            return _joined(parts(), dtype, file, _MOST_IN_MEMORY)
    except OSError:  # No folder has room.
        return _joined(parts(), dtype, io.BytesIO(), np.inf)


def _joined(parts: Iterable[Array], dtype: type, file: IO[bytes], mapped_above: float) -> Array:
    for part in parts:
        file.write(part.tobytes())
    mapped = file.tell() > mapped_above
    file.seek(0)
    return np.asarray(
        np.memmap(file, dtype) if mapped else np.frombuffer(bytearray(file.read()), dtype)
    )


def grades_of(values: Array, notes: Mapping[str, Any]) -> Array | None:
    """Say in which quarter of the fit's ratings each is, or None if the fit graded nothing."""
    edges = notes.get("grade_edges")
    return None if edges is None else np.less.outer(edges, values).sum(axis=0, dtype=np.uint8)


def checksums_of(values: Array) -> Array:
    """Return a byte that is never 0. It differs among 251 whole, half or quarter steps."""
    quarters = 4 * values.astype(np.float32)
    whole = quarters.clip(-(2**30), 2**30).astype(np.int32)
    codes = np.where(whole == quarters, whole, quarters.view(np.uint32)) % 251
    return np.asarray(codes + 1, np.uint8)


def _scale_notes(sample: Array) -> dict[str, Any]:
    stepped = len(np.unique(sample)) <= min(101, len(sample) / 10)  # at most as from 0 to 100
    return {"quantiles": np.quantile(sample, SHARES, method="lower").tolist(), "stepped": stepped}


def _marks_in(blocks: Blocks, code: Callable[[Array], Any]) -> Array:
    """Return a byte for each entry, in a pattern's order. The blocks are in the data's units."""
    return _spooled(lambda: blocks.each(_marks, code), np.uint8)


def _marks(block: Block, code: Callable[[Array], Array]) -> Array:
    if block.data.lists_holes:
        values = block.converted.columns(np.arange(block.width))
        return code(values[~np.isnan(values)])
    if (holes := np.isnan((lines := block.data.stored()).values)).any():
        lines = csr.keep(lines, ~holes)
    parts = np.array_split(lines.values, 1 + len(lines.values) // _AT_ONCE)
    lines = lines._replace(values=np.concatenate(list(map(code, parts))), weights=lines.weights[:0])
    return csr.transpose(lines, block.width).values


def _sample_of(blocks: Blocks) -> Array:
    """Return some ratings, with both extremes. Call this before they are in the solver's units."""
    sample = blocks.gather(_sample, (summary := blocks.summary).n_observed // _SAMPLE | 1)
    return np.append(sample, np.setdiff1d([summary.low.min(), summary.high.max()], sample))


def _rating_scale(sample: Array) -> dict[str, Any]:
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


def _stored_zeros(block: Block) -> int:
    return sum(int(np.count_nonzero(batch.values == 0)) for batch in block.data.batches())
