"""Error bars on one factor, from fits to resamples of the other's rows or columns."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bssmf._api.fit import bare_fit
from bssmf._common.arguments import as_generator, check_choice, check_count
from bssmf._common.warning import refuse, warn
from bssmf._data.annotated import in_memory
from bssmf._data.holdout import take_columns, take_rows
from bssmf._data.labels import take_labels
from bssmf._data.packed import PackedGenotypes
from bssmf._fields.alleles import named_as, with_alleles
from bssmf._fields.batches import batches_of
from bssmf._fitted.positions import Axis
from bssmf._model import Factorization, Fitted, fitted_of
from bssmf._problem.sample_scale import proportions_and_scale
from bssmf._setup.settings import Settings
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
    of: str = "H",
    mask: Any = None,
    random_state: Any = None,
    n_threads: int | None = None,
    check: bool = True,
) -> Array:
    """Return the bootstrap's standard error of each entry of `model.H`, or of `model.W`.

    For H, the features of X are drawn with replacement, and both factors are fitted again from the
    model's. Genotypes are drawn in runs of neighbours, and answers by whole questions. For W, the
    samples are drawn. This measures noise: whether the components are unique is for
    `identifiability.ambiguity` to say. Nor does it measure the bias of a reference, and it warns
    where the fit found one.

    Parameters
    ----------
    model : Factorization
    X : data of shape (m, n)
        What the model was fitted to.
    n_resamples : int
    of : {"H", "W"}
    mask, random_state, n_threads, check
        As in `bssmf`.

    Returns
    -------
    ndarray of shape (r, n), or (m, r)

    Examples
    --------
    >>> X = np.random.default_rng(0).random((50, 8))
    >>> standard_errors(bssmf(X, 2, random_state=0), X, 20, random_state=0).shape
    (2, 8)
    """
    check_choice("of", of, ("H", "W"))
    return bootstrap(model, X, n_resamples, mask, random_state, n_threads, of, check)[0]


def bootstrap(
    model: Factorization,
    X: Any,
    n_resamples: int,
    mask: Any,
    random_state: Any,
    n_threads: int | None,
    of: str = "H",
    check: bool = True,
) -> tuple[Array, Array]:
    """Return the standard errors, and the bias."""
    if not isinstance(model, Factorization):
        raise TypeError("Give the model first, and then its data: standard_errors(model, X).")
    fitted = fitted_of(model)
    fitted.check_has_samples("standard_errors")
    if any(fitted.sides):
        raise ValueError(
            "standard_errors does not combine with row_features or column_features. Use "
            "predict(..., return_std=True), or fit without them."
        )
    if any(kind not in ("L1", "L2") for kind, _ in fitted.penalties.values()):
        raise ValueError(
            "standard_errors does not combine with Smooth or a penalty of your own, which a "
            "resample cannot repeat. Fit without it."
        )
    if not fitted.bounds().on_components:
        raise ValueError(
            "Under bounds_on='predictions' the proportions have no meaning of their own, and so no "
            "standard errors. Use predict(..., return_std=True), or fit without it."
        )
    check_count("n_resamples", n_resamples, least=2)
    data, rng = _fitted_data(fitted, X, mask, n_threads), as_generator(random_state)
    if check and "n_gross" not in fitted.learned:  # Such a loss leaves out errors that X has.
        _check_is_the_fitted_data(fitted, data)
    if check and of == "H" and "reference_bias" in fitted.notes:
        warn(
            "known_W's features are off by factors of their own. These standard errors measure "
            "noise, and omit that bias, which can be many times larger. Do not read them as the "
            "distance from the true shares."
        )
    factor, draw = (model.H, _on_drawn_features) if of == "H" else (model.W, _on_drawn_samples)
    sums, squares = np.zeros((2, *factor.shape))
    for _ in range(n_resamples):
        change = draw(fitted, data, rng).astype(np.float64) - factor
        sums += change
        squares += change**2
    bias = sums / n_resamples
    errors = np.sqrt(np.maximum(squares - sums * bias, 0) / (n_resamples - 1))
    # An empty sample or feature is always given the average, but could be any of the others.
    if of == "H":
        empty = fitted.empty_columns
        if fitted.known_columns is not None:
            empty[fitted.known_columns] = False
        errors[:, empty] = model.H.std(axis=1, keepdims=True)
    elif fitted.about.unstored == "missing":
        free = slice(fitted.about.n_known, None)
        errors[fitted.row_counts == 0, free] = model.W[:, free].std(axis=0)
    return errors, bias


class _Data(NamedTuple):
    X: Any
    mask: Any
    places: Array  # of the model's rows, in X
    n_threads: int | None


def _fitted_data(model: Fitted, X: Any, mask: Any, n_threads: int | None) -> _Data:
    given = take_labels(X, mask)
    rows = named_as(given.X, given.rows, model.row_labels, model.notes)
    X, places = in_memory(given.X), _places(model, np.shape(given.X), rows, given.columns)
    if isinstance(X, PackedGenotypes):
        in_model = np.full(len(X), -1)
        in_model[places] = np.arange(len(model.W))
        X = with_alleles(X, model.notes.get("alleles"), in_model)
        X = PackedGenotypes(X.codes, X.shape[1])  # Its alleles need not be drawn.
    return _Data(X, given.mask, places, n_threads)


def _on_drawn_features(model: Fitted, data: _Data, rng: np.random.Generator) -> Array:
    groups = model.simplices
    rows, groups = (
        (_features(model, data, rng), None) if groups is None else _questions(groups, rng)
    )
    refit = _refit(model, _of_rows(data, rows), rows, slice(None), groups, rng)
    H = refit.H * _sizes(refit, model.W[rows])[:, None]
    return H if refit.sample_scale is None else proportions_and_scale(H.T)[0].T


def _features(model: Fitted, data: _Data, rng: np.random.Generator) -> Array:
    used = np.asarray(model.notes.get("markers") or np.arange(len(model.W)))
    m, linked = len(used), model.about.loss_type.has_linked_rows(model.a, model.b)
    run = -(-m // _RUNS_OF_SNPS) if linked or isinstance(data.X, PackedGenotypes) else 1
    drawn = (rng.integers(m, size=(-(-m // run), 1)) + np.arange(run)).ravel()[:m] % m
    return used[np.sort(drawn)]


def _questions(groups: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw whole questions. Return their rows, and the groups of those that sum to 1."""
    own = [np.flatnonzero(groups == one) for one in np.unique(groups[groups >= 0])]
    own += list(np.flatnonzero(groups < 0)[:, None])
    drawn = [own[k] for k in rng.integers(len(own), size=len(own))]
    rows, places = np.concatenate(drawn), np.arange(len(own)).repeat(list(map(len, drawn)))
    return rows, np.where(groups[rows] < 0, -1, places)


def _on_drawn_samples(model: Fitted, data: _Data, rng: np.random.Generator) -> Array:
    (m, _), n = model.W.shape, model.H.shape[1]
    columns = np.sort(rng.integers(n, size=n))
    if model.known_columns is not None:  # They say which component is which, so all are kept.
        free = np.setdiff1d(np.arange(n), model.known_columns)
        columns = np.sort(np.r_[model.known_columns, rng.choice(free, len(free))].astype(int))
    X, mask, places, n_threads = _of_rows(data, np.arange(m))
    X, mask = (None if one is None else take_columns(one, columns) for one in (X, mask))
    refit = _refit(
        model, _Data(X, mask, places, n_threads), slice(None), columns, model.simplices, rng
    )
    sizes = _sizes(refit, model.W)
    return np.asarray(refit.W / np.where(sizes > 0, sizes, 1))


def _of_rows(data: _Data, rows: Array) -> _Data:
    if np.array_equal(places := data.places[rows], np.arange(np.shape(data.X)[0])):
        return data
    X, mask = (None if one is None else take_rows(one, places) for one in data[:2])
    return _Data(X, mask, np.arange(len(rows)), data.n_threads)


def _refit(
    model: Fitted,
    data: _Data,
    rows: Array | slice,
    columns: Array | slice,
    groups: Array | None,
    rng: np.random.Generator,
) -> Fitted:
    about, known_H = model.about, model.known_H
    settings = Settings.like(
        model,
        a=model.a[rows],
        b=model.b[rows],
        unstored=about.unstored,
        min_volume=about.min_volume,
        known_W=model.W[rows, : about.n_known] if about.n_known else None,
        known_H=None if known_H is None else known_H[:, columns],
        archetypal=model.B is not None,
        sample_weight=model.learned_at("n", columns).get("sample_weight"),
        simplices=groups if groups is not None and groups.max() >= 0 else None,
        batch=(batches := batches_of(model)) and batches.of(columns),
        init=(model.W[rows], model.H[:, columns]),
        max_iter=_MOST_ITERATIONS,
        callback=partial(_has_settled, []),
        tol=0,
        random_state=rng,
        n_threads=data.n_threads,
        progress=False,
    )
    return bare_fit(data.X, data.mask, settings)


def _check_is_the_fitted_data(model: Fitted, data: _Data) -> None:
    X, mask, _, n_threads = _of_rows(data, np.arange(len(model.W)))
    about = model.about
    loss = model.mean_deviance(X, mask, about.unstored, n_threads) * about.total_weight / 2
    if loss > 10 * model.loss + 0.01 * about.baseline_loss > 0:
        refuse(
            "The model fits this X far worse than the data that it was fitted to, so the standard "
            "errors would not be its own. Give that data, in the same units and with the same mask."
        )


def _sizes(refit: Fitted, W: Array) -> Array:
    """Compare the components' sizes with W's. Off the simplex they depend on what was drawn."""
    if refit.sample_scale is None and refit.about.model == "bssmf":
        return np.ones(W.shape[1])
    ours, theirs = (np.abs(each).sum(axis=0, dtype=np.float64) for each in (W, refit.W))
    return np.asarray(theirs / np.where(ours > 0, ours, 1))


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
