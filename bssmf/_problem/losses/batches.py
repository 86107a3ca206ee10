"""Counts in batches: entry (i, j) is Poisson with the mean B[i, batch of j] (WH)[i, j].

B cancels from the ratio of a count to its mean, so the plain kernels serve, and only the linear term
changes. Under its Gamma prior, B has a closed form in each batch's sums of X and of H.
"""

from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block, Blocks
from bssmf._data.summary import Summary
from bssmf._problem.factor import Factor
from bssmf._problem.losses.base import Loss
from bssmf._problem.losses.likelihood import Likelihood
from bssmf._problem.losses.poisson import Poisson
from bssmf_kernels.layout import Array, Quadratic, Region, Wanted

_STRENGTH = 10.0  # of the prior: the counts that it is worth
_ROUNDS = 30  # in which a new batch's factors are learned


class InBatches(Poisson):
    """`learned["batch"]` has each sample's batch, and `effects` is B."""

    learns = MappingProxyType({"batch": "n", "batch_effects": "mb"})
    penalty: float = 0.0
    _effects: Array | None = None
    _totals: Array | None = None  # m × batches, of the data that it was last shown
    _logs = 0.0  # Σ x log B

    @property
    def plain(self) -> Likelihood:
        return self

    @property
    def effects(self) -> Array:
        """A batch that has not been met has factors of 1."""
        if self._effects is None:
            met = self.learned.get("batch_effects", np.ones((len(self.weights), 0)))
            more = max(int(self.learned["batch"].max()) + 1 - met.shape[1], 0)
            padded = np.pad(met, ((0, 0), (0, more)), constant_values=1)
            self._effects = padded.astype(self.units.dtype)
        return self._effects

    def with_parameters(self, learned: Any) -> Loss:
        other = super().with_parameters(learned)
        if "batch" in learned:
            vars(other).update(_effects=None, _totals=None)
        return other

    def of_columns(self, chosen: Array) -> Loss:
        """The whole loss takes over the factors that the part learns."""
        part = self.with_parameters({"batch": self.learned["batch"][chosen]})
        vars(part).update(_effects=self.effects)
        return part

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
        if by_column:
            return np.asarray((self.effects.T @ fixed)[self._codes(block)])
        return np.asarray(self.effects @ (self._members(block) @ fixed))

    def taylor_model(
        self, block: Block, W: Array, H: Array, rank: int, wanted: Wanted, *, by_column: bool
    ) -> Quadratic:
        """Of the terms in B alone, only the sum over all the blocks is right."""
        model = super().taylor_model(block, W, H, rank, wanted, by_column=by_column)
        x, fixed = (H, W) if by_column else (W, H)
        slopes = self.exposures(block, fixed, by_column=by_column)
        slopes -= block.data.observed_sums(fixed, by_column=by_column) * self.weights[0]
        if Wanted.GRADIENT in wanted:
            model.linear[:] -= slopes
        if Wanted.LOSS in wanted:
            model.constant[:] += np.einsum("jk,jk->j", x, slopes)
            model.constant[0] -= self._logs * (block.columns.start == 0)
        return model

    def _totals_of(self, block: Block) -> Array:
        totals = np.zeros(self.effects.size)
        for rows, columns, values, _ in block.data.batches():
            places = rows * self.effects.shape[1] + self._codes(block)[columns]
            np.add.at(totals, places.ravel(), values.ravel().astype(np.float64))
        return totals.reshape(self.effects.shape) * self.weights[0]

    def _sums_of_mixtures(self, block: Block) -> Array:
        return np.asarray(self._members(block) @ block.state.H, np.float64)

    def _totals_in(self, blocks: Blocks) -> Array:
        if self._totals is None:
            self._totals = blocks.total(self._totals_of).astype(self.effects.dtype)
        return self._totals

    def _settle(self, blocks: Blocks) -> None:
        """Work out the terms in B alone."""
        logs = np.log(self.effects)
        self._logs = float(np.sum(self._totals_in(blocks) * logs, dtype=np.float64))
        self.penalty = _STRENGTH * float(np.sum(self.effects - 1 - logs, dtype=np.float64))

    def follow(self, blocks: Blocks, W: Array, n_known: int | None) -> float:
        """With an `n_known` of None, W is a model's, and so are the batches that it has met."""
        effects, totals = self.effects, self._totals_in(blocks)
        expected = W @ (blocks.total(self._sums_of_mixtures).T * self.weights[0]).astype(W.dtype)
        new = (_STRENGTH + totals) / (_STRENGTH + expected)
        if n_known is None:
            met = self.learned["batch_effects"].shape[1]
            new[:, :met] = effects[:, :met]
        change = float(np.sum((new - effects) * expected, dtype=np.float64)) + self._logs
        if n_known == 0:  # The prior is highest where a feature's factors average 1.
            sizes = new.mean(axis=1, keepdims=True)
            change -= float(np.sum(totals.sum(axis=1, dtype=np.float64) * np.log(sizes[:, 0])))
            W *= sizes
            new /= sizes
        effects[:] = new
        self._settle(blocks)
        return change - self._logs

    @property
    def state(self) -> dict[str, Array]:
        return {"batch_effects": self.effects}

    def restore(self, blocks: Blocks, state: dict[str, Any]) -> None:
        self.effects[:] = state["batch_effects"]
        self._settle(blocks)

    def meet(self, blocks: Blocks, W: Array, mixtures: Factor) -> None:
        if self.effects.shape[1] > self.learned["batch_effects"].shape[1]:
            blocks.scatter("H", np.full((blocks.shape[1], mixtures.rank), 1 / mixtures.rank))
            for _ in range(_ROUNDS):
                blocks.total(self.multiply_mixtures, W, mixtures)
                self.follow(blocks, W, None)

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        return self.as_kind(Poisson).baseline(blocks, mixtures, rank)

    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        self._totals = (
            blocks.total(self._totals_of) / self.weights[0]
        )  # They are not converted yet.
        self._settle(blocks)
        return super().held_out(blocks, W, H)


Poisson.in_batches = InBatches
