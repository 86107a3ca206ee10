"""A wide table: a row for each sample, a column for each feature."""

import re
from collections.abc import Sequence

import numpy as np

from bssmf._data.labels import Labelled
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.tables.grid import Grid, has_role
from bssmf._files.tables.numbers import MISSING, is_name, parse_numbers

_LOOKED_AT = 50


def is_text(cells: Sequence[str]) -> bool:
    """Say whether most of a column is names. A few are more likely to be bad numbers."""
    filled = [cell for cell in cells[:_LOOKED_AT] if cell.lower() not in MISSING]
    return 2 * sum(map(is_name, filled)) > len(filled)


def _label_column(grid: Grid, hints: Hints, places: list[int]) -> int | None:
    if hints.labels is not None:
        return places[0] if hints.labels else None
    for place in places:
        cells = grid.column(place)
        named = grid.header is not None and has_role(grid.header[place], "label")
        if place == places[0] and (is_text(cells) or (named and len(set(cells)) == len(cells))):
            return place
        if (
            grid.header
            and grid.header[place]
            and len(set(cells)) == len(cells)
            and (named or is_text(cells))
        ):
            return place
    return None


@np.errstate(over="ignore", invalid="ignore")
def _ends_in_total(labels: np.ndarray, values: np.ndarray) -> bool:
    if len(labels) < 3 or not re.fullmatch(r"(?i)(grand )?(totals?|sum|all):?", labels[-1]):
        return False
    given = ~np.isnan(values[-1])
    return np.allclose(np.nansum(values[:-1], axis=0)[given], values[-1, given], rtol=0.01)


def as_table(grid: Grid, hints: Hints) -> Contents:
    ignored = {grid.find(column) for column in hints.ignore}
    # A time is no feature, unless it is a plain measurement such as a lap time.
    ignored |= {
        place
        for place in grid.named("time")
        if hints.labels is None
        and all(is_name(cell) or len(cell) > 8 for cell in grid.column(place))
    }
    places = [place for place in range(grid.width) if place not in ignored]
    margins = grid.margins()
    filled = [place for place in places if place not in margins]
    label = _label_column(grid, hints, filled) if filled else None
    if hints.labels is None and label in (numbers := grid.row_numbers()):
        # Row numbers are the labels only where there are no better ones.
        rest = [place for place in filled if place not in numbers]
        better = _label_column(grid, hints, rest) if len(rest) > 1 else None
        label = label if better is None else better
        ignored |= set(numbers) - {label}
        places = [place for place in places if place not in ignored]
    if places in ([], [label]):
        raise Unreadable("no column of numbers was found. Check --delimiter and --ignore.")
    cells = grid.load(places)
    places = [place for place in places if place != label]
    values = parse_numbers(
        cells[places], grid, hints.decimal, "or leave its column out with --ignore"
    )
    # Without a header, an empty column between others is a feature that nobody has.
    empty = {
        place
        for place in set(margins) & set(places)
        if (grid.header or not (filled and filled[0] < place < filled[-1]))
        and (cells[place] == "").all()
    }
    if empty:
        values = values[:, [place not in empty for place in places]]
        places = [place for place in places if place not in empty]
        ignored |= empty - {grid.width - 1}  # There, each line merely ends in a delimiter.
    across = np.array([grid.header[place] for place in places], object) if grid.header else None
    down = None if label is None else cells[label].to_numpy(object)
    if grid.header and down is not None and down[0] == "" and all(down[1:]):
        raise Unreadable(
            f"line {cells.index[0]}: this row has no label, so it may be a second header. "
            "Remove it, or give it a label."
        )
    notes = [
        f"{grid.source}: a table {'with a' if grid.header else 'without a'} header",
        "no row labels" if label is None else f"row labels in column {grid.name(label)}",
        f"its {hints.samples} are the samples",
        *(f"column {grid.name(place)} left out" for place in sorted(ignored)),
    ]
    if down is not None and _ends_in_total(down, values):
        notes.append(f"the last row, {down[-1]!r}, left out as the sum of the others")
        down, values = down[:-1], values[:-1]
    data = (
        Labelled(values.T, across, down)
        if hints.samples == "rows"
        else Labelled(values, down, across)
    )
    return Contents(data, "; ".join(notes), (None, None), "table")
