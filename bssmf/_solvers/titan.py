"""The paper's Algorithm 1, inertial block projected gradient, and PALM, which has no inertia."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.complete import gram
from bssmf._problem.settings import Settings
from bssmf._problem.task import Task
from bssmf._solvers.base import Solver, State
from bssmf_kernels import gradient
from bssmf_kernels.layout import Array, Quadratic, Region, pad, unpack


@dataclass
class Inertia:
    """What one factor F carries from step to step, for the whole run."""

    L_prev: float
    alpha: float = 1.0

    def steps(self, L: float, count: int, solver: str) -> "Steps":
        """Each step is F̄ = F + β (F − F_old), and then F = project(F̄ − gradient(F̄) / L)."""
        momenta = []
        for _ in range(count):
            alpha = (1 + math.sqrt(1 + 4 * self.alpha**2)) / 2
            beta = min((self.alpha - 1) / alpha, 0.9999 * math.sqrt(self.L_prev / L))
            momenta.append(0.0 if solver == "palm" else beta)
            self.alpha, self.L_prev = alpha, L
        return Steps(momenta, 1 / L)


class Titan(Solver):
    tol = 1e-3  # Its short steps would take too long over the last digit.
    saved_columns = ("H", "previous")

    def __init__(self, task: Task, W: Array) -> None:
        super().__init__(task, W)
        # On complete data the inner steps never touch X, so more of them come cheap.
        self.inner_iter = task.settings.inner_iter or (10 if task.density == 1 else 1)
        self.previous = pad(W)
        self.rows, self.H_gram = task.blocks.total(_begin, task.rank)
        self.basis = Inertia(_lipschitz(self.H_gram, task.blocks))
        self.mixtures = Inertia(_lipschitz(gram(W, task.rank), task.blocks))

    def iterate(self) -> float:
        """Take the inner steps on W with L = ‖HHᵀ‖₂, and then on H with L = ‖WᵀW‖₂."""
        task, rows, curvature = self.task, self.rows, self.H_gram
        if task.volume:
            tangent = task.volume.tangent(self.W[:, : task.rank], len(self.objectives))
            rows, curvature = task.volume.penalise(rows, tangent), curvature + tangent
        steps = self._steps(self.basis, curvature)
        self.W, self.previous = steps.take(rows, task.basis, (self.W, self.previous), np.empty(0))
        steps = self._steps(self.mixtures, gram(self.W, task.rank))
        loss, self.rows, self.H_gram = task.blocks.total(
            _update_mixtures, self.W, task.rank, task.mixtures, steps
        )
        return self.record(loss)

    def _steps(self, inertia: Inertia, gram: Array) -> "Steps":
        L = _lipschitz(gram, self.task.blocks)
        return inertia.steps(L, self.inner_iter, self.task.settings.solver)

    def state(self) -> State:
        return {
            "W": self.W,
            "previous": self.previous,
            "basis.L_prev": self.basis.L_prev,
            "basis.alpha": self.basis.alpha,
            "mixtures.L_prev": self.mixtures.L_prev,
            "mixtures.alpha": self.mixtures.alpha,
        }

    def restore(self, state: State) -> None:
        self.W, self.previous = state["W"], state["previous"]
        self.basis = Inertia(state["basis.L_prev"], state["basis.alpha"])
        self.mixtures = Inertia(state["mixtures.L_prev"], state["mixtures.alpha"])
        self.rows, self.H_gram = self.task.blocks.total(_row_problems, self.task.rank)


class Steps(NamedTuple):
    """The inner steps on one factor: each one's β, and their common length 1/L."""

    momenta: list[float]
    length: float

    def take(
        self, problem: Quadratic, region: Region, pair: tuple[Array, Array], losses: Array
    ) -> tuple[Array, Array]:
        """Return the factor and its previous value. The last step fills in `losses`."""
        current, previous = pair
        for count, momentum in enumerate(self.momenta, 1):
            wanted = losses if count == len(self.momenta) else losses[:0]
            move = gradient.Move(current, previous, momentum, self.length, wanted)
            gradient.step(problem, region, move)
            current, previous = previous, current
        return current, previous


def _lipschitz(gram: Array, blocks: Blocks) -> float:
    # Scaling L up by the largest weight is dividing the weights by it.
    L = float(np.linalg.eigvalsh(gram)[-1]) * max(1.0, blocks.summary.largest_weight)
    return max(L, float(np.finfo(blocks.dtype).tiny))


def fixed_basis_steps(W: Array, blocks: Blocks, settings: Settings) -> Steps:
    """Return the steps that H takes when W never moves."""
    L = _lipschitz(gram(W, settings.rank), blocks)
    return Inertia(L).steps(L, settings.max_iter or 1000, settings.solver)


def _row_problems(block: Block, rank: int) -> tuple[Quadratic, Array]:
    """Return the problems of W's rows, and HHᵀ, which complete data has formed already."""
    H = block.state["H"]
    rows = block.data.problems(H, rank, by_column=False)
    return rows, unpack(rows.matrix[0], rank).astype(float) if len(rows.matrix) else gram(H, rank)


def _begin(block: Block, rank: int) -> tuple[Quadratic, Array]:
    block.state["previous"] = pad(block.state["H"])
    return _row_problems(block, rank)


def _update_mixtures(
    block: Block, W: Array, rank: int, region: Region, steps: Steps
) -> tuple[float, Quadratic, Array]:
    state, losses = block.state, np.empty(block.width)
    columns = block.data.problems(W, rank, by_column=True)
    state["H"], state["previous"] = steps.take(
        columns, region, (state["H"], state["previous"]), losses
    )
    return float(losses.sum()), *_row_problems(block, rank)
