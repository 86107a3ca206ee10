"""The files that give MovieLens ids their titles."""

from pathlib import Path
from typing import Any

import pandas as pd

_DIALECTS: dict[str, dict[str, Any]] = {
    ".item": {"sep": "|", "header": None, "encoding": "latin-1"},
    ".dat": {"sep": "::", "header": None, "encoding": "latin-1", "engine": "python"},
    ".csv": {},
}


def read_titles(path: Path) -> dict[str, str]:
    """Map each id in `u.item`, `movies.dat` or `movies.csv` to its title."""
    table = pd.read_csv(path, usecols=[0, 1], dtype=str, na_filter=False, **_DIALECTS[path.suffix])
    return dict(table.itertuples(index=False, name=None))
