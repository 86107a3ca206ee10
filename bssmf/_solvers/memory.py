"""Refuse a fit that cannot be held, before any of it is allocated."""

from bisect import bisect_right

from bssmf import _resources
from bssmf._data.blocks import Blocks
from bssmf._settings import Settings
from bssmf._solvers.pattern import MOST_VECTORS
from bssmf_kernels.layout import packed_width, padded_width


def _needed(blocks: Blocks, rank: int, prior: bool) -> int:
    """Return the bytes that a fit allocates beyond X."""
    (m, n), size = blocks.shape, blocks.dtype.itemsize
    per_item = 6 * padded_width(rank) * size + 64
    if prior and not blocks.complete:
        per_item += 3 * packed_width(rank) * size + 24 * MOST_VECTORS
    return (m + n) * per_item + 8 * size * padded_width(rank) ** 2 + blocks.entry_bytes


def check_memory(blocks: Blocks, settings: Settings) -> None:
    prior = settings.prior is not None
    if shortage := _resources.lacks_memory(_needed(blocks, settings.rank, prior)):
        ranks = range(1, settings.rank)
        fits = bisect_right(
            ranks, _resources.free_memory(), key=lambda rank: _needed(blocks, rank, prior)
        )
        remedy = f"r = {fits} would fit" if fits else "Even r = 1 would not fit: use fewer samples"
        other = ", and so may prior=None" if prior and fits else ""
        raise MemoryError(f"A fit at r = {settings.rank} {shortage}. {remedy}{other}.")
