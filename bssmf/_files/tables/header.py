"""Is the first row a header? Decided from the first rows."""

from string import digits

import numpy as np

from bssmf._files.contents import Hints
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.names import has_role
from bssmf._files.tables.numbers import (
    Codes,
    as_number,
    is_axis,
    is_name,
    is_stamp,
    is_text,
    mostly_fractions,
)

_FEW_ROWS = 20


def names_pairs(row: list[str]) -> bool:
    return all(any(has_role(cell, role) for cell in row) for role in ("user", "item"))


def has_header(grid: Grid, hints: Hints) -> bool:
    first, body = grid.top[0], list(zip(*grid.top[1:], strict=True))
    if names_pairs(first) or any(
        is_name(str(name)) for name in (*(hints.columns or ()), *hints.ignore)
    ):
        return True
    if {name.lower() for name in hints.ignore_if_present}.intersection(map(str.lower, first)):
        return True
    if not body:
        return all(map(is_name, first))
    margins = grid.margins()
    numeric = [
        place for place, column in enumerate(body) if place not in margins and not is_text(column)
    ]
    if any(is_name(cell) and cell in column for cell, column in zip(first, body, strict=True)):
        return False  # An id that comes again is data, whatever stands beside it.
    if not numeric:
        if (stem := _stem(first[0])) is not None and stem in map(_stem, body[0]):
            return False  # such as u1 over u2
        return all(is_name(cell) or not cell for cell in first)  # such as answers in words
    if len(first) in (3, 4) and not is_name(first[2]):
        # Beside a rating, text over ids that are partly text is one more id.
        numeric = [place for place in numeric if place > 1 or not any(map(is_name, body[place]))]
    named = sum(is_name(first[place]) for place in numeric)
    if named > len(numeric) / 2:
        return True
    if is_name(first[0]) and _are_years(first[1:]) and not any(map(_is_year, grid.top[1][1:])):
        return True
    # The names may be numbers, such as years. Then only the corner gives the header away.
    if has_role(first[0], "id") and not any(has_role(cell, "id") for cell in body[0]):
        return True
    # An empty corner stands between two axes, such as wavenumbers and times.
    if not first[0] and any(body[0]) and is_axis(first[1:]):
        return is_axis(body[0]) or not is_axis(grid.top[-1][1:]) or _is_unique_label(first, body)
    return _is_unique_label(first, body)


def _is_unique_label(first: list[str], body: list[tuple[str, ...]]) -> bool:
    """Say whether the corner is named, or empty, as over a column of distinct labels."""
    named = all(cell or not any(cells) for cell, cells in zip(first[1:], body[1:], strict=True))
    unique = len(set(body[0])) == len(body[0]) and all(body[0]) and named
    return (
        unique
        and has_role(first[0], "label")
        and not (len(first) == 4 and [is_stamp(cell) for cell in first[2:]] == [False, True])
        and (
            bool(first[0]) or is_text(body[0]) or all(map(str.isdigit, body[0])) or is_axis(body[0])
        )
    )


def _is_year(cell: str) -> bool:
    return 1800 <= as_number(cell) <= 2100 and cell.isdigit()


def _are_years(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 1 and all(map(_is_year, cells))


@np.errstate(over="ignore", invalid="ignore")
def may_be_header(rows: list[list[str]], codes: Codes) -> bool:
    """Say whether a table's first row looks like column numbers, years, doses or wavelengths."""
    # The corner may be filled with 0 or NaN, to keep the whole a matrix of numbers.
    if is_axis(rows[0][1:]) and not abs(as_number(rows[0][0])) > 0 and not is_axis(rows[-1][1:]):
        return True
    start = is_name(rows[0][0])
    values, below = (np.array([as_number(c) for c in row[start:]]) for row in (rows[0], rows[-1]))
    steps = np.diff(values)
    # A code for "no answer" at the end of a row does not make it count up.
    given = codes.values_of(rows[0][start:])
    ordered = len(given) > 1 and bool((steps > 0).all() or (steps < 0).all())
    if start and len(rows) > 1 and len(given) > 1 and _stands_apart(rows, given, ordered, codes):
        return True
    if len(given) < 3 or not ordered:
        return False
    if np.allclose(steps, abs(steps[0])):
        return bool(values[0] > 100 or len(values) > 5 or (values[0] == 0 and steps[0] % 1 == 0))
    return len(values) > 7 and not (np.diff(below) * steps > 0).all()


def _stands_apart(rows: list[list[str]], values: np.ndarray, ordered: bool, codes: Codes) -> bool:
    """Say whether a labelled first row is unlike a sample. A few values are in order by chance."""
    corner, labels = rows[0][0], [row[0] for row in rows[1:]]
    if corner in labels or (corner[-1].isdigit() and _stem(corner) in map(_stem, labels)):
        return False
    if not any(map(is_name, labels)) and any(labels):
        return True
    # Day is a surname too, and "word" is one of the words that are counted.
    if any(has_role(corner, role) for role in ("axis", "label", "corner")) and (
        ordered or len(labels) > 1
    ):
        return True
    body = [codes.values_of(row[1:]) for row in rows[1:_FEW_ROWS]]
    below, whole = np.concatenate(body), not (values % 1).any()
    if not len(below) or len(set(values)) < max(2, len(values) / 3):
        return False
    if _out_of_scale(values, [row for row in body if len(row)]):
        return True
    if len(values) < 3 or not (ordered or whole):
        return False
    rising = np.sort(values)
    geometric = len(set(values)) == len(values) > (3 if ordered else 4) and np.allclose(
        rising[1:-1] ** 2, rising[:-2] * rising[2:], atol=0
    )
    # In a ranking, every row is a shuffled run of numbers.
    shuffled_run = (
        len(values) > 5
        and (np.diff(rising) == 1).all()
        and not any(len(set(row)) == len(values) for row in body)
    )
    stems = set(map(_stem, labels[:_FEW_ROWS]))
    unnumbered = (
        len(body) > 1
        and len(stems) == 1
        and None not in stems
        and not corner[-1].isdigit()
        and len(set(values)) == len(values)
    )
    return bool(geometric or shuffled_run or unnumbered or (whole and mostly_fractions(below)))


def _stem(label: str) -> str | None:
    """Return what comes before the number in a label such as s12."""
    return label.rstrip(digits) if label[-1:].isdigit() else None


def _out_of_scale(values: np.ndarray, body: list[np.ndarray]) -> bool:
    """Say whether most values are too large for another row like these."""
    if len(body) < 2:
        return False
    largest = np.array([np.abs(row).max() for row in body])
    if len(body) < 3 or largest.max() > 3 * np.quantile(largest, 0.25):
        factor = 100  # The rows may differ in scale, as genes do.
    else:
        factor = 1 if len(body) > 3 and len(values) > 2 and not (values % 1).any() else 3
    return bool((values > factor * largest.max()).mean() >= 0.6)
