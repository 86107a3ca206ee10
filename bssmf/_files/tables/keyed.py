"""Tables with a line for each id: whether they have a header, and where the ids are."""

import re

from bssmf._files.tables.grid import Grid
from bssmf._files.tables.names import has_role
from bssmf._files.tables.numbers import is_name, is_text, is_timestamp

_NO_TITLE = re.compile(r"https?://|www\.|\d\d?-\w{3}-\d{2,4}$|.*\S\|\S|\S+\.(jpe?g|png)$")


def has_header(grid: Grid) -> bool:
    first = grid.top[0]
    if first[0] and (has_role(first[0], "id") or has_role(first[0], "label")):
        return True
    if not all(map(is_name, filter(None, first))):
        return False
    return any(has_role(cell, role) for cell in first for role in ("id", "title", "name")) or any(
        not re.search(r"\d", name) and name and cells and all(map(str.isdigit, cells))
        for name, *cells in zip(*grid.top, strict=True)
    )


def id_column(grid: Grid, title: int | None) -> int:
    places = [place for place in range(grid.width) if place != title]
    spare = grid.margins() + grid.row_numbers()
    named = [place for place in grid.named("id") if place != title]
    if named:
        # Beside a film's own id there may be its director's, or its id in another database.
        own = [place for place in named if place in grid.named("label")]
        return (own or named)[0]
    rest = [place for place in places if place not in spare]
    if len(rest) < (2 if title is None else 1):
        rest = [place for place in places if place not in grid.margins()] or places
    first = grid.column(rest[0])
    if is_text(first) and not re.fullmatch(r"\S*\d\S*", first[0]):
        # The titles may come first.
        numbered = [place for place in rest[1:] if _is_numbering(grid.column(place))]
        alone = title is None and not any(could_be_titles(grid, place) for place in rest[1:])
        if numbered and (alone or any(" " in cell for cell in first)):
            return numbered[0]
    return rest[0]


def _is_numbering(cells: list[str]) -> bool:
    years = all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in cells)
    return all(map(str.isdigit, cells)) and len(set(cells)) == len(cells) and not years


def could_be_titles(grid: Grid, place: int) -> bool:
    cells = list(filter(None, grid.column(place)))
    unlike = sum(bool(_NO_TITLE.match(cell)) or is_timestamp(cell) for cell in cells)
    return (
        is_text(cells)
        and place not in grid.named("no title") + grid.named("id")
        and 3 * unlike < len(cells) < 2 * len(set(cells))
    )
