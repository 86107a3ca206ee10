"""A likelihood with a parameter for each sample, which it learns between a solver's iterations."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from bssmf._blocks.base import Block, Blocks, Field
from bssmf._problem.losses.base import Loss
from bssmf._problem.losses.likelihood import FitMixtures, Likelihood
from bssmf_kernels.layout import Array, Region

_ROUGH_STEPS = 6  # on H alone, before the parameters are learned again


class Parameters:
    parameters: Array  # a row for each of a block's columns, which begins with its value


class Parametric(Likelihood):
    """A subclass names its parameter in `learns`, and says what is `plain` and the `offset`."""

    kept = (Field("parameters", Parameters, 1),)
    first_value: ClassVar[float] = 0.0

    @abstractmethod
    def estimate(self, block: Block, W: Array, rank: int, leverages: Array) -> None:
        """Update `values(block)`. A leverage is the share of a sample's noise that W has fitted."""

    def leverages(self, blocks: Blocks, W: Array, rank: int, n_known: int) -> Array:
        return np.zeros(blocks.shape[1])

    @staticmethod
    def values(block: Block) -> Array:
        return block.state.of(Parameters).parameters[:, 0]

    @staticmethod
    def all_values(blocks: Blocks) -> Array:
        return blocks.fetch("parameters", 1, Parameters)[:, 0]

    def begin(self, block: Block) -> None:
        first = np.full((block.width, 1), self.first_value, block.dtype)
        block.state.of(Parameters).parameters = first

    def relearns(self, iteration: int) -> bool:
        """That is after 0, 2, 4, 8 and so on iterations."""
        return iteration != 1 and not iteration & (iteration - 1)

    def learn(self, blocks: Blocks, W: Array, rank: int, n_known: int) -> None:
        blocks.scatter("scratch", self.leverages(blocks, W, rank, n_known)[:, None])
        blocks.total(self._learn_block, W, rank)

    def _learn_block(self, block: Block, W: Array, rank: int) -> None:
        self.estimate(block, W, rank, block.state.take_scratch()[:, 0])

    def fit_alone(self, block: Block, W: Array, rank: int, fit: FitMixtures, steps: int) -> None:
        rough = min(steps, _ROUGH_STEPS)
        fit(self.plain, rough, True)
        self.begin(block)
        for count in rough, rough, steps:
            self.estimate(block, W, rank, np.zeros(block.width))
            fit(self, count, False)

    def after_a_run(self, blocks: Blocks) -> Loss:
        return self.with_parameters(
            dict.fromkeys(self.learns, self.all_values(blocks).astype(np.float64))
        )

    def _put_back(self, blocks: Blocks) -> None:
        (name,) = self.learns
        blocks.scatter("parameters", self.learned[name][:, None], Parameters)

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        self._put_back(blocks)
        return super().baseline(blocks, mixtures, rank)

    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        """With the offset, fits that learned other parameters can be compared."""
        self._put_back(blocks)
        return super().held_out(blocks, W, H) + self.offset(blocks)
