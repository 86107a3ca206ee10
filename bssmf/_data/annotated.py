"""AnnData, which is cells × genes, as genes × cells. That library is never imported."""

from typing import Any

import numpy as np

from bssmf._common.resources import check_room

RAW_COUNTS = (
    "In an AnnData they are usually in layers['counts'] or in raw.X: fit adata.raw.to_adata() or "
    "adata.to_df('counts').T, or read the file with --variable counts or --variable raw."
)


def is_anndata(X: Any) -> bool:
    return all(hasattr(type(X), name) for name in ("obs_names", "var_names", "X"))


class Backed:
    """A matrix of cells × genes in an open file, transposed. Only runs of cells can be read."""

    ndim = 2

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, tuple(stored.shape[::-1]), stored.dtype
        self.sparse = hasattr(stored, "to_memory")
        # A run of cells is scattered all over a file that is stored by gene.
        self.by_gene = self.sparse and stored.format == "csc"
        self.stored = stored.group["data"].size if self.sparse else stored.size

    def __getitem__(self, where: tuple[slice, slice]) -> Any:
        return self._stored[where[1]].T

    def loaded(self) -> Any:
        size = self.stored * (self.dtype.itemsize + 4 * self.sparse)
        check_room(size, "Loading all the cells", "Use a sample of them, stored by cell (CSR).")
        return (self._stored.to_memory() if self.sparse else self._stored[()]).T


def genes_by_cells(stored: Any) -> Any:
    """Return the transpose of an AnnData's matrix, which is not read if it is in a file."""
    if stored is None:
        raise ValueError(f"The AnnData has no X. Give it the counts. {RAW_COUNTS}")
    if hasattr(stored, "T"):
        return stored.T
    backed = Backed(stored)
    return backed.loaded() if backed.by_gene else backed


def in_memory(X: Any) -> Any:
    """Load what can only be read in parts. A dense Dask array loads itself when it is needed."""
    if hasattr(X, "dask") and hasattr(getattr(X, "_meta", None), "nnz"):
        return X.compute()
    return X.loaded() if isinstance(X, Backed) else X


def symbols_of(genes: Any) -> dict[str, str]:
    """Return each gene's symbol, if its table has a column of them."""
    for column in "symbol", "gene_symbol", "gene_symbols", "gene_name", "feature_name":
        if column in genes.columns:
            import pandas as pd

            named = pd.Series(np.asarray(genes[column]), genes.index).dropna()
            return dict(zip(map(str, named.index), map(str, named), strict=True))
    return {}
