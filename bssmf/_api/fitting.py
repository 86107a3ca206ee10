"""From checked data and a call whose choices are made, to the fitted model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bssmf._api.alignment import Aligned, with_known
from bssmf._api.checks import check_rank, check_start, check_weights, choose_bounds
from bssmf._blocks.base import Blocks
from bssmf._common.warning import refuse, warn
from bssmf._data.holdout import take_columns
from bssmf._data.labels import DataAndLabels
from bssmf._fields import genotypes, reference, spectra, unstored
from bssmf._fields.base import Call, Evidence, noting
from bssmf._fields.batches import batch_notes
from bssmf._fields.ratings import extras as ratings
from bssmf._fitted.fit_warnings import check_known, warn_of_empty
from bssmf._fitted.positions import Axis
from bssmf._fitted.side_tables import described
from bssmf._model import Fitted
from bssmf._model.new_columns import for_columns
from bssmf._problem.problem import Problem
from bssmf._problem.sample_weights import leave_out_of_the_extremes
from bssmf._run.restarts import Runs, solve
from bssmf._setup.combining import solver_for
from bssmf._setup.posing import loss_for, pose, runs_for
from bssmf._setup.precision import suits_single
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_FIELDS = genotypes, ratings, spectra, unstored


class ConvergenceWarning(UserWarning):
    """A fit ran out of iterations before its stopping rule was met."""


class OpenData(NamedTuple):
    """X, checked and summarised. It serves one fit, which converts its blocks."""

    blocks: Blocks
    known: Aligned


class Posed(NamedTuple):
    """A problem, with what its model is to say of it."""

    problem: Problem
    runs: Runs
    settings: Settings
    given: DataAndLabels
    component_labels: Array | None

    def fit(self) -> tuple[Fitted, Problem]:
        """Return a bare model, without checks or extras, and the problem as it was transformed."""
        model, problem = solve(self.problem, self.runs)
        given, settings = self.given, self.settings
        if model.notes["ending"] == "exhausted":
            warn(
                f"The fit had not converged after max_iter={len(model.history)} iterations. "
                "Raise max_iter or tol, or pass tol=0 to run a fixed number.",
                ConvergenceWarning,
            )
        model = replace(model, row_labels=given.rows, column_labels=given.columns)
        model = replace(model, component_labels=self.component_labels)
        model = model.noting(n_init=settings.n_init, **batch_notes(settings.batch))
        return _with_junk_folded_in(model, given, settings.n_threads), problem


def described_features(
    shape: tuple[int, int], given: DataAndLabels, row_features: Any, column_features: Any
) -> dict[str, Any]:
    """Return the two keywords, with their tables as numbers in the order of X."""
    rows, columns = Axis("row", shape[0], given.rows), Axis("column", shape[1], given.columns)
    return {
        "row_features": described(row_features, rows, columns),
        "column_features": described(column_features, columns, rows),
    }


def posed_by(data: OpenData, call: Call) -> Posed:
    """Resolve the arguments that depend on X's shape, its labels or its values."""
    (blocks, known), given, settings = data, data.known.given, call.settings
    n_known = 0 if known.W is None else known.W.shape[1]
    check_rank(settings.rank, blocks.shape, settings.model, n_known)
    settings, component_labels = with_known(settings, known, blocks.shape)
    tables = described_features(
        blocks.shape, given, settings.row_features, settings.column_features
    )
    settings = replace(settings, unstored=settings.unstored_as(given.unstored), **tables)
    call = replace(call, settings=settings)
    if settings.sample_weight is not None:
        check_weights(settings)
        leave_out_of_the_extremes(blocks, settings.sample_weight)
    bounds = choose_bounds(call, known, blocks)
    if single := suits_single(blocks, settings):
        blocks.dtype = np.dtype(np.float32)  # The blocks take it on with their units.
    loss = loss_for(blocks, choose_bounds(call, known, blocks) if single else bounds, settings)
    if isinstance(settings.init, tuple):
        wanted = settings.model, settings.rank, blocks.shape[1], bounds.of_basis
        settings = replace(settings, init=check_start(settings.init, *wanted))
    problem = replace(pose(blocks, loss, settings), result_bounds=bounds if single else None)
    problem.loss.check(blocks.summary)
    return Posed(problem, runs_for(problem, settings), settings, given, component_labels)


def check_values(problem: Problem, call: Call) -> None:
    """Refuse data that the solver cannot take, or that is probably not what the user meant."""
    settings, loss = call.settings, problem.loss
    solver_for(settings).check(problem)
    # Against a full reference, the losses for counts also suit intensities.
    checks = settings.check and not (loss.counts and problem.known.n_components == problem.rank)
    if checks and (doubt := loss.doubt(problem.blocks, sample_scale=settings.has_sample_scale)):
        if not (call.is_given("loss") or loss.counts):
            refuse(doubt)
        warn(doubt)


def fit_data(data: OpenData, call: Call) -> Fitted:
    W, remarks = reference.at_one_depth(data.known.W, call.settings)
    blocks, known = data.blocks, data.known._replace(W=W)
    posed = posed_by(OpenData(blocks, known), call)
    call, settings = replace(call, settings=posed.settings), posed.settings
    check_values(posed.problem, call)
    evidence = Evidence(known.given, blocks, known.W)
    extras = [*(field.extras(call, evidence) for field in _FIELDS), noting(remarks=remarks)]
    sample = evidence.sample if reference.may_be_biased(settings) else None
    model, problem = posed.fit()
    model = model.noting(
        given_bounds=[one is not None or settings.has_sample_scale for one in (call.a, call.b)],
        chosen={name: [value, call.reasons[name]] for name, value in call.chosen.items()},
        rows_were_left_out=known.kept is not None,
    )
    if known.given.questions and known.kept is None:
        model = model.noting(questions=known.given.questions)
    for add in extras:
        model = add(model)
    if settings.column_features is None:
        warn_of_empty(problem.empty_columns, model.known_columns, model.column_labels, "X")
    if settings.check:
        check_known(blocks, problem.loss, model)
    if sample is not None:
        model = reference.with_bias_noted(model, sample, settings)
    return _from_its_markers(model, known.given, settings) if "markers" in model.notes else model


def _from_its_markers(model: Fitted, given: DataAndLabels, settings: Settings) -> Fitted:
    """With all of W known, a fit is a fold-in. The loss remains that of all the features."""
    names = "unstored", "max_iter", "inner_iter", "tol", "n_threads"
    options = {name: getattr(settings, name) for name in names}
    found = for_columns(model, given.X, given.mask, warn=False, **options)
    model = replace(model, H=found.H, sample_scale=found.sample_scale)
    loss = model.deviance(given.X, given.mask, model.about.unstored, settings.n_threads)[0] / 2
    assert model.about.log_likelihood is not None
    about = model.about._replace(log_likelihood=model.about.log_likelihood + model.loss - loss)
    return replace(model, about=about, loss=loss, history=np.append(model.history[:-1], loss))


def _with_junk_folded_in(model: Fitted, given: DataAndLabels, n_threads: int | None) -> Fitted:
    """A column that was not trusted had no part in the fit. It gets the H of a new one."""
    junk = np.flatnonzero(model.learned.get("column_weights", np.ones(1)) == 0)
    if (known := model.known_H) is not None:
        junk = junk[np.isnan(known[:, junk]).all(axis=0)]
    if not len(junk):
        return model
    X, mask = (None if one is None else take_columns(one, junk) for one in (given.X, given.mask))
    found = for_columns(model, X, mask, warn=False, n_threads=n_threads)
    model.H[:, junk] = found.H
    if model.sample_scale is not None:
        model.sample_scale[junk] = found.sample_scale
    return replace(model)  # It has not yet worked anything out from them.
