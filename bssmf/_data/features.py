"""A table of what else is known of each row or column, as centred numbers for a regression."""

from collections import Counter
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.resources import check_room
from bssmf._common.warning import warn
from bssmf._data.foreign_frames import as_pandas, labels_of
from bssmf_kernels.layout import Array

_LEAST_COUNT = 3  # A rarer category counts as the average.
_MOST_CATEGORIES = 128  # for each feature; the rarest others count as the average
_MOST_CODES = 32  # Whole numbers with so few values may be codes, so they are also categories.
_DATES = {r"\d{4}-\d\d-\d\d(?:[T ].*)?": "ISO8601", r"\d\d?-[A-Za-z]{3}-\d{4}": "%d-%b-%Y"}


class Feature(NamedTuple):
    """One column of the table. It holds only what JSON can."""

    name: str
    number: list[float]  # the mean, the spread, the lowest and the highest; or nothing
    shares: dict[str, float]  # of the categories that get a coefficient
    rare: list[str]

    @property
    def width(self) -> int:
        return bool(self.number) + len(self.shares)

    def __str__(self) -> str:
        kind = "a number" if self.number else f"{len(self.shares)} categories"
        return f"{self.name} ({kind if self.width else 'not used'})"


class Described(NamedTuple):
    """A table in the order of X. A row of zeros is the average."""

    features: list[Feature]
    values: Array


def width_of(described: Described | None) -> int:
    return 0 if described is None else int(described.values.shape[1])


def as_table(table: Any, name: str) -> Any:
    """Return a DataFrame whose columns are named by text."""
    import pandas as pd

    table = as_pandas(table, name)
    if hasattr(table, "toarray"):
        check_room(8 * table.shape[0] * table.shape[1], name, "Give fewer features.")
        table = table.toarray()
    if not isinstance(table, dict) and np.ndim(table) not in (1, 2):
        raise TypeError(f"{name} must be a DataFrame or an array, with a row for each.")
    frame = pd.DataFrame(table).infer_objects().rename(columns=str)
    if not frame.size or not frame.columns.is_unique:
        raise ValueError(f"{name} is empty, or names a feature twice. Give each one once.")
    return pd.DataFrame({name: _plain(frame[name]) for name in frame})


def has_labels(given: Any) -> bool:
    """A DataFrame has labels, and so has a dict of dicts or of Series. A list has none."""
    if hasattr(given := as_pandas(given, "features"), "iloc"):
        return labels_of(given.index) is not None
    columns = given.values() if isinstance(given, dict) else []
    return any(isinstance(one, dict) or hasattr(one, "iloc") for one in columns)


def _plain(column: Any) -> Any:
    """Return dates and decimals, in whatever type they come, as pandas' own."""
    import pandas as pd

    kind = pd.api.types.infer_dtype(column)
    if kind == "decimal":
        return column.astype(float)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    with suppress(ValueError):
        if kind in ("date", "datetime"):
            return pd.to_datetime(column, utc=True)
        for pattern, form in _DATES.items() if kind == "string" else ():
            if column.dropna().str.fullmatch(pattern).all():
                return pd.to_datetime(column, utc=True, format=form)
    return column


def describe(table: Any, places: Array, name: str) -> Described:
    """Learn how to encode the rows of a table at these places. -1 is a row that it lacks."""
    present = table.iloc[places[places >= 0]]
    features = [_learn(present[column], name) for column in present]
    if not any(feature.width for feature in features):
        raise ValueError(
            f"{name} tells nothing: each feature is constant, or its categories occur fewer than "
            f"{_LEAST_COUNT} times. If its text is numbers, convert it; otherwise leave it out."
        )
    return Described(features, encode(features, table, places, name))


def encode(features: list[Feature], table: Any, places: Array, name: str) -> Array:
    """Return a row of numbers for each place, and warn of all that gets the average."""
    used = [feature for feature in features if feature.width]
    if lacking := [feature.name for feature in used if feature.name not in table]:
        raise ValueError(
            f"{name} lacks the feature {lacking[0]!r}. Give the columns that the fit had: "
            f"{', '.join(feature.name for feature in used)}. If its file had no header, give none."
        )
    present = table.iloc[places[places >= 0]]
    encoded = (_encode(one, present[one.name], name) for one in used)
    parts, missing, unknown = zip(*encoded, strict=True)
    values = np.zeros((len(places), sum(feature.width for feature in used)))
    values[places >= 0] = np.hstack(parts)
    counts = {
        f"{name.partition('_')[0]}(s) without features": len(places) - len(present),
        "missing value(s)": sum(missing),
        "unknown categories": sum(unknown),
    }
    if found := [f"{count:,} {what}" for what, count in counts.items() if count]:
        where = [
            repr(one.name) for one, *gaps in zip(used, missing, unknown, strict=True) if any(gaps)
        ]
        among = f" (in {', '.join(where[:5])})" * bool(where)
        warn(f"{name}: {', '.join(found)}{among}. Each gets the average.")
    return values


def _numbers(column: Any, name: str) -> Array:
    import pandas as pd

    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    try:
        values = pd.to_numeric(column).to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name}'s feature {column.name!r} held numbers or dates in the fit ({error}). Give "
            "the same kind, or NaN."
        ) from None
    if np.isinf(values).any():
        raise ValueError(f"{name}'s feature {column.name!r} has an infinite value. Put NaN there.")
    return np.asarray(values)


def _categories(column: Any) -> list[set[str]]:
    """Return each cell's categories. A cell may have several: a list, or "Comedy|Drama"."""

    def text(cell: Any) -> str:
        whole = isinstance(cell, Real) and float(cell).is_integer()
        return str(int(cell)) if whole else str(cell).strip()

    def several(cell: Any) -> Any:
        if isinstance(cell, list | tuple | set | frozenset | np.ndarray):
            return cell
        return cell.split("|") if isinstance(cell, str) else [cell]

    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return [set() if absent else set(map(text, several(cell))) - {""} for cell, absent in cells]


def _learn(column: Any, name: str) -> Feature:
    import pandas as pd

    kind = pd.api.types.infer_dtype(column)
    number = []
    if column.dtype.kind in "Mm" or kind.startswith(("bool", "int", "float", "mixed-integer-f")):
        values = _numbers(column, name)
        values = values[~np.isnan(values)]
        distinct = np.unique(values)
        if len(distinct) > 1:
            number = [float(x) for x in (values.mean(), values.std(), distinct[0], distinct[-1])]
        if not 2 < len(distinct) <= _MOST_CODES or (distinct % 1).any():
            return Feature(column.name, number, {}, [])
    cells = list(filter(None, _categories(column)))
    counts = Counter(category for cell in cells for category in cell)
    common = sorted(counts, key=lambda category: (-counts[category], category))
    shares = {
        category: counts[category] / len(cells)
        for category in common[:_MOST_CATEGORIES]
        if _LEAST_COUNT <= counts[category] < len(cells)
    }
    return Feature(column.name, number, shares, sorted(counts.keys() - shares.keys()))


def _encode(feature: Feature, column: Any, name: str) -> tuple[Array, int, int]:
    """Return the numbers, and how many cells are missing and how many categories unknown."""
    values, unknown = np.zeros((len(column), feature.width)), 0
    missing = np.zeros(len(column), bool)
    if feature.number:
        mean, spread, low, high = feature.number
        missing = np.isnan(numbers := _numbers(column, name))
        values[:, -1] = np.nan_to_num((numbers.clip(low, high) - mean) / spread)
    if feature.shares:
        place = {category: k for k, category in enumerate(feature.shares)}
        known, shares = place.keys() | feature.rare, np.array([*feature.shares.values()])
        for row, cell in enumerate(_categories(column)):
            missing[row] = not cell
            unknown += 0 if feature.number else len(cell - known)
            if found := [place[category] for category in cell if category in place]:
                values[row, : len(shares)] = -shares
                values[row, found] += 1
    return values, int(missing.sum()), unknown
