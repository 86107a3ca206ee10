"""Files of names: the titles of ids, and pairs of ids."""

import re
from pathlib import Path

import numpy as np

from bssmf._files.contents import Hints, Unreadable, naming
from bssmf._files.detect import read_grid
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.header import names_pairs
from bssmf._files.tables.names import has_role, words_of
from bssmf._files.tables.numbers import is_name, is_stamp, is_text
from bssmf._files.tables.ratings import check_ids, id_columns

_NO_TITLE = re.compile(r"https?://|www\.|\d\d?-\w{3}-\d{2,4}$|.*\S\|\S|\S+\.(jpe?g|png)$")
_WITH_YEAR = re.compile(r".+\(\d{4}\)$")


def read_titles(
    path: Path, *, column: str | int | None = None, encoding: str | None = None
) -> dict[str, str]:
    """Map ids to titles. `column` is that of the titles, by its name or its number from 1."""
    with naming(path):
        try:
            grid = read_grid(path, Hints(encoding=encoding))
        except Unreadable as error:
            raise Unreadable(str(error).replace("--encoding", "--names-encoding")) from None
        if grid.width < 2:
            raise Unreadable("it has one column. Give an id and its title on each line.")
        if grid.header is None and (is_name(str(column or 1)) or _has_header(grid)):
            grid = grid.with_header()
        title = _named_title(grid) if column is None else grid.find(column)
        key = _id_column(grid, title)
        if title is None:
            title = _likely_title(grid, key)
        pairs = grid.load([key, title]).itertuples(index=False, name=None)
        return {name: text for name, text in pairs if text}


def _has_header(grid: Grid) -> bool:
    first = grid.top[0]
    if any(cell and has_role(cell, role) for cell in first[:1] for role in ("id", "label")):
        return True
    if not all(map(is_name, filter(None, first))):
        return False
    return any(has_role(cell, role) for cell in first for role in ("id", "title", "name")) or any(
        not re.search(r"\d", name) and name and cells and all(map(str.isdigit, cells))
        for name, *cells in zip(*grid.top, strict=True)
    )


def _named_title(grid: Grid) -> int | None:
    titles, names = grid.named("title"), grid.named("name")
    if titles:
        return titles[0]
    # In "name,colour" or "gene symbol,description", the name may be the id.
    others = [place for place in names if place or grid.named("id")]
    return others[0] if others else None


def _id_column(grid: Grid, title: int | None) -> int:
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
    if is_text(first) and not any(re.fullmatch(r"\S*\d\S*", cell) for cell in first[:1]):
        # The titles may come first.
        numbered = [place for place in rest[1:] if _is_numbering(grid.column(place))]
        alone = title is None and not any(_could_be_titles(grid, place) for place in rest[1:])
        if numbered and (alone or any(" " in cell for cell in first)):
            return numbered[0]
    return rest[0]


def _is_numbering(cells: list[str]) -> bool:
    years = all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in cells)
    return all(map(str.isdigit, cells)) and len(set(cells)) == len(cells) and not years


def _could_be_titles(grid: Grid, place: int) -> bool:
    cells = list(filter(None, grid.column(place)))
    unlike = sum(bool(_NO_TITLE.match(cell)) or is_stamp(cell) for cell in cells)
    return (
        is_text(cells)
        and place not in grid.named("no title") + grid.named("id")
        and 3 * unlike < len(cells) < 2 * len(set(cells))
    )


def _likely_title(grid: Grid, key: int) -> int:
    others = [place for place in range(grid.width) if place != key]
    found = [place for place in others if _could_be_titles(grid, place)]
    variety = {place: len(set(grid.column(place))) for place in found}
    header = grid.header or [""] * grid.width
    for preferred in (
        [p for p in found if "title" in words_of(header[p]) or has_role(header[p], "item")],
        [
            p
            for p in found
            if 2 * sum(map(bool, map(_WITH_YEAR.match, grid.column(p)))) > len(grid.top)
        ],
        [p for p in found if variety[p] > 0.7 * max(variety.values())],
    ):
        if len(preferred) == 1:
            return preferred[0]
    shown = ", ".join(
        f"{grid.name(place)} ({grid.top[0][place][:30]!r})" for place in (found or others)[:5]
    )
    cause = "the titles may be in any of columns" if found else "no titles were found in column(s)"
    raise Unreadable(f"{cause} {shown}. Name their column with --names-column.")


def read_pairs(path: Path, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """Return the user and the item on each line."""
    with naming(path):
        grid = read_grid(path, hints)
        if names_pairs(grid.top[0]) if hints.header is None else hints.header:
            grid = grid.with_header()
        user, item = id_columns(grid)
        cells = grid.load([user, item])
        check_ids(cells, user, item)
    return cells[user].to_numpy(object), cells[item].to_numpy(object)
