"""The result of a fit."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._common.arguments import check_choice, check_count
from bssmf._common.lazy import cached_property
from bssmf._common.outputs import check_output
from bssmf._common.resources import check_room
from bssmf._data.groups import as_groups
from bssmf._data.labels import DataAndLabels
from bssmf._data.pattern import Pattern
from bssmf._fields.ratings.interest import is_of_clicks
from bssmf._fields.ratings.lists import Lists
from bssmf._fields.ratings.recommend import Recommendations, all_lists, as_list, positions_in
from bssmf._fields.ratings.update import updated
from bssmf._fitted.fitted import Factors, Fitted
from bssmf._fitted.positions import Axis, find_pairs
from bssmf._fitted.publishing import without_samples
from bssmf._model.annotating import annotate
from bssmf._model.marks import notebook_view, top_features
from bssmf._model.new_columns import for_columns
from bssmf._model.new_users import new_users
from bssmf._model.newcomers import with_newcomers
from bssmf._model.saving import FORMAT, pickled_model, read_model, unpickled_model, write_model
from bssmf_kernels.layout import Array


@dataclass(frozen=True, eq=False, repr=False)
class Factorization(Factors):
    """X ≈ WH, as returned by `bssmf`, `nmf` and `mf`. It unpacks as `W, H = model`.

    Attributes
    ----------
    W : ndarray, shape (m, r)
        The components, in the data's own units. Row i lies in [a[i], b[i]], unless the fit had
        `bounds_on="predictions"`.
    H : ndarray, shape (r, n)
        Each sample's mixture. For `bssmf`, a column is nonnegative and sums to 1.
    a, b : ndarray, shape (m,)
        The bounds of each row. Every prediction is within them.
    loss : float
        ½ Σ M (X − WH)², or under another loss half the deviance.
    log_likelihood : float or None
        Under the binomial loss, Σ M ((X − a) log p + (b − X) log(1 − p)) for p = (WH − a)/(b − a),
        as ADMIXTURE reports it. For counts it has the log x! terms. Otherwise None.
    sample_scale : ndarray of shape (n,), or None
        s, where X ≈ WH diag(s).
    component_labels : ndarray of shape (r,), or None
        The names from `known_W` or `known_H`. A free component is "component k".
    B : sparse array of shape (n, r), or None
        With `archetypal`, W = XB.
    row_weights, column_weights : ndarray of shape (m,) and (n,), or None
        Under the robust loss: from 0 to 1, how far each row and each column was trusted.
    dispersion : ndarray of shape (n,), or None
        Under the negative binomial loss: each sample's a, where the variance is y + a y².
    batch_effects : ndarray of shape (m, batches), or None
        With `batch`: the factor by which each batch multiplies each feature. A feature's factors
        average 1. WH, and so each prediction, is free of them.
    batch_labels : list of str, or None
        The batches as text, in order of first appearance.
    history : ndarray, shape (n_iter,)
        The loss after each outer iteration.
    converged : bool
        Whether the stopping rule ended the fit. Under the learned prior a large fit stops once its
        predictions have settled, and has converged only if its components have too.
    settings : dict
        The keywords that were left open, with the values that were chosen. Passing them to the
        same call repeats the fit. Printing the model gives the reasons.
    penalty_weights : dict
        The weight of each of `bssmf.penalties`, given or chosen, under its keyword.
    row_labels, column_labels : ndarray or None
        The labels of X, if it had any.
    """

    __module__ = "bssmf"  # A pickle then names no private module.

    _source: Fitted = field(kw_only=True)

    @cached_property
    def _fitted(self) -> Fitted:
        """`dataclasses.replace` may have changed a field since the fit."""
        seen, shape = self._source.seen, (len(self.W), self.H.shape[1])
        if shape != seen.shape:  # The kernels check no index.
            if len(seen.indices) or not seen.inverted:
                raise ValueError(
                    f"W and H are now of {shape[0]} × {shape[1]} data, but the model lists the "
                    f"entries of {seen.shape[0]} × {seen.shape[1]}. Fit other samples with "
                    "known_W=model.W, or give them to recommend_all(X_new=)."
                )
            seen = Pattern.whole(shape)
        return replace(self._source, seen=seen, **_visible(self))

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: value for name, (value, _) in self._fitted.notes.get("chosen", {}).items()}

    @property
    def penalty_weights(self) -> dict[str, float]:
        found = self._fitted.penalties.items()
        return {name: weight for name, (kind, weight) in found if kind != "own"}

    @property
    def log_likelihood(self) -> float | None:
        return self._fitted.about.log_likelihood

    @property
    def row_weights(self) -> Array | None:
        return self._fitted.learned.get("row_weights")

    @property
    def column_weights(self) -> Array | None:
        return self._fitted.learned.get("column_weights")

    @property
    def dispersion(self) -> Array | None:
        return self._fitted.learned.get("dispersion")

    @property
    def batch_effects(self) -> Array | None:
        return self._fitted.learned.get("batch_effects")

    @property
    def batch_labels(self) -> list[str] | None:
        return self._fitted.notes.get("batches")

    def __iter__(self) -> Iterator[Array]:
        return iter((self.W, self.H))

    def __repr__(self) -> str:
        (m, r), n, fitted = self.W.shape, int(self._fitted.n_samples), self._fitted
        unit = "iteration" if self.n_iter == 1 else "iterations"
        chosen = [
            f"\n  {', '.join(f'{name}={value!r}' for name, value in keywords.items())}: {reason}"
            for reason, keywords in fitted.choices.items()
        ] + [f"\n  {remark}" for remark in fitted.notes.get("remarks", ())]
        return (
            f"<Factorization: {fitted.about.model}, {m} × {n}, rank {r}, loss {self.loss:.6g}, "
            f"{fitted.ending} after {self.n_iter} {unit}{''.join(chosen)}>"
        )

    def _repr_html_(self) -> str:
        return notebook_view(self._fitted, repr(self)[1:-1])

    def save(self, path: str | os.PathLike[str], samples: bool = True) -> None:
        """Write the model to one file, for `bssmf.load`. It can replace only a model, atomically.

        A model of ratings or clicks first learns what its lists by interest need.

        Parameters
        ----------
        path : str or path
            By custom, its name ends in .npz.
        samples : bool
            The file then tells much of each sample, so only its owner can read it. With False it
            can be published: H has no columns, and the model serves new samples.

        Examples
        --------
        >>> model = bssmf([[1, 5, 3], [5, 1, 3]], 2, a=1, b=5, random_state=0)
        >>> model.save("model.npz")
        """
        check_output(Path(path), FORMAT.output)
        if self._fitted.has_a_sparse_pattern:
            self._lists.item_model()
        model = self._with_item_model
        write_model(model if samples else without_samples(model), Path(path))

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return pickled_model(self._with_item_model)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(vars(as_factorization(unpickled_model(state))))

    def top_features(self, n: int = 10, *, symbols: bool = False) -> Any:
        """Return a DataFrame with a column for each component: its `n` most distinctive features.

        They are labels, or else positions. Under the Poisson loss a feature ranks by how much more
        likely it is here than in the other components, allowing for its count. Otherwise it ranks
        by how far it is above the average sample, relative to its bounds.

        Parameters
        ----------
        n : int
        symbols : bool
            Give a gene's symbol in place of its id, where the AnnData or the file had one.

        Returns
        -------
        DataFrame of shape (n, r)

        Examples
        --------
        >>> model = bssmf([[9, 0], [0, 9]], 2, known_W=9 * np.eye(2))
        >>> model.top_features(1).to_numpy()
        array([[0, 1]])
        """
        check_count("n", n)
        return top_features(self._fitted, n, symbols)

    def shares(self, groups: Any = None) -> Any:
        """Return each component's mean share, overall or in each group, under the samples' weights.

        Empty samples are left out. For `nmf` and `mf`, shares are of H's absolute values.

        Parameters
        ----------
        groups : n labels, optional
            A labelled Series is aligned by label. A sample with None or NaN is in no group.

        Returns
        -------
        DataFrame of shape (groups, r)
            Each row sums to 1. The groups are in order of first appearance, or in that of their
            categories. Without groups, the one row is "all".

        Examples
        --------
        >>> model = bssmf([[1, 0, 0], [0, 1, 1]], 2, known_W=np.eye(2), sample_weight=[3, 1, 1])
        >>> model.shares(["north", "north", "south"]).round(2).to_numpy()
        array([[0.75, 0.25],
               [0.  , 1.  ]])
        """
        import pandas as pd

        fitted = self._fitted
        if groups is None:
            return pd.DataFrame([fitted.shares], ["all"], fitted.component_index)
        fitted.check_has_samples("shares(groups)")
        if isinstance(groups, str):
            raise ValueError(
                f"groups={groups!r} is a name, and a model keeps no table of its samples. Give "
                f"the column itself, such as frame[{groups!r}]."
            )
        samples = DataAndLabels(None, None, None, self.column_labels)
        codes, labels, _ = as_groups(groups, "groups", samples, self.H.shape[1])
        index = pd.Index(labels, name=getattr(groups, "name", None), tupleize_cols=False)
        table = pd.DataFrame(fitted.shares_by(codes, len(labels)), index, fitted.component_index)
        order = getattr(getattr(groups, "dtype", None), "categories", None)
        return table if order is None else table.loc[[one for one in order if one in index]]

    def annotate(self, adata: Any, key: str = "bssmf") -> None:
        """Write Hᵀ to `adata.obsm["X_" + key]`, W to `varm[key]` and the settings to `uns[key]`.

        Cells and genes are matched by name, and those that were not fitted get NaN. No file is
        written, even for a backed AnnData.

        Parameters
        ----------
        adata : AnnData, cells × genes
        key : str

        Examples
        --------
        >>> from anndata import AnnData
        >>> cells = AnnData(np.array([[9.0, 0, 1], [0, 9, 1], [4, 5, 1], [5, 4, 1]]))
        >>> bssmf(cells, 2, loss="poisson", random_state=0).annotate(cells)
        >>> cells.obsm["X_bssmf"].shape
        (4, 2)
        """
        self._fitted.check_has_samples("annotate")
        annotate(self._fitted, adata, key)

    def to_frames(self) -> tuple[Any, Any]:
        """Return W and H as DataFrames, with the labels of X.

        A W of genotypes remembers its alleles, for when it is given as `known_W`.

        Returns
        -------
        W, H : DataFrames of shapes (m, r) and (r, n)

        Examples
        --------
        >>> model = bssmf([[1, 5, 3], [5, 1, 3]], 2, a=1, b=5, random_state=0)
        >>> W, H = model.to_frames()
        >>> H.shape
        (2, 3)
        """
        import pandas as pd

        components = self._fitted.component_index
        W = pd.DataFrame(self.W, self.row_labels, components, copy=True)
        for name in "alleles", "places":
            if values := self._fitted.notes.get(name):
                # As one text, since pandas copies `attrs` at each step.
                W.attrs[name] = "\n".join(map("{}\t{}".format, W.index, values))
        return W, pd.DataFrame(self.H, components, self.column_labels, copy=True)

    def reconstruct(self) -> Array:
        """Return WH, times any `sample_scale`, as a dense m × n array.

        Returns
        -------
        ndarray of shape (m, n)

        Examples
        --------
        >>> model = bssmf([[1, 5, 3], [5, 1, 3]], 2, a=1, b=5, random_state=0)
        >>> model.reconstruct().round(1)
        array([[1., 5., 3.],
               [5., 1., 3.]])
        """
        self._fitted.check_has_samples("reconstruct")
        size = self.W[:, 0].nbytes * self.H.shape[1]
        check_room(size, "WH", "Use predict or recommend, which never form it.")
        product = self.W @ self._fitted.amounts
        return np.clip(product, self.a[:, None], self.b[:, None], out=product)

    @cached_property
    def _lists(self) -> Lists:
        return Lists(self._fitted)

    @property
    def _with_item_model(self) -> Fitted:
        return replace(self._fitted, extras={"item_model": self._lists.learned_item_model})

    def _ranking(self, by: str | None, n: int) -> str:
        check_choice("by", by, (None, "rating", "interest"))
        check_count("n", n)
        if not is_of_clicks(self._fitted):
            return by or "rating"
        if by == "rating":
            raise ValueError(
                "Every entry of this model had the same value, as clicks do, so predictions do not "
                "order the rows. Use by='interest'."
            )
        return by or "interest"

    def predict(
        self,
        rows: Any,
        columns: Any,
        return_std: bool = False,
        *,
        unknown: str = "error",
        row_features: Any = None,
        column_features: Any = None,
        check: bool = True,
    ) -> Any:
        """Return the entries of WH at pairs of a row and a column, without forming WH.

        Parameters
        ----------
        rows, columns : label, position or array of them
            Labels if X had labels, and positions otherwise. The two broadcast against each other.
        return_std : bool
            Also return the standard deviation of a new observation. Needs `prior="learned"`.
        unknown : {"error", "average"}
            With "average", a row or column that the fit never saw counts as an average one.
        row_features, column_features : DataFrame, optional
            The features of rows or columns that the fit never saw, indexed by their labels. The
            fit must have had the same features. Without labels, new positions follow the last one.
        check : bool
            False accepts pairs whose rows and columns look swapped.

        Returns
        -------
        ndarray, or a pair of them, in the broadcast shape of `rows` and `columns`

        Examples
        --------
        >>> model = bssmf([[1, 5, 3], [5, 1, 3], [2, 4, np.nan]], 2, a=1, b=5, random_state=0)
        >>> model.predict([0, 2], 2).round(1)
        array([3., 3.])
        """
        if return_std and self._fitted.posterior is None:
            raise ValueError(
                "return_std needs a model of the noise. Fit again with prior='learned', under the "
                "squared loss."
            )
        if unknown != "average" and column_features is None:
            self._fitted.check_has_samples("predict")
        known = with_newcomers(self._fitted, rows, columns, unknown, row_features, column_features)
        model = known.population(unknown)
        i, j = find_pairs(
            known.rows, known.columns, rows, columns, allow_unknown=model is not known, check=check
        )
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(
                f"rows has shape {i.shape} and columns has shape {j.shape}. Give one row for each "
                "column, or a single one for all."
            ) from None
        means, deviations = model.at(i.ravel(), j.ravel(), return_std)
        means = means.reshape(i.shape)[()]
        return (means, deviations.reshape(i.shape)[()]) if return_std else means

    def recommend(
        self,
        column: Any,
        n: int = 10,
        exclude: Any = None,
        *,
        by: str | None = None,
        among: Any = None,
        unknown: str = "error",
        column_features: Any = None,
    ) -> list[tuple[Any, float]]:
        """Return the `n` best rows for a column, leaving out those that it had in the fit.

        Parameters
        ----------
        column : label or position
        n : int
            The length of the list.
        exclude : label, position or list of them, optional
            Further rows to leave out.
        by : {"rating", "interest"}, optional
            "rating" ranks by the prediction. "interest" ranks by how likely the column is to pick
            the row and to like it, which is what a list for a person should do. Its scores only
            order the rows. The default is "rating", or "interest" for a model of clicks.
        among : list of labels or positions, optional
            Rank only these rows. Those that the column has had are still left out.
        unknown, column_features
            As in `predict`.

        Returns
        -------
        list of (row, score), best first

        Examples
        --------
        >>> X = [[5, 4, np.nan], [4, 5, 5], [1, np.nan, np.nan], [np.nan, 1, 2]]
        >>> model = bssmf(X, 1, a=1, b=5)
        >>> [row for row, score in model.recommend(2, by="interest")]
        [0, 2]
        """
        by, fitted = self._ranking(by, n), self._fitted
        check_choice("unknown", unknown, ("error", "average"))
        lenient = unknown == "average"
        if not lenient and column_features is None:
            fitted.check_has_samples("recommend")
        known = with_newcomers(fitted, [], column, unknown, None, column_features)
        j = known.columns.find_one(column, allow_unknown=lenient, other=fitted.rows)
        model = known.population(unknown) if j < 0 else known
        if exclude is not None:
            exclude = positions_in(fitted.rows, exclude, lenient)
        if among is not None:
            among = positions_in(fitted.rows, among, lenient)
        seen = fitted.seen.of_column(j)
        best = self._lists.for_column(model.amounts[:, j], seen, by, int(n), exclude, among)
        return as_list(*best, fitted.rows)

    def similar(self, row: Any, n: int = 10) -> list[tuple[Any, float]]:
        """Return the `n` rows that are most like this one.

        For ratings and clicks, those are the rows that the same columns pick and like, and a row
        with few entries scores lower. Otherwise the score is the correlation of the predictions.

        Parameters
        ----------
        row : label or position
        n : int

        Returns
        -------
        list of (row, score), best first. A score is at most 1.

        Examples
        --------
        >>> model = bssmf([[1, 5, 3], [5, 1, 3], [2, 4, 3]], 2, random_state=0)
        >>> [(row, round(score, 2)) for row, score in model.similar(0)]
        [(2, 1.0), (1, -1.0)]
        """
        check_count("n", n)
        rows = self._fitted.rows
        i = rows.find_one(row, other=self._fitted.columns)
        return as_list(*self._lists.similar_to(i, int(n)), rows)

    def update(
        self, X_new: Any, *, n_threads: int | None = None, check: bool = True
    ) -> "Factorization":
        """Return a new model that has also seen these entries. This one is not changed.

        It needs `prior="learned"`, or a model of clicks, and not the old data. An entry that the
        model already has changes nothing. A changed rating counts beside the first.

        Parameters
        ----------
        X_new : sparse or labelled data, or an array with NaN where there is nothing new
            Labels may be new ones. Without labels, it has at least the model's shape, and further
            rows and columns are new.
        n_threads : int, optional
        check : bool
            False accepts data of another scale or kind, and ids that look swapped or misspelt.

        Returns
        -------
        Factorization
            New rows and columns come last.

        Examples
        --------
        >>> X = from_triplets(["Up", "Up", "Heat", "Heat"], [1, 2, 2, 3], [5, 4, 2, 1])
        >>> model = bssmf(X, 1, 1, 5, prior="learned")
        >>> model.update(from_triplets(["Alien"], [4], [3])).row_labels.tolist()
        ['Heat', 'Up', 'Alien']
        """
        check_count("n_threads", n_threads or 1)
        self._fitted.check_has_samples("update")
        return as_factorization(
            updated(self._fitted, self._lists.learned_item_model, X_new, n_threads, check)
        )

    def recommend_all(
        self,
        n: int = 10,
        *,
        by: str | None = None,
        X_new: Any = None,
        column_features: Any = None,
        unknown: str = "error",
        n_threads: int | None = None,
        check: bool = True,
    ) -> Recommendations:
        """Return what `recommend` gives, for every column at once.

        Parameters
        ----------
        n, by
            As in `recommend`.
        X_new : data of shape (m, n_new), optional
            Make lists for these columns instead, from these entries. A known label keeps what it
            had seen. To have its old ratings count too, use `update`.
        column_features, unknown, n_threads, check
            As in `transform`. Without `X_new`, the lists are for the table's columns, which must
            all be new.

        Returns
        -------
        Recommendations
            A mapping from each column to its list.

        Examples
        --------
        >>> X = [[5, 4, np.nan], [4, 5, 5], [1, np.nan, np.nan], [np.nan, 1, 2]]
        >>> model = bssmf(X, 1, a=1, b=5)
        >>> newcomer = [[5], [np.nan], [np.nan], [np.nan]]
        >>> model.recommend_all(1, by="interest", X_new=newcomer).positions
        array([[1]])
        """
        by, model = self._ranking(by, n), self._fitted
        check_count("n_threads", n_threads or 1)
        check_choice("unknown", unknown, ("error", "average", "ignore"))
        H, seen, columns = model.amounts.T, model.seen, model.columns
        if X_new is not None or column_features is not None:
            H, seen, labels = new_users(model, X_new, unknown, column_features, n_threads, check)
            columns = Axis("column", len(H), labels)
        else:
            model.check_has_samples("recommend_all")
        best = all_lists(model, self._lists, H, seen, by, n, n_threads)
        return Recommendations(*best, model.rows, columns)

    def transform(
        self,
        X_new: Any,
        mask: Any = None,
        *,
        unknown: str = "error",
        row_features: Any = None,
        column_features: Any = None,
        batch: Any = None,
        solver: str = "auto",
        unstored: str | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
        n_threads: int | None = None,
        check: bool = True,
    ) -> Array:
        """Return the mixtures of new columns, with W fixed, under any learned prior.

        Parameters
        ----------
        X_new : data of shape (m, n_new), or None
            In any form that a fit takes. Labelled rows are aligned by label. A column without
            entries gets the average mixture, or what its features suggest. With None, each line
            of `column_features` is such a column.
        mask, unstored, n_threads
            As in `bssmf`. `unstored` defaults to that of the fit.
        unknown, row_features
            For rows of `X_new` that the fit never saw, as in `predict`. `unknown="ignore"` leaves
            them out.
        column_features : DataFrame or array with n_new lines, optional
            The new columns' features, if the fit had such features.
        batch : labels or a column's name, optional
            The new columns' batches, if the fit had any. The factors of a new batch are learned
            from its columns together. An AnnData is asked for the column that the fit used.
        solver, max_iter, random_state
            With "titan" or "palm", H takes `max_iter` steps from a random start.
        check : bool
            False accepts data that the model cannot explain, such as data in other units.

        Returns
        -------
        ndarray, shape (r, n_new)

        Examples
        --------
        >>> model = bssmf([[0, 1], [1, 0]], 2, known_W=np.eye(2))
        >>> model.transform([[0.25], [0.75]]).round(2)
        array([[0.25],
               [0.75]])
        """
        options: dict[str, Any] = {"solver": solver, "unstored": unstored, "max_iter": max_iter}
        options |= {"random_state": random_state, "n_threads": n_threads, "check": check}
        options |= {
            "row_features": row_features,
            "column_features": column_features,
            "batch": batch,
        }
        return for_columns(self._fitted, X_new, mask, unknown, **options).H


def _visible(model: Factors) -> dict[str, Any]:
    return {one.name: getattr(model, one.name) for one in fields(Factors)}


def as_factorization(fitted: Fitted) -> Factorization:
    return Factorization(**_visible(fitted), _source=fitted)


def fitted_of(model: Factorization) -> Fitted:
    """Return all that the package knows of a user's model."""
    return model._fitted


def load(path: str | os.PathLike[str]) -> Factorization:
    """Read a model that `Factorization.save` or `bssmf fit -o` wrote. No code in it is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Factorization

    Examples
    --------
    >>> model = bssmf([[1, 5, 3], [5, 1, 3]], 2, a=1, b=5, random_state=0)
    >>> model.save("model.npz")
    >>> load("model.npz").W.shape
    (2, 2)
    """
    return as_factorization(read_model(Path(path)))
