"""Triplets: a line for each user, item and rating."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.grid import Grid
from bssmf._files.numbers import is_stamp, parse_numbers
from bssmf._files.table import is_text
from bssmf._labels import DuplicatePairs, from_triplets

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

    def describe(self, grid: Grid, hints: Hints, missing: int) -> list[str]:
        notes = [
            f"{grid.source}: ratings {'with a' if grid.header else 'without a'} header",
            f"user, item and rating in columns {', '.join(map(grid.name, self))}",
            "items are the features, users the samples"
            if hints.samples == "rows"
            else "users are the features, items the samples",
        ]
        if unused := [grid.name(place) for place in range(grid.width) if place not in self]:
            notes.append(f"column(s) {', '.join(unused)} not used")
        return [*notes, f"{missing:,} line(s) without a rating"] if missing else notes


def as_ratings(grid: Grid, hints: Hints) -> Contents:
    user, item, rating = roles = Roles.find(grid, hints)
    cells = grid.load(list(roles))
    remedy = "or write NA if it is missing"
    values = parse_numbers(cells[[rating]], grid, hints.decimal, remedy)[:, 0]
    check_ids(cells, user, item)
    features, samples = roles.features_and_samples(hints)
    notes = roles.describe(grid, hints, int(np.count_nonzero(np.isnan(values))))
    try:
        data = from_triplets(cells[features], cells[samples], values)
    except DuplicatePairs:
        repeats = _repeats(cells[[user, item]].assign(value=values)[~np.isnan(values)], hints)
        notes.append(f"{repeats:,} repeated rating(s) counted once")
        rule: Literal["mean", "last"] = "mean" if hints.duplicates == "mean" else "last"
        data = from_triplets(cells[features], cells[samples], values, duplicates=rule)
    return Contents(
        data, "; ".join(notes), (float(np.nanmin(values)), float(np.nanmax(values))), "triplets"
    )


def _repeats(table: pd.DataFrame, hints: Hints) -> int:
    """Count the lines that repeat a pair. Unless told what to do, refuse any that disagree."""
    table = table.set_axis(["user", "item", "value"], axis=1)
    different = table.drop_duplicates()
    clashes = different[different.duplicated(["user", "item"])]
    if len(clashes) and hints.duplicates == "error":
        user, item, _ = clashes.iloc[0]
        first, second = different.index[(different.user == user) & (different.item == item)][:2]
        raise Unreadable(
            f"line {second}: user {user!r} gave item {item!r} another rating on line {first} "
            f"({len(clashes):,} such duplicate(s)). Use --duplicates last or --duplicates mean."
        )
    return int(table.duplicated(["user", "item"]).sum())
