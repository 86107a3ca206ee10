"""The paper's Algorithm 1, inertial block projected gradient, and PALM, which has no inertia."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks, Field
from bssmf._common.arguments import as_generator
from bssmf._data.complete import gram
from bssmf._problem.factor import Factor
from bssmf._problem.penalties import Majorizer
from bssmf._problem.problem import Problem
from bssmf._solvers.base import PENALTIES, FoldIn, Solver, State
from bssmf_kernels import gradient
from bssmf_kernels.layout import Array, Quadratic, Region, pad, unpack
from bssmf_kernels.projection import project

_NO_LOSSES = np.empty(0)


@dataclass
class Inertia:
    """What one factor F carries from step to step, for the whole run."""

    L_prev: float
    alpha: float = 1.0

    def steps(self, L: float, count: int, extrapolates: bool) -> "Steps":
        """Each step is F̄ = F + β (F − F_old), and then F = project(F̄ − gradient(F̄) / L)."""
        momenta = []
        for _ in range(count):
            alpha = (1 + math.sqrt(1 + 4 * self.alpha**2)) / 2
            beta = min((self.alpha - 1) / alpha, 0.9999 * math.sqrt(self.L_prev / L))
            momenta.append(beta if extrapolates else 0.0)
            self.alpha, self.L_prev = alpha, L
        return Steps(momenta, 1 / L)


class _Previous:
    previous: Array  # a block's H, one step ago


class Titan(Solver):
    asked_by, takes = "solver", frozenset({"nmf", "mf", "min_volume"}) | PENALTIES
    saved_columns = Field("H"), Field("previous", _Previous)
    extrapolates = True

    def __init__(self, problem: Problem, W: Array, rng: Any = None) -> None:
        super().__init__(problem, W)
        self.tol = 1e-3  # Its short steps would take too long over the last digit.
        # On complete data the inner steps never touch X, so more of them come cheap.
        self.inner_iter = problem.budget.inner_iter or (10 if problem.blocks.density == 1 else 1)
        self.previous = pad(W)
        self.rows, self.H_gram = problem.blocks.total(_begin, problem.rank)
        self.W_inertia = Inertia(_lipschitz(self.H_gram, problem.blocks))
        self.H_inertia = Inertia(_lipschitz(gram(W, problem.rank), problem.blocks))

    @classmethod
    def fold_in(cls, problem: Problem, W: Array, posterior: Any, seed: Any) -> FoldIn:
        """Take H's steps from a random start, as the paper does."""
        L = _lipschitz(gram(W, problem.rank), problem.blocks) + _stiffest(problem.mixtures)
        steps = Inertia(L).steps(L, problem.budget.max_iter or 1000, cls.extrapolates)
        return _descend_new, (steps, int(as_generator(seed).integers(2**63)))

    def iterate(self) -> float:
        """Take the inner steps on W with L = ‖HHᵀ‖₂, and then on H with L = ‖WᵀW‖₂."""
        problem, rows, curvature, more = self.problem, self.rows, self.H_gram, 0.0
        if penalty := self.basis.penalty:
            majorizer = penalty.majorizer(self.W[:, : problem.rank])
            rows, curvature = majorizer.added_to(rows), curvature + majorizer.stiffness
            more = float(majorizer.diagonal.max())
        steps = self._steps(self.W_inertia, curvature, more)
        self.W, self.previous = steps.take(rows, problem.basis.region, (self.W, self.previous))
        mixtures = self.mixtures_at(self.W)
        steps = self._steps(self.H_inertia, gram(self.W, problem.rank), _stiffest(mixtures))
        loss, self.rows, self.H_gram = problem.blocks.total(
            _update_mixtures, self.W, mixtures, steps
        )
        return self.record(loss)

    def _steps(self, inertia: Inertia, gram: Array, of_penalty: float) -> "Steps":
        L = _lipschitz(gram, self.problem.blocks) + of_penalty
        return inertia.steps(L, self.inner_iter, self.extrapolates)

    def state(self) -> State:
        return {
            "W": self.W,
            "previous": self.previous,
            "basis.L_prev": self.W_inertia.L_prev,
            "basis.alpha": self.W_inertia.alpha,
            "mixtures.L_prev": self.H_inertia.L_prev,
            "mixtures.alpha": self.H_inertia.alpha,
        }

    def restore(self, state: State) -> None:
        self.W, self.previous = state["W"], state["previous"]
        self.W_inertia = Inertia(state["basis.L_prev"], state["basis.alpha"])
        self.H_inertia = Inertia(state["mixtures.L_prev"], state["mixtures.alpha"])
        self.rows, self.H_gram = self.problem.blocks.total(_row_problems, self.problem.rank)


class Palm(Titan):
    extrapolates = False


class Steps(NamedTuple):
    """The inner steps on one factor: each one's β, and their common length 1/L."""

    momenta: list[float]
    length: float

    def take(
        self,
        problem: Quadratic,
        region: Region,
        pair: tuple[Array, Array],
        losses: Array = _NO_LOSSES,
    ) -> tuple[Array, Array]:
        """Return the factor and its previous value, and fill in `losses`."""
        momenta = np.array(self.momenta)
        gradient.step(problem, region, gradient.Move(*pair, momenta, self.length, losses))
        return pair[::-1] if len(momenta) % 2 else pair


def _lipschitz(gram: Array, blocks: Blocks) -> float:
    # Scaling L by the largest weight is dividing the weights by it. The paper leaves weights below
    # 1 as they are, but with small ones its steps would be too short to get anywhere.
    largest = blocks.summary.largest_weight
    L = float(np.linalg.eigvalsh(gram)[-1]) * (1.0 if 0.5 <= largest <= 1 else largest)
    return max(L, float(np.finfo(blocks.dtype).tiny))


def _stiffest(mixtures: Factor) -> float:
    """Return the curvature of H's penalty, which is the same at every H."""
    if mixtures.penalty is None:
        return 0.0
    near = mixtures.penalty.majorizer(np.ones((1, mixtures.rank)))
    return float(np.linalg.eigvalsh(near.stiffness)[-1] + near.diagonal.max())


def _column_problems(
    block: Block, W: Array, mixtures: Factor
) -> tuple[Quadratic, Majorizer | None]:
    columns = block.data.problems(W, mixtures.rank, by_column=True)
    if (penalty := mixtures.within(block).penalty) is None:
        return columns, None
    majorizer = penalty.majorizer(block.state.H[:, : mixtures.rank])
    return majorizer.added_to(columns), majorizer


def _row_problems(block: Block, rank: int) -> tuple[Quadratic, Array]:
    """Return the problems of W's rows, and HHᵀ, which complete data has formed already."""
    H = block.state.H
    rows = block.data.problems(H, rank, by_column=False)
    if len(rows.matrix):
        return rows, unpack(rows.matrix[0], rank).astype(float)
    copies = block.data.copies
    return rows, gram(H if copies is None else H * np.sqrt(copies[:, None]), rank)


def _begin(block: Block, rank: int) -> tuple[Quadratic, Array]:
    block.state.of(_Previous).previous = pad(block.state.H)
    return _row_problems(block, rank)


def _update_mixtures(
    block: Block, W: Array, mixtures: Factor, steps: Steps
) -> tuple[float, Quadratic, Array]:
    state, own, losses = block.state, block.state.of(_Previous), np.empty(block.width)
    columns, majorizer = _column_problems(block, W, mixtures)
    pair = state.H, own.previous
    state.H, own.previous = steps.take(columns, mixtures.region, pair, losses)
    added = majorizer.value(state.H[:, : mixtures.rank]) if majorizer else 0.0
    return block.data.over_samples(losses) - added, *_row_problems(block, mixtures.rank)


def draw_mixtures(block: Block, mixtures: Factor, seed: int) -> None:
    # Skipping ahead makes the draw the same however the columns are cut into blocks.
    skipped = np.random.PCG64(seed).advance(block.columns.start * mixtures.rank)
    drawn = np.random.Generator(skipped).random((block.width, mixtures.rank))
    block.state.H = pad(drawn, block.dtype)
    project(block.state.H, mixtures.region, mixtures.rank)


def _descend_new(
    block: Block, W: Array, mixtures: Factor, average: Array, steps: Steps, seed: int
) -> Array:
    draw_mixtures(block, mixtures, seed)
    columns, H = _column_problems(block, W, mixtures)[0], block.state.H
    block.state.H, _ = steps.take(columns, mixtures.region, (H, pad(H)))
    return average
