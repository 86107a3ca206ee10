"""What a solver declares, and what it must offer the outer loop."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bssmf._blocks.base import Block, Blocks, ColumnState, Field
from bssmf._common import resources
from bssmf._problem.factor import Factor
from bssmf._problem.losses import Loss
from bssmf._problem.problem import Problem
from bssmf._solvers.learned.posterior import Posterior
from bssmf_kernels.layout import Array, packed_width, padded_width

PENALTIES = frozenset({"penalty_W", "penalty_H"})
State = dict[str, Any]  # arrays of floats, and single floats
# A function of `block, W, mixtures, average, ...` and its further arguments. It moves the block's
# H from the average to its answer, and returns what columns without entries are to get.
FoldIn = tuple[Callable[..., Array], tuple[Any, ...]]


class Solver(ABC):
    """Holds W, and leaves each block's rows of H in `block.state.H`. Both stay feasible."""

    # The option of a call that asks for this solver, and the others that it can take.
    asked_by: ClassVar[str | None]
    takes: ClassVar[frozenset[str]]

    max_iter = 5000
    least_window = 10  # iterations, over which the stopping rule measures the gain
    saved_columns: tuple[Field, ...] = (Field("H"),)  # what a checkpoint takes from the blocks
    whole_products: ClassVar[bool] = True  # On complete data, most of the work is in those.
    softening: ClassVar[float] = 0.0  # how far a given start moves off its bounds
    lighter: ClassVar[str] = ""  # a setting that needs less memory
    posterior: Posterior | None = None  # after `finish`, from a solver that has one

    def __init__(self, problem: Problem, W: Array, rng: Any = None) -> None:
        self.problem, self.W, self.tol = problem, W, problem.loss.tol
        # Whether the start means something, beyond being a place to begin.
        self.warm = bool(problem.known)
        self.objectives: list[float] = []  # what is being minimised, by iteration
        self.history: list[float] = []  # the loss
        self.offset = 0.0  # what the loss's own parameters add to the objective

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Refuse data that this solver cannot take."""
        return

    @classmethod
    def check_memory(
        cls, shape: tuple[int, int], dtype: np.dtype, rank: int, blocks: Blocks | None = None
    ) -> None:
        """Refuse a fit that cannot be held. Without `blocks`, count what any such data needs."""
        needed = partial(cls._needed, shape, dtype.itemsize, blocks)
        if shortage := resources.lacks_memory(needed(rank)):
            fits = bisect_right(range(1, rank), resources.free_memory(), key=needed)
            remedy = f"Use fewer samples, or r = {fits} at most"
            if not fits:
                remedy = "Even r = 1 would not fit: use fewer samples"
            elif blocks:
                remedy = f"r = {fits} would fit{cls.lighter and f', and so may {cls.lighter}'}"
            raise MemoryError(f"A fit at r = {rank} {shortage}. {remedy}.")

    @classmethod
    def _needed(cls, shape: tuple[int, int], size: int, blocks: Blocks | None, rank: int) -> int:
        """Return the bytes that a fit allocates in this process, beyond X."""
        (m, n), width, packed = shape, padded_width(rank) * size, packed_width(rank) * size
        needed = (m + n) * (6 * width + 64) + 8 * width * padded_width(rank)
        if blocks is None:
            return needed
        needed += (m + n) * cls.extra_bytes(blocks, rank, width, packed)
        has_sums = blocks.count > 1 and not blocks.gap_free_unweighted
        return needed + blocks.entry_bytes + 4 * m * packed * has_sums

    @classmethod
    def extra_bytes(cls, blocks: Blocks, rank: int, row: int, packed: int) -> int:
        """Return its own memory for each row and column, given the bytes of a row and a matrix."""
        return 0

    @classmethod
    def work(cls, blocks: Blocks, loss: Loss | type[Loss], rank: int) -> float:
        """Estimate an iteration's cost from the size alone. Ten million take about 30 ms."""
        summary = blocks.summary
        entries = summary.least_nonzero if loss.unstored == "zero" else summary.n_observed
        quick = cls.whole_products and blocks.gap_free_unweighted
        return (entries / (8 if quick else 1) + 5 * sum(blocks.shape) * rank) * rank

    @classmethod
    def adapt_mixtures(cls, problem: Problem, W: Array, steps: int = 0) -> None:
        """Suit a start's H to its W, unless the first iteration solves for H anyway."""
        return

    @classmethod
    def find_mixtures(cls, problem: Problem, W: Array) -> None:
        """Take an even H roughly to its optimum, unless the first iteration does so anyway."""
        return

    @classmethod
    @abstractmethod
    def fold_in(cls, problem: Problem, W: Array, posterior: Posterior | None, seed: Any) -> FoldIn:
        """Say how H is found for new columns, with W fixed."""

    @classmethod
    def refit(cls, problem: Problem, W: Array, steps: int = 200, *, relearn: bool = False) -> float:
        """Take H from where it is to its optimum, and return the loss in the solver's units."""
        raise TypeError(f"{cls.__name__} takes no known components.")

    @abstractmethod
    def iterate(self) -> float:
        """Update both factors once, and return the loss in the data's units."""

    @abstractmethod
    def state(self) -> State:
        """Return all else that the next iteration depends on. The keys are the file format."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Take up a `state`, after the history and the blocks have been put back."""

    def take_sizes_from(self, saved: dict[str, Array]) -> None:
        """Before a checkpoint is put back, adopt the sizes that an earlier release chose."""
        return

    @property
    def basis(self) -> Factor:
        """What is asked of W in this iteration."""
        return self.problem.basis.at_iteration(len(self.objectives))

    @property
    def mixtures(self) -> Factor:
        return self.problem.mixtures.at_iteration(len(self.objectives))

    @property
    def minimises_the_loss(self) -> bool:
        """Whether `objectives` says no more than `history`."""
        problem = self.problem
        more = problem.penalised or problem.loss.kept or problem.loss.uncharged is not problem.loss
        return not (more or problem.scale.divides)

    def penalties(self, W: Array, name: str = "H", record: type = ColumnState) -> float:
        """Return the penalties on this W, and on an H that the blocks keep."""
        given = self.mixtures, name, record
        on_H = self.mixtures.penalty and self.problem.blocks.total(_penalty_of, *given)
        if coupling := self.problem.coupling:
            unpadded, H = self._factors(W, name, record)
            on_H = (on_H or 0.0) + coupling.given(unpadded).value(H)
        return self.basis.penalty_of(W) + (on_H or 0.0)

    def basis_at(self, W: Array, name: str = "H", record: type = ColumnState) -> Factor:
        """Return what is asked of W in one update from these factors."""
        if not (coupling := self.problem.coupling):
            return self.basis
        return self.basis.plus(coupling.on_basis(*self._factors(W, name, record)))

    def mixtures_at(
        self, W: Array, name: str = "H", record: type = ColumnState, weights: Array | float = 1.0
    ) -> Factor:
        """The same for H. `weights` are those of the columns' problems, over their losses."""
        if not (coupling := self.problem.coupling):
            return self.mixtures
        return self.mixtures.plus(coupling.on_mixtures(*self._factors(W, name, record), weights))

    def _factors(self, W: Array, name: str, record: type) -> tuple[Array, Array]:
        return W[:, : self.problem.rank], self.problem.blocks.fetch(name, self.problem.rank, record)

    def record(self, loss: float) -> float:
        """Note the end of an iteration, and return its loss in the data's units."""
        loss, unit = max(loss, 0.0), self.problem.loss.unit
        self.objectives.append((loss + self.offset + self.penalties(self.W)) * unit)
        return loss * unit

    def was_final(self, iteration: int) -> bool:
        """Say whether the objective has been the same function since this iteration."""
        factors = self.problem.basis, self.problem.mixtures
        return all(one.at_iteration(iteration).penalty is one.penalty for one in factors)

    def settled(self, tol: float) -> bool:
        """Say whether the last third of the run lowered the objective by under `tol` of itself.

        A window that grows with the run tells slow, steady progress from a halt, which the change
        over one iteration cannot.
        """
        history = self.objectives
        cut = len(history) - max(len(history) // 3, self.least_window)
        if cut < 1 or not self.was_final(cut - 1):
            return False
        before, now = min(history[:cut]), min(history[cut:])
        if now > 1.01 * before:  # A step went far astray, and the run may still be recovering.
            before = history[cut - 1]
        return before - now <= tol * now + self.problem.resolution or now <= self.problem.resolution

    def refine_only(self) -> None:
        """It begins at the fit of a subsample, which has done the slow part: stop soon.

        At a higher rank the gains shrink more slowly, so the same gain leaves more to come.
        """
        self.least_window, self.tol = 1, min(max(100 / self.problem.rank, 2), 5) * self.tol

    def ending(self, tol: float) -> str:
        """Once it has `settled`: "converged", or "predicts" if only WH has come to rest."""
        return "converged"

    def finish(self, loss: float) -> float:
        """Put a last touch to the factors that have this loss, and return their new loss."""
        return loss

    def mixing_matrix(self) -> Any:
        """Return B, if W = XB."""
        return None

    @property
    def H(self) -> Array:
        """A row for each sample, without padding."""
        return self.problem.blocks.fetch("H", self.problem.rank)


# Returns a feasible W, and leaves H in the blocks.
Start = Callable[[Problem, type[Solver], np.random.Generator], Array]


def _penalty_of(block: Block, mixtures: Factor, name: str, record: type) -> float:
    return mixtures.penalty_of(getattr(block.state.of(record), name))
