"""Features of the rows and columns that come from which entries are observed.

People choose what they rate, so the pattern says a lot about them. A column's features are a
constant, the log of its count, and its projection on the pattern's leading singular vectors.
The pattern is scaled by the column's own count^-½ and each row's count^-¼. Rows get the same.
"""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._data.explicit import mask_product
from bssmf._data.matrix import Matrix
from bssmf._problem.task import Task
from bssmf_kernels.layout import LANES, Array, pad

MOST_VECTORS = 80
_ITEMS_PER_VECTOR = 8
_POWER_STEPS = 2


class Projection(NamedTuple):
    """What turns a column's pattern into its features."""

    vectors: Array  # m × k, padded: the singular vectors, times each row's count^-¼
    counts: Array  # the fewest and the most entries in a training column

    def features(self, data: Matrix) -> Array:
        counts = data.column_counts()
        return _features(counts, self.counts, _times(data, self.vectors, by_column=True))


def _times(data: Matrix, factor: Array, *, by_column: bool) -> Array:
    """Multiply by the 0/1 pattern."""
    lines = data.lines(by_column=by_column)
    if not len(lines.pointer) or not factor.size:
        return np.tile(factor.sum(axis=0), (data.shape[by_column], 1))
    return mask_product(lines._replace(weights=lines.weights[:0]), data.sign, factor)


def _scaled(factor: Array, counts: Array, exponent: float) -> Array:
    return pad(factor * (np.maximum(counts, 1) ** exponent)[:, None].astype(factor.dtype))


def _features(counts: Array, known_counts: Array, sums: Array) -> Array:
    logs = np.log(np.clip(counts, *known_counts))
    return np.column_stack(
        [np.ones(len(counts)), logs, sums / np.sqrt(np.maximum(counts, 1))[:, None]]
    )


def _count_range(counts: Array) -> Array:
    return np.array([counts[counts > 0].min(), counts.max()])


def _there_and_back(block: Block, vectors: Array, exponent: float) -> Array:
    columns = _times(block.data, vectors, by_column=True)
    return _times(
        block.data, _scaled(columns, block.data.column_counts(), exponent), by_column=False
    )


def _leading_directions(spanning: Array) -> Array:
    """Return orthonormal directions of the span, the strongest first. Empty ones become 0."""
    spanning64 = spanning.astype(np.float64, copy=False)
    squares, rotation = np.linalg.eigh(spanning64.T @ spanning64)
    real = squares > 1e-12 * squares[-1] + (100 * np.finfo(spanning.dtype).eps) ** 2 * squares[-1]
    rotation = (rotation * real / np.sqrt(np.where(real, squares, 1)))[:, ::-1]
    return np.asarray(spanning64 @ rotation, spanning.dtype)


def keep_features(block: Block, projection: Projection) -> None:
    block.state["features"] = projection.features(block.data)


def describe_pattern(task: Task, rng: np.random.Generator) -> tuple[Array, Projection]:
    """Return the rows' features and the columns' projection, and leave theirs in the blocks."""
    blocks, counts = task.blocks, task.blocks.summary.count
    size = min(MOST_VECTORS, min(blocks.shape) // _ITEMS_PER_VECTOR) // LANES * LANES
    vectors = sums = np.empty((len(counts), 0), blocks.dtype)
    if size and task.density < 1:
        sums = rng.standard_normal((len(counts), size)).astype(blocks.dtype)
        sums = blocks.total(_there_and_back, _scaled(sums, counts, -0.25), -1.0)
        for step in range(_POWER_STEPS):
            vectors = _scaled(_leading_directions(_scaled(sums, counts, -0.25)), counts, -0.25)
            # The last round is the rows' own projection, on the columns' vectors.
            exponent = -0.75 if step == _POWER_STEPS - 1 else -1.0
            sums = blocks.total(_there_and_back, vectors, exponent)
    projection = Projection(vectors, _count_range(task.column_counts))
    blocks.total(keep_features, projection)
    return _features(counts, _count_range(counts), sums), projection
