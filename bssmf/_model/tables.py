"""Which line of a table of features belongs to which row or column of X."""

from typing import Any

import numpy as np

from bssmf._common.warning import warn
from bssmf._data.features import Described, as_table, describe, encode
from bssmf._model.positions import Axis
from bssmf_kernels.layout import Array

_LEAST_SHARE = 0.1  # of the labels, that a table must name


def described(given: Any, axis: Axis, other: Axis | None = None) -> Described | None:
    """Return the table for a fit, in the order of `axis`."""
    if given is None or isinstance(given, Described):
        return given
    name = f"{axis.name}_features"
    table = as_table(given, name)
    return describe(table, places_in(table, given, axis, other), name)


def encoded(given: Any, side: Any, axis: Axis) -> Described | None:
    """Return the table for new columns, as the fit encoded its own."""
    name = f"{axis.name}_features"
    check_was_learned(given, side, name)
    if side is None:
        return None
    if given is None:
        warn(f"The model was fitted with {name}, and none were given. Each gets the average.")
        return Described(side.features, np.zeros((axis.size, side.width)))
    table = as_table(given, name)
    places = places_in(table, given, axis)
    return Described(side.features, encode(side.features, table, places, name))


def check_was_learned(given: Any, side: Any, name: str) -> None:
    if given is not None and side is None:
        raise ValueError(
            f"The model was fitted without {name}, so it cannot use them. Fit again with them and "
            "prior='learned', or leave them out."
        )


def places_in(
    table: Any, given: Any, axis: Axis, other: Axis | None = None, *, a_few: bool = False
) -> Array:
    """Return the table's line for each label, or -1. With `a_few`, it may name only those."""
    import pandas as pd

    name = f"{axis.name}_features"
    if axis.labels is None or not (hasattr(given, "iloc") or _is_keyed(table, given)):
        return _in_order(table, axis, other)
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()][0]
        raise ValueError(f"{name} has the label {twice!r} more than once. Give each one line.")
    lines = Axis("line", len(table), table.index.to_numpy())
    places = lines.spelled_as(axis.labels)
    found = np.count_nonzero(places >= 0)
    numbered = table.index.equals(pd.RangeIndex(len(table)))
    if numbered and not axis.knows([0])[0]:
        raise ValueError(
            f"{name} is indexed 0, 1, 2 and so on, which are not the {axis.name} labels of X. Use "
            "set_index on its column of ids, or pass an array in the order of X."
        )
    fewest = max(min(len(table), axis.size) / 2, 0 if a_few else _LEAST_SHARE * axis.size)
    if other is not None and other.labels is not None:
        theirs = np.count_nonzero(lines.spelled_as(other.labels) >= 0)
        # Where both axes are numbered from 1, only the whole of the two sets tells them apart.
        ours, overlap = (
            count / (len(table) + side.size - count)
            for count, side in ((found, axis), (theirs, other))
        )
        if overlap > 0.95 and ours < 0.8:
            raise ValueError(
                f"{name} has the labels of X's {other.name}s: did you mean {other.name}_features? "
                "Rows are features (items), and columns are samples (users)."
            )
    if found < fewest:
        raise ValueError(
            f"{name} names only {found:,} of the {axis.size:,} {axis.name}s. Its labels begin "
            f"{table.index[:3].tolist()}, and theirs {axis.labels[:3].tolist()}. Index it by the "
            f"{axis.name} labels of X."
        )
    return places


def _is_keyed(table: Any, given: Any) -> bool:
    """A dict of dicts or of Series has labels, and a dict of lists has none."""
    import pandas as pd

    return isinstance(given, dict) and not isinstance(table.index, pd.RangeIndex)


def _in_order(table: Any, axis: Axis, other: Axis | None) -> Array:
    name, order = f"{axis.name}_features", np.arange(axis.size)
    if len(table) != axis.size:
        swapped = other is not None and len(table) == other.size
        hint = f"Did you mean {other.name}_features?" if other and swapped else "Give one for each."
        raise ValueError(
            f"{name} has {len(table):,} lines, but X has {axis.size:,} {axis.name}s, and there are "
            f"no labels to match them by. {hint}"
        )
    index = table.index.to_numpy()
    if index.dtype.kind in "iu" and (np.sort(index) == order).all() and (index != order).any():
        raise ValueError(
            f"{name} is indexed by positions, out of order, and X has no labels. Use sort_index() "
            "if the index says which is which, or reset_index(drop=True) if the order does."
        )
    return order
