"""A whole fit: run each start, and keep the best."""

from dataclasses import replace
from functools import partial

import numpy as np

from bssmf._blocks.base import Blocks
from bssmf._common.arguments import as_generator
from bssmf._problem.losses import Loss
from bssmf._problem.sample_scale import measure_brightness
from bssmf._problem.settings import Settings
from bssmf._problem.task import Task
from bssmf._run.checkpoint import Checkpoint
from bssmf._run.loop import Callback, run
from bssmf._run.memory import check_memory
from bssmf._run.schedule import CheckpointSchedule, NoCheckpoints
from bssmf._run.solution import Solution, factors_of, solution_of
from bssmf._solvers.methods import choose_method
from bssmf._solvers.starts.extremes import with_volume


def solve(blocks: Blocks, loss: Loss, settings: Settings) -> Solution:
    check_memory(blocks.shape, blocks.dtype, settings, blocks)
    rng, callback = as_generator(settings.random_state), Callback(settings.callback)
    seed, checkpoint = rng.bit_generator.state, None
    if settings.checkpoint is not None:
        opening = partial(Checkpoint, blocks, loss.bounds, settings, rng)
        checkpoint = blocks.retry_on_worker_loss(opening)

    def attempt() -> Solution:
        rng.bit_generator.state = seed
        schedule = CheckpointSchedule(checkpoint) if checkpoint else NoCheckpoints()
        saturated = loss.best_log_likelihood(blocks)
        task = _in_solver_units(Task.of(blocks, loss, settings))
        best = _best_of_the_starts(task, rng, callback, schedule)
        return best._replace(
            log_likelihood=None if saturated is None else saturated - float(best.history[-1]),
            baseline=loss.baseline(blocks, task.mixtures.region, task.rank),
        )

    return blocks.retry_on_worker_loss(attempt)


def _in_solver_units(task: Task) -> Task:
    """Convert the blocks, and add the parts of the task that are measured on them."""
    task.blocks.use_units(task.units)
    if task.settings.divides_by_brightness:
        task = replace(task, brightness=measure_brightness(task.blocks, task.row_means))
    return with_volume(task) if task.settings.min_volume else task


def _best_of_the_starts(
    task: Task, rng: np.random.Generator, callback: Callback, schedule: NoCheckpoints
) -> Solution:
    method, best = choose_method(task), None
    for number in schedule.starts(task.settings.n_init, rng):
        solver = method.begin(task, number, rng)
        stops = partial(callback.stops, number, solver, partial(factors_of, solver))
        with schedule.saving(solver):
            ending = run(solver, stops, schedule)
        latest = solution_of(solver, ending)
        if best is None or latest.score < best.score:
            best = latest
            schedule.mark_best()
        del solver, stops, latest  # The next start needs their memory.
        if ending == "callback":
            break
    assert best is not None
    return best
