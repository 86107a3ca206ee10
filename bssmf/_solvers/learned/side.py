"""What side information alone says of a row or a column that has no entries.

In the prior's regression the pattern takes over much of what the features could tell. So those
without a pattern get a regression of their own, on the features only.
"""

from typing import NamedTuple

import numpy as np

from bssmf._data.features import Described, Feature
from bssmf._solvers.learned.prior import Moments, Prior
from bssmf_kernels.layout import Array, unpack

_STEPS = 20


class Side(NamedTuple):
    features: list[Feature]
    prior: Prior

    @property
    def width(self) -> int:
        return len(self.prior.penalties)

    def means(self, values: Array) -> Array:
        """Return the rows of the factor that these features suggest. They may be infeasible."""
        return np.asarray(self.prior.coefficients[0] + values @ self.prior.coefficients[1:])


def learn_side(
    described: Described, x: Array, covariances: Array, counts: Array, simplex: bool
) -> Side:
    """Regress a factor's rows on their features.

    A row counts by its entries, since the entry that is asked for is more likely a popular row's.
    The weights add up to the effective number of rows, so that the penalties are learned rightly.
    """
    weights, rank = counts * (counts.sum() / np.square(counts, dtype=float).sum()), x.shape[1]
    features = np.c_[np.ones(len(x)), described.values]
    weighted, x = features.T * weights, x.astype(np.float64)
    spread = weights @ np.broadcast_to(covariances, (len(x), covariances.shape[1]))
    moments = Moments(weighted @ features, weighted @ x, x.T * weights @ x, unpack(spread, rank), 0)
    prior = Prior.mild(features.shape[1], 0.0, np.eye(rank), simplex)
    for _ in range(_STEPS):
        prior, _ = prior.learn(moments, 1e-8)
    return Side(described.features, prior)
