"""xlsx, brought to the same cells of text as a CSV file."""

import io
from pathlib import Path

import pandas as pd

from bssmf._files.contents import Hints
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.text import parse
from bssmf._files.unpack import choose, damaged_as, read_unpacked, require


def read_xlsx(path: Path, hints: Hints) -> Grid:
    require("openpyxl", "excel")
    with damaged_as("xlsx"):
        sheets = pd.read_excel(
            io.BytesIO(read_unpacked(path)),
            None,
            header=None,
            dtype=object,
            na_filter=False,
            engine="openpyxl",
        )
    name = choose([name for name, sheet in sheets.items() if sheet.size], hints.variable, "sheet")
    content = sheets[name].to_csv(header=False, index=False, lineterminator="\n").encode()
    return parse(content, ",", f"xlsx sheet {name!r}")
