"""A table with answers in words, or with weights. `_data.answers` does the coding."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from bssmf._data.answers import (
    MISSING,
    Doubt,
    Questions,
    encode,
    find_questions,
    key_of,
    matching,
)
from bssmf._data.labels import Labelled
from bssmf._files.contents import Hints, Unreadable, describe_tally
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.numbers import is_name, is_text, parse_numbers


@contextmanager
def with_flags() -> Iterator[None]:
    try:
        yield
    except Doubt as doubt:
        text = doubt.spelled(lambda way, names: f"--{way} {shlex.join(names)}")
        raise Unreadable(text[0].lower() + text[1:]) from None


def places_of(grid: Grid, wanted: Any) -> set[int]:
    names = grid.header or []
    numbers = {grid.find(one) for one in wanted if str(one).isdecimal()}
    found = matching(names, [one for one in wanted if not str(one).isdecimal()])
    return numbers | {place for place, name in enumerate(names) if name in found}


def named_questions(grid: Grid, hints: Hints) -> set[int]:
    """Return the columns that the user, or a model, says are questions."""
    if hints.is_survey and (not grid.header or hints.samples != "rows"):
        raise Unreadable("a survey needs a header, and a respondent in each row. Save it so.")
    if hints.questions:
        keys = {key_of(name) for name, *_ in hints.questions}
        return {place for place, name in enumerate(grid.header or []) if key_of(name) in keys}
    scales = hints.order if isinstance(hints.order, dict) else ()
    return places_of(grid, [*hints.categorical, *hints.numeric, *scales])


def answers_among(grid: Grid, labels: list[int], worded: list[int], first: int) -> list[int]:
    """Return the columns that were taken for labels, but whose words repeat as answers do."""
    usual = {key_of(cell) for place in worded for cell in grid.column(place)} - MISSING
    return [
        place
        for place in labels
        if is_text(cells := grid.column(place))
        and place >= max(grid.n_index, first)
        and place not in grid.named("id") + grid.named("time")
        and (grid.variety([place]) <= 0.5 or set(map(key_of, cells)) - MISSING <= usual)
    ]


def is_yes_or_no(cells: list[str]) -> bool:
    return set(map(key_of, cells)) - MISSING in ({"y", "n"}, {"yes", "no"})


def may_be_words(cells: list[str]) -> bool:
    """Judge by the first cell that is filled, which is quick in a large table of numbers."""
    first = next((cell for cell in cells if cell.lower() not in MISSING), None)
    return first is None or is_name(first) or is_text(cells[:5])


def is_coded(cells: pd.DataFrame, grid: Grid, hints: Hints, place: int, asked: set[int]) -> bool:
    """Say whether a column that is known to be a question, or on a scale, may hold words."""
    texts = set(map(key_of, cells[place].unique())) if hints.is_survey else set()
    if not (words := {one for one in texts if is_name(one) or one in ("none", "true", "false")}):
        return False
    name = key_of((grid.header or [])[place])
    if hints.questions:
        return any(answers and key_of(one) == name for one, _, answers in hints.questions)
    listed = () if isinstance(hints.order, dict) else hints.order or ()
    scales = {key_of(one) for scale in listed for one in np.atleast_1d(scale)}
    return bool(scales & words) or place in asked - places_of(grid, hints.numeric)


def coded(frame: pd.DataFrame, grid: Grid, hints: Hints) -> tuple[Labelled, list[str]]:
    """Return the coded table, and notes on the columns that the coding left out."""
    questions, notes = hints.questions, list[str]()
    if not questions:
        categorical, numeric = (
            [name for p in places_of(grid, given) if (name := (grid.header or [])[p]) in frame]
            for given in (hints.categorical, hints.numeric)
        )
        if hints.labels is False:
            numeric += list(frame.select_dtypes("number").columns.difference(categorical))
        questions, notes = find_questions(frame, categorical, hints.order, numeric, hints.missing)
    return encode(frame, questions, hints.missing), notes


def describe(questions: Questions) -> list[str]:
    kinds = [kind for _, kind, _ in questions]
    tally = {"question(s) in categories": "categories", "on an ordered scale": "scale"}
    return describe_tally({text: kinds.count(kind) for text, kind in tally.items()})


def left_out(grid: Grid, hints: Hints, places: list[int]) -> pd.DataFrame:
    """Return columns that are not fitted. Fractions are parsed, and codes stay as they are."""
    spelled, table = {name.lower(): name for name in hints.aside}, {}
    for place, cells in grid.load(places).items() if places else ():
        name = (grid.header and grid.header[place]) or str(place + 1)
        column = cells.astype(object).where(cells != "").to_numpy()
        with suppress(Unreadable):
            values = parse_numbers(cells.to_frame(), grid, hints, str)[0][:, 0]
            column = values if np.nansum(values % 1) else column
        table[spelled.get(name.lower(), name)] = column
    return pd.DataFrame(table)
