"""Numbers as people write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bssmf._data.answers import MISSING as MISSING
from bssmf._files.contents import Hints, Unreadable
from bssmf._files.tables.grid import Grid, distinct

_LOOKED_AT = 50
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}(\b|T)|(19|20)\d\d(0\d|1[0-2])[0-3]\d$")
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)(\{mark}\d*)?([eE][+-]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}


def _value(text: str, decimal: str) -> float | None:
    text = text.translate(_PLAIN)
    if text.lower() in MISSING:
        return np.nan
    if not _NUMBER[decimal].fullmatch(text):
        return _TRUTH.get(text.lower())
    try:
        number = float(re.sub(rf"[^\deE+\-\{decimal}]", "", text).replace(",", "."))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def is_name(text: str) -> bool:
    """Say whether a cell is neither a number nor a mark for a missing one."""
    return _value(text, ".") is None and _value(text, ",") is None


def as_number(text: str) -> float:
    """Return a cell's likeliest value, or NaN: good enough to tell a layout by."""
    values = (_value(text, decimal) for decimal in ".,")
    return next((value for value in values if value is not None), np.nan)


def is_timestamp(text: str) -> bool:
    """Say whether a cell could be a Unix time or a date."""
    number = as_number(text)
    unix = (number.is_integer() and number >= 1e8) or 1e9 < number < 2e9
    return unix or _DATE.match(text) is not None


def is_text(cells: Sequence[str]) -> bool:
    """Say whether most of a column is names. A few are more likely to be bad numbers."""
    filled = [cell for cell in cells[:_LOOKED_AT] if cell.lower() not in MISSING]
    return 2 * sum(map(is_name, filled)) > len(filled)


def mostly_fractions(values: np.ndarray) -> bool:
    return bool((values % 1 > 0).sum() > 3 * (values % 1 == 0).sum())


def is_monotonic(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def is_strictly_monotonic(values: np.ndarray) -> bool:
    return len(set(values)) == len(values) > 1 and is_monotonic(values)


def is_axis(cells: Sequence[str]) -> bool:
    """Say whether these are too many numbers to rise, or to fall, by chance."""
    values = np.array([as_number(cell) for cell in cells if cell])
    return len(values) > 7 and is_strictly_monotonic(values)


@dataclass(frozen=True)
class MissingCodes:
    """What the user says stands for "no answer": words by their text, numbers by their value."""

    words: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()

    @classmethod
    @np.errstate(over="ignore")
    def of(cls, hints: Hints) -> "MissingCodes":
        texts = [str(code).strip().lower() for code in hints.missing]
        numbers = hints.missing_numbers + [as_number(text) for text in texts if "," in text]
        # Parquet may hold a code such as -99.9 in single precision.
        rounded = [float(np.float32(number)) for number in numbers if number % 1 or number > 1e20]
        return cls(frozenset(filter(is_name, texts)), (*numbers, *rounded))

    def matches(self, cell: str) -> bool:
        return cell.lower() in self.words or as_number(cell) in self.numbers

    def values_of(self, cells: Iterable[str]) -> np.ndarray:
        """Return the likeliest values of the cells that are neither missing nor text."""
        values = np.array([as_number(cell) for cell in cells], np.float64)
        return values[~np.isnan(values) & ~np.isin(values, self.numbers)]

    def masked_in(self, grid: Grid) -> Grid:
        """Return the grid with NA for these words in its first rows, except among ids."""
        if not self.words:
            return grid
        columns = []
        for cells in zip(*grid.top, strict=True):
            hidden = ["NA" if cell.lower() in self.words else cell for cell in cells]
            among_ids = is_text(hidden[1:]) and is_text(hidden)
            columns.append(cells if among_ids else hidden)
        return replace(grid, top=[list(row) for row in zip(*columns, strict=True)])


def _find_decimal(texts: np.ndarray, line_of: Callable[[int], int]) -> str:
    """Tell the decimal mark from the cells that can be read only one way."""
    doubtful = None
    for code, text in enumerate(texts):
        by_point, by_comma = _value(text, "."), _value(text, ",")
        if (by_point is None) != (by_comma is None):
            return "." if by_comma is None else ","
        if "," in text and by_point is not None:
            doubtful = doubtful or (text, code, by_point, by_comma)
    if doubtful:
        text, code, by_point, by_comma = doubtful
        raise Unreadable(
            f"line {line_of(code)}: {text!r} may be {by_point:g} or {by_comma:g}. "
            "Say which with --decimal . or --decimal ,"
        )
    return "."


def _parse_plain(texts: np.ndarray) -> np.ndarray | None:
    """Convert plain numbers, and the commonest marks for a missing one."""
    try:
        values = np.where((texts == "") | (texts == "NA"), "nan", texts).astype(np.float64)
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(texts) else values


def parse_numbers(
    cells: pd.DataFrame, grid: Grid, hints: Hints, remedy: Callable[[], str]
) -> tuple[np.ndarray, int]:
    """Return columns of text as a matrix, with NaN for what is missing, and a count of codes."""
    decimal, no_answer = hints.decimal, MissingCodes.of(hints)
    texts, codes = distinct(cells)

    def first_cell(code: int) -> tuple[int, int]:
        place, row = divmod(int(np.argmax(code == codes.T)), len(cells))
        return cells.columns[place], cells.index[row]

    if decimal is None and "," in "".join(texts):
        decimal = _find_decimal(texts, lambda code: first_cell(code)[1])
    is_code = np.zeros(len(texts), bool)
    if no_answer.words:
        is_code[:] = [text.lower() in no_answer.words for text in texts]
        texts = np.where(is_code, "", texts)
    values = None if decimal == "," else _parse_plain(texts)
    if values is None:
        values = np.empty(len(texts))
        for code, text in enumerate(texts):
            if (value := _value(text, decimal or ".")) is None:
                raise _not_a_number(grid, *first_cell(code), text, remedy())
            values[code] = value
    is_code |= np.isin(values, no_answer.numbers)
    values[is_code] = np.nan
    if np.isnan(values).all():
        raise Unreadable("every value is missing. Give a file with at least one number.")
    return values[codes.T].T, int(np.count_nonzero(is_code[codes]))


def _not_a_number(grid: Grid, column: int, line: int, text: str, remedy: str) -> Unreadable:
    action = (
        "That column is in words: replace each answer by a number, such as 1 to 5"
        if is_text(grid.column(column))
        else "Correct it"
    )
    return Unreadable(
        f"line {line}: {text[:40]!r} in column {grid.name(column)} is not a finite number. "
        f"{action}, {remedy}. If it stands for no answer, name it with --missing."
    )
