"""Numbers as people write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bssmf._files.contents import Unreadable
from bssmf._files.tables.grid import Grid, distinct

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", "?", "-", ".", "\\n"}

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


def is_stamp(text: str) -> bool:
    """Say whether a cell could be a Unix time or a date."""
    number = as_number(text)
    whole = number.is_integer() and number >= 1e8
    return whole or re.match(r"\d{1,4}([-/.])\d\d?\1\d{2,4}\b", text) is not None


def _find_decimal(texts: Iterable[tuple[str, int]]) -> str:
    """Tell the decimal mark from the cells, each with its line, that can be read only one way."""
    doubtful = None
    for text, line in texts:
        by_point, by_comma = _value(text, "."), _value(text, ",")
        if (by_point is None) != (by_comma is None):
            return "." if by_comma is None else ","
        if "," in text and by_point is not None:
            doubtful = doubtful or (text, line, by_point, by_comma)
    if doubtful:
        text, line, by_point, by_comma = doubtful
        raise Unreadable(
            f"line {line}: {text!r} may be {by_point:g} or {by_comma:g}. "
            "Say which with --decimal . or --decimal ,"
        )
    return "."


def _quickly(texts: np.ndarray) -> np.ndarray | None:
    """Convert a column of plain numbers and empty cells."""
    try:
        values = np.where(texts == "", "nan", texts).astype(np.float64)
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(texts) else values


def parse_numbers(cells: pd.DataFrame, grid: Grid, decimal: str | None, remedy: str) -> np.ndarray:
    """Return columns of text as a matrix, with NaN for what is missing."""
    columns = {column: distinct(cells[column]) for column in cells}
    if decimal is None and any("," in "".join(texts) for texts, _ in columns.values()):
        decimal = _find_decimal(
            (texts[code], cells.index[first])
            for texts, codes in columns.values()
            for code, first in zip(*np.unique(codes, return_index=True), strict=True)
        )
    matrix = np.empty(cells.shape, order="F")
    for place, (column, (texts, codes)) in enumerate(columns.items()):
        values = None if decimal == "," else _quickly(texts)
        if values is None:
            found = [_value(text, decimal or ".") for text in texts]
            if None in found:
                row = np.array([value is None for value in found])[codes].argmax()
                raise Unreadable(
                    f"line {cells.index[row]}: {texts[codes[row]][:40]!r} in column "
                    f"{grid.name(column)} is not a finite number. Correct it, {remedy}."
                )
            values = np.array(found, np.float64)
        matrix[:, place] = values[codes]
    if np.isnan(matrix).all():
        raise Unreadable("every value is missing. Give a file with at least one number.")
    return matrix
