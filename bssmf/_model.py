"""The result of a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bssmf._checks import take_labels
from bssmf._data.blocks import Blocks
from bssmf._data.intake import as_matrix
from bssmf._positions import Axis
from bssmf._resources import computing
from bssmf._settings import Settings
from bssmf._solvers.fold_in import fold_in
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
        ½ Σ M (X − WH)².
    history : ndarray, shape (n_iter,)
        The loss after each outer iteration.
    converged : bool
        Whether the stopping rule ended the fit.
    row_labels, column_labels : ndarray or None
        The labels of X, if it had any.
    """

    W: Array
    H: Array
    a: Array
    b: Array
    loss: float
    history: Array
    converged: bool
    row_labels: Array | None = None
    column_labels: Array | None = None
    _model: str = field(default="bssmf", kw_only=True)
    _unstored: str = field(default="missing", kw_only=True)

    @property
    def n_iter(self) -> int:
        return len(self.history)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.W, self.H))

    def __repr__(self) -> str:
        (m, r), n = self.W.shape, self.H.shape[1]
        ending = "converged" if self.converged else "stopped"
        return (
            f"<Factorization: {self._model}, {m} × {n}, rank {r}, loss {self.loss:.6g}, "
            f"{ending} after {self.n_iter} iterations>"
        )

    @cached_property
    def _rows(self) -> Axis:
        return Axis("row", len(self.W), self.row_labels)

    @cached_property
    def _columns(self) -> Axis:
        return Axis("column", self.H.shape[1], self.column_labels)

    def to_frames(self) -> tuple[Any, Any]:
        """Return W and H as DataFrames, with the labels of X."""
        import pandas as pd

        components = pd.RangeIndex(len(self.H), name="component")
        return (
            pd.DataFrame(self.W, self.row_labels, components, copy=True),
            pd.DataFrame(self.H, components, self.column_labels, copy=True),
        )

    def reconstruct(self) -> Array:
        """Return WH, as a dense m × n array."""
        product = self.W @ self.H
        return np.clip(product, self.a[:, None], self.b[:, None], out=product)

    def predict(self, rows: Any, columns: Any) -> Any:
        """Return the entries of WH at pairs of a row and a column, without forming WH.

        `rows` and `columns` are labels if X had labels, and else positions. They broadcast.
        """
        i, j = self._rows.find(rows), self._columns.find(columns)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(
                f"rows has shape {i.shape} and columns has shape {j.shape}. Give one row for each "
                "column, or a single one for all."
            ) from None
        shape, i, j = i.shape, i.ravel(), j.ravel()
        found = np.empty(len(i), self.W.dtype)
        for start in range(0, len(i), _BATCH):
            part = slice(start, start + _BATCH)
            found[part] = np.einsum("ek,ek->e", self.W[i[part]], self.H.T[j[part]])
        return np.clip(found, self.a[i], self.b[i]).reshape(shape)[()]

    def transform(
        self,
        X_new: Any,
        mask: Any = None,
        *,
        solver: str = "auto",
        unstored: str | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
        n_threads: int | None = None,
    ) -> Array:
        """Return H (r × n_new) for new columns, with W fixed.

        A column without entries gets the average mixture. `unstored` defaults to that of the fit.
        With `solver="titan"` or `"palm"`, H takes `max_iter` steps from a random start.
        """
        settings = Settings(
            self._model,
            len(self.H),
            solver=solver,
            unstored=unstored or self._unstored,
            max_iter=max_iter,
            random_state=random_state,
            n_threads=n_threads,
        )
        X_new, mask, labels, _ = take_labels(X_new, mask)
        with computing(n_threads):
            blocks = Blocks(as_matrix(X_new, mask, settings.unstored, self.W.dtype))
            W = self.W[self._rows_of(blocks.shape, labels)]
            return fold_in(blocks, W, self.H.mean(axis=1, dtype=np.float64), settings).T.copy("F")

    def _rows_of(self, shape: tuple[int, int], labels: Array | None) -> Array | slice:
        """Return the rows of W that the rows of new data stand for."""
        if labels is not None and self.row_labels is not None:
            same = np.array_equal(labels, self.row_labels)
            return slice(None) if same else self._rows.find(labels)
        if shape[0] != len(self.W):
            hint = "did you mean X_new.T?" if shape[1] == len(self.W) else "give one for each."
            raise ValueError(
                f"X_new has {shape[0]} rows, but the model has {len(self.W)}. "
                f"Rows are features: {hint}"
            )
        return slice(None)
