"""The binomial loss, for genotypes, yes/no answers and shares."""

from types import MappingProxyType

import numpy as np

from bssmf._blocks.base import Block
from bssmf._data.base import Summary, Units
from bssmf._problem.bounds import Bounds, describe_outside
from bssmf._problem.losses.likelihood import Likelihood, x_log_x
from bssmf._problem.missing_codes import advice_on_outsider
from bssmf_kernels import losses
from bssmf_kernels.layout import Array, Region


class Binomial(Likelihood):
    """An entry is x − a successes in b − a draws. The solver sees it as a share of the draws."""

    name, needs_bounds = "binomial", True
    refuses = MappingProxyType(
        dict.fromkeys(["nmf", "mf", "sample_scale"], "it needs two bounds")
        | {"batch": "it is not for counts"}
    )
    start, tol, trial_slack, fold_tol, quick_work = "spectral", 1e-8, 100.0, 1e-5, 2.5e7

    def __init__(self, bounds: Bounds, means: Array) -> None:
        a, b = bounds.a, bounds.b
        if not (finite := np.isfinite(a) & np.isfinite(b)).all():
            row = np.argmin(finite)
            raise ValueError(
                f"loss='binomial' needs finite bounds, but those of row {row} are [{a[row]:g}, "
                f"{b[row]:g}]. Give the range that X could take, such as 0 and 2 for genotypes."
            )
        self.bounds, self.weights = bounds, b.astype(np.float64) - a
        # Floats are denser near 0, so each row is measured from the bound that it is nearer to.
        mirrored = means - a > b - means
        scale = np.where(mirrored, -1, 1) / np.where(self.weights > 0, self.weights, 1)
        self.units = Units(np.where(mirrored, b, a), scale.astype(a.dtype))
        self.floor = 2.0**-21 if a.dtype == np.float32 else 2.0**-36

    def formula_for(self, block: Block) -> losses.Binomial:
        return losses.Binomial(self.floor)

    @property
    def basis(self) -> Region:
        a, floor = self.bounds.a, self.floor
        return Region(False, np.full_like(a, floor), np.full_like(a, 1 - floor))

    def check(self, summary: Summary) -> None:
        if outside := describe_outside(self.bounds, summary):
            raise ValueError(
                f"{outside} The binomial loss has no meaning there: fit with wider bounds, or clip "
                f"X.{advice_on_outsider(self.bounds, summary)}"
            )

    def saturated(self, rows: Array, values: Array) -> Array:
        draws = self.weights[rows]
        share = np.clip((values - self.bounds.a[rows]) / np.where(draws > 0, draws, 1), 0, 1)
        return np.asarray(draws * (x_log_x(share) + x_log_x(1 - share)))

    @classmethod
    def negligible_error(cls, held_out: Summary, dtype: np.dtype) -> float:
        return 4e-6

    @classmethod
    def variances(cls, means: Array, a: Array, b: Array) -> Array:
        return np.asarray((means - a) * (b - means) / np.where(b > a, b - a, 1))

    @classmethod
    def has_linked_rows(cls, a: Array, b: Array) -> bool:
        return bool((a == 0).all() and (b == 2).all())
