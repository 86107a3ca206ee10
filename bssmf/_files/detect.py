"""Choose a reader from what a file holds, whatever its name."""

import os
import re
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bssmf._data.answers import warn_of
from bssmf._data.labels import Labelled
from bssmf._files import (
    arrays,
    biom,
    call_text,
    envi,
    h5ad,
    idx,
    market,
    matlab,
    parquet,
    plink,
    sheets,
    tenx,
    variants,
)
from bssmf._files.contents import Contents, Hints, Unreadable, naming
from bssmf._files.envi_header import header_of
from bssmf._files.foreign import is_binary, refuse_allele_codes, refuse_by_suffix, refuse_other_text
from bssmf._files.orient import orient
from bssmf._files.tables import text
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.layout import interpret
from bssmf._files.unpack import open_unpacked, open_zip, require

_START_BYTES = 4096
_BYTES_TO_JUDGE = 1 << 16  # Binary data may follow a long header of text.
_GENOTYPES_BESIDE = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen"}
_SIGNATURES = {
    rb"(\xef\xbb\xbf)?\s*##fileformat=VCF|BCF[\x02\x04]": "VCF",
    rb"\x6c\x1b[\x02-\x04\x10\x11\x20\x21]": "PGEN",
    rb"(\xef\xbb\xbf)?# Constructed from biom file\s*[\r\n]#OTU ID\t": "BIOM text",
    rb"\x93NUMPY": "npy",
    rb"PAR1\x15": "parquet",
    rb"\0\0[\x08\x09\x0b-\x0e]": "idx",
}
_ZARR_GROUP = {".zgroup", "zarr.json"}


class _Default(str):
    """A default that can be told from the same value given on purpose."""


_ROWS = _Default("rows")


def read(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    samples: str = _ROWS,
    columns: Sequence[str | int] | None = None,
    ignore: Sequence[str | int] = (),
    header: bool | None = None,
    labels: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    variable: str | None = None,
    duplicates: str = "error",
    missing: Sequence[str | float] = (),
    unstored: str | None = None,
    categorical: Sequence[str | int] | None = None,
    order: Any = None,
    numeric: Sequence[str | int] | None = None,
) -> Labelled:
    """Read ratings, a table or an array as labelled data for `bssmf`, features × samples.

    Reads delimited text, xlsx, Parquet, npy, npz, Matrix Market, MATLAB and IDX, gzipped or not.
    Genotypes stay at two bits each: a PLINK .bed, which is mapped, VCF, BCF, PGEN and plain text.
    AnnData (.h5ad or Zarr), a 10x folder and 10x HDF5 give genes × cells, and BIOM gives taxa ×
    samples. Their unstored entries are zeros.
    An ENVI scene gives bands × pixels, labelled by wavelength.
    A folder of Parquet files is one table, and an npy file that is too large to load is mapped.
    Ids stay text. The keywords are needed only where an error asks for one, as the flag of the
    same name.

    Parameters
    ----------
    path : str or path
    layout : {"triplets", "table"}, optional
        A line for each (user, item, rating), or a column for each feature.
    samples : {"rows", "columns", "pixels"}
        Where the samples are in the file. In triplets, "rows" is the users. "pixels" reads a cube
        of rows × columns × bands, whose bands become the features. Unless this is given, the
        tables of GEO, GCT, featureCounts and BIOM have theirs in columns.
    columns : three names or numbers from 1, optional
        The user, the item and the rating of triplets.
    ignore : names or numbers from 1
        Columns of a table to leave out.
    header, labels : bool, optional
        Whether the first row, and a table's first column, hold names.
    delimiter, decimal, encoding : str, optional
    variable : str, optional
        Which sheet, array or layer, in a file that has several. "raw" is an AnnData's raw.X.
        In 10x files, a sample, a kind of feature or a genome.
    duplicates : {"error", "last", "mean", "sum"}
        What to do with a pair that has different ratings. Only "sum" counts an exact repeat.
    missing : numbers or words
        Codes that stand for "no answer", such as 99 or -1.
    unstored : {"missing", "zero"}, optional
        What the absent entries of a sparse file or of triplets are. A fit then follows it.
    categorical, order, numeric : optional
        For a survey, as in `from_answers`, which codes a table's columns of words.

    Returns
    -------
    Labelled
        With `matrix` of shape (m, n), `row_labels` and `column_labels`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("ratings.csv").write_text("user,item,rating\\nann,Up,5\\nbob,Heat,3\\n")
    >>> read("ratings.csv").row_labels.tolist()
    ['Heat', 'Up']
    """
    hints = {name: value for name, value in locals().items() if name != "path"}
    contents = read_file(path, Hints(**hints, samples_given=samples is not _ROWS))
    warn_of(contents.unasked)
    return contents.data


def format_of(path: Path) -> str:
    if (main := _GENOTYPES_BESIDE.get(path.suffix)) and path.with_suffix(main).exists():
        raise Unreadable(f"the genotypes are in {path.with_suffix(main).name}. Name that file.")
    if path.is_dir():
        return _kind_of_folder(path)
    if header_of(path):
        return "ENVI"
    with open_unpacked(path) as stream:
        sample = stream.read(_BYTES_TO_JUDGE)
    start = sample[:_START_BYTES]
    if kind := _kind_by_signature(path, start):
        return kind
    if binary := is_binary(sample):
        refuse_by_suffix(path)  # An archive may show the banner of a file within it.
    if market.has_banner(start):
        return "mtx"
    if not binary:
        refuse_other_text(path, start)
        return "text"
    if header_of(path, unknown_binary=True):
        return "ENVI"
    raise Unreadable(
        "this is binary data, and neither text nor a known format. Export it as UTF-8 CSV or npy "
        "from the program that wrote it. Raw ENVI numbers need their .hdr beside them."
    )


def _kind_by_signature(path: Path, start: bytes) -> str | None:
    if plink.is_plink(path, start):
        return "plink"
    signed = (kind for pattern, kind in _SIGNATURES.items() if re.match(pattern, start))
    if kind := next(signed, None) or call_text.kind_of(path, start):
        return kind
    if matlab.version_of(start):
        return "mat"
    if start.startswith(b"\x89HDF"):
        return _kind_of_hdf5(path)
    if start.startswith(b"PK\x03\x04"):
        return _kind_of_zip(path)
    return "BIOM" if biom.is_json(path, start) else None


def _kind_of_folder(folder: Path) -> str:
    if tenx.matrices_in(folder):
        return "10x"
    if parquet.partitions(folder):
        return "parquet"
    names = sorted(path.name for path in folder.iterdir())
    if _ZARR_GROUP.intersection(names) and _is_anndata(names):
        return "AnnData"
    if tenx.matrices_in(folder, below=True):
        return "10x"
    if folder.suffix == ".zarr":
        refuse_by_suffix(folder)
    if not (names := [name for name in names if not name.startswith(".")]):
        raise Unreadable("this folder is empty. Name a file, or a folder that holds data.")
    raise Unreadable(
        "this folder holds no 10x matrix, Parquet parts or Zarr store, and the files of other "
        f"folders are not joined. Name one of its own: {', '.join(names[:5])}"
        + (f" or {len(names) - 5:,} more." if len(names) > 5 else ".")
    )


def _is_anndata(members: Container[str]) -> bool:
    return "obs" in members and "var" in members and "mod" not in members  # MuData has all three.


def _kind_of_zip(path: Path) -> str:
    members = open_zip(path).namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    if all(member.endswith(".npy") for member in members):
        return "npz"
    refuse_by_suffix(path)
    raise Unreadable("this zip archive is neither xlsx nor npz. Unpack it, and name what it holds.")


def _kind_of_hdf5(path: Path) -> str | None:
    require("h5py", {".h5ad": "anndata", ".biom": "biom"}.get(path.suffix, "hdf5"))
    import h5py

    with suppress(OSError), h5py.File(path, "r") as file:
        if _is_anndata(file):
            return "AnnData"
        if {"observation", "sample"} <= file.keys():
            return "BIOM"
        if tenx.groups_in(file):
            return "10x HDF5"
    return None


GENOTYPES: dict[str, Callable[[Path, Hints], Contents]] = {
    "plink": plink.read_plink,
    "VCF": variants.read_vcf,
    "PGEN": variants.read_pgen,
    "ped": call_text.read_ped,
    "geno": call_text.read_geno,
    "012": call_text.read_012,
}
_WITH_LABELS = GENOTYPES | {
    "ENVI": envi.read_envi,
    "AnnData": h5ad.read_h5ad,
    "BIOM": biom.read_biom,
    "10x": tenx.read_folder,
    "10x HDF5": tenx.read_hdf5,
    "mtx": tenx.read_matrix,
}
_GRIDS = {"text": text.read_text, "xlsx": sheets.read_xlsx, "parquet": parquet.read_parquet}
_GRIDS["BIOM text"] = biom.read_text
_ARRAYS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mat": matlab.read_mat,
    "idx": lambda path, hints: (idx.read_idx(path), "IDX"),
}


def read_file(path: str | os.PathLike[str], hints: Hints | None = None) -> Contents:
    path, hints = Path(path), hints or Hints()
    with naming(path, hints.flag):
        kind = format_of(path)
        if kind not in _GRIDS and (hints.categorical or hints.order):
            raise Unreadable("--categorical and --order are for a table. Use CSV, xlsx or Parquet.")
        if kind in GENOTYPES:  # The people are the samples, whichever --samples says.
            hints.refuse_table_flags(("rows", "columns"))
        if kind in _WITH_LABELS:
            return _WITH_LABELS[kind](path, hints)
        if kind in _GRIDS:
            contents = interpret(_GRIDS[kind](path, hints), hints)
            plink.refuse_exported_fields(contents.data)
            if not hints.layout:
                refuse_allele_codes(contents.data)
            return contents
        return orient(*_ARRAYS[kind](path, hints), hints)


def read_grid(path: Path, hints: Hints) -> Grid:
    """Read the cells of a file that holds names, not a matrix."""
    kind = format_of(path)
    if kind not in _GRIDS:
        raise Unreadable(f"this {kind} file cannot hold names. Use CSV, xlsx or Parquet.")
    return _GRIDS[kind](path, hints)
