"""A reference from labelled samples."""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block
from bssmf._blocks.opening import open_blocks
from bssmf._common.resources import computing
from bssmf._data.csr import to_csr
from bssmf._data.forms import shape_of
from bssmf._data.groups import as_groups
from bssmf._data.labels import take_labels
from bssmf_kernels.layout import Array


def mean_profiles(X: Any, groups: Any) -> Any:
    """Return the mean sample of each group, as a reference for `known_W`.

    Each mean keeps its size, so against the mean cell of each type H is a share of cells. For a
    share of the reads, divide each column by its sum.

    Parameters
    ----------
    X : data of shape (m, n)
        In any form that `bssmf` takes. NaN is left out of a mean. Unstored entries are zeros,
        unless X says that they are missing.
    groups : sequence of length n, or str
        A label for each sample, or the name of a column of an AnnData's `obs`. A sample whose
        label is None or NaN is left out.

    Returns
    -------
    DataFrame of shape (m, groups)
        The groups are in order of first appearance. It has NaN where a group has no entry.

    Examples
    --------
    >>> mean_profiles([[1, 3, 8], [0, 2, 4]], ["B", "B", "T"])
         B    T
    0  2.0  8.0
    1  1.0  4.0
    """
    import pandas as pd

    given = take_labels(X, None)
    codes, labels, _ = as_groups(groups, "groups", given, shape_of(given.X, "X")[1])
    if not labels:
        raise ValueError("groups has no label for any sample. Give each its type.")
    with computing(None), open_blocks(given.X, None, given.unstored or "zero") as blocks:
        sums, counts = blocks.total(_sums_and_counts, codes, len(labels))
    means = sums / np.where(counts > 0, counts, np.nan)
    return pd.DataFrame(means, given.rows, pd.Index(labels, tupleize_cols=False))


def _sums_and_counts(block: Block, codes: Array, n_groups: int) -> tuple[Array, Array]:
    data, codes = block.data, codes[block.columns]
    members, lines = (
        sparse.eye_array(n_groups + 1, n_groups, format="csr")[codes],
        data.lines(by_column=False),
    )
    counts = np.tile(members.sum(axis=0) * (data.sign < 0), (data.shape[0], 1))
    if len(lines.pointer):
        counts += (
            to_csr(lines, np.full(len(lines.indices), data.sign), block.width) @ members
        ).toarray()
    return data.group_sums(codes, n_groups), counts
