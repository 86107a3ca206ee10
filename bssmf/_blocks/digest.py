"""A checksum of X that tells other data from the same, however it is cut into blocks.

It is the sum, modulo 2⁶⁴, of a hash of each entry's place, value and weight.
"""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf_kernels.layout import Array


def digest(blocks: Blocks) -> str:
    """Call this before `use_units`."""
    return f"{blocks.total(_digest, blocks.shape[1]) % 2**64:016x}"


def _digest(block: Block, n_columns: int) -> int:
    total = 0
    for rows, columns, values, weights in block.data.batches():
        places = rows * n_columns + (columns.astype(np.int64) + block.columns.start)
        hashed = _mix(_mix(places.view(np.uint64) + _bits(weights)) ^ _bits(values))
        total += int(hashed.sum(where=~np.isnan(values)))
    return total


def _bits(values: Array | float) -> Array:
    return np.asarray(values, np.float64).view(np.uint64)


def _mix(words: Array) -> Array:
    """Let every bit affect every other, in place. The constants are those of SplitMix64."""
    words ^= words >> 30
    words *= 0xBF58476D1CE4E5B9
    words ^= words >> 27
    words *= 0x94D049BB133111EB
    words ^= words >> 31
    return words
