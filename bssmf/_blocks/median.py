"""The median of the observed values, from an even sample of them."""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf_kernels.layout import Array

_SAMPLE = 1 << 16


def median_and_next_below(blocks: Blocks) -> tuple[float, float | None]:
    """Both are values of X. Call this before the blocks are in the solver's units."""
    values = blocks.gather(_sample, blocks.summary.n_observed // _SAMPLE | 1)
    if not len(values):
        return blocks.summary.overall_mean, None
    median = np.partition(values, len(values) // 2)[len(values) // 2]
    lower = values[values < median]
    return float(median), float(lower.max()) if len(lower) else None


def _sample(block: Block, step: int) -> Array:
    parts = [batch.values.flat[::step] for batch in block.data.batches()]
    values = np.concatenate([np.empty(0), *parts])
    return np.asarray(values[~np.isnan(values)])
