"""Counts in batches: entry (i, j) is Poisson with the mean B[i, batch of j] (WH)[i, j].

B cancels from the ratio of a count to its mean, so the plain kernels serve, and only the linear
term changes. Under its Gamma prior, B has a closed form in each batch's sums of X and of H.

B is learned once, beside a rough fit, and is then held. Fitted to the end, it would merge two types
that only one batch each has, or leave a component to one batch: both lower the loss.
"""

from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block, Blocks
from bssmf._data.base import Summary
from bssmf._problem.factor import Factor, mixture_region
from bssmf._problem.losses.base import Loss
from bssmf._problem.losses.likelihood import counted_over_expected
from bssmf._problem.losses.poisson import Poisson
from bssmf_kernels import dense
from bssmf_kernels.layout import Array, Region, pad

_STRENGTH = 10.0  # of the prior: the counts that it is worth
# The rough fit. Its components part under factors that are too mild to hide a type, and then the
# factors are freed. Blood, pancreas and simulated cell lines chose these.
_RANK, _MILD, _MILD_ROUNDS, _FREE_ROUNDS = 10, 1.5, 17, 3


class InBatches(Poisson):
    """`learned["batch"]` has each sample's batch, and `effects` is B."""

    learns = MappingProxyType({"batch": "n", "batch_effects": "mb"})
    _effects: Array | None = None
    _logs = 0.0  # Σ x log B

    @property
    def effects(self) -> Array:
        """A batch that has not been met has factors of 1."""
        if self._effects is None:
            met = self.learned.get("batch_effects", np.ones((len(self.weights), 0)))
            more = max(int(self.learned["batch"].max()) + 1 - met.shape[1], 0)
            padded = np.pad(met, ((0, 0), (0, more)), constant_values=1)
            self._effects = padded.astype(self.units.dtype, order="C")
        return self._effects

    def with_parameters(self, learned: Any) -> Loss:
        other = super().with_parameters(learned)
        if "batch" in learned:
            vars(other).update(_effects=None)
        return other

    def of_columns(self, chosen: Array) -> Loss:
        codes = self.learned["batch"][chosen]
        return self.with_parameters({"batch": codes, "batch_effects": self.effects})

    def after_a_run(self, blocks: Blocks) -> Loss:
        return self.with_parameters({"batch_effects": self.effects.astype(np.float64)})

    def check(self, summary: Summary) -> None:
        super().check(summary)
        if (
            summary.weighted
            or np.ptp(summary.count)
            or summary.count[0] < len(self.learned["batch"])
        ):
            raise ValueError(
                "batch needs all the counts, without missing entries or a mask. If a sparse X's "
                "unstored entries are zeros, pass unstored='zero'."
            )

    def _codes(self, block: Block) -> Array:
        return self.learned["batch"][block.columns].astype(np.intp)

    def _members(self, block: Block) -> Any:
        """Return batches × the block's columns, with a 1 in each column."""
        parts = np.ones(block.width, block.dtype), self._codes(block), np.arange(block.width + 1)
        return sparse.csc_array(parts, (self.effects.shape[1], block.width))

    def observed_sums(self, block: Block, fixed: Array, *, by_column: bool) -> Array:
        factor = fixed if by_column else pad(self._members(block) @ fixed)
        sums = dense.product(dense.plain(self.effects), factor, fixed.shape[1], transpose=by_column)
        return sums[self._codes(block)] if by_column else sums

    def extra_terms(self, block: Block, fixed: Array, *, by_column: bool) -> tuple[Array, float]:
        slopes = self.exposures(block, fixed, by_column=by_column)
        slopes -= block.data.observed_sums(fixed, by_column=by_column) * self.weights[0]
        return slopes, -self._logs * (block.columns.start == 0)

    def _totals_of(self, block: Block) -> Array:
        return np.asarray(
            block.data.group_sums(self._codes(block), self.effects.shape[1]) * self.weights[0]
        )

    def _sums_of_mixtures(self, block: Block) -> Array:
        return np.asarray(self._members(block) @ block.state.H, np.float64)

    def _use(self, effects: Array, totals: Array) -> None:
        self.effects[:] = effects
        self._logs = float(np.sum(totals * np.log(self.effects), dtype=np.float64))

    def _likeliest(self, blocks: Blocks, W: Array, totals: Array) -> Array:
        expected = W @ (blocks.total(self._sums_of_mixtures).T * self.weights[0]).astype(W.dtype)
        expected += _STRENGTH
        return np.divide(_STRENGTH + totals, expected, out=expected)  # type: ignore[no-any-return]

    def meet(self, blocks: Blocks, W: Array | None, mixtures: Factor) -> None:
        """Learn the factors of the batches that are new. Without a model's W, all are."""
        met = np.shape(self.learned.get("batch_effects", [[]]))[1]
        totals, effects = blocks.total(self._totals_of).astype(blocks.dtype), self.effects.copy()
        if met < effects.shape[1]:
            found = self._beside_a_rough_fit(blocks, totals, W, mixtures)
            effects[:, met:] = found[:, met:]
        self._use(effects, totals)

    def _beside_a_rough_fit(
        self, blocks: Blocks, totals: Array, given: Array | None, mixtures: Factor
    ) -> Array:
        (m, n), rng = blocks.shape, np.random.default_rng(0)
        if (W := given) is None:
            mixtures = Factor(mixture_region("nmf", blocks.dtype, self.least_mixture), _RANK)
            means = self.units.to_solver(blocks.summary.mean)[:, None]
            W = pad(means * rng.uniform(0.5, 1.5, (m, _RANK)), blocks.dtype)
        blocks.scatter("H", rng.dirichlet(np.ones(mixtures.rank), n))
        for turn in range(_MILD_ROUNDS + _FREE_ROUNDS):
            blocks.total(self.multiply_mixtures, W, mixtures)
            if given is None:
                W *= counted_over_expected(*blocks.total(self.pulls, W, mixtures.rank, False))
            if turn == 0 or turn >= _MILD_ROUNDS:
                effects = self._likeliest(blocks, W, totals)
                if given is None:  # A feature's factors average 1, and W makes up for that.
                    W *= (sizes := effects.mean(axis=1, keepdims=True))
                    effects /= sizes
                self.effects[:] = effects if turn else effects.clip(1 / _MILD, _MILD)
        return self.effects

    def pulls(self, block: Block, W: Array, rank: int, by_column: bool) -> tuple[Array, Array]:
        """With many batches the exposures are costly, so they are found only once."""
        descents, plain = self.as_kind(Poisson).pulls(block, W, rank, by_column)
        exposures = self.exposures(block, W if by_column else block.state.H, by_column=by_column)
        descents += plain - exposures
        return descents, exposures

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        return self.as_kind(Poisson).baseline(blocks, mixtures, rank)

    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        totals = blocks.total(self._totals_of) / self.weights[0]  # They are not converted yet.
        self._use(self.effects, totals)
        return super().held_out(blocks, W, H)


Poisson.in_batches = InBatches
