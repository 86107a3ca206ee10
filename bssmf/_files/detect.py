"""Choose a reader from what a file holds, whatever its name."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bssmf._data.labels import Labelled
from bssmf._files import arrays, envi, h5ad, market, matlab, parquet, plink, sheets, tenx
from bssmf._files.contents import Contents, Hints, Unreadable, naming
from bssmf._files.foreign import refuse_foreign
from bssmf._files.idx import read_idx
from bssmf._files.orient import orient
from bssmf._files.tables import text
from bssmf._files.tables.grid import Grid
from bssmf._files.tables.layout import interpret
from bssmf._files.unpack import open_unpacked, open_zip, require

_START_BYTES = 4096


def read(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    samples: str = "rows",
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
) -> Labelled:
    """Read ratings, a table or an array as labelled data for `bssmf`, features × samples.

    Reads delimited text, xlsx, Parquet, npy, npz, Matrix Market, MATLAB and IDX, gzipped or not.
    A PLINK .bed is mapped, and its genotypes stay at two bits each.
    A .h5ad, a 10x folder and 10x HDF5 give genes × cells, whose unstored entries are zeros.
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
        of rows × columns × bands, whose bands become the features.
    columns : three names or numbers from 1, optional
        The user, the item and the rating of triplets.
    ignore : names or numbers from 1
        Columns of a table to leave out.
    header, labels : bool, optional
        Whether the first row, and a table's first column, hold names.
    delimiter, decimal, encoding : str, optional
    variable : str, optional
        Which sheet, array or layer, in a file that has several. "raw" is an AnnData's raw.X.
    duplicates : {"error", "last", "mean"}
        What to do with a pair that has different ratings. An exact repeat counts once.
    missing : numbers or words
        Codes that stand for "no answer", such as 99 or -1.
    unstored : {"missing", "zero"}, optional
        What the absent entries of a sparse file or of triplets are. A fit then follows it.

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
    return read_file(path, Hints(**hints)).data


def format_of(path: Path) -> str:
    if path.suffix in (".bim", ".fam") and path.with_suffix(".bed").exists():
        raise Unreadable(f"the genotypes are in {path.with_suffix('.bed').name}. Name that file.")
    if tenx.matrices_in(path):
        return "10x"
    if envi.header_of(path):
        return "ENVI"
    if parquet.partitions(path):
        return "parquet"
    with open_unpacked(path) as stream:
        start = stream.read(_START_BYTES)
        if plink.is_plink(path, start):
            return "plink"
        if start.startswith(b"\x93NUMPY"):
            return "npy"
        if matlab.version_of(start):
            return "mat"
        if start.startswith(b"\x89HDF") and (kind := _kind_of_hdf5(path)):
            return kind
        refuse_foreign(start, stream)
    if start.startswith(b"PK\x03\x04"):
        members = open_zip(path).namelist()
        if "xl/workbook.xml" in members:
            return "xlsx"
        if all(member.endswith(".npy") for member in members):
            return "npz"
        raise Unreadable("this zip archive is neither xlsx nor npz. Unpack it, or save it as CSV.")
    if market.has_banner(start):
        return "mtx"
    if start.startswith(b"\0\0") and start[2:3] not in (b"\0", b"\xfe"):  # Those two are UTF-32.
        return "idx"
    return "parquet" if start.startswith(b"PAR1\x15") else "text"


def _kind_of_hdf5(path: Path) -> str | None:
    require("h5py", "anndata")
    import h5py

    with suppress(OSError), h5py.File(path, "r") as file:
        if {"obs", "var"} <= file.keys():
            return "h5ad"
        if tenx.groups_in(file):
            return "10x HDF5"
    return None


_WITH_LABELS = {
    "plink": plink.read_plink,
    "ENVI": envi.read_envi,
    "h5ad": h5ad.read_h5ad,
    "10x": tenx.read_folder,
    "10x HDF5": tenx.read_hdf5,
}
_GRIDS = {"text": text.read_text, "xlsx": sheets.read_xlsx, "parquet": parquet.read_parquet}
_ARRAYS = {
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "mtx": market.read_mtx,
    "mat": matlab.read_mat,
}


def read_file(path: str | os.PathLike[str], hints: Hints | None = None) -> Contents:
    path, hints = Path(path), hints or Hints()
    with naming(path):
        kind = format_of(path)
        if kind in _WITH_LABELS:
            return _WITH_LABELS[kind](path, hints)
        if kind in _GRIDS:
            return interpret(_GRIDS[kind](path, hints), hints)
        array, source = (read_idx(path), "IDX") if kind == "idx" else _ARRAYS[kind](path, hints)
        return orient(array, source, hints)


def read_grid(path: Path, hints: Hints) -> Grid:
    """Read the cells of a file that holds names, not a matrix."""
    kind = format_of(path)
    if kind not in _GRIDS:
        raise Unreadable(f"this {kind} file cannot hold names. Use CSV, xlsx or Parquet.")
    return _GRIDS[kind](path, hints)
