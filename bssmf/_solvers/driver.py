"""A whole fit: into the solvers' units, through each restart, and back out."""

from typing import NamedTuple

import numpy as np

from bssmf._constraints import Bounds, mixture_region
from bssmf._data.blocks import Block, Blocks
from bssmf._settings import Settings, as_generator
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.base import Solver, Task
from bssmf._solvers.learned import Learned
from bssmf._solvers.loop import run
from bssmf._solvers.memory import check_memory
from bssmf._solvers.posterior import Posterior
from bssmf._solvers.starts import start, with_volume
from bssmf._solvers.titan import Titan
from bssmf._solvers.units import choose_units
from bssmf_kernels.layout import Array, pad


class Solution(NamedTuple):
    """The factors of one start, in the data's units and the user's layout."""

    W: Array
    H: Array
    history: Array
    ending: str
    posterior: Posterior | None
    score: float  # the lower, the better


def solve(blocks: Blocks, bounds: Bounds, settings: Settings) -> Solution:
    rng = as_generator(settings.random_state)
    check_memory(blocks, settings)
    units = choose_units(blocks.summary, bounds, settings, blocks.dtype)
    blocks.use_units(units)
    mixtures = mixture_region(settings.model, blocks.dtype)
    task = Task(blocks, units, bounds.region(units), mixtures, settings)
    task, extremes = with_volume(task) if settings.min_volume else (task, None)
    from_extremes = settings.solver == "auto" and settings.init == "auto"
    first = extremes if extremes is not None and from_extremes else start(task, rng)
    best = latest = _solve_once(task, bounds, first, rng)
    for _ in range(settings.n_init - 1):
        if latest.ending == "callback":
            break
        latest = _solve_once(task, bounds, start(task, rng), rng)
        best = min(best, latest, key=lambda solution: solution.score)
    return best


def _solve_once(task: Task, bounds: Bounds, W: Array, rng: np.random.Generator) -> Solution:
    settings = task.settings
    solver: Solver
    if settings.prior:
        solver = Learned(task, W, rng)
    else:
        solver = Alternating(task, W) if settings.solver == "auto" else Titan(task, W)
    history, ending = run(solver, lambda: _factors(solver, bounds))
    history[-1] = solver.finish(history[-1])
    W, H = _factors(solver, bounds)
    # In a close fit, a loss that comes from Gram matrices is a small difference of large sums.
    eps = float(np.finfo(W.dtype).eps)
    imprecise = eps ** (1 / 3) * task.blocks.summary.energy(0.0) + task.resolution / eps ** (2 / 3)
    if history[-1] < imprecise:
        losses = task.blocks.total(_row_losses, pad(task.units.enter(W)), task.rank)
        history[-1] = float(losses @ task.units.scale.astype(np.float64) ** -2)
    posterior = solver.posterior() if isinstance(solver, Learned) else None
    score = solver.objectives[-1] if posterior or task.volume else history[-1]
    return Solution(W, H, np.array(history), ending, posterior, score)


def _row_losses(block: Block, W: Array, rank: int) -> Array:
    return block.data.row_losses(W, block.state["H"], rank)


def _factors(solver: Solver, bounds: Bounds) -> tuple[Array, Array]:
    """Return copies of W and H for the user. What has no entries gets the average of the rest."""
    task = solver.task
    W, H = bounds.leave(solver.W[:, : task.rank], task.units), solver.H().copy()
    empty = task.blocks.summary.count == 0
    if empty.any():
        average = W[~empty].mean(axis=0, dtype=np.float64)
        W[empty] = np.clip(average, bounds.a[empty, None], bounds.b[empty, None])
    empty = task.column_counts == 0
    if empty.any():
        H[empty] = H[~empty].mean(axis=0, dtype=np.float64)
    return W, H.T
