"""Overdispersed counts, whose variance is y + a y². Each sample has its own dispersion a."""

from types import MappingProxyType
from typing import Any

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._problem.factor import count_used
from bssmf._problem.losses.likelihood import Likelihood
from bssmf._problem.losses.parametric import Parametric
from bssmf._problem.losses.poisson import Poisson
from bssmf_kernels import losses
from bssmf_kernels.layout import Array

_STRIP = 1 << 17  # entries
_STEPS = 4
_MOST = 1e3
_LEAST_SHARE = 0.8  # of a sample's total, that its predictions are taken to reach


class NegativeBinomial(Parametric, Poisson):
    name, learns = "negative_binomial", MappingProxyType({"dispersion": "n"})
    refuses = MappingProxyType(
        {**Poisson.refuses, "batch": "a batch's factors need the Poisson loss"}
    )
    holds_out = "entries"  # Both parts of a divided count would share the excess.
    usual_counts = 0.0, np.inf  # A dispersion would not survive a change of units.

    @property
    def plain(self) -> Likelihood:
        return self.as_kind(Poisson)

    def formula_for(self, block: Block) -> Any:
        return losses.NegativeBinomial(self.floor, self.values(block).copy())

    def estimate(self, block: Block, W: Array, rank: int, leverages: Array) -> None:
        """Match each column's squared residuals to their variance, with the weights that suit a."""
        dispersions, step, unit = self.values(block), max(1, _STRIP // len(W)), self.weights[0]
        for left in range(0, block.width, step):
            strip = slice(left, left + step)
            x = block.data.columns(np.arange(block.width)[strip]).astype(np.float64) * unit
            H, seen = block.state.H[strip, :rank], ~np.isnan(x)
            y = np.where(seen, (H @ W[:, :rank].T).astype(np.float64) * unit, 0)
            # A penalty shrinks the predictions. Taken for noise, that would shrink them further.
            shortfall = np.nansum(x, axis=1) / (y.sum(axis=1) + 1e-100)
            y *= np.maximum(_LEAST_SHARE * shortfall, 1)[:, None]
            free = np.maximum(1 - count_used(H) / np.maximum(seen.sum(axis=1), 1), 0.1)
            free *= 1 - leverages[strip]
            excess, squares = np.square(np.where(seen, x, 0) - y) / free[:, None] - y, y * y
            a = dispersions[strip].astype(np.float64) / unit
            for _ in range(_STEPS):
                weights = 1 / np.square(1 + a[:, None] * y)
                sums = (np.einsum("ji,ji->j", weights, one) for one in (excess, squares))
                a = np.clip(next(sums) / (next(sums) + 1e-100), 0, _MOST)
            dispersions[strip] = a * unit

    def leverages(self, blocks: Blocks, W: Array, rank: int, n_known: int) -> Array:
        """Without these, a sample could earn a dispersion of 0 by deciding W."""
        H, W = blocks.fetch("H", rank)[:, n_known:], W[:, n_known:rank]
        sizes = np.maximum(H.astype(np.float64) @ W.mean(axis=0, dtype=np.float64), 1e-100)
        shapes = H / (sizes * np.sqrt(self.all_values(blocks) + 1 / sizes))[:, None]
        inverse = np.linalg.pinv(shapes.T @ shapes, 1e-10, hermitian=True)
        return np.asarray(np.einsum("jk,jk->j", shapes @ inverse, shapes).clip(0, 0.9))

    def offset(self, blocks: Blocks) -> float:
        """Return how much lower the log-likelihood of a perfect fit is than the Poisson's."""
        return blocks.total(_cost_of_dispersions)


def _cost_of_dispersions(block: Block) -> float:
    from scipy.special import gammaln  # It is slow to import.

    total, dispersions = 0.0, Parametric.values(block)
    for _, *parts in block.data.batches():
        columns, values, weights = np.broadcast_arrays(*parts)
        counted = values * dispersions[columns] > 1e-5  # Below this, only rounding is left.
        x, a = values[counted].astype(float), dispersions[columns[counted]].astype(float)
        gains = (
            gammaln(x + 1 / a) - gammaln(1 / a) + x * np.log(a) - (x + 1 / a) * np.log1p(a * x) + x
        )
        total -= float(weights[counted] @ gains)
    return total
