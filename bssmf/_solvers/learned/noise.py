"""A level of noise for each row and each column: some people, and some films, are less predictable.

The variance of an entry is the common noise times its row's level and its column's. The inverse
levels share a Gamma prior with mean 1. Its `strength` is the number of typical entries that it is
worth, and is learned too, so levels stay at 1 where the data shows no difference.
"""

from typing import NamedTuple

import numpy as np

from bssmf_kernels.layout import Array

STRENGTHS = np.geomspace(4, 4096, 21)


class NoiseLevels(NamedTuple):
    rows: Array
    columns: Array
    strength: float  # of the columns' prior, for new ones
    weigh_entries: bool  # whether the fit gave noisy rows and columns less weight


class Residuals(NamedTuple):
    """Each row's number of entries, and their expected sum of squares over the common noise."""

    counts: Array
    squares: Array

    def levels(self, strength: float) -> Array:
        return np.asarray((strength + self.squares) / (strength + self.counts), np.float64)

    def evidence(self, strengths: Array = STRENGTHS) -> Array:
        """Return the log-likelihood of each strength. It adds up over blocks."""
        from scipy.special import gammaln

        prior = strengths[:, None] / 2
        counts, repeats = np.unique(self.counts, return_counts=True)
        sizes = (gammaln(prior + counts / 2) - gammaln(prior) + prior * np.log(prior)) @ repeats
        fits = (prior + self.counts / 2) * np.log(prior + self.squares / 2)
        return np.asarray(sizes - fits.sum(axis=1))

    def bound(self, strength: float) -> float:
        """Return what the levels add to the evidence bound, beside reweighting the squares."""
        reweighted = float(self.squares @ (1 / self.levels(strength)))
        return float(self.evidence(np.array([strength]))[0]) + reweighted / 2


def likeliest(evidence: Array) -> float:
    return float(STRENGTHS[evidence.argmax()])
