"""BIOM, a table of taxa × samples: version 1 is JSON, and version 2 is HDF5."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bssmf._data.forms import as_csr, check_sparse
from bssmf._data.labels import Labelled
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.h5ad import describe_counts
from bssmf._files.tables.decoding import read_decoded
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.text import parse
from bssmf._files.tenx import read_csc
from bssmf._files.unpack import damaged_as, require

# The keys come in any order, so the name of the format may be far from the start.
_JSON_MARKS = re.compile(
    rb'Biological Observation Matrix|"matrix_(element_)?type"'
    rb'|"(rows|columns)"\s*:\s*\[\s*\{[^{}]*"metadata"'
)
_UNNAMED_RANK = re.compile(r"([a-z]|D_\d+)__|NA|None|")


def is_json(path: Path, start: bytes) -> bool:
    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith(b"{") and (".biom" in path.suffixes or bool(_JSON_MARKS.search(start)))


def read_biom(path: Path, hints: Hints) -> Contents:
    require("biom", "biom", "biom-format")
    hints.refuse_table_flags()
    import h5py
    from biom import Table

    with damaged_as("BIOM"):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                # biom follows any indices.
                check_sparse(read_csc(file["sample/matrix"], file.attrs["shape"]), "its matrix")
                table = Table.from_hdf5(file)
        else:
            table = Table.from_json(_json_fields(path, hints))
        matrix = as_csr(table.matrix_data, "its matrix", sum_duplicates=True)
        taxa, samples = (table.ids(axis).astype(object) for axis in ("observation", "sample"))
        lineages = zip(taxa, table.metadata(axis="observation") or (), strict=False)
        titles = {taxon: title for taxon, about in lineages if (title := _title(about))}
        about_samples = table.metadata()
        sample_table = about_samples and pd.DataFrame(map(dict, about_samples), samples)
        data = Labelled(
            matrix, taxa, samples, hints.unstored or "zero", titles=titles, kind="counts"
        )
    if not matrix.nnz:
        raise Unreadable("it holds no counts. Name a table with at least one.")
    description = f"BIOM, {len(taxa):,} observations x {len(samples):,} samples; "
    description += describe_counts(matrix)
    return Contents(replace(data, sample_table=sample_table), description, "table")


def read_text(path: Path, hints: Hints) -> Grid:
    """`biom convert` heads a column of taxonomy on request, even if the rows have none."""
    text = read_decoded(path, hints.encoding)
    if header := re.search(r"(?im)^#OTU ID\t.*(\t(taxonomy|consensus ?lineage))$", text):
        rows = text[header.end() :].replace("\t\n", "\n")
        if all(row.count("\t") < header[0].count("\t") for row in rows.split("\n")):
            text = text[: header.start(1)] + rows
    return parse(text.encode(), "\t", "BIOM text")


def _json_fields(path: Path, hints: Hints) -> Any:
    fields = json.loads(read_decoded(path, hints.encoding))
    if absent := {"rows", "columns", "shape", "matrix_type", "data"} - fields.keys():
        raise ValueError(f"it lacks {', '.join(sorted(absent))}")
    # R writes a single value as a list of one, and a lineage without its key.
    form = np.ravel(fields["matrix_type"]).item().lower()
    for entry in *fields["rows"], *fields["columns"]:
        about = entry.get("metadata") or None
        entry["id"] = str(np.ravel(entry["id"]).item())
        entry["metadata"] = {"taxonomy": about} if isinstance(about, list | str) else about
    # The library would fill up a short row with zeros, and cut an index of 1.5 to 1.
    values, shape = np.array(fields["data"], float), (len(fields["rows"]), len(fields["columns"]))
    if tuple(fields["shape"]) != shape or (form == "dense" and values.shape != shape):
        raise ValueError(f"its shape or its data is not that of its {shape[0]} x {shape[1]} ids")
    if form != "dense" and values.size and (values.shape[1] != 3 or (values[:, :2] % 1).any()):
        raise ValueError("its sparse data is not a row, a column and a value for each entry")
    unused = {"type": None, "date": None, "generated_by": None, "matrix_element_type": "float"}
    return fields | unused | {"matrix_type": form}


def _title(about: Mapping[str, Any]) -> str:
    """Return the lowest rank that has a name, with its genus if it is a species."""
    lineage = next((value for key, value in about.items() if key.lower() == "taxonomy"), None) or ()
    ranks = lineage.split(";") if isinstance(lineage, str) else lineage
    named = [name for rank in ranks if not _UNNAMED_RANK.fullmatch(name := str(rank).strip())]
    return " ".join(named[-2:] if named and named[-1].startswith("s__") else named[-1:])
