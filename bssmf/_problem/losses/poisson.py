"""The Poisson loss, for counts."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Literal

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.annotated import RAW_COUNTS
from bssmf._data.base import Summary, Units
from bssmf._data.counts import sparse_if_mostly_zero
from bssmf._problem.bounds import Bounds
from bssmf._problem.losses.base import LOSSES, Loss
from bssmf._problem.losses.likelihood import Likelihood, x_log_x
from bssmf_kernels import losses
from bssmf_kernels.layout import Array, Quadratic, Region, Wanted

# With one sample for each free component, and the number from which it is not needed. More would
# give a part of an unknown source to the known ones. Mixtures of gut microbes chose them.
_SURCHARGE, _ENOUGH_SAMPLES = 0.02, 100


class Poisson(Likelihood):
    """An entry is a count. The solver sees it as it is, unless its scale is extreme."""

    name, counts = "poisson", True
    holds_out: ClassVar[Literal["entries", "counts"]] = "counts"
    refuses = MappingProxyType({"mf": "it needs bounds that keep a rate above 0"})
    unstored, sample_scale, component_sum = "zero", True, 1.0
    start, tol, least_mixture, quick_work = "multiplicative", 1e-4, 1e-8, 2e6
    usual_counts = 2.0**-16, 2.0**16  # With a mean count between these, X keeps its units.
    in_batches: ClassVar[type["Poisson"]]  # the loss with a factor for each feature and batch
    _surcharge = 0, 0.0

    def __init__(self, bounds: Bounds, means: Array) -> None:
        if (bounds.b < 0).any():
            raise ValueError(f"loss={self.name!r} predicts counts, but b is negative. Raise it.")
        typical = float(np.abs(means).mean()) or 1.0
        reach = 0.5 if self.usual_counts[0] < typical < self.usual_counts[1] else typical
        self.bounds, self.floor = bounds, 1e-15
        self.units = Units.around(np.zeros(len(means)), reach, bounds.a.dtype)
        self.weights = 1 / self.units.scale.astype(np.float64)
        # A word that no topic has must not be impossible.
        self._least = self.least_mixture * np.maximum(means, 1e-2 * typical) * self.units.scale

    def with_parameters(self, learned: Mapping[str, Array]) -> Loss:
        loss = super().with_parameters(learned)
        return loss.as_kind(self.in_batches) if "batch" in learned else loss

    def beside_known(self, n_known: int, rank: int, n_samples: int) -> Loss:
        """A free component could copy a few samples whole, so its counts cost a little more."""
        other, each = self.as_kind(type(self)), max(n_samples / (rank - n_known), 1)
        other._surcharge = n_known, _SURCHARGE / np.sqrt(each) * (each <= _ENOUGH_SAMPLES)
        return other

    @property
    def uncharged(self) -> "Poisson":
        if not self._surcharge[1]:
            return self
        other = self.as_kind(type(self))
        other._surcharge = Poisson._surcharge
        return other

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        return Likelihood.baseline(self.uncharged, blocks, mixtures, rank)

    def extra_terms(
        self, block: Block, fixed: Array, *, by_column: bool
    ) -> tuple[Array, float] | None:
        """Return the slopes of any further linear term, and the block's share of a constant."""
        n_known, rate = self._surcharge
        if not rate:
            return None
        free = np.arange(fixed.shape[1]) >= n_known
        return self.exposures(block, fixed, by_column=by_column) * (rate * free), 0.0

    def taylor_model(
        self, block: Block, W: Array, H: Array, rank: int, wanted: Wanted, *, by_column: bool
    ) -> Quadratic:
        model = super().taylor_model(block, W, H, rank, wanted, by_column=by_column)
        x, fixed = (H, W) if by_column else (W, H)
        if extra := self.extra_terms(block, fixed, by_column=by_column):
            if Wanted.GRADIENT in wanted:
                model.linear[:] -= extra[0]
            if Wanted.LOSS in wanted:
                model.constant[:] += np.einsum("jk,jk->j", x, np.broadcast_to(extra[0], x.shape))
                model.constant[0] += extra[1]
        return model

    def formula_for(self, block: Block) -> Any:
        return losses.Poisson(self.floor)

    @property
    def basis(self) -> Region:
        box = self.bounds.region(self.units)
        lower = np.maximum(box.lower, self._least.astype(box.lower.dtype))
        return Region(False, lower, np.maximum(lower, box.upper))

    @classmethod
    def stored(cls, X: Any, mask: Any, unstored: str) -> Any:
        return sparse_if_mostly_zero(X) if mask is None and unstored == "zero" else X

    def check(self, summary: Summary) -> None:
        if (summary.low < 0).any():
            row = np.argmax(summary.low < 0)
            raise ValueError(
                f"loss={self.name!r} needs counts, but row {row} has the negative value "
                f"{summary.low[row]:g}. If X was scaled, give the raw counts. {RAW_COUNTS}"
            )

    def doubt(self, blocks: Blocks, *, sample_scale: bool) -> str | None:
        largest = blocks.summary.high[blocks.summary.high > 0]
        if 2 * np.count_nonzero(largest % 1) <= len(largest):
            return None
        return (
            "X looks scaled or logged: most rows have values that are not whole numbers, such as "
            f"{largest[largest % 1 > 0][0]:g}. This loss is for raw counts. {RAW_COUNTS}"
        )

    def for_support_selection(self) -> Loss:
        """Noise beyond the Poisson's would pass for further components."""
        return self.as_kind(LOSSES["negative_binomial"])

    def saturated(self, rows: Array, values: Array) -> Array:
        from scipy.special import gammaln  # It is slow to import.

        places = values.astype(np.uint8)  # Most counts are small, and are looked up.
        small = np.array_equal(places, values)
        x = np.arange(256.0) if small else values
        terms = x_log_x(x) - x - gammaln(x + 1)
        return np.asarray(terms[places] if small else terms)

    @classmethod
    def variances(cls, means: Array, a: Array, b: Array) -> Array:
        return means

    @classmethod
    def feature_weights(cls, average: Array) -> Array:
        """Otherwise a few common words would decide."""
        return np.asarray(1 / np.sqrt(np.maximum(average, 0.1 * average.mean())))
