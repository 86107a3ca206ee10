"""Are the rows triplets or a table? Decided from the first rows."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, groupby

from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.header import has_header, may_be_header, names_pairs
from bssmf._files.tables.names import stem_of
from bssmf._files.tables.numbers import (
    MISSING,
    MissingCodes,
    as_number,
    is_name,
    is_text,
    is_timestamp,
)
from bssmf._files.tables.ratings import as_ratings
from bssmf._files.tables.survey import is_yes_or_no, with_flags
from bssmf._files.tables.wide import as_table

_MOST_ANSWERS = 11  # on a scale from 0 to 10


def interpret(grid: Grid, hints: Hints) -> Contents:
    hints.refuse_pixels("a table")
    if grid.samples and not hints.samples_given:
        hints = replace(hints, samples=grid.samples)
    if hints.is_survey:
        if hints.layout == "triplets" or hints.columns:
            raise Unreadable(
                "a survey is a table, and no triplets. Leave out --layout or --columns."
            )
        hints = replace(hints, layout="table", header=hints.header is not False)
    codes = MissingCodes.of(hints)
    if grid.header is None and (
        has_header(codes.masked_in(grid), hints) if hints.header is None else hints.header
    ):
        grid = grid.with_header()
    grid = codes.masked_in(grid)
    triplets = holds_triplets(grid, hints)
    first = grid.top[0]
    # Among triplets, only the column numbers that pandas writes are in doubt.
    if (
        grid.header is None
        and hints.header is None
        and (
            first == list(map(str, range(grid.width)))
            if triplets
            else may_be_header(grid.top, codes)
        )
    ):
        raise Unreadable(
            f"the first row ({', '.join(first[:4])}, ...) may be names or data. "
            "Say which with --header or --no-header."
        )
    with with_flags():
        return as_ratings(grid, hints.for_listed_entries()) if triplets else as_table(grid, hints)


def holds_triplets(grid: Grid, hints: Hints) -> bool:
    return bool(hints.layout == "triplets" or hints.columns) or (
        not hints.layout and _is_triplets(grid, MissingCodes.of(hints))
    )


def _is_serial(cell: str) -> bool:
    """Say whether a cell is an id such as an ISBN: too long to be a mistyped number."""
    return is_name(cell) and re.fullmatch(r"(?=.*\d)[\w-]{6,}", cell) is not None


def _could_be_id(cell: str) -> bool:
    return cell.isdigit() or is_name(cell) or as_number(cell).is_integer()


def _in_runs(cells: Sequence[str]) -> bool:
    """Say whether equal cells are together, as in a column that the file is sorted by."""
    return len(list(groupby(cells))) == len(set(cells))


def _is_triplets(grid: Grid, codes: MissingCodes) -> bool:
    if grid.annotations or grid.samples:
        return False
    if grid.header and names_pairs(grid.header):
        return True
    spare = {*grid.named("time"), *grid.margins(), *grid.row_numbers()}
    places = [place for place in range(grid.width) if place not in spare]
    if _is_named_as_a_log(grid, places):
        return True
    if grid.n_index == 1 and 0 in places and grid.variety([0]) == 1:
        return False
    if len(places) not in (2, 3, 4):
        return False
    if len(places) == 3:
        places.sort(key=lambda place: place in grid.named("rating"))
    verdict = _are_clicks(grid, places) if len(places) == 2 else _are_ratings(grid, places, codes)
    if verdict is None:
        kind = "(user, item) clicks" if len(places) == 2 else "(user, item, rating) triplets"
        raise Unreadable(
            f"these rows may be {kind}, or a narrow table. "
            "Say which with --layout triplets or --layout table."
        )
    return verdict


def _is_named_as_a_log(grid: Grid, places: list[int]) -> bool:
    """Say whether two columns are named as ids that pair up, as User_ID and Game_ID are."""
    visitors = grid.named("visitor")
    named = {*visitors, *grid.named("visited"), *grid.named("id")}
    ids = [place for place in places if place in named]
    by_visitor = bool(set(ids) & set(visitors))
    if len(ids) != 2 or len(places) > 3 + (by_visitor and set(ids) <= set(grid.named("id"))):
        return False
    columns = list(map(grid.column, ids))
    if not all(_could_be_id(cell) or cell.lower() in MISSING for cell in columns[0] + columns[1]):
        return False
    repeats = [len(set(cells)) < len(cells) for cells in columns]
    return all(repeats) or any(
        repeated and place in visitors for place, repeated in zip(ids, repeats, strict=True)
    )


def _are_clicks(grid: Grid, places: list[int]) -> bool | None:
    """Say whether two columns are a user and an item, or None if they could be two features."""
    users, items = columns = [grid.column(place) for place in places]
    fewest, most = sorted(len(set(cells)) for cells in columns)
    if fewest == len(users) or not all(map(_could_be_id, users + items)):
        return False
    if all(map(is_name, items)) and (is_text(users) or len(set(users)) < len(users)):
        # Answers in words, such as Agree, are few, and the same under each question.
        if most <= _MOST_ANSWERS and set(users) & set(items):
            return False
        roles = [grid.named(role) for role in ("user", "item", "id", "visitor", "visited")]
        unnamed = grid.header and not set(places).intersection(chain(*roles))
        return None if unnamed and len(set(items)) <= min(_MOST_ANSWERS, len(items) / 4) else True
    few_repeat = grid.variety(places[:1]) > 0.95
    if grid.header or most <= _MOST_ANSWERS or few_repeat or len(users) < 2 * _MOST_ANSWERS:
        return False
    return None


def _are_ratings(grid: Grid, places: list[int], codes: MissingCodes) -> bool | None:
    """Say whether three or four columns are triplets, or None if they could be either."""
    users, items, *rest = map(grid.column, places)
    once_each = grid.variety(places[:1]) == 1
    rated = bool(set(grid.named("rating")) & set(places[2:]))
    if grid.header and not rated and is_text(items) and all(map(is_text, rest)):
        return False  # answers in words
    if grid.header and not rated and (is_yes_or_no(users) or is_yes_or_no(items)):
        return False
    if not grid.header and any(map(_is_serial, items)) and not is_text(rest[0]):
        listed_once = once_each and is_text(items) and len(set(items)) == len(items)
        return None if listed_once and not is_text(users) else True
    if is_text(items):
        stems = {stem_of(grid.header[place]) for place in places[2:]} if grid.header else {None}
        if len(rest) == 2 and len(stems) == 1 and None not in stems:
            return False  # two columns of labels, and two samples
        if grid.header and once_each and not rated:
            # such as gene, symbol, count; or name, sex, age
            described = places[1] in grid.named("annotation") or grid.header[places[0]] == "ID_REF"
            return False if described else None
        repeats = len(set(items)) < len(items) or not once_each
        return True if is_text(users) or repeats or rated else None
    if len(rest) == 2 and grid.header:
        return False
    if "'::'" in grid.source and not grid.header:
        return True
    if not all(_could_be_id(cell) or cell.lower() in MISSING for cell in users + items):
        return False  # Ids are not fractions.
    if len(rest) == 2 and all(map(is_timestamp, rest[1])) and not (once_each and is_text(users)):
        return True
    if not all(map(_could_be_id, items + [cell for cell in users if cell])):
        return False
    if rated and places[1] in grid.named("item"):
        return True
    ids = grid.named("id")
    keyed = places[0] in grid.named("label") or (
        places[0] in ids + grid.named("key") and places[1] not in ids and not rated
    )
    if once_each and (is_text(users) or keyed or grid.row_numbers()):
        # The first lines of ratings sorted by item have each user once, too.
        by_item = _in_runs(items) and 3 * len(set(items)) <= len(items)
        return None if by_item and (rated or not grid.header) else False
    if grid.variety(places[:2]) < 0.7:
        return False
    if grid.header:
        return True if is_text(users) and (rated or places[0] in grid.named("user")) else None
    if is_text(users):
        return True
    # Answers on a short scale repeat as ids do, but are in no order.
    answers = all(
        len(cell) == 1 or is_name(cell) or codes.matches(cell) for cell in users + items
    ) and not (_in_runs(users) or _in_runs(items))
    with_points = not all(cell.isdigit() or is_name(cell) for cell in items)
    return None if once_each or answers or with_points else True
