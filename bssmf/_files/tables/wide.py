"""A wide table: a row for each sample, a column for each feature."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bssmf._data.answers import in_words, may_be_weight, weights_in
from bssmf._data.labels import Labelled
from bssmf._files.codes import describe_codes
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.tables import survey
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.labels import LabelColumns, as_argument, find_label_columns
from bssmf._files.tables.names import has_role
from bssmf._files.tables.numbers import MISSING, is_text, parse_numbers

_MOST_TOTALS = 5  # Each takes a pass over the table, in which many samples may be named ALL.


@np.errstate(over="ignore", invalid="ignore")
def _is_total(values: np.ndarray, row: int) -> bool:
    """Say whether this row is the sum of the others."""
    given, others = ~np.isnan(values[row]), np.delete(values, row, axis=0)
    sums = np.nansum(others, axis=0)
    return len(others) > 1 and np.allclose(sums[given], values[row, given], rtol=0.01, atol=0)


def _no_data_rows(labels: np.ndarray, values: np.ndarray) -> dict[int, str]:
    """Return the rows that only keep the books, each with a note."""
    if has_role(labels[-1], "total") and _is_total(values, -1):
        return {len(labels) - 1: f"the last row, {labels[-1]!r}, left out as the sum of the others"}
    return {
        row: f"row {label!r} left out as a count of unassigned reads"
        for row, label in enumerate(labels)
        if label.startswith(("__", "N_")) and has_role(label, "tally") and len(labels) > 5
    }


def _joined(cells: pd.DataFrame, places: list[int]) -> np.ndarray:
    return np.array([" ".join(filter(None, row)) for row in cells[places].to_numpy(object)], object)


def _leaving_out(grid: Grid, places: list[int], by_row: bool) -> str:
    worded = [place for place in places if is_text(grid.column(place))]
    if 0 < len(worded) < min(len(places), 20):
        named = " ".join(as_argument(grid, place) for place in worded)
        coding = f"or take them for categories with --categorical {named}, " * by_row
        return f"{coding}or leave out the columns in words with --ignore {named}"
    coding = "or name a column of categories with --categorical, " * by_row
    return f"{coding}or leave its column out with --ignore"


def as_table(grid: Grid, hints: Hints) -> Contents:
    if hints.unstored == "zero":
        raise Unreadable(
            "--unstored zero is for triplets and sparse matrices, and this table has a cell for "
            "every entry. Leave it out, and write 0 in the cells that are zeros."
        )
    ignored, margins = grid.ignored(hints), grid.margins()
    by_row = bool(grid.header) and hints.samples == "rows" and hints.flag == "-"
    aside = {grid.find(name) for name in hints.aside if by_row and grid.has(name)}
    ignored |= aside
    asked = survey.named_questions(grid, hints) - ignored
    filled = sorted(set(range(grid.width)).difference(ignored, margins))
    header = grid.header or []
    others = [place for place in filled if place not in asked]
    if hints.questions:  # The model knows its questions, so the rest can only be labels.
        others = [
            place
            for place in others
            if grid.variety([place]) == 1 and not may_be_weight(header[place])
        ]
        others = [p for p in others if p < min(asked, default=0) or p in grid.named("id")]
        ignored |= set(filled) - asked
    no_data = (
        LabelColumns(others[:1]) if hints.questions else find_label_columns(grid, hints, others)
    )
    ignored |= {*no_data.labels, *no_data.others}
    places = [place for place in range(grid.width) if place not in ignored]
    if not places and not hints.questions:
        raise Unreadable(
            "no column of numbers was found. Check --delimiter and --ignore, or give --no-labels "
            "if no column holds ids."
        )
    cells = grid.load(sorted(no_data.labels + places))
    worded: list[int] = []
    if by_row and not hints.questions:
        suspects = [p for p in places if survey.may_be_words(grid.column(p))]
        worded = [p for p in suspects if in_words(cells[p], hints.missing)]
    says_yes = by_row and any(survey.is_yes_or_no(grid.column(p)) for p in no_data.labels)
    if worded or hints.categorical or hints.order or (says_yes and not hints.questions):
        answers = survey.answers_among(grid, no_data.labels, worded, int(bool(hints.labels)))
        no_data.labels = [place for place in no_data.labels if place not in answers]
        places, worded = sorted(places + answers), worded + answers
        ignored -= set(answers)
    worded += [
        p for p in places if survey.is_coded(cells, grid, hints, p, asked) and p not in worded
    ]
    labels = no_data.choose(cells, grid)
    ignored -= set(labels)
    numbers = [place for place in places if place not in worded]
    values, coded = np.full((len(cells), len(places)), np.nan), 0
    if not worded:
        values, coded = parse_numbers(
            cells[places], grid, hints, lambda: _leaving_out(grid, places, by_row)
        )
    elif any(any(cell.lower() not in MISSING for cell in set(cells[p])) for p in numbers):
        parsed, coded = parse_numbers(
            cells[numbers], grid, hints, lambda: _leaving_out(grid, numbers, by_row)
        )
        values[:, np.isin(places, numbers)] = parsed
    # Without a header, an empty column between others is a feature that nobody has.
    unnamed = sorted(set(margins) & set(places))
    empty = {
        place
        for place, blank in zip(unnamed, (cells[unnamed] == "").all(), strict=True)
        if blank and (grid.header or not (filled and filled[0] < place < filled[-1]))
    }
    totals = {
        place
        for place in grid.named("total")[-_MOST_TOTALS:]
        if place in places
        and hints.labels is not False
        and not (worded or place in asked)
        and _is_total(values.T, places.index(place))
    }
    if dropped := empty | totals:
        values = values[:, [place not in dropped for place in places]]
        places = [place for place in places if place not in dropped]
        # An empty last column only means that each line ends in a delimiter.
        ignored |= totals | (empty - {grid.width - 1})
    across = np.array([grid.header[place] for place in places], object) if grid.header else None
    down, where = None, "no row labels"
    if labels:
        down = _joined(cells, labels)
        where = f"row labels in column {' and '.join(map(grid.name, labels))}"
    elif grid.numbering is not None and hints.labels is not False:
        down, where = grid.numbering.astype(str).astype(object), "row labels in its index"
    if grid.header and down is not None and down[0] == "" and all(down[1:]):
        raise Unreadable(
            f"line {cells.index[0]}: this row has no label, so it may be a second header. "
            "Remove it, or give it a label."
        )
    notes = [
        f"{grid.source}: a table {'with a' if grid.header else 'without a'} header",
        where,
        f"its {hints.samples} are the samples",
        *(f"column {grid.name(place)} left out" for place in sorted(ignored)),
        *describe_codes(hints, coded),
    ]
    kept = np.arange(len(cells))
    if down is not None and (skipped := _no_data_rows(down, values)):
        kept = np.delete(kept, list(skipped))
        notes += skipped.values()
        down, values = np.delete(down, list(skipped)), np.delete(values, list(skipped), axis=0)
    data = (
        Labelled(values.T, across, down)
        if hints.samples == "rows"
        else Labelled(values, down, across)
    )
    unasked: list[str] = []
    if by_row:
        table = survey.left_out(grid, hints, sorted({*ignored, *labels} - set(margins)))
        table = table.reindex(kept).set_axis(kept if down is None else down)
        frame = pd.DataFrame(values, table.index, across, copy=False)
        for place in worded:
            frame.isetitem(places.index(place), cells[place].to_numpy(object)[kept])
        weighted = frame.columns.is_unique and hints.labels is not False
        if worded or aside or hints.is_survey or (weighted and weights_in(frame)):
            data, unasked = survey.coded(frame, grid, hints)
            table = pd.concat([table, data.sample_table], axis=1)
            data = replace(data, column_labels=down)
            notes += survey.describe(data.questions or []) + unasked
        data = replace(data, sample_table=table if table.shape[1] else None)
    absent = tuple(name for name in hints.ignore_if_present if not grid.has(name))
    return Contents(data, "; ".join(notes), "table", absent=absent, unasked=unasked)
