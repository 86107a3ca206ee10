"""Files that hold an array: npy and npz."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.archive import kind_of, map_array, read_array
from bssmf._files.contents import Hints, Unreadable
from bssmf._files.unpack import (
    check_claim,
    choose,
    open_unpacked,
    open_zip,
    quietly_as,
    size_limit,
)

_SPARSE_INDICES = ("indices", "indptr", "offsets", "row", "col", "coords")


def read_npy(path: Path, hints: Hints) -> tuple[Any, str]:
    array: Any
    with open_unpacked(path) as stream, quietly_as("npy"):
        large = path.stat().st_size > min(hints.mapped_above, size_limit())
        if not large or isinstance(stream, gzip.GzipFile):
            array, source = read_array(stream, check_claim), "npy"
            surplus = bool(stream.read(1))
        else:
            array, source = map_array(stream), "npy, a block at a time"
            surplus = path.stat().st_size > array.base.offset + array.nbytes
    if surplus:
        raise Unreadable(
            f"it goes on after the array of shape {array.shape} that its header describes. If "
            "several were saved into it, load each, and save them joined as one."
        )
    return array, source


def read_npz(path: Path, hints: Hints) -> tuple[Any, str]:
    with open_zip(path) as archive, quietly_as("npz"):
        arrays = {
            name.removesuffix(".npy"): read_array(archive.open(name), check_claim)
            for name in archive.namelist()
        }
        if kind := kind_of(arrays):
            use = "Open it with bssmf.load" if kind == "model" else "Give it as --checkpoint"
            raise Unreadable(f"this is a saved {kind}, not data. {use}.")
        if {"coords", "shape", "data", "fill_value"} <= arrays.keys():  # the library `sparse`
            if arrays["fill_value"] != 0:
                raise Unreadable("its fill value is not 0. Save it dense, with numpy.save.")
            arrays["format"] = np.array("coo")
        if {"format", "shape", "data"} <= arrays.keys():
            return _as_sparse(arrays), "sparse npz"
    name = choose(
        [name for name, array in arrays.items() if array.ndim > 1], hints.variable, "array"
    )
    return arrays[name], f"npz array {name!r}"


def _as_sparse(arrays: dict[str, np.ndarray]) -> Any:
    """Put together what `scipy.sparse.save_npz` took apart."""
    form = arrays["format"].astype(str).item()
    indices = [arrays[name] for name in _SPARSE_INDICES if name in arrays]
    if form not in ("csr", "csc", "bsr", "coo", "dia"):
        raise ValueError(f"there is no sparse format {form!r}")
    if any(index.dtype.kind not in "iu" and (index % 1).any() for index in indices):
        raise ValueError("its indices are not whole numbers")
    parts = [tuple(indices)] if form == "coo" and "coords" not in arrays else indices
    return getattr(sparse, f"{form}_array")((arrays["data"], *parts), tuple(arrays["shape"]))
