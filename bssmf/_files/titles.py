"""Files of names: the titles of ids, and pairs of ids."""

from pathlib import Path

import numpy as np

from bssmf._files.contents import Hints, Unreadable, naming
from bssmf._files.detect import read_grid
from bssmf._files.tables.grid import has_role
from bssmf._files.tables.layout import names_pairs
from bssmf._files.tables.ratings import check_ids, id_columns


def read_titles(path: Path) -> dict[str, str]:
    """Map the ids in a file's first column to the titles in its second."""
    with naming(path):
        grid = read_grid(path, Hints())
        if grid.width < 2:
            raise Unreadable("it has one column. Give an id and its title on each line.")
        if grid.top[0][0] and has_role(grid.top[0][0], "label"):
            grid = grid.with_header()
        return dict(grid.load([0, 1]).itertuples(index=False, name=None))


def read_pairs(path: Path, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """Return the user and the item on each line."""
    with naming(path):
        grid = read_grid(path, hints)
        if names_pairs(grid.top[0]) if hints.header is None else hints.header:
            grid = grid.with_header()
        user, item = id_columns(grid)
        cells = grid.load([user, item])
        check_ids(cells, user, item)
    return cells[user].to_numpy(object), cells[item].to_numpy(object)
