"""A wide table: a row for each sample, a column for each feature."""

import re

import numpy as np

from bssmf._data.labels import Labelled
from bssmf._files.codes import describe_codes
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.labels import find_labels
from bssmf._files.tables.numbers import is_name, parse_numbers


@np.errstate(over="ignore", invalid="ignore")
def _ends_in_total(labels: np.ndarray, values: np.ndarray) -> bool:
    if len(labels) < 3 or not re.fullmatch(r"(?i)(grand )?(totals?|sum|all):?", labels[-1]):
        return False
    given = ~np.isnan(values[-1])
    return np.allclose(np.nansum(values[:-1], axis=0)[given], values[-1, given], rtol=0.01)


def as_table(grid: Grid, hints: Hints) -> Contents:
    if hints.unstored == "zero":
        raise Unreadable(
            "--unstored zero is for triplets and sparse matrices, and this table has a cell for "
            "every entry. Leave it out, and write 0 in the cells that are zeros."
        )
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
    label, no_data = find_labels(grid, hints, filled)
    ignored |= no_data
    places = [place for place in places if place not in ignored]
    if places in ([], [label]):
        raise Unreadable(
            "no column of numbers was found. Check --delimiter and --ignore, or give --no-labels "
            "if no column holds ids."
        )
    cells = grid.load(places)
    places = [place for place in places if place != label]
    values, coded = parse_numbers(
        cells[places], grid, hints, "or leave its column out with --ignore"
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
        *describe_codes(hints, coded),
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
