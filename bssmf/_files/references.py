"""Files of known components and known proportions, whichever way round they are written."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._data.labels import Labelled
from bssmf._files.contents import Hints
from bssmf._files.detect import read_file
from bssmf._files.groups import read_groups


def read_known_basis(path: Path, data: Labelled) -> Any:
    """Return features × components."""
    return _table(path, data.row_labels, data.shape[0], "features")


def read_known_mixtures(path: Path, data: Labelled, rank: int | str) -> Any:
    """Return components × samples from a table of proportions, or else a label for each sample."""
    with suppress(ValueError):
        table = _table(path, data.column_labels, data.shape[1], "samples")
        if table.shape[1] > 1 or rank == 1:
            return table.T
    ids = None if data.column_labels is None else list(map(str, data.column_labels))
    labels = read_groups(path, ids, data.shape[1], partial=True)
    return [None if label in ("-", "NA", "?") else label for label in labels]


def _table(path: Path, labels: Any, count: int, kind: str) -> Any:
    """Return a DataFrame with these labels down its side, or else with this many rows."""
    import pandas as pd

    tables, errors = list[tuple[float, Any]](), []
    for samples in "columns", "rows":
        try:
            found = read_file(path, Hints(layout="table", samples=samples)).data
        except ValueError as error:
            errors.append(error)
            continue
        matrix = found.matrix.toarray() if hasattr(found.matrix, "toarray") else found.matrix
        table = pd.DataFrame(np.asarray(matrix), found.row_labels, found.column_labels)
        if labels is not None and found.row_labels is not None:
            spelled = {_spelling(label): label for label in labels}
            table.index = [spelled.get(_spelling(label), label) for label in table.index]
            tables.append((int(table.index.isin(labels).sum()), table))
        elif len(table) == count:
            table.index = table.index if labels is None else labels
            tables.append((0.5, table))
    if not tables and errors:
        raise errors[0]
    if not tables:
        raise ValueError(
            f"{path}: it has neither labels in common with the data, nor a row or a column for "
            f"each of its {count:,} {kind}. Give it one for each."
        )
    return max(tables, key=lambda pair: pair[0])[1]


def _spelling(label: Any) -> str:
    """A wavelength is a number in a scene, and text in a table."""
    text = str(label)
    with suppress(ValueError):
        return f"{float(text):.7g}" if "." in text else text
    return text
