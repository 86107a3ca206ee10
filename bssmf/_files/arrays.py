"""Files that hold an array: npy, npz and MATLAB."""

import gzip
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from bssmf._common.archive import kind_of, map_array, read_array
from bssmf._data.arrays import as_csr
from bssmf._data.labels import Labelled
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.unpack import (
    check_claim,
    choose,
    damaged_as,
    open_unpacked,
    open_zip,
    read_unpacked,
    size_limit,
)

_SPARSE_INDICES = ("indices", "indptr", "offsets", "row", "col", "coords")


@contextmanager
def _by_numpy(kind: str) -> Iterator[None]:
    with damaged_as(kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It remarks on old and odd headers, yet reads them.
        yield


def read_npy(path: Path, hints: Hints) -> tuple[Any, str]:
    with open_unpacked(path) as stream, _by_numpy("npy"):
        large = path.stat().st_size > min(hints.mapped_above, size_limit())
        if not large or isinstance(stream, gzip.GzipFile):
            return read_array(stream, check_claim), "npy"
        return map_array(stream), "npy, a block at a time"


def read_npz(path: Path, hints: Hints) -> tuple[Any, str]:
    with open_zip(path) as archive, _by_numpy("npz"):
        arrays = {
            name.removesuffix(".npy"): read_array(archive.open(name), check_claim)
            for name in archive.namelist()
        }
        if kind := kind_of(arrays):
            use = "Open it with bssmf.load" if kind == "model" else "Give it as --checkpoint"
            raise Unreadable(f"this is a saved {kind}, not data. {use}.")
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


def read_mat(path: Path, hints: Hints) -> tuple[Any, str]:
    content = read_unpacked(path)
    if content.startswith(b"MATLAB 7.3"):
        raise Unreadable("this is a MATLAB 7.3 file. Save it again with the option -v7.")
    with damaged_as("MATLAB"):
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(io.BytesIO(content))}
        matrices = [
            name
            for name, (shape, kind) in found.items()
            if min(shape, default=0) > 1 and kind not in ("cell", "struct", "char")
        ]
        name = choose(matrices, hints.variable, "variable")
        shape, kind = found[name]
        check_claim(8 * (shape[1] if kind == "sparse" else math.prod(shape)))
        variables = scipy.io.loadmat(io.BytesIO(content), variable_names=[name])
        return variables[name], f"MATLAB variable {name!r}"


def orient(array: Any, source: str, hints: Hints) -> Contents:
    """Return an array as features × samples. One of three or more axes is a stack of images."""
    if hints.layout == "triplets":
        raise Unreadable(
            "an array is read as a matrix. For triplets, use CSV or bssmf.from_triplets."
        )
    if array.ndim < 2:
        raise Unreadable(
            f"it holds one list of {array.size:,} values, such as labels. Name the file of "
            "images instead."
        )
    if array.dtype.kind not in "biuf":
        raise Unreadable(f"it holds values of type {array.dtype}. Save them as real numbers.")
    image_shape, what = None, f"{array.shape[0]:,} x {array.shape[1]:,}"
    if sparse.issparse(array):
        check_claim(16 * sum(array.shape))
        try:  # Before it is transposed, which would follow unsound indices.
            matrix = as_csr(array, "the matrix", sum_duplicates=False)
        except ValueError as error:
            raise Unreadable(str(error)) from None
        matrix = matrix.T.tocsr() if hints.samples == "rows" else matrix
        values, what = matrix.data, f"{what}, whose unstored entries are missing"
    elif array.ndim > 2:
        stack = array if hints.samples == "rows" else np.moveaxis(array, -1, 0)
        image_shape = stack.shape[1:]
        if not array.flags.c_contiguous:  # Flattening the images copies them.
            check_claim(array.nbytes)
        matrix = values = stack.reshape(len(stack), math.prod(image_shape)).T
        what = f"{len(stack):,} images of {' x '.join(map(str, image_shape))}"
    else:
        matrix = values = array.T if hints.samples == "rows" else array
    if not values.size or np.isnan(low := float(np.fmin.reduce(values, axis=None))):
        raise Unreadable("it holds no values. Name a file with at least one.")
    samples = "pixels are the features, images" if image_shape else f"its {hints.samples} are"
    one_scale = image_shape or sparse.issparse(array) or source == "IDX"
    bounds = (low, float(np.fmax.reduce(values, axis=None))) if one_scale else (None, None)
    return Contents(
        Labelled(matrix), f"{source}, {what}; {samples} the samples", bounds, "table", image_shape
    )
