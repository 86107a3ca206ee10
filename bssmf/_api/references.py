"""A fit beside `known_W`: its depth before, and afterwards whether it explains X without a bias."""

from collections.abc import Callable
from dataclasses import replace

from bssmf._data.labels import DataAndLabels
from bssmf._fields import reference
from bssmf._fitted.fit_warnings import check_known
from bssmf._fitted.fitted import noting
from bssmf._model import Fitted
from bssmf._model.new_columns import for_columns
from bssmf._problem.problem import Problem
from bssmf._setup.posing import OpenData
from bssmf._setup.settings import Settings


def beside_a_reference(
    data: OpenData, settings: Settings, fit: Callable[[OpenData, Settings], tuple[Fitted, Problem]]
) -> Fitted:
    W, remarks = reference.at_one_depth(settings.known_W, settings)
    settings = replace(settings, known_W=W)
    sample = data.sample if reference.may_be_biased(settings) else None
    model, problem = fit(data, settings)
    model = noting(remarks=remarks)(model)
    if settings.check and W.size:
        check_known(data.blocks, problem.loss, model)
    if sample is not None:
        model = reference.with_bias_noted(model, sample, settings)
    return _from_its_markers(model, data.given, settings) if "markers" in model.notes else model


def _from_its_markers(model: Fitted, given: DataAndLabels, settings: Settings) -> Fitted:
    """With all of W known, a fit is a fold-in. The loss remains that of all the features."""
    names, unstored = ("max_iter", "inner_iter", "tol", "n_threads"), model.about.unstored
    options = {name: getattr(settings, name) for name in names}
    found = for_columns(model, given.X, given.mask, warn=False, unstored=unstored, **options)
    model = replace(model, H=found.H, sample_scale=found.sample_scale)
    loss = model.deviance(given.X, given.mask, unstored, settings.n_threads)[0] / 2
    assert model.about.log_likelihood is not None
    about = model.about._replace(log_likelihood=model.about.log_likelihood + model.loss - loss)
    return replace(model, about=about, loss=loss)
