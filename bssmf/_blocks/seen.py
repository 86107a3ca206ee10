"""Which entries a fit has seen, so that they are not recommended."""

import io
from collections.abc import Callable, Iterable, Iterator
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.matrix import NO_HOLES, Seen
from bssmf._data.pattern import Pattern
from bssmf_kernels.layout import Array

_MOST_IN_MEMORY = 1 << 27  # bytes


def seen_in(blocks: Blocks) -> Seen:
    """Join the blocks' lists. A long one is mapped from a temporary file that has no name."""
    if blocks.count == 1:
        return next(blocks.each(_as_listed))
    if blocks.gap_free and blocks.lists_holes == blocks.count:
        return NO_HOLES
    m, n = blocks.shape
    inverted = bool(blocks.lists_holes) and 2 * blocks.summary.n_observed >= m * n
    counts = list[Array]()

    def indices() -> Iterator[Array]:
        counts[:] = [np.zeros(1, np.int64)]
        for part in blocks.each(_in_sense, inverted):
            counts.append(np.diff(part.pointer))
            yield part.indices

    joined = spooled(indices, np.int32)
    return Seen(np.concatenate(counts).cumsum(), joined, inverted)


def spooled(parts: Callable[[], Iterable[Array]], dtype: type) -> Array:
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


def _as_listed(block: Block) -> Seen:
    return block.data.seen()


def _in_sense(block: Block, inverted: bool) -> Seen:
    return Pattern(block.data.seen(), block.data.shape).listed(inverted=inverted).seen
