"""The end of a run: the finishers, and the way back to the user's factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._data.pattern import Pattern
from bssmf._fitted.fitted import FitMetadata, Fitted
from bssmf._solvers.base import Solver
from bssmf._solvers.finishers.base import Finisher
from bssmf_kernels.layout import Array


def model_of(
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
    W, H, scale = factors_of(solver)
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


def factors_of(solver: Solver) -> tuple[Array, Array, Array | None]:
    """Return W, H and any scales, as the user sees them."""
    problem, H = solver.problem, np.require(solver.H, requirements=["C", "OWNDATA"])
    W, H, scale = problem.for_the_user(solver.W[:, : problem.rank], H)
    return W, H.T, scale
