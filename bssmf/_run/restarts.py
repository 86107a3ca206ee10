"""A whole fit: into the solvers' units, through each restart, and back out."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.arguments import as_generator
from bssmf._problem.brightness import measure_brightness
from bssmf._problem.constraints import Bounds, mixture_region
from bssmf._problem.known import basis_held, known_columns
from bssmf._problem.losses import LIKELIHOODS
from bssmf._problem.scale import take_out_scale
from bssmf._problem.settings import Settings
from bssmf._problem.task import Task
from bssmf._problem.units import choose_units
from bssmf._run.checkpoint import Checkpoint
from bssmf._run.loop import Callback, run
from bssmf._run.memory import check_memory
from bssmf._run.schedule import CheckpointSchedule, NoCheckpoints
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.base import Solver
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.solver import Learned
from bssmf._solvers.newton import Newton, loss_of_the_means
from bssmf._solvers.starts import start, with_volume
from bssmf._solvers.titan import Titan
from bssmf_kernels.layout import Array, pad


class Solution(NamedTuple):
    """The factors of one start, in the data's units and the user's layout."""

    W: Array
    H: Array
    history: Array
    objectives: Array | None  # what was minimised, where that is not the loss
    ending: str
    posterior: Posterior | None
    score: float  # the lower, the better
    log_likelihood: float | None = None
    baseline: float | None = None  # the loss of each row's mean, if it is not the squared one
    sample_scale: Array | None = None
    B: Any = None


def _task(blocks: Blocks, bounds: Bounds, settings: Settings) -> Task:
    if settings.loss == "squared":
        mixtures = mixture_region(settings.solved_as, blocks.dtype)
        units = choose_units(blocks.summary, bounds, settings, blocks.dtype)
        basis = bounds.of_basis(settings.bounds_on).region(units)
        return Task(blocks, units, basis_held(basis, settings), mixtures, settings)
    likelihood = LIKELIHOODS[settings.loss](bounds, blocks.summary.filled_means)
    likelihood.check(blocks.summary)
    mixtures = mixture_region(settings.solved_as, blocks.dtype, likelihood.least_mixture)
    return Task(
        blocks,
        likelihood.units,
        basis_held(likelihood.basis, settings),
        mixtures,
        settings,
        likelihood=likelihood,
    )


def solve(blocks: Blocks, bounds: Bounds, settings: Settings) -> Solution:
    check_memory(blocks.shape, blocks.dtype, settings, blocks)
    rng, callback = as_generator(settings.random_state), Callback(settings.callback)
    task = _task(blocks, bounds, settings)
    seed = rng.bit_generator.state
    checkpoint = None
    if settings.checkpoint is not None:
        checkpoint = blocks.retry_on_worker_loss(partial(Checkpoint, blocks, bounds, settings, rng))

    def attempt() -> Solution:
        rng.bit_generator.state = seed
        schedule = CheckpointSchedule(checkpoint) if checkpoint else NoCheckpoints()
        if task.likelihood is None:
            return _best_of_the_starts(task, bounds, rng, callback, schedule)
        saturated = task.likelihood.best_log_likelihood(blocks)
        best = _best_of_the_starts(task, bounds, rng, callback, schedule)
        return best._replace(
            log_likelihood=saturated - best.score, baseline=loss_of_the_means(task)
        )

    return blocks.retry_on_worker_loss(attempt)


def _best_of_the_starts(
    task: Task,
    bounds: Bounds,
    rng: np.random.Generator,
    callback: Callback,
    schedule: NoCheckpoints,
) -> Solution:
    settings, best = task.settings, None
    task.blocks.use_units(task.units)
    if settings.divided:
        task = replace(task, brightness=measure_brightness(task.blocks, task.row_means))
    task, extremes = with_volume(task) if settings.min_volume else (task, None)
    if (
        settings.solver != "auto"
        or settings.init != "auto"
        or settings.n_known
        or settings.known_H is not None
    ):
        extremes = None
    for number in schedule.starts(settings.n_init, rng):
        solver = _solver(
            task, start(task, rng, number) if number or extremes is None else extremes, rng
        )
        stops = partial(callback.stops, number, solver, partial(_factors, solver, bounds))
        with schedule.saving(solver):
            ending = run(solver, stops, schedule)
        latest = _solution(solver, bounds, ending)
        if best is None or latest.score < best.score:
            best = latest
            schedule.mark_best()
        del solver, stops, latest
        if ending == "callback":
            break
    assert best is not None
    return best


def _solver(task: Task, W: Array, rng: np.random.Generator) -> Solver:
    if task.likelihood:
        return Newton(task, W)
    if task.settings.prior:
        return Learned(task, W, rng)
    if task.settings.archetypal:
        return Archetypes(task, W)
    return Alternating(task, W) if task.settings.solver == "auto" else Titan(task, W)


def _solution(solver: Solver, bounds: Bounds, ending: str) -> Solution:
    task, history = solver.task, solver.history
    history[-1] = solver.finish(history[-1])
    W, H, scale = _factors(solver, bounds)
    # In a close fit, a loss that comes from Gram matrices is a small difference of large sums.
    eps = float(np.finfo(W.dtype).eps)
    imprecise = eps ** (1 / 3) * task.blocks.summary.energy(0.0) + task.resolution / eps ** (2 / 3)
    if history[-1] < imprecise and not task.likelihood:
        basis = solver.W if task.settings.scaled else pad(task.units.to_solver(W))
        losses = task.blocks.total(_row_losses, basis, task.rank)
        history[-1] = float(losses @ task.units.scale.astype(np.float64) ** -2)
    posterior = solver.posterior if isinstance(solver, Learned) else None
    objectives = (
        np.array(solver.objectives) if posterior or task.volume or task.settings.divided else None
    )
    score = history[-1] if objectives is None else objectives[-1]
    B = solver.mixing_matrix() if isinstance(solver, Archetypes) else None
    if B is not None and scale is not None:
        sums = task.units.to_data(solver.W[:, : task.rank]).sum(axis=0)
        B = (B * (W.sum(axis=0) / np.where(sums > 0, sums, 1))).tocsc().astype(W.dtype)
    return Solution(
        W, H, np.array(history), objectives, ending, posterior, score, sample_scale=scale, B=B
    )


def _row_losses(block: Block, W: Array, rank: int) -> Array:
    return block.data.row_losses(W, block.state["H"], rank)


def _factors(solver: Solver, bounds: Bounds) -> tuple[Array, Array, Array | None]:
    """Return W, H and any scales, for the user. What nothing is known of gets the average."""
    task, settings = solver.task, solver.task.settings
    bounds = bounds.of_basis(settings.bounds_on)
    W = bounds.to_data(solver.W[:, : task.rank], task.units)
    H = np.require(solver.of_columns("H"), requirements=["C", "OWNDATA"])
    empty = task.blocks.summary.count == 0
    if empty.any() and settings.row_features is None:
        average = W[~empty].mean(axis=0, dtype=np.float64)
        W[empty] = np.clip(average, bounds.a[empty, None], bounds.b[empty, None])
    if settings.n_known:
        W[:, : settings.n_known] = settings.known_W
    empty = task.column_counts == 0
    if empty.any() and settings.column_features is None:
        H[empty] = H[~empty].mean(axis=0, dtype=np.float64)
    W, H, scale = take_out_scale(W, H, settings) if settings.scaled else (W, H, None)
    if len(known := known_columns(settings)):
        H[known] = settings.known_H.T[known]
    return W, H.T, scale
