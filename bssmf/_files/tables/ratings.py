"""Triplets: a line for each user, item and rating."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bssmf._data.triplets import DuplicatePairs, labelled_triplets, with_holes
from bssmf._files.codes import describe_codes
from bssmf._files.contents import Contents, Hints, Unreadable, describe_tally
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.header import names_pairs
from bssmf._files.tables.numbers import MISSING, as_number, is_text, is_timestamp, parse_numbers

ASK_DUPLICATES = "Use --duplicates last or --duplicates mean, or for amounts --duplicates sum."
_ASK = "Name the user, item and rating columns with --columns, such as --columns 1 2 3."


def id_columns(grid: Grid) -> list[int]:
    """Return where the user and the item are: by name, or else first and second."""
    spare, ids = {*grid.named("time"), *grid.margins()}, set(grid.named("id"))
    if grid.width - len(spare) - len(grid.row_numbers()) >= 3:
        spare.update(grid.row_numbers())
    # Two people, or two films, may have one name.
    users, items = (
        sorted(grid.named(sure) or grid.named(likely), key=lambda place: place not in ids)[:1]
        for sure, likely in (("user", "visitor"), ("item", "visited"))
    )
    rest = sorted(set(range(grid.width)).difference(spare, users, items, grid.named("rating")))
    if len(named := [place for place in rest if place in ids]) == 2 - len(users + items):
        rest = named
    if len(users + items + rest) < 2:
        raise Unreadable(f"each line needs a user and an item. Check --delimiter. {_ASK}")
    pair = [users[0] if users else rest.pop(0), items[0] if items else rest.pop(0)]
    if not users + items:
        pair.sort(key=lambda at: (at in grid.named("of items")) - (at in grid.named("of users")))
    return pair


def _rating_column(grid: Grid, ids: list[int], hints: Hints) -> int | None:
    """Return None for a log of clicks, which has nothing beside its ids but times."""
    times, keys = set(grid.named("time")), {*grid.named("id"), *grid.named("calendar")}
    stamps = times.difference(grid.named("duration"))

    def is_time(place: int) -> bool:
        cells = list(filter(None, grid.column(place)))
        if place in stamps:
            return True
        # Large numbers may be amounts, unless their name or their one length says otherwise.
        alike = not grid.header and len(set(map(len, cells))) <= 2
        timed = place in times or is_text(cells) or alike
        return timed and bool(cells) and all(map(is_timestamp, cells))

    def is_likely(place: int) -> bool:
        cells = grid.column(place)
        blank_or_times = set(cells) <= {"0", ""} or all(map(is_timestamp, filter(None, cells)))
        return not (place in times or place in keys or is_text(cells) or blank_or_times)

    ignore = [name for name in hints.ignore if grid.has(name) or str(name).isdecimal()]
    spare = {*ids, *grid.row_numbers(), *grid.margins()}
    spare |= grid.ignored(replace(hints, ignore=ignore))
    others = [place for place in range(grid.width) if not (place in spare or is_time(place))]
    if not others:
        return None
    named = [place for place in grid.named("rating") if place not in spare]
    rating, *rivals = likely = named or list(filter(is_likely, others)) or others
    if rivals:
        which = " or ".join(map(grid.name, likely[:5]))
        raise Unreadable(
            f"the rating may be in column {which}. {_ASK} For a table, give --layout table."
        )
    cells = [cell for cell in grid.column(rating) if cell.lower() not in MISSING]
    sizes = np.array(list(map(as_number, cells)))
    like_times = cells and all(map(is_timestamp, cells)) and sizes.max() < 3 * sizes.min()
    if rating in keys or (like_times and not named):
        raise Unreadable(
            f"column {grid.name(rating)} may hold ratings, or else times or ids. {_ASK} To take "
            f"each line for a click, give --ignore {rating + 1}."
        )
    return rating


def check_ids(cells: pd.DataFrame, user: int, item: int) -> None:
    for role, column in ("user", user), ("item", item):
        if len(lines := cells.index[(cells[column] == "").to_numpy()]):
            raise Unreadable(f"line {lines[0]}: the {role} is empty. Give it an id.")


class Roles(NamedTuple):
    """Where the three columns are. Clicks have no rating."""

    user: int
    item: int
    rating: int | None

    @classmethod
    def find(cls, grid: Grid, hints: Hints) -> "Roles":
        if hints.columns:
            roles = cls(*map(grid.find, hints.columns))
        else:
            user, item = id_columns(grid)
            roles = cls(user, item, _rating_column(grid, [user, item], hints))
        if len(set(roles)) < 3:
            raise Unreadable(f"one column cannot play two parts. {_ASK}")
        return roles

    @property
    def places(self) -> list[int]:
        return [place for place in self if place is not None]

    def duplicate_rule(self, hints: Hints) -> str:
        """As counts, clicks are added up."""
        counted = self.rating is None and hints.counts and hints.duplicates == "error"
        return "sum" if counted else hints.duplicate_rule

    def features_and_samples(self, hints: Hints) -> tuple[int, int]:
        return (self.item, self.user) if hints.samples == "rows" else (self.user, self.item)

    def describe(self, grid: Grid, hints: Hints, missing: int, repeats: int, coded: int) -> str:
        kind, parts = "ratings", "user, item and rating"
        repeated = "repeated rating(s) counted once"
        if self.rating is None:
            kind, parts = "clicks, each a 1,", "user and item"
            repeated = "repeated click(s) counted once, which --duplicates sum would add up"
        if self.duplicate_rule(hints) == "sum":
            repeated = "repeat(s) added up"
        notes = [
            f"{grid.source}: {kind} {'with a' if grid.header else 'without a'} header",
            f"{parts} in columns {', '.join(map(grid.name, self.places))}",
            "items are the features, users the samples"
            if hints.samples == "rows"
            else "users are the features, items the samples",
        ]
        if unused := [grid.name(place) for place in range(grid.width) if place not in self]:
            notes.append(f"column(s) {', '.join(unused)} not used")
        counted = {"line(s) without a rating": missing, repeated: repeats}
        notes += describe_tally(counted) + describe_codes(hints, coded)
        if hints.unstored == "zero":
            notes.append("pairs that are not listed are zeros")
        return "; ".join(notes)


def as_ratings(grid: Grid, hints: Hints) -> Contents:
    user, item, rating = roles = Roles.find(grid, hints)
    cells = grid.load(roles.places)
    values, coded = np.ones(len(cells)), 0
    if rating is not None:
        remedy = "or write NA if it is missing"
        if is_text(grid.column(rating)):
            remedy = f"or take each line for a click with --ignore {rating + 1}"
        column, coded = parse_numbers(cells[[rating]], grid, hints, lambda: remedy)
        values = column[:, 0]
    check_ids(cells, user, item)
    features, samples = roles.features_and_samples(hints)
    try:
        data = labelled_triplets(
            cells[features], cells[samples], values, roles.duplicate_rule(hints)
        )
    except DuplicatePairs as error:
        rows, columns = error.args
        same = (cells[features] == rows[0]) & (cells[samples] == columns[0])
        ratings = pd.Series(values, cells.index)[same].dropna()
        first, second = ratings.drop_duplicates().index[:2]
        sure = hints.layout or hints.columns or not grid.header or names_pairs(grid.header)
        other_way = "" if sure else " If each line is a sample of its own, give --layout table."
        raise Unreadable(
            f"line {second}: user {cells.at[first, user]!r} gave item {cells.at[first, item]!r} "
            f"another rating on line {first} ({len(rows):,} such duplicate(s)). "
            f"{ASK_DUPLICATES}{other_way}"
        ) from None
    missing = int(np.count_nonzero(np.isnan(values)))
    description = roles.describe(
        grid, hints, missing, len(values) - missing - data.matrix.size, coded
    )
    if hints.unstored == "zero" and missing:
        unrated = cells[np.isnan(values)]
        rows = pd.Index(data.row_labels).get_indexer(unrated[features].to_numpy(object))
        columns = pd.Index(data.column_labels).get_indexer(unrated[samples].to_numpy(object))
        data = replace(data, matrix=with_holes(data.matrix, rows, columns))
    ones = rating is None and roles.duplicate_rule(hints) != "sum"
    data = replace(data, unstored=hints.unstored, kind="clicks" if ones else data.kind)
    return Contents(data, description, "triplets", clicks=rating is None)
