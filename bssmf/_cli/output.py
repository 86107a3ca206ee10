"""What the command writes: the kinds of file, and tables for programs and spreadsheets."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from bssmf._common.outputs import Kind
from bssmf._model.saving import FORMAT
from bssmf._setup.identity import FORMAT as CHECKPOINT_FORMAT


def _is_a_plot(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(1 << 22)
    return start.startswith((b"\x89PNG", b"%PDF", b"<?xml")) and b"Matplotlib" in start


MODEL, CHECKPOINT = FORMAT.output, CHECKPOINT_FORMAT.output
REPORT = Kind.starting(
    "report", rb"<!doctype html>.*default-src 'none'; img-src data:", private=True
)
PICTURE = Kind("picture", _is_a_plot, private=False)
FEATURES = Kind.starting("table of features", rb'\xef\xbb\xbf"?feature"?,', private=False)
SAMPLES = Kind.starting("table of samples", rb'\xef\xbb\xbf"?sample"?,', private=True)
# ADMIXTURE's files.
FREQUENCIES = Kind.starting("table of frequencies", rb"[-+.\deE\s]+\Z", private=False)
ANCESTRY = FREQUENCIES._replace(name="table of ancestry", private=True)
IDS = Kind.starting("list of samples", rb"[^\t\0]+\Z", private=True)
SNPS = Kind.starting("list of SNPs", rb"[^\t\n]+\t[^\t\n]+\n", private=False)

_FORMULA = re.compile(r"\s*[=+\-@\t\r]")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not re.fullmatch(r"-\d+", cell)
    return f"'{cell}" if risky else cell


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    # A spreadsheet set to semicolons would split an unquoted label there, and run what follows.
    careful = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in chain([header], rows):
        splits = any(isinstance(cell, str) and re.search(r"[;\t\r]", cell) for cell in row)
        (careful if splits else writer).writerow(map(_as_text, row))
    return stream.getvalue()


def factor_as_csv(
    name: str,
    labels: Any,
    factor: Any,
    components: Sequence[str],
    titles: Sequence[str] | None = None,
) -> str:
    """Return a row for each item of `factor`, and a column for each component."""
    ids = range(len(factor)) if labels is None else map(str, labels)
    names = {name: ids, "title": titles} if titles else {name: ids}
    return as_csv([*names, *components], zip(*names.values(), *factor.T.tolist(), strict=True))


def rounded(values: Any, model: Any) -> list[float]:
    """Keep six digits, and more where the components differ only in later ones."""
    size, spread = float(abs(model.W).max()), float(model.W.max() - model.W.min())
    digits = 6 + (int(math.log10(size / spread)) if 0 < spread < size else 0)
    return [float(f"{value:.{digits}g}") for value in values]
