"""Which entries a fit has seen, so that they are not recommended."""

import io
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data import lines as sparse_lines
from bssmf._data.matrix import Seen

_MOST_IN_MEMORY = 1 << 27  # bytes
NO_HOLES = Seen(np.empty(0, np.int64), np.empty(0, np.int32), True)


def seen_in(blocks: Blocks) -> Seen:
    """Join the blocks' lists. A long one is mapped from a temporary file that has no name."""
    if blocks.count == 1:
        return next(blocks.each(_as_listed))
    if blocks.gap_free and blocks.lists_holes == blocks.count:
        return NO_HOLES
    try:
        with SpooledTemporaryFile(_MOST_IN_MEMORY) as file:
            return _joined(blocks, file, _MOST_IN_MEMORY)
    except OSError:  # No folder has room.
        return _joined(blocks, io.BytesIO(), np.inf)


def _joined(blocks: Blocks, file: IO[bytes], mapped_above: float) -> Seen:
    m, n = blocks.shape
    inverted = bool(blocks.lists_holes) and 2 * blocks.summary.n_observed >= m * n
    counts = [np.zeros(1, np.int64)]
    for part in blocks.each(_in_sense, inverted):
        counts.append(np.diff(part.pointer))
        file.write(part.indices.tobytes())
    mapped = file.tell() > mapped_above
    file.seek(0)
    indices = np.memmap(file, np.int32) if mapped else np.frombuffer(bytearray(file.read()), "i4")
    return Seen(np.concatenate(counts).cumsum(), np.asarray(indices), inverted)


def _as_listed(block: Block) -> Seen:
    return block.data.seen()


def _in_sense(block: Block, inverted: bool) -> Seen:
    seen = block.data.seen()
    if not len(seen.pointer):
        seen = seen._replace(pointer=np.zeros(block.width + 1, np.int64))
    if seen.inverted == inverted:
        return seen
    others = np.ones(block.data.shape[::-1], bool)
    others[np.arange(block.width).repeat(np.diff(seen.pointer)), seen.indices] = False
    return Seen(*sparse_lines.where(others, block.dtype)[:2], inverted)
