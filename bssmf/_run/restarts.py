"""A whole fit: run each start, and keep the best."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bssmf._fitted.fitted import FitMetadata, Fitted
from bssmf._problem.problem import Problem
from bssmf._run.checkpoint import Checkpoint
from bssmf._run.loop import Callback, NoCheckpoints, run
from bssmf._run.memory import check_memory
from bssmf._run.plans import Restarts, Search
from bssmf._run.schedule import CheckpointSchedule
from bssmf._run.solution import factors_of, model_of
from bssmf._run.subsample import Finalists, Subsample, subsample_of
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finisher
from bssmf._solvers.methods import Method, choose_method
from bssmf._solvers.starts.given import Given
from bssmf_kernels.layout import Array


class Runs(NamedTuple):
    """How a problem is to be solved, and who hears of it."""

    solver: type[Solver]
    finishers: tuple[Finisher, ...]
    rng: np.random.Generator
    about: FitMetadata  # what the model is to say of the call
    init: str | Given = "auto"
    n_starts: int | None = 1  # None for a search
    progress: bool | None = False
    callback: Callable[[Any], Any] | None = None
    checkpoint: Checkpoint | None = None
    subsamples: bool = False


def solve(problem: Problem, runs: Runs) -> tuple[Fitted, Problem]:
    """Return the best start's model, and the problem as it was transformed."""
    blocks, callback, seed = problem.blocks, Callback(runs.callback), runs.rng.bit_generator.state
    check_memory(blocks.shape, blocks.dtype, problem.rank, runs.solver, blocks)
    saturated = problem.loss.best_log_likelihood(blocks, problem.sample_weight)

    def whole_fit() -> tuple[Fitted, Problem]:
        runs.rng.bit_generator.state = seed
        schedule = CheckpointSchedule(runs.checkpoint) if runs.checkpoint else NoCheckpoints()
        plan = _plan(problem, runs)
        best = _best_of_the_starts(plan, runs, callback, schedule)
        loss, gap = plan.problem.loss.with_parameters(best.learned), best.about.log_likelihood
        about = best.about._replace(
            log_likelihood=None if saturated is None else saturated + (gap or 0.0),
            baseline_loss=loss.baseline(blocks, problem.mixtures.region, problem.rank),
        )
        return replace(best, about=about), plan.problem

    return blocks.run(whole_fit)


def _plan(posed: Problem, runs: Runs) -> Restarts:
    """Transform the problem. A subsample is taken before that."""
    searches, may = runs.n_starts is None, runs.subsamples and runs.init == "auto"
    part = subsample_of(posed, runs.rng, searches=searches) if may else None
    problem = posed.transformed()
    problem.loss.meet(problem.blocks, None, problem.mixtures)
    if part is not None:
        on_part = runs._replace(finishers=(), n_starts=None)
        start = partial(_from_a_subsample, [part] * (runs.n_starts or 1), on_part)
        refines = part.rows is None and not posed.is_subsample
        method = Method(runs.solver, start, start, warm=True, refines=refines)
        return Restarts(problem, method, runs.n_starts or 1)
    method = choose_method(problem, runs.solver, runs.init)
    if runs.n_starts is None:
        return Search(problem, method, runs.rng)
    return Restarts(problem, method, runs.n_starts)


def _from_a_subsample(parts: list[Subsample], runs: Runs, *of_a_start: Any) -> Array:
    """Each start takes one of the `parts`, so the last frees its memory."""
    part, quietly = parts.pop(), (runs, Callback(None), NoCheckpoints())
    if part.rows is None:
        return Given(_best_of_the_starts(_plan(part.posed(), runs), *quietly).W, None)(*of_a_start)
    problem = part.posed().transformed()
    finalists = Finalists(problem, choose_method(problem, runs.solver, runs.init), runs.rng)
    _best_of_the_starts(finalists, *quietly)
    return finalists.winner(*of_a_start)


def _best_of_the_starts(
    plan: Restarts,
    runs: Runs,
    callback: Callback,
    schedule: NoCheckpoints,
) -> Fitted:
    rng, best = runs.rng, None
    for number in schedule.starts(plan.has, rng):
        solver = plan.begin(number, rng)
        stops = partial(callback.stops, number, solver, partial(factors_of, solver))
        with schedule.saving(solver):
            ending = run(solver, stops, plan.gives_up, schedule, runs.progress)
        plan.look_at(solver)
        if ending != "given up":
            latest = model_of(solver, runs.finishers, ending, runs.about)
            if plan.accepts(number, latest.objective):
                best = latest
                schedule.mark_best()
            del latest
        del solver, stops  # The next start needs their memory.
        if ending == "callback":
            break
    assert best is not None
    return best
