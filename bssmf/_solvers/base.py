"""What a solver is given, and what it must offer the outer loop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bssmf._data.blocks import Block, Blocks
from bssmf._data.summary import Units
from bssmf._lazy import cached_property
from bssmf._settings import Settings
from bssmf._solvers.volume import Volume
from bssmf_kernels.layout import Array, Region, pad


@dataclass(frozen=True)
class Task:
    """A checked problem, in the solvers' units."""

    blocks: Blocks
    units: Units
    basis: Region
    mixtures: Region
    settings: Settings
    volume: Volume | None = None

    @property
    def rank(self) -> int:
        return self.settings.rank

    @property
    def density(self) -> float:
        m, n = self.blocks.shape
        return self.blocks.summary.n_observed / (m * n)

    @cached_property
    def loss_unit(self) -> float:
        """What a loss of 1 is in the data's units, where all rows share one scale."""
        return float(self.units.scale[0]) ** -2

    def clip(self, W: Array) -> Array:
        """Move a padded W into its box, in place."""
        lower, upper = self._padded_box
        return np.minimum(np.maximum(W, lower, out=W), upper, out=W)

    def feasible(self, W: Array) -> Array:
        """Return the nearest feasible W to an unpadded one, padded."""
        return self.clip(pad(W, self.blocks.dtype))

    @cached_property
    def _padded_box(self) -> list[Array]:
        return [pad(bound[:, None].repeat(self.rank, axis=1)) for bound in self.basis[1:]]

    def columns(self, chosen: Array) -> Array:
        """Return some columns of X as rows, with the row's mean where an entry is missing."""
        found = self.blocks.gather(_columns, chosen, self.blocks.shape[0])
        return np.where(np.isnan(found), self.row_means, found)

    @cached_property
    def column_counts(self) -> Array:
        m, n = self.blocks.shape
        return np.full(n, m) if self.blocks.whole else self.blocks.gather(_column_counts)

    @cached_property
    def row_means(self) -> Array:
        return self.units.enter(self.blocks.summary.filled_means).astype(self.blocks.dtype)

    @cached_property
    def resolution(self) -> float:
        """The smallest change in the loss that rounding does not hide."""
        return float(np.finfo(self.blocks.dtype).eps) * self.blocks.summary.energy(self.units.shift)


class Solver(ABC):
    """Holds W, and leaves each block's rows of H in `block.state["H"]`. Both stay feasible."""

    max_iter = 5000
    tol = 1e-4
    # All that changes from one iteration to the next. These names are in the checkpoint format.
    remembered: tuple[str, ...]
    remembered_by_blocks: tuple[str, ...] = ("H",)

    def __init__(self, task: Task, W: Array) -> None:
        self.task, self.W = task, W
        self.objectives: list[float] = []  # what is being minimised, by iteration
        self.history: list[float] = []  # the loss

    def resume(self) -> None:  # noqa: B027
        """Derive what is not remembered, after a checkpoint has put back what is."""

    def record(self, loss: float) -> float:
        """Note the end of an iteration, and return its loss in the data's units."""
        task, loss = self.task, max(loss, 0.0)
        penalty = (
            task.volume.value(self.W[:, : task.rank], len(self.objectives)) if task.volume else 0
        )
        self.objectives.append((loss + penalty) * task.loss_unit)
        return loss * task.loss_unit

    @abstractmethod
    def iterate(self) -> float:
        """Update both factors once, and return the loss in the data's units."""

    def settled(self, tol: float) -> bool:
        """Say whether the last third of the run lowered the objective by under `tol` of itself.

        A window that grows with the run tells slow, steady progress from a halt, which the change
        over one iteration cannot.
        """
        history, volume = self.objectives, self.task.volume
        cut = len(history) - max(len(history) // 3, 10)
        if cut < 1 or (volume and volume.easing(cut - 1)):
            return False
        before, now = min(history[:cut]), min(history[cut:])
        return before - now <= tol * now + self.task.resolution or now <= self.task.resolution

    def finish(self, loss: float) -> float:
        """Put a last touch to the factors that have this loss, and return their new loss."""
        return loss

    def of_columns(self, name: str) -> Array:
        """Return what the blocks keep under this name, such as H, without padding."""
        return self.task.blocks.gather(_kept, name, self.task.rank)


def _column_counts(block: Block) -> Array:
    return block.data.column_counts()


def _columns(block: Block, chosen: Array, height: int) -> Array:
    here = block.columns
    own = chosen[(here.start <= chosen) & (chosen < here.stop)] - here.start
    return block.data.columns(own) if len(own) else np.empty((0, height), block.dtype)


def _kept(block: Block, name: str, rank: int) -> Array:
    return block.state[name][:, :rank]
