"""Some columns or rows of X in their own units, wherever X is. Ask before `use_units`."""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block, Blocks
from bssmf._data.csr import densified
from bssmf_kernels.layout import Array

_ENTRIES, _LEAST_COLUMNS = 1 << 16, 40
_MOST_ENTRIES = 1 << 22  # A very tall X gives fewer columns.


def even_sample(blocks: Blocks) -> Array:
    """Return evenly spaced columns in float64, with NaN where missing."""
    m, n = blocks.shape
    size = min(n, max(_ENTRIES // m, min(_LEAST_COLUMNS, 1 + _MOST_ENTRIES // m)))
    return densified(part_of(blocks, np.arange(size) * n // size), np.float64, "F")


def part_of(blocks: Blocks, chosen: Array, *, by_column: bool = True) -> Any:
    """Return these columns or rows, which are in order, as `Matrix.part` does."""
    parts = [one for one in blocks.each(_part, chosen, by_column) if one is not None]
    if len(parts) == 1:
        return parts[0]
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.csc_array, parts)), "csc")
    return np.hstack(parts)


def _part(block: Block, chosen: Array, by_column: bool) -> Any:
    own = block.own(chosen) if by_column else chosen
    return block.data.part(own, by_column=by_column) if len(own) else None
