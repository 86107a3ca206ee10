"""What a solver must offer the outer loop."""

from abc import ABC, abstractmethod
from typing import Any

from bssmf._blocks.base import Block
from bssmf._problem.task import Task
from bssmf_kernels.layout import Array

State = dict[str, Any]  # arrays of floats, and single floats


class Solver(ABC):
    """Holds W, and leaves each block's rows of H in `block.state["H"]`. Both stay feasible."""

    max_iter = 5000
    tol = 1e-4
    least_window = 10  # iterations, over which the stopping rule measures the gain
    saved_columns: tuple[str, ...] = ("H",)  # what a checkpoint takes from `block.state`
    newer_state: tuple[str, ...] = ()  # An older checkpoint lacks these, and they start afresh.

    def __init__(self, task: Task, W: Array) -> None:
        self.task, self.W = task, W
        self.objectives: list[float] = []  # what is being minimised, by iteration
        self.history: list[float] = []  # the loss

    @abstractmethod
    def state(self) -> State:
        """Return all else that the next iteration depends on. The keys are the file format."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Take up a `state`, after the history and the blocks have been put back."""

    def take_sizes_from(self, saved: dict[str, Array]) -> None:
        """Before a checkpoint is put back, adopt the sizes that an earlier release chose."""
        return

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
        cut = len(history) - max(len(history) // 3, self.least_window)
        if cut < 1 or (volume and volume.annealing(cut - 1)):
            return False
        before, now = min(history[:cut]), min(history[cut:])
        return before - now <= tol * now + self.task.resolution or now <= self.task.resolution

    def finish(self, loss: float) -> float:
        """Put a last touch to the factors that have this loss, and return their new loss."""
        return loss

    def of_columns(self, name: str) -> Array:
        """Return what the blocks keep under this name, such as H, without padding."""
        return self.task.blocks.gather(_kept, name, self.column_width(name))

    def column_width(self, name: str) -> int:
        return self.task.rank


def _kept(block: Block, name: str, rank: int) -> Array:
    return block.state[name][:, :rank]
