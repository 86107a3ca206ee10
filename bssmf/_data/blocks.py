"""Columns come in blocks. H's update is local to a block, and W's needs only sums over them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from bssmf._data.matrix import Matrix, Seen
from bssmf._data.summary import Units
from bssmf_kernels.layout import Array

Result = TypeVar("Result")


@dataclass
class Block:
    """Some columns of X, and what a solver keeps for each of them, such as their rows of H."""

    data: Matrix
    first: int = 0
    state: dict[str, Array] = field(default_factory=dict)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.data.shape[1])


class Blocks:
    """All of X. In memory, it is a single block."""

    def __init__(self, data: Matrix) -> None:
        self.shape, self.dtype, self.summary = data.shape, data.dtype, data.summary
        self.entry_bytes = data.entry_bytes()
        self.complete = (
            data.summary.n_observed == data.shape[0] * data.shape[1] and not data.summary.weighted
        )
        self._block = Block(data)

    def seen(self) -> Seen:
        return self._block.data.seen()

    def use_units(self, units: Units) -> None:
        self._block.data = self._block.data.in_units(units)

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call `function(block, *arguments)` on each block, and add up the results."""
        return function(self._block, *arguments)

    def gather(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Call `function(block, *arguments)` on each block, and stack the results."""
        return np.asarray(function(self._block, *arguments))
