"""The Gaussian prior of one factor's rows: the posterior under it, and learning it from that."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._problem.penalties import Majorizer
from bssmf_kernels.layout import Array

_PENALTIES = 1e-3, 1e2  # the least and the most, relative to a feature's sum of squares


@cache
def _directions(rank: int, simplex: bool) -> Array:
    """Return an orthonormal basis of the directions in which a row can move."""
    return np.linalg.svd(np.ones((1, rank)))[2][1:].T if simplex else np.eye(rank)


class Moments(NamedTuple):
    """Sums over rows, which are all that learning the prior needs."""

    features: Array  # ΦᵀΦ
    cross: Array  # Φᵀx
    squares: Array  # xᵀx
    covariance: Array
    log_determinant: float

    @classmethod
    def of(
        cls,
        features: Array,
        gram: Array,
        x: Array,
        covariance: Array,
        log_determinant: float,
        copies: Array | None = None,
    ) -> "Moments":
        """The covariance and its log-determinant are means over the rows."""
        means, count = x.astype(np.float64, copy=False), gram[0, 0]
        weighted = means if copies is None else means * copies[:, None]
        products = gram, features.T @ weighted, means.T @ weighted
        return cls(*products, count * covariance, count * log_determinant)


@dataclass(frozen=True)
class Prior:
    """A row with features φ is drawn from N(φ @ coefficients, covariance)."""

    coefficients: Array
    covariance: Array
    penalties: Array  # on each feature's coefficients
    simplex: bool

    @classmethod
    def mild(cls, n_features: int, mean: float, covariance: Array, simplex: bool) -> "Prior":
        """Return a first guess, in which only the constant feature has a say."""
        coefficients = np.zeros((n_features, len(covariance)))
        coefficients[0] = mean
        return cls(coefficients, covariance, np.full(n_features - 1, 0.1), simplex)

    @property
    def rank(self) -> int:
        return len(self.covariance)

    @property
    def parameters(self) -> tuple[Array, Array, Array]:
        return self.coefficients, self.covariance, self.penalties

    def with_parameters(self, coefficients: Array, covariance: Array, penalties: Array) -> "Prior":
        return Prior(coefficients, covariance, penalties, self.simplex)

    @cached_property
    def precision(self) -> Array:
        B = _directions(len(self.covariance), self.simplex)
        return np.asarray(B @ np.linalg.solve(B.T @ self.covariance @ B, B.T))

    @cached_property
    def root(self) -> Array:
        """Axes along which a row's coordinates are independent, with a variance of 1."""
        B = _directions(len(self.covariance), self.simplex)
        return np.asarray(B @ np.linalg.cholesky(B.T @ self.covariance @ B))

    @property
    def log_determinant(self) -> float:
        B = _directions(len(self.covariance), self.simplex)
        return 2 * float(np.log(np.einsum("ka,ka->a", B, self.root)).sum())

    def penalty(self, features: Array, noise: float) -> Majorizer:
        return Majorizer(noise * self.precision, features @ self.coefficients)

    def learn(self, moments: Moments, floor: float) -> tuple["Prior", float]:
        """Return the prior that best explains the rows, and their share of the evidence bound.

        Each feature's penalty is learned too, by MacKay's rule, so one that explains nothing
        costs nothing. No variance falls below `floor` times the largest.
        """
        gram, count = moments.features, moments.features[0, 0]
        B = _directions(len(self.covariance), self.simplex)
        # The constant is never penalised, so it drops out by centring.
        feature_mean, mean = gram[0, 1:] / count, moments.cross[0] / count
        gram = gram[1:, 1:] - count * np.outer(feature_mean, feature_mean)
        cross = moments.cross[1:] - count * np.outer(feature_mean, mean)
        sizes = gram.diagonal() + 1e-9 * moments.features.diagonal()[1:] + 1e-100
        ridge = self.penalties * sizes
        inverse = np.linalg.inv(gram + np.diag(ridge))
        slopes = inverse @ cross
        scatter = moments.squares - count * np.outer(mean, mean) - cross.T @ slopes
        variances, axes = np.linalg.eigh(B.T @ (scatter + moments.covariance) @ B / count)
        variances = np.maximum(variances, floor * variances.max(initial=floor))
        axes = B @ axes
        used = 1 - ridge * inverse.diagonal()
        strength = np.square(slopes @ axes) @ (1 / variances) * sizes
        # Only the directions in which the data moves the means count as evidence for a feature.
        uncertain = np.einsum("ka,kl,la->a", axes, moments.covariance, axes) / (count * variances)
        dimensions = np.maximum(1 - uncertain, 0).sum()
        # The means are drawn towards the regression, which would then take chance for evidence.
        by_chance = np.clip(len(slopes) / count, *_PENALTIES)
        penalties = np.clip(used * dimensions / (strength + 1e-100), by_chance, _PENALTIES[1])
        coefficients = np.vstack([mean - feature_mean @ slopes, slopes])
        learned = self.with_parameters(coefficients, axes * variances @ axes.T, penalties)
        return learned, 0.5 * (moments.log_determinant - count * float(np.log(variances).sum()))
