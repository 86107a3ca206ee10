"""Features of the rows and columns that come from which entries are observed.

People choose what they rate, so the pattern says a lot about them. A column's features are a
constant, the log of its count, and its projection on the pattern's leading singular vectors.
The pattern is scaled by the column's own count^-½ and each row's count^-¼. Rows get the same.
Any side information follows them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._data.base import Matrix
from bssmf._data.features import width_of
from bssmf._data.pattern_vectors import gram_product, pattern_product, refined, scaled
from bssmf._problem.problem import Problem
from bssmf_kernels.layout import LANES, Array

MOST_VECTORS = 80
_ITEMS_PER_VECTOR = 16
_POWER_STEPS = 3
ROW_EXPONENT = -0.75  # of a column's count, in the rows' features


class PriorState:
    """What a block keeps under the learned prior."""

    side: Array  # the side information
    features: Array  # all that the prior's mean depends on, unpadded
    feature_gram: Array  # featuresᵀ features
    levels: Array  # of noise
    covariances: Array  # packed: one for each column, or one for all


class Projection(NamedTuple):
    """What turns a column's pattern into its features."""

    vectors: Array  # m × k, padded: the singular vectors, times each row's count^-¼
    counts: Array  # the fewest and the most entries in a training column

    @property
    def width(self) -> int:
        return 2 + int(self.vectors.shape[1])

    def features(self, data: Matrix) -> Array:
        counts = data.column_counts()
        return features_from(
            counts, self.counts, pattern_product(data, self.vectors, by_column=True)
        )


def features_from(counts: Array, known_counts: Array, sums: Array) -> Array:
    features = np.ones((len(counts), 2 + sums.shape[1]))
    features[:, 1] = np.log(np.minimum(np.maximum(counts, known_counts[0]), known_counts[1]))
    features[:, 2:] = sums / np.sqrt(np.maximum(counts, 1))[:, None]
    return features


def _count_range(counts: Array) -> Array:
    return np.array([counts[counts > 0].min(), counts.max()])


def _through_block(block: Block, vectors: Array, exponent: float) -> Array:
    times = partial(pattern_product, block.data)
    return gram_product(times, block.data.column_counts(), vectors, exponent)


def keep_features(block: Block, projection: Projection, side_width: int) -> None:
    """The side information is in the block already."""
    features, state = projection.features(block.data), block.state.of(PriorState)
    if side_width:
        features = np.c_[features, state.side[:, :side_width]]
    copies = block.data.copies
    weighted = features if copies is None else features * copies[:, None]
    state.features, state.feature_gram = features, weighted.T @ features


def count_vectors(problem: Problem) -> int:
    size = min(MOST_VECTORS, min(problem.blocks.shape) // _ITEMS_PER_VECTOR) // LANES * LANES
    return size if problem.blocks.density < 1 else 0


def describe_pattern(
    problem: Problem, size: int, rng: np.random.Generator
) -> tuple[Array, Projection]:
    """Return the rows' features and the columns' projection, and leave theirs in the blocks."""
    blocks, counts = problem.blocks, problem.blocks.summary.count
    vectors = sums = np.empty((len(counts), 0), blocks.dtype)
    if size:

        def through(vectors: Array, exponent: float = -1.0) -> Array:
            return blocks.total(_through_block, vectors, exponent)

        sums = rng.standard_normal((len(counts), size)).astype(blocks.dtype)
        vectors = refined(through(scaled(sums, counts, -0.25)), counts, through, _POWER_STEPS)
        sums = through(vectors, ROW_EXPONENT)  # the rows' own projection, on the columns' vectors
    projection = Projection(vectors, _count_range(problem.blocks.column_counts))
    if problem.column_features is not None:
        blocks.scatter("side", problem.column_features.values, PriorState)
    blocks.total(keep_features, projection, width_of(problem.column_features))
    features = features_from(counts, _count_range(counts), sums)
    if problem.row_features is not None:
        features = np.c_[features, problem.row_features.values]
    return features, projection
