"""Solve a problem: each start goes through the one outer loop, and the best gives the model."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.resources import is_interactive
from bssmf._data.pattern import Pattern
from bssmf._fitted.fitted import FitMetadata, Fitted
from bssmf._problem.problem import Problem
from bssmf._run.search import Search
from bssmf._run.subsample import Finalists, Subsample, subsample_of
from bssmf._run.watching import Callback, progress_bar
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finisher
from bssmf._solvers.methods import Method, Restarts, choose_method
from bssmf._solvers.starts.given import Given
from bssmf_kernels.layout import Array


class NoCheckpoints:
    """Keeps nothing, for a fit without a checkpoint."""

    def starts(self, has: Callable[[int], bool], rng: np.random.Generator) -> Iterator[int]:
        """Yield the number of each start that is still to be run, with `rng` ready to draw it."""
        yield from takewhile(has, count())

    def saving(self, solver: Solver) -> Any:
        """Return the context of a run. It first brings the solver to where it was."""
        return nullcontext()

    def iteration(self) -> Any:
        """Return the context of an iteration, inside which the solver cannot be saved."""
        return nullcontext()

    def mark_best(self) -> None:
        """Note that the run that has just ended is the best so far."""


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
    schedule: Callable[[], NoCheckpoints] = NoCheckpoints
    subsamples: bool = False


def solve(problem: Problem, runs: Runs) -> tuple[Fitted, Problem]:
    """Return the best start's model, and the problem as it was transformed."""
    blocks, seed = problem.blocks, runs.rng.bit_generator.state
    callback = None if runs.callback is None else Callback(runs.callback)
    runs.solver.check_memory(blocks.shape, blocks.dtype, problem.rank, blocks)
    saturated = problem.loss.best_log_likelihood(blocks, problem.sample_weight)

    def whole_fit() -> tuple[Fitted, Problem]:
        runs.rng.bit_generator.state = seed
        schedule, plan = runs.schedule(), _plan(problem, runs)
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
    part, quietly = parts.pop(), (runs, None, NoCheckpoints())
    if part.rows is None:
        return Given(_best_of_the_starts(_plan(part.posed(), runs), *quietly).W, None)(*of_a_start)
    problem = part.posed().transformed()
    finalists = Finalists(problem, choose_method(problem, runs.solver, runs.init), runs.rng)
    _best_of_the_starts(finalists, *quietly)
    return finalists.winner(*of_a_start)


def _best_of_the_starts(
    plan: Restarts, runs: Runs, callback: Callback | None, schedule: NoCheckpoints
) -> Fitted:
    rng, best = runs.rng, None
    for number in schedule.starts(plan.has, rng):
        solver = plan.begin(number, rng)
        factors = partial(_factors_of, solver)
        stops = partial(callback.stops, number, solver, factors) if callback else None
        with schedule.saving(solver):
            ending = _run(solver, stops, plan.gives_up, schedule, runs.progress)
        plan.look_at(solver)
        if ending != "given up":
            latest = _model_of(solver, runs.finishers, ending, runs.about)
            if plan.accepts(number, latest.objective):
                best = latest
                schedule.mark_best()
            del latest
        del solver, factors, stops  # The next start needs their memory.
        if ending == "callback":
            break
    assert best is not None
    return best


def _run(
    solver: Solver,
    stops: Callable[[], bool] | None,
    gives_up: Callable[[Solver], bool],
    schedule: NoCheckpoints,
    progress: bool | None,
) -> str:
    """Iterate. Return "callback", "counted" (tol=0), "exhausted", "given up" or its ending."""
    budget, history = solver.problem.budget, solver.history
    max_iter = budget.max_iter or solver.max_iter
    tol = solver.tol if budget.tol is None else budget.tol
    shown = is_interactive() if progress is None else progress
    total = None if tol else max_iter
    with progress_bar(bool(progress), len(history), total) if shown else nullcontext() as advance:
        while not (history and tol and solver.settled(tol)):
            if len(history) >= max_iter:
                return "exhausted" if tol else "counted"
            if gives_up(solver):
                return "given up"
            with schedule.iteration():
                history.append(solver.iterate())
            if advance:
                advance(history[-1])
            if stops and stops():
                return "callback"
    return solver.ending(tol)


def _model_of(
    solver: Solver, finishers: tuple[Finisher, ...], ending: str, about: FitMetadata
) -> Fitted:
    """It has no labels, and its log-likelihood is less that of a perfect fit."""
    problem, history, loss = solver.problem, solver.history, solver.problem.loss
    history[-1] = solver.finish(history[-1])
    for finish in finishers:
        solver.W, value, learned = finish(
            replace(problem, loss=loss.uncharged), type(solver), solver.W
        )
        history[-1], loss = max(value, 0.0) * loss.unit, loss.with_parameters(learned)
    W, H, scale = _factors_of(solver)
    history[-1] = loss.precisely(history[-1], problem.blocks, solver.W, problem.rank)
    B = solver.mixing_matrix()
    B = None if B is None else B.astype(W.dtype)
    if B is not None and scale is not None:
        sums = problem.units.to_data(solver.W[:, : problem.rank]).sum(axis=0)
        B = (B * (W.sum(axis=0) / np.where(sums > 0, sums, 1))).tocsc().astype(W.dtype)
    summary, known = problem.blocks.summary, problem.known
    likelihood = -history[-1] - loss.offset(problem.blocks)
    given = {"sample_weight": problem.sample_weight}
    given["simplices"] = None if problem.simplices is None else problem.simplices + 1
    kept: dict[str, Any] = {**loss.after_a_run(problem.blocks).learned, **given}
    return Fitted(
        *(W, H, problem.bounds.a, problem.bounds.b),
        *(float(history[-1]), np.array(history), ending == "converged"),
        sample_scale=scale,
        B=B,
        about=about._replace(
            n_observed=summary.n_observed,
            total_weight=summary.total_weight,
            log_likelihood=likelihood,
            n_known=known.n_components,
        ),
        seen=Pattern.whole(problem.blocks.shape),
        notes={"ending": ending},
        known_columns=known.columns,
        ruled_out=known.ruled_out,
        learned={name: np.asarray(one, float) for name, one in kept.items() if one is not None},
        posterior=solver.posterior and solver.posterior.astype(W.dtype),
        objectives=None if solver.minimises_the_loss else np.array(solver.objectives),
    )


def _factors_of(solver: Solver) -> tuple[Array, Array, Array | None]:
    """Return W, H and any scales, as the user sees them."""
    problem, H = solver.problem, np.require(solver.H, requirements=["C", "OWNDATA"])
    W, H, scale = problem.for_the_user(solver.W[:, : problem.rank], H)
    return W, H.T, scale
