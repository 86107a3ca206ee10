"""Is the first row a header, and are the rows triplets or a table? Decided from the first rows."""

import re
from itertools import pairwise

from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.grid import Grid, plays
from bssmf._files.numbers import MISSING, is_name
from bssmf._files.ratings import as_ratings
from bssmf._files.table import as_table, is_text


def interpret(grid: Grid, hints: Hints) -> Contents:
    if grid.header is None and (_has_header(grid, hints) if hints.header is None else hints.header):
        grid = grid.with_header()
    if hints.layout == "triplets" or hints.columns or (not hints.layout and _is_triplets(grid)):
        return as_ratings(grid, hints)
    if grid.header is None and hints.header is None and _counts_up(grid.top[0]):
        raise Unreadable(
            f"the first row ({', '.join(grid.top[0][:4])}, ...) may be names or data. "
            "Say which with --header or --no-header."
        )
    return as_table(grid, hints)


def names_pairs(row: list[str]) -> bool:
    return all(any(plays(cell, role) for cell in row) for role in ("user", "item"))


def _has_header(grid: Grid, hints: Hints) -> bool:
    first, body = grid.top[0], list(zip(*grid.top[1:], strict=True))
    if names_pairs(first) or any(
        is_name(str(name)) for name in (*(hints.columns or ()), *hints.ignore)
    ):
        return True
    if not body:
        return all(map(is_name, first))
    numeric = [place for place, column in enumerate(body) if not is_text(column)]
    if any(is_name(cell) and cell in column for cell, column in zip(first, body, strict=True)):
        return False  # An id that comes again is data, whatever stands beside it.
    named = sum(is_name(first[place]) for place in numeric)
    if named > len(numeric) / 2:
        return True
    # The names may be numbers, such as years. Then only the corner gives the header away.
    unique = len(set(body[0])) == len(body[0]) and all(body[0]) and all(first[1:])
    return (
        unique
        and plays(first[0], "label")
        and (bool(first[0]) or 0 not in numeric or all(map(str.isdigit, body[0])))
    )


def _counts_up(cells: list[str]) -> bool:
    """Say whether cells look like column numbers, years or wavelengths."""
    numbers = cells[is_name(cells[0]) :]
    if len(numbers) < 3 or not all(re.fullmatch(r"\d{1,9}", cell) for cell in numbers):
        return False
    values = list(map(int, numbers))
    steps = {after - before for before, after in pairwise(values)}
    return (
        len(steps) == 1
        and min(steps) > 0
        and (values[0] == 0 or values[0] > 100 or len(values) > 5)
    )


def _is_triplets(grid: Grid) -> bool:
    if grid.header and names_pairs(grid.header):
        return True
    times = grid.named("time")
    columns = [
        column for place, column in enumerate(zip(*grid.top, strict=True)) if place not in times
    ]
    if len(columns) < 3:
        return False
    users, items = columns[:2]
    if len(columns) > 4 or (len(columns) == 4 and grid.header and not is_text(items)):
        return False
    if is_text(items):
        return is_text(users) or len(set(items)) < len(items) or len(set(users)) < len(users)
    if "'::'" in grid.source and not grid.header:
        return True
    if any(
        cell.lower() in MISSING or not (cell.isdigit() or is_name(cell)) for cell in items
    ) or any(not (cell.isdigit() or is_name(cell)) for cell in users if cell):
        return False  # Ids are not fractions.
    once_each = len(set(users)) == len(users)
    if once_each and (is_text(users) or 0 in grid.named("label")):
        return False
    if len(set(zip(users, items, strict=True))) < 0.7 * len(users):
        return False
    stamped = len(columns) == 4 and all(len(cell) > 8 for cell in columns[3])
    if is_text(users) or stamped or not (grid.header or once_each):
        return True
    raise Unreadable(
        "these rows may be (user, item, rating) triplets, or a narrow table. "
        "Say which with --layout triplets or --layout table."
    )
