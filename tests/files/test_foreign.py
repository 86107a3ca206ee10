import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.io
from PIL import Image

from bssmf import read

FRAME = pd.DataFrame({"a": [1.5, 2], "b": [3, 4]})
RDS = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8\0\0\0\x0e\0\0\0\0"


def write_hdf5(path, **options):
    with h5py.File(path, "w", **options) as file:
        file["X"] = np.eye(3)


def write_sqlite(path):
    with closing(sqlite3.connect(path)) as database:
        FRAME.to_sql("table", database)


def write_tar(path, form):
    with tarfile.open(path, "w:gz", format=form) as archive:
        archive.addfile(tarfile.TarInfo("empty.csv"), io.BytesIO())


def write_netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("x", 2)


def holding(content):
    return lambda path: path.write_bytes(content)


WRITERS = [
    ("HDF5", write_hdf5),
    ("HDF5", lambda path: write_hdf5(path, userblock_size=512)),
    *(
        (name, holding(pack(content)))
        for name, content in (("readRDS", RDS), ("RData", b"RDX3\n" + RDS))
        for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)
    ),
    *(("pickle", holding(pickle.dumps(FRAME, protocol))) for protocol in (2, 3, 4, 5)),
    ("Feather", FRAME.to_feather),
    ("SQLite", write_sqlite),
    ("NetCDF", write_netcdf),
    ("Stata", FRAME.to_stata),
    ("Stata", lambda path: FRAME.to_stata(path, version=118)),
    ("SPSS", holding(b"$FL2@(#) SPSS DATA FILE")),
    ("SAS", holding(bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf")),
    ("PDF", holding(b"%PDF-1.7\n")),
    *(
        (name, lambda path, name=name: Image.new("L", (2, 2)).save(path, name))
        for name in ("PNG", "JPEG", "TIFF", "GIF", "BMP")
    ),
    ("bzip2", holding(bz2.compress(b"1,2\n"))),
    ("bzip2", holding(bz2.compress(b"1,2\n")[:20])),
    ("an xz", holding(lzma.compress(b"1,2\n"))),
    ("zstd", holding(pyarrow.compress(b"1,2\n", "zstd", asbytes=True))),
    ("a tar", lambda path: write_tar(path, tarfile.GNU_FORMAT)),
    ("a tar", lambda path: write_tar(path, tarfile.PAX_FORMAT)),
]


@pytest.mark.parametrize(("name", "write"), WRITERS)
def test_a_binary_format_that_is_not_read_is_named(tmp_path, name, write):
    write(tmp_path / "file")
    with pytest.raises(ValueError, match=f"file: this is .*{name}"):
        read(tmp_path / "file")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize(
    "name", ["X", "A", "BMI", "CDF", "GIF89a", "BZh9", "RDX2", "ARROW1", "II*"]
)
def test_a_table_that_starts_like_a_signature_is_read(tmp_path, name, encoding):
    (tmp_path / "file").write_bytes(f"{name}\n2\n3\n".encode(encoding))
    assert read(tmp_path / "file").matrix.tolist() == [[2, 3]]
