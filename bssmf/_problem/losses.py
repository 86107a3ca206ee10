"""The losses other than the squared one. Each is half a deviance, so it is 0 at a perfect fit.

A loss says what data it takes and which units suit it. Its value and two derivatives are in
`bssmf_kernels.losses`.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.annotated import RAW_COUNTS
from bssmf._data.summary import Summary, Units
from bssmf._problem.constraints import Bounds, describe_outside, lone_outsider
from bssmf._problem.missing_codes import advice
from bssmf_kernels import losses
from bssmf_kernels.layout import Array, Derivatives, Region

# A held-out entry is given at least this probability, as the tools for ancestry do. Otherwise the
# few that the fit thinks impossible would decide the score.
HELD_OUT_FLOOR = 1e-5


class Terms(NamedTuple):
    """What a block needs to evaluate a loss in the solver's units."""

    formula: Any
    weights: Array  # of each row
    rank: int

    def near(
        self, block: Block, W: Array, H: Array, *, by_column: bool, wanted: str = "all"
    ) -> Derivatives:
        """Return the loss near each row of H if `by_column`, and else near each row of W."""
        factors = (H, W) if by_column else (W, H)
        return block.data.derivatives(
            self.formula, self.weights, *factors, self.rank, by_column=by_column, wanted=wanted
        )


class Likelihood(ABC):
    """A loss on data within these bounds. `means` are of the data's rows, or of the model's."""

    units: Units
    basis: Region  # of W, which keeps it far enough from the bounds for the loss to be finite
    least_mixture = 0.0  # the same for an H that is not on the simplex
    formula: Any
    weights: Array
    tol: float

    def __init__(self, bounds: Bounds, means: Array) -> None:
        self.bounds, self.dtype = bounds, bounds.a.dtype

    @abstractmethod
    def check(self, summary: Summary) -> None:
        """Refuse data for which the loss has no meaning."""

    @abstractmethod
    def saturated(self, rows: Array, values: Array) -> Array:
        """Return each entry's log-likelihood at a perfect fit."""

    def best_log_likelihood(self, blocks: Blocks) -> float:
        """Call this before `use_units`. The log-likelihood of a fit is this less its loss."""
        return blocks.total(_sum_saturated, self)


def _sum_saturated(block: Block, likelihood: Likelihood) -> float:
    with np.errstate(all="ignore"):  # Values that are not observed may be anything.
        return block.data.sum_of(likelihood.saturated)


def _x_log_x(x: Array) -> Array:
    return np.asarray(x * np.log(np.where(x > 0, x, 1)))


class Binomial(Likelihood):
    """An entry is x - a successes in b - a draws. The solver sees it as a share of the draws."""

    tol = 1e-8

    def __init__(self, bounds: Bounds, means: Array) -> None:
        super().__init__(bounds, means)
        a, b = bounds.a, bounds.b
        if not (finite := np.isfinite(a) & np.isfinite(b)).all():
            row = np.argmin(finite)
            raise ValueError(
                f"loss='binomial' needs finite bounds, but those of row {row} are [{a[row]:g}, "
                f"{b[row]:g}]. Give the range that X could take, such as 0 and 2 for genotypes."
            )
        self.weights = b.astype(np.float64) - a
        # Floats are denser near 0, so each row is measured from the bound that it is nearer to.
        mirrored = means - a > b - means
        scale = np.where(mirrored, -1, 1) / np.where(self.weights > 0, self.weights, 1)
        self.units = Units(np.where(mirrored, b, a), scale.astype(self.dtype))
        floor = 2.0**-21 if self.dtype == np.float32 else 2.0**-36
        self.formula = losses.Binomial(floor)
        self.basis = Region(False, *np.array([[floor], [1 - floor]], self.dtype).repeat(len(a), 1))

    def check(self, summary: Summary) -> None:
        if outside := describe_outside(self.bounds, summary):
            code = lone_outsider(self.bounds, summary)
            remedy = "" if code is None else f" {advice(code)}"
            raise ValueError(
                f"{outside} The binomial loss has no meaning there: fit with wider bounds, or clip "
                f"X.{remedy}"
            )

    def saturated(self, rows: Array, values: Array) -> Array:
        draws = self.weights[rows]
        share = np.clip((values - self.bounds.a[rows]) / np.where(draws > 0, draws, 1), 0, 1)
        return np.asarray(draws * (_x_log_x(share) + _x_log_x(1 - share)))

    def variances(self, means: Array) -> Array:
        """Return the noise of each row's entries at these means, in the solver's units."""
        return np.asarray(means * (1 - means) / np.where(self.weights > 0, self.weights, np.inf))


class Poisson(Likelihood):
    """An entry is a count. The solver sees it as it is, unless its scale is extreme."""

    tol, least_mixture = 1e-4, 1e-8

    def __init__(self, bounds: Bounds, means: Array) -> None:
        super().__init__(bounds, means)
        if (bounds.b < 0).any():
            raise ValueError("loss='poisson' predicts counts, but b is negative. Raise it.")
        typical = float(np.abs(means).mean()) or 1.0
        reach = 0.5 if 2.0**-16 < typical < 2.0**16 else typical
        self.units = Units.around(np.zeros(len(means)), reach, self.dtype)
        self.weights = 1 / self.units.scale.astype(np.float64)
        # A word that no topic has must not be impossible.
        least = self.least_mixture * np.maximum(means, 1e-2 * typical) * self.units.scale
        lower, upper = bounds.region(self.units)[1:3]
        lower = np.maximum(lower, least.astype(self.dtype))
        self.basis = Region(False, lower, np.maximum(lower, upper))
        self.formula = losses.Poisson(1e-15)

    def check(self, summary: Summary) -> None:
        if (summary.low < 0).any():
            row = np.argmax(summary.low < 0)
            raise ValueError(
                f"loss='poisson' needs counts, but row {row} has the negative value "
                f"{summary.low[row]:g}. If X was scaled, give the raw counts. {RAW_COUNTS}"
            )

    def saturated(self, rows: Array, values: Array) -> Array:
        from scipy.special import gammaln  # It is slow to import.

        return np.asarray(_x_log_x(values) - values - gammaln(values + 1))


LIKELIHOODS: dict[str, type[Likelihood]] = {"binomial": Binomial, "poisson": Poisson}
