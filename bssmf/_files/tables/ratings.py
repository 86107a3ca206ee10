"""Triplets: a line for each user, item and rating."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bssmf._data.triplets import DuplicatePairs, labelled_triplets, with_holes
from bssmf._files.codes import describe_codes
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.numbers import is_stamp, is_text, parse_numbers

_ASK = "Name the user, item and rating columns with --columns, such as --columns 1 2 3."


def id_columns(grid: Grid) -> list[int]:
    """Return where the user and the item are: by name, or else first and second."""
    spare = grid.named("time") + grid.margins()
    if grid.width - len(spare + grid.row_numbers()) >= 3:
        spare += grid.row_numbers()
    others = [place for place in range(grid.width) if place not in spare]
    users, items = grid.named("user")[:1], grid.named("item")[:1]
    rest = [place for place in others if place not in users + items + grid.named("rating")]
    if len(users + items + rest) < 2:
        raise Unreadable(f"each line needs a user and an item. Check --delimiter. {_ASK}")
    return [users[0] if users else rest.pop(0), items[0] if items else rest.pop(0)]


def _rating_column(grid: Grid, ids: list[int]) -> int:
    def is_time(place: int) -> bool:
        cells = set(grid.column(place))
        return (
            place in grid.named("time")
            or cells <= {"0", ""}
            or all(is_stamp(cell) for cell in cells if cell)
        )

    spare = ids + grid.row_numbers()
    others = [place for place in range(grid.width) if place not in spare]
    numeric = [place for place in others if not is_text(grid.column(place))]
    likely = grid.named("rating") or [place for place in numeric if not is_time(place)]
    if len(likely or others) != 1:
        which = " or ".join(map(grid.name, (likely or others)[:5]))
        cause = f"the rating may be in column {which}" if which else "there is no column of ratings"
        raise Unreadable(f"{cause}. {_ASK} For a table, give --layout table.")
    return (likely or others)[0]


def check_ids(cells: pd.DataFrame, user: int, item: int) -> None:
    for role, column in ("user", user), ("item", item):
        if len(lines := cells.index[(cells[column] == "").to_numpy()]):
            raise Unreadable(f"line {lines[0]}: the {role} is empty. Give it an id.")


class Roles(NamedTuple):
    """Where the three columns are."""

    user: int
    item: int
    rating: int

    @classmethod
    def find(cls, grid: Grid, hints: Hints) -> "Roles":
        if hints.columns:
            roles = cls(*map(grid.find, hints.columns))
        else:
            user, item = id_columns(grid)
            roles = cls(user, item, _rating_column(grid, [user, item]))
        if len(set(roles)) < 3:
            raise Unreadable(f"one column cannot play two parts. {_ASK}")
        return roles

    def features_and_samples(self, hints: Hints) -> tuple[int, int]:
        return (self.item, self.user) if hints.samples == "rows" else (self.user, self.item)

    def describe(self, grid: Grid, hints: Hints, missing: int, repeats: int) -> list[str]:
        notes = [
            f"{grid.source}: ratings {'with a' if grid.header else 'without a'} header",
            f"user, item and rating in columns {', '.join(map(grid.name, self))}",
            "items are the features, users the samples"
            if hints.samples == "rows"
            else "users are the features, items the samples",
        ]
        if unused := [grid.name(place) for place in range(grid.width) if place not in self]:
            notes.append(f"column(s) {', '.join(unused)} not used")
        counted = {"line(s) without a rating": missing, "repeated rating(s) counted once": repeats}
        return notes + [f"{count:,} {what}" for what, count in counted.items() if count]


def as_ratings(grid: Grid, hints: Hints) -> Contents:
    user, item, rating = roles = Roles.find(grid, hints)
    cells = grid.load(list(roles))
    column, coded = parse_numbers(cells[[rating]], grid, hints, "or write NA if it is missing")
    values = column[:, 0]
    check_ids(cells, user, item)
    features, samples = roles.features_and_samples(hints)
    try:
        data = labelled_triplets(cells[features], cells[samples], values, hints.duplicate_rule)
    except DuplicatePairs as error:
        rows, columns = error.args
        same = (cells[features] == rows[0]) & (cells[samples] == columns[0])
        ratings = pd.Series(values, cells.index)[same].dropna()
        first, second = ratings.drop_duplicates().index[:2]
        raise Unreadable(
            f"line {second}: user {cells.at[first, user]!r} gave item {cells.at[first, item]!r} "
            f"another rating on line {first} ({len(rows):,} such duplicate(s)). "
            "Use --duplicates last or --duplicates mean."
        ) from None
    missing = int(np.count_nonzero(np.isnan(values)))
    notes = roles.describe(grid, hints, missing, len(values) - missing - data.matrix.size)
    notes += describe_codes(hints, coded)
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if hints.unstored == "zero":
        notes.append("pairs that are not listed are zeros")
        low, high = min(low, 0.0), max(high, 0.0)
        if missing:
            unrated = cells[np.isnan(values)]
            rows = pd.Index(data.row_labels).get_indexer(unrated[features].to_numpy(object))
            columns = pd.Index(data.column_labels).get_indexer(unrated[samples].to_numpy(object))
            data = replace(data, matrix=with_holes(data.matrix, rows, columns))
    data = replace(data, unstored=hints.unstored)
    return Contents(data, "; ".join(notes), (low, high), "triplets")
