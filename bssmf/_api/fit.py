"""`bssmf`, `nmf` and `mf`: their arguments, and the way of a call down to a run and back."""

import os
from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from bssmf._api.choices import fields_of, open_data
from bssmf._api.references import beside_a_reference
from bssmf._common.warning import warn
from bssmf._data.holdout import take_columns
from bssmf._data.labels import DataAndLabels
from bssmf._fields.batches import batch_notes
from bssmf._fields.ratings import seen as ratings
from bssmf._fitted.fit_warnings import warn_of_empty
from bssmf._fitted.fitted import noting
from bssmf._model import Factorization, Fitted, as_factorization
from bssmf._model.new_columns import for_columns
from bssmf._problem.problem import Problem
from bssmf._run.solve import solve
from bssmf._setup.posing import OpenData, Posed, check_values, posed_by
from bssmf._setup.settings import Settings


class ConvergenceWarning(UserWarning):
    """A fit ran out of iterations before its stopping rule was met."""


def bssmf(
    X: Any,
    r: int,
    a: Any = None,
    b: Any = None,
    mask: Any = None,
    *,
    loss: str = "auto",
    solver: str = "auto",
    unstored: str | None = None,
    prior: str | None = "auto",
    min_volume: float | None = None,
    sample_scale: bool | None = None,
    known_W: Any = None,
    known_H: Any = None,
    archetypal: bool | None = None,
    sparse_H: bool = False,
    bounds_on: str = "components",
    row_features: Any = None,
    column_features: Any = None,
    sample_weight: Any = None,
    batch: Any = None,
    penalty_W: Any = None,
    penalty_H: Any = None,
    init: Any = "auto",
    center: bool | float = True,
    max_iter: int | None = None,
    inner_iter: int | None = None,
    tol: float | None = None,
    n_init: int | str = "auto",
    check: bool = True,
    random_state: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    callback: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Factorization:
    """Factorize X ≈ WH, with W inside the data's bounds and each column of H a set of proportions.

    Minimises ½ Σ M[i, j] (X − WH)[i, j]² over a[i] ≤ W[i, k] ≤ b[i], H ≥ 0 and H.sum(axis=0) = 1.
    The loss, a prior and the number of starts are chosen from the data, unless they are given.
    The model says what was chosen. `loss="squared", prior=None, n_init=1` is the plain objective.

    Parameters
    ----------
    X : array, masked array, sparse matrix, DataFrame, AnnData or labelled data, shape (m, n)
        Features × samples. NaN and masked entries are missing. float32 stays float32, unless it
        holds counts of over 10,000. All else gives float64, though large, noisy data is fitted in
        float32 unless `tol` is given. X is never modified.
        A memory map or a Zarr array is read a
        block of columns at a time, and a Dask array is fitted on the current client's workers.
        An AnnData is cells × genes, so its genes become the rows. A backed one is streamed.
    r : int
        The rank, from 1 to min(m + 1, n): a simplex in m dimensions has m + 1 corners.
    a, b : float, array of shape (m,) or None
        The bounds of each row, which may be infinite. None is the row's observed extreme.
        It is the extreme of all the data where the rows share one scale: in a file of ratings or
        images, in data with gaps under a prior, and beside a `known_W` that is only a part of W.
    mask : array or sparse matrix, shape (m, n), optional
        M: booleans (True is observed), or nonnegative weights.
    loss : {"auto", "squared", "robust", "binomial", "poisson", "negative_binomial"}
        "auto" is binomial for genotypes, Poisson for counts without bounds, robust for a scene or
        where a few entries or rows would decide the fit, and otherwise squared.
        "robust" is the squared loss, but gross errors, and rows or columns that are bad throughout,
        count for little.
        "binomial" is the likelihood of x − a successes in b − a draws. It suits genotypes, yes/no
        answers and shares, and needs finite bounds that hold all of X. "poisson" is the likelihood
        of counts, which makes this a topic model. "negative_binomial" is for counts with more
        noise: their variance is y + a y², and each sample's a is learned.
    solver : {"auto", "titan", "palm"}
        The quickest way to a low loss, the paper's Algorithm 1, or that without extrapolation.
    unstored : {"missing", "zero"}, optional
        What the unstored entries of a sparse X are. A stored 0 is always an observation.
        By default it follows from the kind of data, the loss, the bounds, the mask or the stored
        values: zeros among counts, and missing among ratings. In doubt, an error asks.
    prior : {"auto", None, "learned"}
        "learned" regularises W and H by Gaussian priors that are learned from the data, and gives
        error bars. Under a likelihood it adds pseudo-counts, so that nothing has a probability of
        0. "auto" learns one if over 8% of X is missing, and for binomial yes/no answers.
    min_volume : float, optional
        The weight of a penalty on the volume of W. Under the squared loss, at 1 it equals the loss
        of a start from the most extreme columns. Under a likelihood, 1 is the prior that the
        proportions fill the simplex evenly.
    sample_scale : bool, optional
        Fit X ≈ WH diag(s), with a scale for each sample and W ≥ 0 as the only bound. It is the
        default for a scene, and under the Poisson loss, where each column of W sums to 1.
    known_W : array or DataFrame, shape (m, k), optional
        The first k ≤ r columns of W. With k = r only H is fitted, and one sample is enough.
        A DataFrame names its components and is aligned by row label. X's other rows are left out.
    known_H : array or DataFrame of shape (r, n), or n labels, optional
        Proportions, with NaN in the free columns. Or a label for each sample, None where unknown:
        samples with one label are pure in one component, in order of first appearance. A zero among
        the NaNs of a column rules that component out for the sample.
    archetypal : bool, optional
        Make each column of W a mixture of samples, W = XB, as for a scene. X must be complete.
    sparse_H : bool
        With all of W known: each sample uses only the components that its data supports.
    bounds_on : {"components", "predictions"}
        With the learned prior, "predictions" lets W leave [a, b], and clips every prediction to
        it. That predicts better, but the components are no longer possible samples.
    row_features, column_features : DataFrame or array, with m or n lines, optional
        With the learned prior: what else is known of each row or column, as numbers and
        categories. A DataFrame is aligned by label. A cell such as "Comedy|Drama" has both.
    sample_weight : n numbers, or the name of a column that X's source has, optional
        A sample of weight k counts as k copies of itself. Under a prior their sum matters, so give
        a survey's weights a mean of 1.
    batch : n labels, or the name of a column of an AnnData's `obs`, optional
        For counts: each batch multiplies each feature by a factor of its own, which is learned, so
        that the components follow the samples and not their batches.
    penalty_W, penalty_H : penalty, optional
        One of `bssmf.penalties`, or an object with `value(F)`, `gradient(F)` and `lipschitz`.
    init : {"auto", "random"} or (W, H)
        "random" is the paper's start: W and H are drawn evenly, apart from what is known. It is
        what "auto" means for "titan" and "palm". `(W, None)` starts from W alone.
    center : bool or float
        Subtract the mean, or this number, while fitting. It changes the path, not the problem.
    max_iter, inner_iter : int, optional
        The most outer iterations, and the steps on each factor in one of them.
    tol : float, optional
        Stop once the last third of the run has lowered the loss by less than this share of it.
        The default is 1e-4, or 1e-3 for "titan" and "palm". By default a large fit also stops
        once it estimates that at most 0.3% is left to gain. A learned prior has its own rule.
        Under another loss it is the last three iterations, with 1e-8 for the binomial loss and
        1e-4 for the Poisson loss.
        With 0, run exactly `max_iter` iterations.
    n_init : "auto", int or "search"
        The number of starts. The fit with the lowest loss is kept. "search" improves one fit by
        splitting and merging components, until that stops paying. It takes a few times as long.
        "auto" searches where that can gain: in small data, and among many SNPs. Large data is
        searched on a subsample.
    check : bool
        False fits data that would be refused as a likely mistake, such as a 99 among answers from
        1 to 5, or a `known_W` in other units.
    random_state : int or numpy.random.Generator, optional
    n_threads : int, optional
        By default, the CPUs that this process may use.
    progress : bool, optional
        Show a bar. By default, on a terminal or in a notebook once a fit takes over a second.
    callback : function, optional
        Called after each outer iteration with an object that has `iteration`, `loss`, `W` and
        `H`. Returning True stops the fit.
    checkpoint : path, optional
        Save the fit to this file as it goes. The same call resumes from it, and gives the result
        of an unbroken run. A file from other data or settings is refused.

    Returns
    -------
    Factorization
        With W of shape (m, r) and H of shape (r, n).

    Examples
    --------
    >>> X = [[1, 5, 3], [5, 1, 3], [2, 4, float("nan")]]
    >>> model = bssmf(X, 2, a=1, b=5, random_state=0)
    >>> round(float(model.predict(2, 2)), 2)
    3.0
    """
    options = {name: value for name, value in locals().items() if name in _OPTIONS}
    return as_factorization(factorize(X, mask, Settings.of("bssmf", r, a, b, options)))


def nmf(X: Any, r: int, mask: Any = None, **options: Any) -> Factorization:
    """Factorize X ≈ WH with W ≥ 0 and H ≥ 0.

    Parameters
    ----------
    X : data of shape (m, n)
        Features × samples, in any form that `bssmf` takes.
    r : int
        The rank, from 1 to min(m, n).
    mask : array or sparse matrix of shape (m, n), optional
        Booleans (True is observed), or nonnegative weights.
    **options
        The keywords of `bssmf`.

    Returns
    -------
    Factorization
        With W of shape (m, r) and H of shape (r, n).

    Examples
    --------
    >>> nmf([[1, 2], [2, 4]], 1, random_state=0).reconstruct().round(2)
    array([[1., 2.],
           [2., 4.]])
    """
    settings = Settings.of("nmf", r, 0.0, np.inf, known_options("nmf", options))
    return as_factorization(factorize(X, mask, settings))


def mf(X: Any, r: int, mask: Any = None, **options: Any) -> Factorization:
    """Factorize X ≈ WH without constraints.

    Parameters
    ----------
    X : data of shape (m, n)
        Features × samples, in any form that `bssmf` takes.
    r : int
        The rank, from 1 to min(m, n).
    mask : array or sparse matrix of shape (m, n), optional
        Booleans (True is observed), or nonnegative weights.
    **options
        The keywords of `bssmf`.

    Returns
    -------
    Factorization
        With W of shape (m, r) and H of shape (r, n).

    Examples
    --------
    >>> mf([[1, -2], [-2, 4]], 1, random_state=0).reconstruct().round(2)
    array([[ 1., -2.],
           [-2.,  4.]])
    """
    settings = Settings.of("mf", r, -np.inf, np.inf, known_options("mf", options))
    return as_factorization(factorize(X, mask, settings))


_OPTIONS = [
    one.name for one in signature(bssmf).parameters.values() if one.kind is one.KEYWORD_ONLY
]


def known_options(function: str, options: dict[str, Any]) -> dict[str, Any]:
    for name in options.keys() - _OPTIONS:
        raise TypeError(f"{function}() has no keyword {name!r}. It takes {', '.join(_OPTIONS)}.")
    return options


def factorize(X: Any, mask: Any, settings: Settings) -> Fitted:
    with open_data(X, mask, settings) as (data, settings):
        return fit_data(data, settings)


def bare_fit(X: Any, mask: Any, settings: Settings) -> Fitted:
    """Fit a part of data that has been checked, for its factors alone."""
    with open_data(X, mask, settings) as (data, settings):
        return solved(posed_by(data, settings))[0]


def fit_data(data: OpenData, settings: Settings) -> Fitted:
    if settings.known_W is None:
        return _with_extras(data, settings)[0]
    return beside_a_reference(data, settings, _with_extras)


def _with_extras(data: OpenData, settings: Settings) -> tuple[Fitted, Problem]:
    posed = posed_by(data, settings)
    settings, given = posed.settings, data.given
    check_values(posed.problem, settings)
    extras = [field.extras(settings, data) for field in (*fields_of(given), ratings)]
    # After data with many zeros, a sparse matrix of new samples leaves zeros out.
    zeros = data.blocks.gap_free and bool(np.mean(data.blocks.summary.low == 0) > 0.5)
    zeros = zeros and not settings.is_given("unstored")
    extras.append(noting(had_zeros=zeros, questions=given.questions, titles=given.titles))
    ends = settings.a, settings.b
    model, problem = solved(posed)
    model = model.noting(
        given_bounds=[one is not None or settings.has_sample_scale for one in ends],
        chosen={name: [value, settings.reasons[name]] for name, value in settings.chosen.items()},
        rows_were_left_out=settings.kept is not None,
    )
    for add in extras:
        model = add(model)
    if problem.empty_columns.any() and settings.column_features is None:
        warn_of_empty(problem.empty_columns, model.known_columns, model.column_labels, "X")
    return model, problem


def solved(posed: Posed) -> tuple[Fitted, Problem]:
    """Return a bare model, without checks or extras, and the problem as it was transformed."""
    model, problem = solve(posed.problem, posed.runs)
    given, settings = posed.given, posed.settings
    if model.notes["ending"] == "exhausted":
        warn(
            f"The fit had not converged after max_iter={len(model.history)} iterations. "
            "Raise max_iter or tol, or pass tol=0 to run a fixed number.",
            ConvergenceWarning,
        )
    batches = batch_notes(settings.batch) if settings.batch else {}
    model = replace(
        model.noting(n_init=settings.n_init, **batches),
        row_labels=given.rows,
        column_labels=given.columns,
        component_labels=posed.component_labels,
    )
    return _with_junk_folded_in(model, given, settings.n_threads), problem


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
