"""A second copy of sparse X on the workers, cut by rows, so that W can be solved for there.

The sums that W's update needs hold r²/2 numbers for each row and each share. With this copy, only
H has to travel.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from bssmf._blocks.base import Block
from bssmf._blocks.worker_share import WorkerGroup
from bssmf._data import csr
from bssmf._data.base import Units
from bssmf._data.csr import Entries
from bssmf_kernels.layout import CSR, Array, realigned


def lists_entries(block: Block) -> Array:
    """Count the blocks that are lists of entries, and those of them that have weights."""
    listed = isinstance(block.data, Entries)
    return np.array([listed, listed and len(block.data.lines(by_column=False).weights) > 0], int)


def _joined(parts: list[CSR]) -> CSR:
    counts = np.concatenate([[0], *(np.diff(part.pointer) for part in parts)])
    return CSR(
        counts.cumsum(), *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True))
    )


def cut_rows(share: WorkerGroup, edges: list[int]) -> list[CSR]:
    """Return the share's entries within each run of rows, column by column."""
    blocks, pieces = [block.data.lines(by_column=True) for block in share.blocks], []
    for top, bottom in pairwise(edges):
        kept = [csr.keep(one, (top <= one.indices) & (one.indices < bottom)) for one in blocks]
        piece = _joined(kept)
        pieces.append(piece._replace(indices=piece.indices - np.int32(top)))
    return pieces


def keep_rows(share: WorkerGroup, rows: slice, *pieces: CSR) -> None:
    by_column, height = _joined(list(pieces)), rows.stop - rows.start
    data = Entries(csr.transpose(by_column, height), len(by_column.pointer) - 1)
    share.rows = data.in_units(Units.identity(height, data.dtype)), rows


def mixtures_of(share: WorkerGroup) -> Array:
    return np.concatenate([block.state.H for block in share.blocks])


def on_rows(share: WorkerGroup, function: Callable[..., Any], arguments: Any, *H: Array) -> Any:
    return function(*share.rows, realigned(np.concatenate(H)), *arguments)
