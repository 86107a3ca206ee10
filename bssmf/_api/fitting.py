"""From checked data and a call whose choices are made, to the fitted model."""

from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bssmf._api.alignment import with_known
from bssmf._api.checks import check_rank, check_start, check_weights, choose_bounds
from bssmf._api.references import beside_a_reference
from bssmf._common.warning import refuse, warn
from bssmf._data.holdout import take_columns
from bssmf._data.labels import DataAndLabels
from bssmf._data.packed import PackedGenotypes
from bssmf._fields import genotypes, spectra, unstored
from bssmf._fields.base import Call, OpenData, noting
from bssmf._fields.batches import batch_notes
from bssmf._fields.ratings import seen as ratings
from bssmf._fitted.fit_warnings import warn_of_empty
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


class ConvergenceWarning(UserWarning):
    """A fit ran out of iterations before its stopping rule was met."""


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
        batches = batch_notes(settings.batch) if settings.batch else {}
        model = model.noting(n_init=settings.n_init, **batches)
        return _with_junk_folded_in(model, given, settings.n_threads), problem


def fields_of(given: DataAndLabels) -> list[ModuleType]:
    """Return the fields that the data says it is of. Each has `defaults` and `extras`."""
    packed = given.kind == "genotypes" or isinstance(given.X, PackedGenotypes)
    return [field for field, is_of in ((genotypes, packed), (spectra, given.scene_shape)) if is_of]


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
    blocks, given, settings, component_labels = data.blocks, data.given, call.settings, None
    check_rank(settings.rank, blocks.shape, settings.model, settings.known.n_components)
    if settings.known or settings.sparse_H:
        settings, component_labels = with_known(call, blocks.shape)
    tables = settings.row_features, settings.column_features
    if any(one is not None for one in tables):
        settings = replace(settings, **described_features(blocks.shape, given, *tables))
    settings = replace(settings, unstored=settings.unstored_as(given.unstored))
    call = replace(call, settings=settings)
    if settings.sample_weight is not None:
        check_weights(settings)
        leave_out_of_the_extremes(blocks, settings.sample_weight)
    bounds = choose_bounds(call, data)
    if single := suits_single(blocks, settings):
        blocks.dtype = np.dtype(np.float32)  # The blocks take it on with their units.
    loss = loss_for(blocks, choose_bounds(call, data) if single else bounds, settings)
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
    if call.settings.known_W is None:
        return _with_extras(data, call)[0]
    return beside_a_reference(data, call, _with_extras)


def _with_extras(data: OpenData, call: Call) -> tuple[Fitted, Problem]:
    posed = posed_by(data, call)
    call, settings, given = replace(call, settings=posed.settings), posed.settings, data.given
    check_values(posed.problem, call)
    extras = [field.extras(call, data) for field in (*fields_of(given), ratings, unstored)]
    model, problem = posed.fit()
    model = model.noting(
        given_bounds=[one is not None or settings.has_sample_scale for one in (call.a, call.b)],
        chosen={name: [value, call.reasons[name]] for name, value in call.chosen.items()},
        rows_were_left_out=call.kept is not None,
    )
    for add in *extras, noting(questions=given.questions, titles=given.titles):
        model = add(model)
    if problem.empty_columns.any() and settings.column_features is None:
        warn_of_empty(problem.empty_columns, model.known_columns, model.column_labels, "X")
    return model, problem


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
