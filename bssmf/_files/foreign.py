"""Binary formats that are not read, named so that they are not taken for damaged text."""

import io
import re
from contextlib import suppress
from importlib import import_module

from bssmf._files.contents import Unreadable

_BZIP2, _XZ = rb"BZh[1-9]1AY&SY", rb"\xfd7zXZ\0"
_EXPORT = "Export its table as CSV or Parquet"
_UNPACK = "Unpack it first. Only gzip is read as it is"
_TO_BED = "--max-alleles 2 --make-bed --out NAME, and give NAME.bed"
_FROM_R = "and save the matrix with write.csv, or with Matrix::writeMM if it is sparse"
# How a file starts, what it is, and the way out. No pattern may fit the start of a text table.
_FORMATS = [
    (
        rb"(.{512})?\x89HDF\r\n\x1a\n",
        "an HDF5 file, such as .loom or NetCDF-4, and no sound, unpacked .h5ad or 10x file",
        "Open it with h5py, anndata or xarray, and save the matrix as h5ad, npy or npz",
    ),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Save its array as npy"),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", "Open it with xarray, and save the array as npy"),
    (rb"RD[ABX][23]\r?\n[ABX]\r?\n", "an R data file (RData)", f"In R, load it, {_FROM_R}"),
    (
        rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n",
        "an R data file (RDS)",
        f"In R, open it with readRDS, {_FROM_R}",
    ),
    (
        rb"\x80(\x02[\]}()cX]|\x03[\]}()cXC]|[\x04\x05]\x95)",
        "a Python pickle, which could run code when it is opened",
        "If you trust it, load it in Python, and save the data as npy, CSV or Parquet",
    ),
    (
        rb"ARROW1\0\0|FEA1\0\0\0\0|\xff{4}..\0\0\x10\0\0\0",
        "a Feather or Arrow file",
        f"{_EXPORT}, with pyarrow or pandas",
    ),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _EXPORT),
    (rb"\$FL[23]@\(#\)", "an SPSS file", f"{_EXPORT}, from SPSS or with pandas.read_spss"),
    (
        rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
        "a Stata file",
        f"{_EXPORT}, from Stata or with pandas.read_stata",
    ),
    (
        rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
        "a SAS file",
        f"{_EXPORT}, from SAS or with pandas.read_sas",
    ),
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted Office file", "Save it as xlsx or CSV"),
    (rb"%PDF-\d\.\d", "a PDF document", "Give its table as CSV or xlsx"),
    *(
        (start, f"a {name} image", "Open it with an image library, and save its pixels as npy")
        for name, start in {
            "PNG": rb"\x89PNG\r\n",
            "JPEG": rb"\xff\xd8\xff",
            "TIFF": rb"II[*+]\0|MM\0[*+]",
            "GIF": rb"GIF8[79]a.*\0",
            "BMP": rb"BM.{4}\0{4}",
            "WebP": rb"RIFF.{4}WEBPVP8",
        }.items()
    ),
    (rb"##fileformat=VCF", "a VCF file", f"Convert it: plink2 --vcf FILE {_TO_BED}"),
    (rb"BCF[\x02\x04]", "a BCF file", f"Convert it: plink2 --bcf FILE {_TO_BED}"),
    (
        rb"\x6c\x1b[\x02-\x04\x10\x11\x20\x21]",
        "a PLINK 2 file (PGEN)",
        f"Convert it: plink2 --pfile NAME {_TO_BED}",
    ),
    (_BZIP2, "a bzip2 (bz2) file", _UNPACK),
    (_XZ, "an xz file", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard (zstd) file", _UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 file", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar(\x0000|  \0)", "a tar archive", "Unpack it, and name one of its files"),
]


def refuse_foreign(start: bytes, stream: io.BufferedIOBase) -> None:
    """Raise if a stream, which has this start, is in one of the formats above."""
    # What is inside comes first, since R packs its own files and unpacking them would not help.
    for head in _packed_start(start, stream), start:
        for pattern, name, remedy in _FORMATS:
            if re.match(pattern, head, re.DOTALL):
                raise Unreadable(f"this is {name}. {remedy}.")


def _packed_start(start: bytes, stream: io.BufferedIOBase) -> bytes:
    for pattern, module in (_BZIP2, "bz2"), (_XZ, "lzma"):
        if re.match(pattern, start):
            stream.seek(0)
            # If the file is damaged, or Python lacks the module, the packing alone is named.
            with suppress(Exception), import_module(module).open(stream) as unpacked:
                return unpacked.read(1024)
    return b""
