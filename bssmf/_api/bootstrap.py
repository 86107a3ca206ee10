"""Error bars on the proportions, from fits to resampled features."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bssmf._api.fit import factorize
from bssmf._common.arguments import as_generator, check_count
from bssmf._common.warning import warn
from bssmf._data.annotated import in_memory
from bssmf._data.holdout import take_rows
from bssmf._data.labels import take_labels
from bssmf._data.packed import PackedGenotypes, with_alleles
from bssmf._model import Factorization, Fitted, fitted_of
from bssmf._model.positions import Axis
from bssmf._problem.sample_scale import proportions_and_scale
from bssmf_kernels.layout import Array

# Neighbouring SNPs are linked, so they are drawn in runs. In a human, one of these is about 7 cM.
_RUNS_OF_SNPS = 500
_MOST_ITERATIONS = 50
_LAST_GAIN = 0.25  # A refit stops once an iteration gains less than this share of its total.


def standard_errors(
    model: Factorization,
    X: Any,
    n_resamples: int = 100,
    *,
    mask: Any = None,
    random_state: Any = None,
    n_threads: int | None = None,
) -> Array:
    """Return the bootstrap's standard error of each proportion in `model.H`, of shape (r, n).

    The features of X, the data that was fitted, are drawn with replacement, and both factors are
    fitted again from the model's. Genotypes are drawn in runs of neighbours. This measures noise:
    whether the components are unique is for `identifiability.ambiguity` to say.

    Parameters
    ----------
    model : Factorization
    X : data of shape (m, n)
        What the model was fitted to.
    n_resamples : int
    mask, random_state, n_threads
        As in `bssmf`.

    Returns
    -------
    ndarray of shape (r, n)

    Examples
    --------
    >>> X = np.random.default_rng(0).random((50, 8))
    >>> standard_errors(bssmf(X, 2, random_state=0), X, 20, random_state=0).shape
    (2, 8)
    """
    return bootstrap(model, X, n_resamples, mask, random_state, n_threads)[0]


def bootstrap(
    model: Factorization,
    X: Any,
    n_resamples: int,
    mask: Any,
    random_state: Any,
    n_threads: int | None,
) -> tuple[Array, Array]:
    """Return the standard errors, and the bias."""
    if not isinstance(model, Factorization):
        raise TypeError("Give the model first, and then its data: standard_errors(model, X).")
    fitted = fitted_of(model)
    if any(fitted.sides):
        raise ValueError(
            "standard_errors does not combine with row_features or column_features. Use "
            "predict(..., return_std=True), or fit without them."
        )
    if not fitted.bounds().on_components:
        raise ValueError(
            "Under bounds_on='predictions' the proportions have no meaning of their own, and so no "
            "standard errors. Use predict(..., return_std=True), or fit without it."
        )
    check_count("n_resamples", n_resamples, least=2)
    sums, squares = np.zeros((2, *model.H.shape))
    for H in _refits(fitted, X, mask, n_resamples, as_generator(random_state), n_threads):
        change = H.astype(np.float64) - model.H
        sums += change
        squares += change**2
    bias = sums / n_resamples
    errors = np.sqrt(np.maximum(squares - sums * bias, 0) / (n_resamples - 1))
    # An empty sample is always given the average, but could be any of the others.
    empty = fitted.empty_columns
    if fitted.known_columns is not None:
        empty[fitted.known_columns] = False
    errors[:, empty] = model.H.std(axis=1, keepdims=True)
    return errors, bias


def _refits(
    model: Fitted,
    X: Any,
    mask: Any,
    count: int,
    rng: np.random.Generator,
    n_threads: int | None,
) -> Iterator[Array]:
    given, about, m = take_labels(X, mask), model.about, len(model.W)
    X, places = in_memory(given.X), _places(model, np.shape(given.X), given.rows, given.columns)
    genotypes = about.loss_type.has_linked_rows(model.a, model.b)
    run = -(-m // _RUNS_OF_SNPS) if genotypes or isinstance(X, PackedGenotypes) else 1
    if isinstance(X, PackedGenotypes):
        in_model = np.full(len(X), -1)
        in_model[places] = np.arange(m)
        X = with_alleles(X, model.notes.get("alleles"), in_model)
        X = PackedGenotypes(X.codes, X.shape[1])  # Its alleles need not be drawn.
    _check_is_the_fitted_data(model, X, given.mask, places, n_threads)
    for _ in range(count):
        rows = np.sort((rng.integers(m, size=(-(-m // run), 1)) + np.arange(run)).ravel()[:m] % m)
        settings = model.settings(
            unstored=about.unstored,
            prior="learned" if model.posterior else None,
            min_volume=about.min_volume,
            known_W=model.W[rows, : about.n_known] if about.n_known else None,
            known_H=model.known_H,
            archetypal=model.B is not None,
            init=(model.W[rows], model.H),
            max_iter=_MOST_ITERATIONS,
            callback=partial(_has_settled, []),
            tol=0,
            random_state=rng,
            n_threads=n_threads,
            progress=False,
            is_internal=True,
            is_a_resample=True,
        )
        weights = None if given.mask is None else take_rows(given.mask, places[rows])
        refit = factorize(
            take_rows(X, places[rows]), weights, model.a[rows], model.b[rows], settings
        )
        yield _on_the_scale_of(model.W[rows], refit)


def _check_is_the_fitted_data(
    model: Fitted, X: Any, mask: Any, places: Array, n_threads: int | None
) -> None:
    if not np.array_equal(places, np.arange(np.shape(X)[0])):
        X, mask = (None if one is None else take_rows(one, places) for one in (X, mask))
    about = model.about
    loss = model.mean_deviance(X, mask, about.unstored, n_threads) * about.total_weight / 2
    if loss > 10 * model.loss + 0.01 * about.baseline_loss > 0:
        warn(
            "The model fits this X far worse than the data that it was fitted to, so the standard "
            "errors are not its own. Give that data, in the same units and with the same mask."
        )


def _on_the_scale_of(W: Array, refit: Fitted) -> Array:
    """Off the simplex a component's size is a convention, which depends on the drawn rows."""
    if refit.sample_scale is None and refit.about.model == "bssmf":
        return refit.H
    ours, theirs = (np.abs(each).sum(axis=0, dtype=np.float64) for each in (W, refit.W))
    H = refit.H * (theirs / np.where(ours > 0, ours, 1))[:, None]
    return H if refit.sample_scale is None else proportions_and_scale(H.T)[0].T


def _has_settled(losses: list[float], now: Any) -> bool:
    """A refit need only cover most of the short way from the model to its own optimum."""
    losses.append(now.loss)
    return len(losses) > 2 and losses[-2] - losses[-1] <= _LAST_GAIN * (losses[0] - losses[-1])


def _places(
    model: Fitted, shape: tuple[int, ...], rows: Array | None, columns: Array | None
) -> Array:
    """Return where X has each of the model's rows. It may have others, which `known_W` lacked."""
    (m, n), places = (len(model.W), model.H.shape[1]), np.arange(len(model.W))
    same = shape == (m, n)
    if (
        rows is not None
        and model.row_labels is not None
        and not np.array_equal(rows, model.row_labels)
    ):
        places = Axis("row", len(rows), rows).spelled_as(model.row_labels)
        same = shape[1] == n and bool((places >= 0).all())
    if columns is not None and model.column_labels is not None:
        same = same and np.array_equal(columns, model.column_labels)
    if not same:
        raise ValueError(
            f"X, of shape {shape}, is not the {m} × {n} data that the model was fitted to, or has "
            "other labels. For new samples, fit them first with known_W=model.W."
        )
    return places
