"""Arrow's parser, which is several times as quick as pandas', for long text with nothing odd."""

from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import pandas as pd

from bssmf._files.tables.grid import trimmed

LEAST_BYTES = 1 << 20
_MOST_COLUMNS = 32


def plain_cells(
    content: bytes, delimiter: str, width: int, wanted: Sequence[int]
) -> pd.DataFrame | None:
    """Return these columns as categories, or None if a line is quoted, blank, short or long."""
    odd = delimiter == " " or b'"' in content or b"\0" in content
    if odd or len(content) < LEAST_BYTES or width > _MOST_COLUMNS or not find_spec("pyarrow"):
        return None
    import pyarrow as pa
    from pyarrow import csv

    types = dict.fromkeys(map(str, wanted), pa.dictionary(pa.int32(), pa.string()))
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=list(map(str, range(width))), block_size=1 << 22),
            csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    cells = {column: trimmed(table[str(column)].to_pandas()) for column in wanted}
    blank = np.logical_and.reduce([(column == "").to_numpy() for column in cells.values()])
    return None if blank.any() else pd.DataFrame(cells)
