"""The scikit-learn estimators. They follow that library: samples are in rows."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._data.foreign_frames import as_pandas, column_of_ids
from bssmf._data.groups import check_some_weight
from bssmf._data.holdout import take_rows
from bssmf._data.labels import labels_in, take_labels, with_labels
from bssmf._fitted.positions import Axis
from bssmf._model import Fitted, as_factorization, fitted_of
from bssmf._problem.losses import LOSSES

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        OneToOneFeatureMixin,
        TransformerMixin,
    )
    from sklearn.utils.validation import (
        _check_sample_weight,
        check_array,
        check_is_fitted,
        check_random_state,
        validate_data,
    )
except ImportError as error:
    raise ModuleNotFoundError(
        "BSSMF needs scikit-learn 1.6 or later. Install bssmf's 'sklearn' extra."
    ) from error

from bssmf._api.alignment import in_sample_order
from bssmf._api.fit import factorize
from bssmf._common.arguments import check_count
from bssmf._common.warning import refuse, warn
from bssmf._data.annotated import in_memory, is_anndata
from bssmf._data.answers import coded_as, from_answers, in_words, weights_in
from bssmf._data.labels import DataAndLabels, Labelled
from bssmf._fields.unstored import excludes_zero
from bssmf._model.new_columns import for_columns
from bssmf._setup.posing import by_row_label, described_features, largest_rank
from bssmf._setup.settings import Settings

_FLOATS = [np.float64, np.float32]


def _labels(X: Any) -> tuple[Any, Any]:
    """Return the labels of the features, and those of the samples."""
    if _says_its_samples(X):
        return take_labels(X, None)[2:4]
    return labels_in(X)[::-1] if hasattr(X, "columns") or hasattr(X, "dims") else (None, None)


def _says_its_samples(X: Any) -> bool:
    return is_anndata(X) or isinstance(X, Labelled)


def _by_sample(X: Any) -> Any:
    matrix = in_memory(with_labels(X).matrix)
    return (matrix if sparse.issparse(matrix) else np.asanyarray(matrix)).T


def _are_positions(labels: Any) -> bool:
    return labels is None or list(map(str, labels)) == list(map(str, range(len(labels))))


def _places(wanted: Any, labels: Any) -> Any:
    """Return where `labels` has each wanted one, or None if they go by position.

    The labels 0, 1, 2 and so on are often mere positions, so they are matched only to themselves.
    """
    if wanted is None or labels is None or np.array_equal(wanted, labels):
        return None
    same_size = len(wanted) == len(labels)
    if (
        same_size
        and wanted.dtype.kind == labels.dtype.kind == "f"
        and np.allclose(wanted, labels, 1e-6, 0)
    ):
        return None
    places = Axis("feature", len(labels), labels).spelled_as(wanted)
    if (places >= 0).all():
        return places
    if same_size and (_are_positions(wanted) or _are_positions(labels)):
        return None
    raise ValueError(
        f"X lacks {np.count_nonzero(places < 0):,} of the features seen in fit, such as "
        f"{wanted[places < 0].tolist()[0]!r}. Give it all of them, in any order."
    )


class _Factorizer(TransformerMixin, BaseEstimator):
    """What both estimators share. Their other parameters are keywords of `bssmf`."""

    n_components: int | None
    bounds: Any
    n_threads: int | None
    check: bool = True
    _features: Any = None  # their labels in `fit`
    _takes_sparse, _default_rank = True, sys.maxsize
    _kind: str | None = None  # that any data is taken for

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.sparse = True, self._takes_sparse
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """scikit-learn checks a frame's columns if they are named by text. Others are matched."""
        if not reset:
            check_is_fitted(self)
        features, _ = _labels(X)
        if reset:
            self._features = features
        frame = hasattr(X, "columns")
        named = frame and all(
            isinstance(name, str) for name in getattr(X, "column_names", X.columns)
        )
        places = None if reset or named else _places(self._features, features)
        if not named:
            X = _by_sample(X) if _says_its_samples(X) else as_pandas(X, "X")
            X = X.to_numpy() if hasattr(X, "iloc") and not frame else X
        if places is not None:
            X = X.iloc[:, places] if hasattr(X, "iloc") else take_rows(X.T, places).T
        if np.ma.isMaskedArray(X):  # scikit-learn would drop the mask.
            X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
        formats = self._takes_sparse and ["csr", "csc", "coo"]
        allowed = {"accept_sparse": formats, "dtype": _FLOATS, "ensure_all_finite": "allow-nan"}
        if named or _are_positions(features) or _are_positions(self._features):
            return validate_data(self, X, reset=reset, **allowed)
        X = check_array(X, estimator=self, **allowed)
        if reset:
            validate_data(self, X, skip_check_array=True)
            if all(isinstance(name, str) for name in features):
                self.feature_names_in_ = features.astype(object)
        return X

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Learn the components from X, of shape (n_samples, n_features). NaN is missing."""
        options = self.get_params()
        if options["random_state"] is None:  # scikit-learn then draws from NumPy's global state.
            options["random_state"] = check_random_state(None)
        source = with_labels(X) if _says_its_samples(X) else None
        if options["check"] and (name := column_of_ids(as_pandas(X, "X"))) is not None:
            refuse(f"The column {name!r} holds ids. Make it the index, or leave it out.")
        samples, X, known = _labels(X)[1], self._checked(X, reset=True), 0
        if samples is not None and options.get("known_H") is not None:
            options["known_H"] = in_sample_order(options["known_H"], samples)
        if "row_features" in options:
            named = DataAndLabels(None, None, self._features, samples)
            tables = options["row_features"], options["column_features"]
            options |= described_features(X.shape[::-1], named, *tables)
        if options.get("known_W") is not None:
            options["known_W"] = self._in_feature_order(options["known_W"], "known_W")
            known = int(np.prod(np.shape(options["known_W"])[1:]))
        rank, bounds = options.pop("n_components"), options.pop("bounds")
        rank = (known or min(*X.shape, self._default_rank)) if rank is None else rank
        check_count("n_components", rank)
        if rank > largest_rank(X.shape[::-1], known=known):
            raise ValueError(
                f"n_components={rank}, but n_samples={X.shape[0]} and n_features={X.shape[1]}. "
                "It can be at most the smaller of n_samples and n_features + 1."
            )
        if bounds is not None and not (hasattr(bounds, "__len__") and len(bounds) == 2):
            raise ValueError(
                "bounds must be None or a pair (lower, upper), each a number or one per feature."
            )
        a, b = (None, None) if bounds is None else map(self._by_feature, bounds)
        options["progress"] = False
        # The labels are for warnings. The estimator's model goes by position.
        data = Labelled(X.T, None, samples, "missing" if excludes_zero(a, b) else "zero")
        if source is not None:
            data = replace(source, matrix=X.T, row_labels=None, titles=None)
        data = replace(data, kind=self._kind or data.kind)
        if sample_weight is not None and not isinstance(sample_weight, str):
            sample_weight = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
        options["sample_weight"] = sample_weight
        fitted = factorize(data, None, Settings.of("bssmf", rank, a, b, options))
        self.model_ = as_factorization(replace(fitted, column_labels=None))
        self.components_, self.n_components_ = self.model_.W.T, rank
        self.n_iter_, self.reconstruction_err_ = self.model_.n_iter, np.sqrt(2 * self.model_.loss)
        return self

    def _in_feature_order(self, table: Any, name: str) -> Any:
        features, table = (
            getattr(self, "feature_names_in_", self._features),
            with_labels(table, name),
        )
        if isinstance(table, Labelled):
            import pandas as pd

            values = table.matrix.toarray() if sparse.issparse(table.matrix) else table.matrix
            table = pd.DataFrame(values, table.row_labels, table.column_labels)
        if (
            _are_positions(features)
            and hasattr(table, "iloc")
            and len(table) == self.n_features_in_
        ):
            places = _places(features, table.index.to_numpy())
            return table if places is None else table.iloc[places]
        return by_row_label(table, name, features)

    def _by_feature(self, bound: Any) -> Any:
        if np.ndim(bound) and len(bound) != self.n_features_in_:
            raise ValueError(
                f"A bound has {len(bound)} values. Give one number, or one for each of the "
                f"{self.n_features_in_} features."
            )
        return self._in_feature_order(bound, "A bound")

    def _for_samples(self, X: Any, given: Any = None, *, in_order: bool = False) -> Fitted:
        """Return the model of checked samples. Their features are found by `given`'s index."""
        table, samples = getattr(self, "column_features", None), _labels(given)[1]
        if not (in_order or (hasattr(table, "iloc") and samples is not None)):
            table = None
        data, fitted = Labelled(X.T, None, samples), fitted_of(self.model_)
        # The fit has just warned of the samples that are `in_order`.
        options: dict[str, Any] = {"warn": not in_order, "n_threads": self.n_threads}
        options["check"] = self.check
        if (batch := getattr(self, "batch", None)) is not None:
            if (
                in_order
                or isinstance(batch, str)
                or (hasattr(batch, "iloc") and samples is not None)
            ):
                options["batch"] = batch
            if _says_its_samples(given):
                data = replace(data, sample_table=with_labels(given).sample_table)
        return for_columns(fitted, data, column_features=table, **options)

    def _product(self, mixtures: Any) -> Any:
        return np.clip(mixtures @ self.components_, self.model_.a, self.model_.b)


class BSSMF(ClassNamePrefixFeaturesOutMixin, _Factorizer):
    """Bounded simplex-structured matrix factorization, in place of `sklearn.decomposition.NMF`.

    `transform` gives each sample's proportions of the components. X has a sample in each row,
    unless it is the result of `read`.

    The parameters that are not listed are those of `bssmf.bssmf`, in its orientation. So `known_W`
    is features × components, `row_features` describes the features, and `column_features` the
    samples. `transform` looks new samples up in `column_features` and `batch`, if both have labels.

    Parameters
    ----------
    n_components : int, optional
        By default, the number of known ones, or else the smaller of the numbers of samples and
        features.
    bounds : (lower, upper), optional
        Each is a number, one number per feature, or None for each feature's observed extreme.
    unstored : {"zero", "missing"}, optional
        What the unstored entries of a sparse X are. By default they are zeros, as in scikit-learn,
        unless the bounds rule those out, or X came from `read` and says otherwise.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        Wᵀ: the typical samples.
    model_ : Factorization
    n_components_, n_iter_, reconstruction_err_, n_features_in_, feature_names_in_
        As in `NMF`.

    Examples
    --------
    >>> X = np.array([[1, 5], [5, 1], [3, 3]])  # a sample in each row
    >>> BSSMF(2, bounds=(1, 5), random_state=0).fit_transform(X)[2].round(2)
    array([0.5, 0.5])
    """

    __module__ = "bssmf"  # A pickle then names no private module.
    # For a pickle from before there were these parameters.
    loss: str = "squared"
    sample_scale: bool | None = None
    known_W: Any = None
    known_H: Any = None
    archetypal: bool | None = False
    sparse_H: bool = False
    bounds_on: str = "components"
    row_features: Any = None
    column_features: Any = None
    batch: Any = None
    penalty_W: Any = None
    penalty_H: Any = None

    def __init__(
        self,
        n_components: int | None = None,
        bounds: Any = None,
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
        batch: Any = None,
        penalty_W: Any = None,
        penalty_H: Any = None,
        init: str = "auto",
        center: bool | float = True,
        max_iter: int | None = None,
        inner_iter: int | None = None,
        tol: float | None = None,
        n_init: int | str = "auto",
        check: bool = True,
        random_state: Any = None,
        n_threads: int | None = None,
    ) -> None:
        self.n_components, self.bounds, self.loss = n_components, bounds, loss
        self.solver, self.unstored = solver, unstored
        self.prior, self.min_volume = prior, min_volume
        self.sample_scale, self.archetypal, self.sparse_H = sample_scale, archetypal, sparse_H
        self.known_W, self.known_H, self.bounds_on = known_W, known_H, bounds_on
        self.row_features, self.column_features = row_features, column_features
        self.batch, self.penalty_W, self.penalty_H = batch, penalty_W, penalty_H
        self.init, self.center, self.n_init, self.check = init, center, n_init, check
        self.max_iter, self.inner_iter, self.tol = max_iter, inner_iter, tol
        self.random_state, self.n_threads = random_state, n_threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self.loss in [
            name for name in LOSSES if LOSSES[name].counts
        ]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Learn the components from X, of shape (n_samples, n_features). NaN is missing.

        A DataFrame with words or weights goes through `from_answers`. `sample_weight` may name
        one of its columns.
        """
        frame = as_pandas(X, "X") if hasattr(X, "columns") else None
        if frame is None or not hasattr(frame, "iloc"):
            return super().fit(X, y, sample_weight)
        named = [sample_weight] if isinstance(sample_weight, str) else []
        words = any(
            in_words(one)
            or (one.dtype == "category" and one.cat.categories.dtype.kind not in "biuf")
            for _, one in frame.select_dtypes(exclude="number").items()
        )
        if not (named or words or (self.check and weights_in(frame))):
            return super().fit(X, y, sample_weight)
        super().fit(from_answers(frame, ignore=named), y, sample_weight)
        self.feature_names_in_ = frame.columns.astype(str).to_numpy(object)
        self.n_features_in_ = frame.shape[1]
        return self

    def _coded(self, X: Any) -> Any:
        check_is_fitted(self)
        return coded_as(X, fitted_of(self.model_).notes.get("questions"))

    def transform(self, X: Any) -> Any:
        """Return each sample's proportions, of shape (n_samples, n_components)."""
        X = self._coded(X)
        checked = self._checked(X, reset=False)
        return self._for_samples(checked, X).H.T.astype(checked.dtype, copy=False)

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and return each sample's proportions. Those of `known_H` are as they were given."""
        X = self.fit(X, y, **fit_params)._coded(X)
        checked = self._checked(X, reset=False)
        mixtures = self._for_samples(checked, X, in_order=True).H.T
        if (known := fitted_of(self.model_).known_columns) is not None:
            mixtures[known] = self.model_.H.T[known]
        return mixtures.astype(checked.dtype, copy=False)

    def inverse_transform(self, X: Any) -> Any:
        """Return the samples that these proportions stand for, at a scale of 1.

        A DataFrame gives a DataFrame.
        """
        check_is_fitted(self)
        mixtures = check_array(X, dtype=_FLOATS)
        if mixtures.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {mixtures.shape[1]} columns. Give one for each of the "
                f"{self.n_components_} components."
            )
        samples = self._product(mixtures)
        coded = "questions" in fitted_of(self.model_).notes
        names = self._features if coded else getattr(self, "feature_names_in_", None)
        return type(X)(samples, X.index, names) if hasattr(X, "iloc") else samples

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the mean squared error of X's reconstruction, over its observed entries.

        Under another loss, it is minus the mean deviance. It improves with the rank. To choose a
        rank, see `bssmf.select_rank`.
        """
        X = self._coded(X)
        checked = self._checked(X, reset=False)
        fitted = self._for_samples(checked, X)
        if sample_weight is not None:
            weights = _check_sample_weight(
                sample_weight, checked, dtype=np.float64, ensure_non_negative=True
            )
            check_some_weight(weights)
            fitted = replace(fitted, learned=fitted.learned | {"sample_weight": weights})
        return -fitted.mean_deviance(checked.T, None, fitted.about.unstored, self.n_threads)


class BSSMFImputer(OneToOneFeatureMixin, _Factorizer):
    """Fill in NaN from a factorization, within the bounds. Observed values are left alone.

    The parameters and attributes are those of `BSSMF`. The learned prior is on by default, and
    switches off the components that it does not need, of up to 20 unless `n_components` is given.
    A feature that had no value in `fit` is kept and filled with 0, as scikit-learn's imputers do
    under `keep_empty_features=True`, or with the nearest given bound.

    Examples
    --------
    >>> X = np.linspace([0, 0], [10, 20], 11)
    >>> X[5, 1] = np.nan
    >>> BSSMFImputer(2, random_state=0).fit_transform(X)[5].round()
    array([ 5., 10.])
    """

    __module__ = "bssmf"
    _takes_sparse, _kind, _default_rank = False, "table", 20

    def __init__(
        self,
        n_components: int | None = None,
        bounds: Any = None,
        *,
        prior: str | None = "learned",
        max_iter: int | None = None,
        tol: float | None = None,
        check: bool = True,
        random_state: Any = None,
        n_threads: int | None = None,
    ) -> None:
        self.n_components, self.bounds, self.prior = n_components, bounds, prior
        self.max_iter, self.tol, self.check = max_iter, tol, check
        self.random_state, self.n_threads = random_state, n_threads

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Learn the components from X, of shape (n_samples, n_features). NaN is missing."""
        super().fit(X, y, sample_weight)
        if (empty := self._empty_features()).any():
            names = getattr(self, "feature_names_in_", np.arange(len(empty)))[empty].tolist()
            warn(
                f"{len(names)} feature(s) have no value to learn from, such as {names[:5]}. They "
                "are filled with 0, or the nearest given bound. Drop them, or give them values."
            )
        return self

    def _empty_features(self) -> Any:
        return fitted_of(self.model_).row_counts == 0

    def transform(self, X: Any) -> Any:
        """Return a copy of X without NaN."""
        given, X = X, self._checked(X, reset=False)
        places = _places(self._features, _labels(given)[0])
        if places is not None and len(places) != np.shape(given)[1]:
            raise ValueError("X has features that the imputer did not see in fit. Leave them out.")
        empty = self._empty_features()
        fitted = self._for_samples(np.where(empty, np.nan, X) if empty.any() else X, given)
        filled = self._product(fitted.amounts.T)
        bounds = (None, None) if self.bounds is None else map(self._by_feature, self.bounds)
        zeros = np.zeros(len(empty))
        for bound, nearest in zip(bounds, (np.maximum, np.minimum), strict=True):
            zeros = zeros if bound is None else nearest(zeros, np.asarray(bound, float))
        filled[:, empty] = zeros[empty]
        filled = np.where(np.isnan(X), filled.astype(X.dtype), X)
        return filled if places is None else filled[:, np.argsort(places)]
