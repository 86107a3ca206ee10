"""A value for each sample, such as its batch or its type: given outright, or by a column's name."""

from typing import Any, NamedTuple

import numpy as np

from bssmf._data.foreign_frames import as_pandas, labels_of
from bssmf._data.labels import DataAndLabels
from bssmf._data.matching import places_among
from bssmf_kernels.layout import Array


class Groups(NamedTuple):
    codes: Array  # of each sample, or -1 for one without a group
    labels: list[Any]  # in order of first appearance
    column: str | None = None  # of the table that they came from

    def of(self, chosen: Array | slice) -> "Groups":
        return self._replace(codes=self.codes[chosen])


def by_sample(values: Any, name: str, data: DataAndLabels, count: int) -> Any:
    """Return a Series in the order of the samples. One with labels is aligned by them."""
    import pandas as pd

    if isinstance(values, str):
        if data.sample_table is None or values not in data.sample_table:
            columns = () if data.sample_table is None else data.sample_table.columns
            raise ValueError(
                f"{name}={values!r} names no column of what X says of its samples, such as an "
                f"AnnData's obs: it has {', '.join(map(repr, columns)) or 'none'}. Give such a "
                "name, or a value for each sample."
            )
        values = data.sample_table[values]
    values = as_pandas(values, name)
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must have one value for each sample, in one dimension.")
    labels = labels_of(values.index) if isinstance(values, pd.Series) else None
    if labels is not None and data.columns is not None and not np.array_equal(labels, data.columns):
        places = places_among(data.columns, labels)
        if (places < 0).any():
            raise ValueError(
                f"{name} is labelled, but lacks the sample {data.columns[places.argmin()]!r} or "
                "has it twice. Give it X's labels, or give a plain list in X's order."
            )
        return values.iloc[places]
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values):,} values, but X has {count:,} samples. Give one for each."
        )
    return pd.Series(values)


def as_groups(values: Any, name: str, data: DataAndLabels, count: int) -> Groups:
    if isinstance(values, Groups):
        return values
    codes, labels = by_sample(values, name, data, count).astype(object).factorize()
    plain = [label.item() if isinstance(label, np.generic) else label for label in labels]
    return Groups(codes, plain, values if isinstance(values, str) else None)


def as_batches(values: Any, data: DataAndLabels, count: int) -> Groups | None:
    batches = None if values is None else as_groups(values, "batch", data, count)
    if batches is not None and (unlabelled := np.count_nonzero(batches.codes < 0)):
        raise ValueError(
            f"batch has no label for {unlabelled:,} samples. Give them one, or leave them out."
        )
    return batches


def as_weights(values: Any, data: DataAndLabels, count: int) -> Array | None:
    if values is None:
        return None
    import pandas as pd

    given = by_sample(values, "sample_weight", data, count)
    weights = np.asarray(pd.to_numeric(given, errors="coerce"), np.float64)
    if (wrong := ~((weights >= 0) & (weights < np.inf))).any():
        raise ValueError(
            f"sample_weight has {given.tolist()[wrong.argmax()]!r}. Give each sample a finite "
            "number of at least 0."
        )
    check_some_weight(weights)
    return weights


def check_some_weight(weights: Array) -> None:
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give at least one sample some weight.")
