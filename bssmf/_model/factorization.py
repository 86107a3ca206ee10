"""The result of a fit."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._blocks.opening import open_blocks
from bssmf._common.arguments import check_choice, check_count
from bssmf._common.lazy import cached_property
from bssmf._common.resources import check_room, computing
from bssmf._data.holdout import only_rows
from bssmf._data.labels import take_labels
from bssmf._data.matrix import Seen
from bssmf._data.packed import check_alleles
from bssmf._model.about import About
from bssmf._model.annotating import annotate
from bssmf._model.marks import notebook_view, top_features
from bssmf._model.positions import Axis, find_pairs
from bssmf._model.recommend import Recommendations, best_unseen, seen_by
from bssmf._model.saving import pickled_model, read_model, unpickled_model, write_model
from bssmf._problem.constraints import Bounds
from bssmf._problem.losses import LIKELIHOODS, Likelihood
from bssmf._problem.scale import proportions_and_scale
from bssmf._problem.settings import Settings
from bssmf._run.transform import held_out_loss, transform
from bssmf._solvers.learned.posterior import Posterior
from bssmf_kernels.layout import Array

_BATCH = 1 << 12


@dataclass(frozen=True, eq=False, repr=False)
class Factorization:
    """X ≈ WH, as returned by `bssmf`, `nmf` and `mf`. It unpacks as `W, H = model`.

    Attributes
    ----------
    W : ndarray, shape (m, r)
        The components, in the data's own units. Row i lies in [a[i], b[i]].
    H : ndarray, shape (r, n)
        Each sample's mixture. For `bssmf`, a column is nonnegative and sums to 1.
    a, b : ndarray, shape (m,)
    loss : float
        ½ Σ M (X − WH)², or under another loss half the deviance.
    log_likelihood : float or None
        Under the binomial loss, Σ M ((X − a) log p + (b − X) log(1 − p)) for p = (WH − a)/(b − a),
        as ADMIXTURE reports it. Under the Poisson loss it has the log x! terms. Otherwise None.
    sample_scale : ndarray of shape (n,), or None
        s, where X ≈ WH diag(s).
    component_labels : ndarray of shape (r,), or None
        The names from `known_W` or `known_H`. A free component is "component k".
    B : sparse array of shape (n, r), or None
        With `archetypal`, W = XB.
    history : ndarray, shape (n_iter,)
        The loss after each outer iteration.
    converged : bool
        Whether the stopping rule ended the fit.
    row_labels, column_labels : ndarray or None
        The labels of X, if it had any.
    """

    __module__ = "bssmf"  # A pickle then names no private module.

    W: Array
    H: Array
    a: Array
    b: Array
    loss: float
    history: Array
    converged: bool
    row_labels: Array | None = None
    column_labels: Array | None = None
    sample_scale: Array | None = field(default=None, kw_only=True)
    component_labels: Array | None = field(default=None, kw_only=True)
    B: Any = field(default=None, kw_only=True)
    _known_columns: Array | None = field(default=None, kw_only=True)  # of H, by position
    _about: About = field(kw_only=True)
    _notes: dict[str, Any] = field(default_factory=dict, kw_only=True)  # from the command
    _seen: Seen = field(kw_only=True)
    _posterior: Posterior | None = field(default=None, kw_only=True)
    _objectives: Array | None = field(default=None, kw_only=True)  # if they are not the loss

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @property
    def log_likelihood(self) -> float | None:
        return self._about.log_likelihood

    def __iter__(self) -> Iterator[Array]:
        return iter((self.W, self.H))

    def __repr__(self) -> str:
        (m, r), n = self.W.shape, self.H.shape[1]
        ending = "converged" if self.converged else "stopped"
        return (
            f"<Factorization: {self._about.model}, {m} × {n}, rank {r}, loss {self.loss:.6g}, "
            f"{ending} after {self.n_iter} iterations>"
        )

    def _repr_html_(self) -> str:
        return notebook_view(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, for `bssmf.load`. It replaces an old one atomically."""
        write_model(vars(self), Path(path))

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return pickled_model(vars(self))

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):  # Version 0.1.0 pickled the attributes, cached ones too.
            given = {one.name: state[one.name] for one in fields(self) if one.name in state}
        else:
            given = unpickled_model(*state)
        vars(self).update(vars(Factorization(**given)))

    @cached_property
    def _rows(self) -> Axis:
        return Axis("row", len(self.W), self.row_labels)

    @cached_property
    def _columns(self) -> Axis:
        return Axis("column", self.H.shape[1], self.column_labels)

    @cached_property
    def _amounts(self) -> Array:
        """H, times each sample's scale."""
        return self.H if self.sample_scale is None else self.H * self.sample_scale

    @property
    def _components(self) -> Any:
        import pandas as pd

        labels = range(len(self.H)) if self.component_labels is None else self.component_labels
        return pd.Index(labels, name="component", tupleize_cols=False)

    def top_features(self, n: int = 10) -> Any:
        """Return a DataFrame with a column for each component: its `n` most distinctive features.

        They are labels, or else positions. Under the Poisson loss a feature ranks by how much more
        likely it is here than in the other components, allowing for its count. Otherwise it ranks
        by how far it is above the average sample, relative to its bounds.
        """
        check_count("n", n)
        return top_features(self, n)

    def annotate(self, adata: Any, key: str = "bssmf") -> None:
        """Write Hᵀ to `adata.obsm["X_" + key]`, W to `varm[key]` and the settings to `uns[key]`.

        Cells and genes are matched by name, and those that were not fitted get NaN. No file is
        written, even for a backed AnnData.
        """
        annotate(self, adata, key)

    def to_frames(self) -> tuple[Any, Any]:
        """Return W and H as DataFrames, with the labels of X."""
        import pandas as pd

        components = self._components
        return (
            pd.DataFrame(self.W, self.row_labels, components, copy=True),
            pd.DataFrame(self.H, components, self.column_labels, copy=True),
        )

    def reconstruct(self) -> Array:
        """Return WH, times any `sample_scale`, as a dense m × n array."""
        size = self.W[:, 0].nbytes * self.H.shape[1]
        check_room(size, "WH", "Use predict or recommend, which never form it.")
        product = self.W @ self._amounts
        return np.clip(product, self.a[:, None], self.b[:, None], out=product)

    def _population(self, unknown: str) -> "Factorization":
        """Return the model to look positions up in. If -1 may occur, it is the average."""
        check_choice("unknown", unknown, ("error", "average"))
        return self._with_averages if unknown == "average" else self

    @cached_property
    def _with_averages(self) -> "Factorization":
        W, H = np.vstack([self.W, self.W.mean(axis=0)]), np.c_[self.H, self.H.mean(axis=1)]
        a, b = np.append(self.a, self.a.min()), np.append(self.b, self.b.max())
        posterior = self._posterior and self._posterior.with_averages(self.W, self.H.T)
        scale = self.sample_scale
        scale = None if scale is None else np.append(scale, scale.mean())
        return replace(self, W=W, H=H, a=a, b=b, sample_scale=scale, _posterior=posterior)

    def predict(
        self, rows: Any, columns: Any, return_std: bool = False, *, unknown: str = "error"
    ) -> Any:
        """Return the entries of WH at pairs of a row and a column, without forming WH.

        `rows` and `columns` are labels if X had labels, and else positions. They broadcast.
        `return_std` adds the standard deviation of a new observation, and needs `prior="learned"`.
        With `unknown="average"`, a row or column that the fit never saw counts as an average one.
        """
        if return_std and self._posterior is None:
            raise ValueError(
                "return_std needs a model of the noise. Fit again with prior='learned'."
            )
        model = self._population(unknown)
        i, j = find_pairs(self._rows, self._columns, rows, columns, allow_unknown=model is not self)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(
                f"rows has shape {i.shape} and columns has shape {j.shape}. Give one row for each "
                "column, or a single one for all."
            ) from None
        means, deviations = model._at(i.ravel(), j.ravel(), return_std)
        means = means.reshape(i.shape)[()]
        return (means, deviations.reshape(i.shape)[()]) if return_std else means

    def _at(self, i: Array, j: Array, with_deviations: bool = False) -> tuple[Array, Array]:
        """Return the predictions at lists of positions, and their deviations if asked."""
        means, deviations = np.empty((2, len(i)), self.W.dtype)
        for start in range(0, len(i), _BATCH):
            part = slice(start, start + _BATCH)
            w, h = self.W[i[part]], self._amounts.T[j[part]]
            means[part] = np.einsum("ek,ek->e", w, h)
            if with_deviations and self._posterior is not None:
                deviations[part] = self._posterior.deviations(i[part], j[part], w, h)
        return np.clip(means, self.a[i], self.b[i]), deviations

    def recommend(
        self, column: Any, n: int = 10, exclude: Any = None, *, unknown: str = "error"
    ) -> list[tuple[Any, float]]:
        """Return the `n` best rows for a column as (row, score), best first.

        The rows that the column had in training are left out, and so are those in `exclude`.
        """
        model = self._population(unknown)
        if self._columns.as_labels(column).ndim:
            raise TypeError(
                "column must be a single label or position. For many, use recommend_all."
            )
        j = int(self._columns.find(column, allow_unknown=model is not self, other=self._rows))
        several = isinstance(exclude, Iterable) and not isinstance(exclude, str | tuple)
        listed = [] if exclude is None else list(exclude) if several else exclude
        seen = seen_by(
            self._seen, j, self._rows.find(listed, allow_unknown=model is not self).ravel()
        )
        return self._recommend(model._amounts.T[[j]], seen, n, 1)._listed(0)

    def recommend_all(self, n: int = 10, *, n_threads: int | None = None) -> Recommendations:
        """Return a mapping from each column to what `recommend` gives for it."""
        return self._recommend(self._amounts.T, self._seen, n, n_threads)

    def _recommend(self, H: Array, seen: Seen, n: int, n_threads: int | None) -> Recommendations:
        check_count("n", n)
        check_count("n_threads", n_threads or 1)
        with computing(n_threads):
            rows, scores = best_unseen(self.W, H, seen, int(n))
        scores = np.where(rows < 0, np.nan, np.clip(scores, self.a[rows], self.b[rows]))
        return Recommendations(rows, scores, self._rows, self._columns)

    def transform(
        self,
        X_new: Any,
        mask: Any = None,
        *,
        unknown: str = "error",
        solver: str = "auto",
        unstored: str | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
        n_threads: int | None = None,
    ) -> Array:
        """Return H (r × n_new) for new columns, with W fixed, under any learned prior.

        Labelled rows are aligned by label, and `unknown` is as in `predict`.
        A column without entries gets the average mixture. `unstored` defaults to that of the fit.
        With `solver="titan"` or `"palm"`, H takes `max_iter` steps from a random start.
        """
        options: dict[str, Any] = {"solver": solver, "unstored": unstored, "max_iter": max_iter}
        options |= {"random_state": random_state, "n_threads": n_threads}
        return self._for_columns(X_new, mask, unknown, **options).H

    def _for_columns(
        self, X: Any, mask: Any = None, unknown: str = "error", **options: Any
    ) -> "Factorization":
        """Return this model with the H, the scales and the labels of other columns."""
        given, about = take_labels(X, mask), self._about
        if self._notes.get("rows_were_left_out") and given.rows is not None:
            shared = np.flatnonzero(self._rows.positions_of(given.rows) >= 0)
            given = only_rows(given, shared) if 2 * len(shared) >= len(self.W) else given
        options["unstored"] = options.get("unstored") or given.unstored or about.unstored
        scaled = self.sample_scale is not None
        settings = Settings(about.model, len(self.H), about.loss, sample_scale=scaled, **options)
        model = self._population(unknown)
        opening = open_blocks(given.X, given.mask, settings.reading(None), self.W.dtype)
        with computing(settings.n_threads), opening as blocks:
            rows = self._rows_of(blocks.shape, given.rows, allow_unknown=model is not self)
            posterior = model._posterior if settings.solver == "auto" else None
            check_alleles(given.X, self._notes.get("alleles"), np.r_[: len(self.W), -1][rows])
            size, W = self._typical_scale, model.W[rows]
            average = self._amounts.mean(axis=1, dtype=np.float64) / size
            H = transform(
                blocks,
                W * size if scaled else W,
                average,
                settings,
                posterior and posterior.of_rows(rows),
                model._likelihood(rows),
            )
        H, scale = proportions_and_scale(H * size) if scaled else (H, None)
        return replace(self, H=H.T.copy("F"), sample_scale=scale, column_labels=given.columns)

    @property
    def _typical_scale(self) -> float:
        """What brings W into the data's units."""
        return 1.0 if self.sample_scale is None else float(self.sample_scale.mean()) or 1.0

    def _likelihood(self, rows: Array | slice = slice(None)) -> Likelihood | None:
        if self._about.loss == "squared":
            return None
        bounds = Bounds(self.a[rows], self.b[rows], np.ones(len(self.a), bool)[rows])
        means = self.W[rows].mean(axis=1) * self._typical_scale
        return LIKELIHOODS[self._about.loss](bounds, means)

    def _deviance(
        self,
        X: Any,
        mask: Any = None,
        unstored: str = "missing",
        n_threads: int | None = None,
        *,
        exposure: float = 1.0,
    ) -> float:
        """Return the mean deviance of entries of these columns, such as held-out ones.

        The predictions are multiplied by `exposure`, for counts from a smaller sample.
        """
        likelihood = self._likelihood()
        assert likelihood is not None
        W, H = self.W * self._typical_scale, self._amounts * (exposure / self._typical_scale)
        with computing(n_threads), open_blocks(X, mask, unstored, self.W.dtype) as blocks:
            return 2 * held_out_loss(blocks, W, H.T, likelihood) / blocks.summary.total_weight

    def _rows_of(
        self, shape: tuple[int, int], labels: Array | None, *, allow_unknown: bool
    ) -> Array | slice:
        """Return the rows of W that the rows of new data stand for."""
        if labels is not None and self.row_labels is not None:
            same = np.array_equal(labels, self.row_labels)
            if not same and np.array_equal(labels, np.asarray(self.column_labels)):
                raise ValueError("X_new's rows are the model's columns: did you mean X_new.T?")
            return (
                slice(len(self.W))
                if same
                else self._rows.find(labels, allow_unknown=allow_unknown, other=self._columns)
            )
        if shape[0] != len(self.W):
            hint = "did you mean X_new.T?" if shape[1] == len(self.W) else "give one for each."
            raise ValueError(
                f"X_new has {shape[0]} rows, but the model has {len(self.W)}. "
                f"Rows are features: {hint}"
            )
        return slice(len(self.W))


def load(path: str | os.PathLike[str]) -> Factorization:
    """Read a model that `Factorization.save` or `bssmf fit -o` wrote. No code in it is run."""
    return Factorization(**read_model(Path(path)))
