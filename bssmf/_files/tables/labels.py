"""Which columns of a table are no data: its labels, other ids, and annotations."""

from string import digits

import numpy as np

from bssmf._files.contents import Hints, Unreadable
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.names import words_of
from bssmf._files.tables.numbers import MISSING, Codes, is_text, mostly_fractions

_FEWEST_ROWS = 4  # Fewer numbers show no pattern.


def find_labels(grid: Grid, hints: Hints, places: list[int]) -> tuple[int | None, set[int]]:
    """Return which of these columns has the labels, and which others to leave out."""
    if hints.labels is False or not places:
        return None, set(grid.annotations)
    numbers = [place for place in grid.row_numbers() if place in places]
    rest = [place for place in places if place not in numbers and place not in grid.annotations]
    ids = _id_columns(grid, hints, rest)
    label: int | None
    if hints.labels:
        label = places[0]
    else:
        # Row numbers are the labels only where there are no better ones.
        label = _best_label(grid, rest, ids) if len(rest) > 1 or not numbers else None
        if label is None and numbers:
            label = numbers[0]
        if hints.samples == "columns" and len(rest) > 1 and label in (None, *numbers):
            _check_first_sample(grid, hints, rest)
    return label, {*ids, *numbers, *_annotations(grid, places)} - {label}


def _is_unique(grid: Grid, place: int) -> bool:
    return len(set(grid.column(place))) == len(grid.top)


def _in_order(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _id_columns(grid: Grid, hints: Hints, places: list[int]) -> list[int]:
    """Return the columns that are named as ids or as an axis, unless their cells say otherwise."""
    ids, keys, axes, subjects = (set(grid.named(role)) for role in ("id", "key", "axis", "subject"))

    def is_id(place: int) -> bool:
        values = Codes().values_of(grid.column(place))
        name, first = (grid.header or [])[place], place == places[0]
        whole = not (values % 1 > 0).any()
        if place in ids:
            return whole or (first and "id" in words_of(name))
        if first and place in keys:
            return whole or place in axes
        if first and place in axes and hints.samples == "columns":
            return len(name) > 2 or _in_order(values)  # T or WL may be a sample.
        if place in subjects and whole and len(set(values)) > 1:
            # "patient" may also be a trait that is rated, or a word that is counted.
            return bool(values.min() >= 100 or (values.min() >= 1 and _in_order(values)))
        return False

    named = ids | keys | axes | subjects
    return [place for place in places if place in named and is_id(place)]


def _best_label(grid: Grid, places: list[int], ids: list[int]) -> int | None:
    if places and is_text(grid.column(places[0])):
        return places[0]
    named = set(grid.named("label"))
    for place in places if grid.header else []:
        has_name = bool(grid.header and grid.header[place])
        likely = place in named or is_text(grid.column(place))
        if (place in ids or (has_name and likely)) and _is_unique(grid, place):
            return place
    return ids[0] if ids else None


def _annotations(grid: Grid, places: list[int]) -> set[int]:
    found = set(grid.annotations)
    for place in grid.named("annotation"):
        cells = grid.column(place)
        if is_text(cells) and not all(cell.lower() in MISSING for cell in cells):
            found.add(place)
    if (chromosome := grid.named("chromosome")) and len(locus := grid.named("locus")) > 1:
        found.update(chromosome, locus)
    return found.intersection(places)


@np.errstate(over="ignore", invalid="ignore")
def _check_first_sample(grid: Grid, hints: Hints, places: list[int]) -> None:
    """Ask about a first column that is unlike the samples beside it, as ids and axes are."""
    names = [(grid.header or [""] * grid.width)[place] for place in places[:2]]
    if names[0][-1:].isdigit() and names[0].rstrip(digits) == names[1].rstrip(digits):
        return
    codes = Codes.of(hints)
    first, *others = (codes.values_of(grid.column(place)) for place in places[:10])
    rest = np.concatenate(others)
    if len(first) < max(_FEWEST_ROWS, len(grid.top)) or not len(rest):
        return
    if len(set(first)) < 0.8 * len(first):
        return
    steps, whole = np.diff(first), not (first % 1).any()
    alone_in_order = _in_order(first) and not all(map(_in_order, others))
    even = np.allclose(steps, steps[0], rtol=0.2, atol=0)
    larger = np.median(first) > 3 * np.abs(rest).max() or (
        whole and first.min() > rest.max() and len(others) > 1
    )
    if (alone_in_order and (even or larger)) or (whole and (larger or mostly_fractions(rest))):
        raise Unreadable(
            f"column {grid.name(places[0])} ({', '.join(grid.column(places[0])[:3])}, ...) may be "
            "labels, such as ids or wavelengths, or a sample. Say which with "
            + ("--ignore" if grid.row_numbers() else "--labels")
            + " or --no-labels."
        )
