"""Is the first row a header, and are the rows triplets or a table? Decided from the first rows."""

from collections.abc import Sequence
from itertools import groupby
from string import digits

import numpy as np

from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.tables.grid import Grid, has_role
from bssmf._files.tables.numbers import MISSING, as_number, is_name, is_stamp
from bssmf._files.tables.ratings import as_ratings
from bssmf._files.tables.wide import as_table, is_text

_FEW_ROWS = 20


def interpret(grid: Grid, hints: Hints) -> Contents:
    if grid.header is None and (_has_header(grid, hints) if hints.header is None else hints.header):
        grid = grid.with_header()
    triplets = holds_triplets(grid, hints)
    first = grid.top[0]
    # Among triplets, only the column numbers that pandas writes are in doubt.
    doubtful = first == list(map(str, range(grid.width))) if triplets else _counts_up(grid.top)
    if doubtful and grid.header is None and hints.header is None:
        raise Unreadable(
            f"the first row ({', '.join(first[:4])}, ...) may be names or data. "
            "Say which with --header or --no-header."
        )
    return as_ratings(grid, hints) if triplets else as_table(grid, hints)


def holds_triplets(grid: Grid, hints: Hints) -> bool:
    return bool(hints.layout == "triplets" or hints.columns) or (
        not hints.layout and _is_triplets(grid)
    )


def names_pairs(row: list[str]) -> bool:
    return all(any(has_role(cell, role) for cell in row) for role in ("user", "item"))


def _has_header(grid: Grid, hints: Hints) -> bool:
    first, body = grid.top[0], list(zip(*grid.top[1:], strict=True))
    if names_pairs(first) or any(
        is_name(str(name)) for name in (*(hints.columns or ()), *hints.ignore)
    ):
        return True
    if not body:
        return all(map(is_name, first))
    margins = grid.margins()
    numeric = [
        place for place, column in enumerate(body) if place not in margins and not is_text(column)
    ]
    if any(is_name(cell) and cell in column for cell, column in zip(first, body, strict=True)):
        return False  # An id that comes again is data, whatever stands beside it.
    named = sum(is_name(first[place]) for place in numeric)
    if named > len(numeric) / 2:
        return True
    if is_name(first[0]) and _are_years(first[1:]) and not any(map(_is_year, grid.top[1][1:])):
        return True
    # The names may be numbers, such as years. Then only the corner gives the header away.
    unique = len(set(body[0])) == len(body[0]) and all(body[0]) and all(first[1:])
    return (
        unique
        and has_role(first[0], "label")
        and not (len(first) == 4 and [is_stamp(cell) for cell in first[2:]] == [False, True])
        and (bool(first[0]) or 0 not in numeric or all(map(str.isdigit, body[0])))
    )


def _is_year(cell: str) -> bool:
    return 1800 <= as_number(cell) <= 2100 and cell.isdigit()


def _are_years(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 1 and all(map(_is_year, cells))


@np.errstate(over="ignore", invalid="ignore")
def _counts_up(rows: list[list[str]]) -> bool:
    """Say whether the first row looks like column numbers, years or wavelengths."""
    start = is_name(rows[0][0])
    values, below = (np.array([as_number(c) for c in row[start:]]) for row in (rows[0], rows[-1]))
    steps = np.diff(values)
    if len(values) < 2 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    if start and len(rows) > 1 and _stands_apart(rows, values):
        return True
    if len(values) < 3:
        return False
    if np.allclose(steps, abs(steps[0])):
        return bool(values[0] > 100 or len(values) > 5 or (values[0] == 0 and steps[0] % 1 == 0))
    return len(values) > 7 and not (np.diff(below) * steps > 0).all()


def _stands_apart(rows: list[list[str]], values: np.ndarray) -> bool:
    """Say whether a labelled first row is unlike a sample. A few values are in order by chance."""
    corner, body = rows[0][0], rows[1:_FEW_ROWS]
    if has_role(corner, "axis"):
        return True
    if len(values) < 3:
        return False
    geometric = len(values) > 3 and np.allclose(values[1:-1] ** 2, values[:-2] * values[2:], atol=0)
    stems = {row[0].rstrip(digits) if row[0][-1:].isdigit() else None for row in body}
    unnumbered = (
        len(body) > 1 and len(stems) == 1 and None not in stems and not corner[-1].isdigit()
    )
    below = np.array([as_number(cell) for row in body for cell in row[1:]])
    rounder = not (values % 1).any() and (below % 1 > 0).sum() > 3 * (below % 1 == 0).sum()
    return bool(geometric or unnumbered or rounder)


def _could_be_id(cell: str) -> bool:
    return cell.isdigit() or is_name(cell) or as_number(cell).is_integer()


def _in_runs(cells: Sequence[str]) -> bool:
    """Say whether equal cells are together, as in a column that the file is sorted by."""
    return len(list(groupby(cells))) == len(set(cells))


def _is_triplets(grid: Grid) -> bool:
    if grid.header and names_pairs(grid.header):
        return True
    spare = {*grid.named("time"), *grid.margins(), *grid.row_numbers()}
    places = [place for place in range(grid.width) if place not in spare]
    if len(places) not in (3, 4):
        return False
    verdict = _judge_narrow(grid, places)
    if verdict is None:
        raise Unreadable(
            "these rows may be (user, item, rating) triplets, or a narrow table. "
            "Say which with --layout triplets or --layout table."
        )
    return verdict


def _judge_narrow(grid: Grid, places: list[int]) -> bool | None:
    """Say whether three or four columns are triplets, or None if they could be either."""
    users, items, *rest = map(grid.column, places)
    once_each = len(set(users)) == len(users)
    rated = bool(set(grid.named("rating")) & set(places[2:]))
    if is_text(items):
        if grid.header and once_each and not rated:
            return None  # such as name, sex, age
        return is_text(users) or len(set(items)) < len(items) or not once_each or rated
    if len(rest) == 2 and grid.header:
        return False
    if "'::'" in grid.source and not grid.header:
        return True
    if not all(_could_be_id(cell) or cell.lower() in MISSING for cell in users + items):
        return False  # Ids are not fractions.
    if len(rest) == 2 and all(map(is_stamp, rest[1])) and not (once_each and is_text(users)):
        return True
    if not all(map(_could_be_id, items + [cell for cell in users if cell])):
        return False
    if rated and places[1] in grid.named("item"):
        return True
    if once_each and (is_text(users) or places[0] in grid.named("label") or grid.row_numbers()):
        # The first lines of ratings sorted by item have each user once, too.
        by_item = _in_runs(items) and 3 * len(set(items)) <= len(items)
        return None if by_item and (rated or not grid.header) else False
    if len(set(zip(users, items, strict=True))) < 0.7 * len(users):
        return False
    if grid.header:
        return True if is_text(users) and (rated or places[0] in grid.named("user")) else None
    if is_text(users):
        return True
    # Answers on a short scale repeat as ids do, but are in no order.
    answers = all(len(cell) == 1 for cell in users + items) and not (
        _in_runs(users) or _in_runs(items)
    )
    with_points = not all(map(str.isdigit, items))
    return None if once_each or answers or with_points else True
