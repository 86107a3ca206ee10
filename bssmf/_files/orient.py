"""From a file's array to features × samples, with its kind and its description."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._data.base import is_mapped
from bssmf._data.forms import as_csr
from bssmf._data.labels import Labelled
from bssmf._files.codes import blank_codes, check_zero_is_no_code, describe_codes
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.unpack import check_claim


def orient(array: Any, source: str, hints: Hints) -> Contents:
    """Three or more axes are a stack of images, unless the samples are a cube's pixels."""
    _check(array, hints)
    image_shape = scene_shape = unstored = None
    kind = "images" if array.ndim > 2 or source == "IDX" else None
    what, samples = _spell(array.shape), f"its {hints.samples} are the samples"
    if sparse.issparse(array):
        hints = hints.for_listed_entries()
        check_zero_is_no_code(hints)
        matrix, unstored = _as_sparse(array, hints), hints.unstored
        # The codes stay as NaN, since dropping them would make zeros of them under "zero".
        values, n_codes = blank_codes(matrix.data, hints.missing_numbers)
        matrix.data = values
        kind = "sparse"
        if unstored:
            what += f", whose unstored entries are {'zeros' if unstored == 'zero' else 'missing'}"
    else:
        if array.ndim > 2 and not array.flags.c_contiguous:  # Flattening it makes a copy.
            check_claim(array.nbytes)
        if hints.samples == "pixels":
            scene_shape, kind = array.shape[:2], "spectra"
            what = f"a cube of {_spell(scene_shape)} pixels and {array.shape[2]:,} bands"
            samples = "bands are the features, pixels the samples"
            matrix = array.reshape(math.prod(scene_shape), array.shape[2]).T
        elif array.ndim > 2:
            stack = array if hints.samples == "rows" else np.moveaxis(array, -1, 0)
            image_shape = stack.shape[1:]
            what = f"{len(stack):,} images of {' x '.join(map(str, image_shape))}"
            samples = "pixels are the features, images the samples"
            if array.ndim == 3:
                samples += " (for a cube of bands, give --samples pixels)"
            matrix = stack.reshape(len(stack), math.prod(image_shape)).T
        else:
            matrix = array.T if hints.samples == "rows" else array
        matrix, n_codes = blank_codes(matrix, hints.missing_numbers)
        values = matrix

    if not values.size or np.isnan(np.fmin.reduce(values, axis=None)):
        if not n_codes:
            raise Unreadable("it holds no values. Name a file with at least one.")
        if unstored != "zero" or n_codes == math.prod(array.shape):
            raise Unreadable("all of its values are codes for no answer. Check --missing.")

    notes = [f"{source}, {what}", samples, *describe_codes(hints, n_codes)]
    if n_codes and is_mapped(values):
        notes.append("read from a temporary copy on the disk")
    if hints.unstored and not sparse.issparse(array):
        notes.append("--unstored has no effect, since every entry is stored")
    if hints.ignore:
        notes.append("--ignore has no effect on an array")
    data = Labelled(matrix, unstored=unstored, scene_shape=scene_shape, kind=kind)
    return Contents(data, "; ".join(notes), "table", image_shape)


def _check(array: Any, hints: Hints) -> None:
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
    if array.ndim != 3:
        hints.refuse_pixels(f"an array of {_spell(array.shape)}")


def _spell(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def _as_sparse(array: Any, hints: Hints) -> Any:
    check_claim(16 * sum(array.shape))
    try:  # Before it is transposed, which would follow unsound indices.
        matrix = as_csr(array, "the matrix", sum_duplicates=False)
    except ValueError as error:
        raise Unreadable(str(error)) from None
    return matrix.T.tocsr() if hints.samples == "rows" else matrix
