"""Codes for "no answer" among a binary file's numbers, which become NaN."""

import math
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

from bssmf._data.base import is_mapped
from bssmf._files.contents import Hints, Unreadable
from bssmf._files.unpack import size_limit

_BLOCK_ENTRIES = 1 << 22


def as_stored(codes: Sequence[float], dtype: np.dtype) -> dict[float, float]:
    """Map what each code became in this type to the code: float32 has no -9999.9."""
    if dtype.kind != "f":
        return {code: code for code in codes}
    with np.errstate(over="ignore", under="ignore"):
        rounded = {float(dtype.type(code)): code for code in codes}
    # A code that is too large or too small for the type must not claim its infinities or zeros.
    return {kept: code for kept, code in rounded.items() if math.isclose(kept, code, rel_tol=0.01)}


def is_code(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    for code in as_stored(codes, values.dtype):
        found |= values == np.float64(code)
    return found


def describe_codes(hints: Hints, count: int) -> list[str]:
    codes = ", ".join(code if isinstance(code, str) else f"{code:.12g}" for code in hints.missing)
    return [f"{count:,} value(s) of {codes} read as missing"] if hints.missing else []


def check_zero_is_no_code(hints: Hints) -> None:
    if hints.unstored == "zero" and 0 in hints.missing_numbers:
        raise Unreadable(
            "--unstored zero makes the absent entries 0, and --missing 0 makes them missing. "
            "Leave out one of the two."
        )


def blank_codes(values: np.ndarray, codes: Sequence[float]) -> tuple[np.ndarray, int]:
    """Return the values with NaN for each code, and the count of those. `values` is not changed.

    If the values are mapped, or too many to hold as floats, the result maps a temporary file.
    """
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        blanked, count = blank_codes(values.T, codes)
        return blanked.T, count
    count = sum(int(is_code(block, codes).sum()) for block in _blocks(values)) if codes else 0
    if not count:
        return values, 0
    dtype = np.dtype(values.dtype.type if values.dtype.kind == "f" else np.float64)

    def blank(block: np.ndarray) -> np.ndarray:
        floats = block.astype(dtype)
        floats[is_code(block, codes)] = np.nan
        return floats

    size = values.size * dtype.itemsize
    if not is_mapped(values) and size <= size_limit():
        return blank(values), count
    try:
        with tempfile.TemporaryFile() as file:
            file.writelines(blank(block).data for block in _blocks(values))
            file.flush()
            return np.asarray(np.memmap(file, dtype, "r", shape=values.shape)), count
    except OSError as error:
        raise Unreadable(
            f"--missing needs a temporary copy of {size / 1e9:,.2f} GB, which cannot be written "
            f"({error}). Set TMPDIR to a folder with room, or save the file with NaN for the codes."
        ) from None


def _blocks(values: np.ndarray) -> Iterator[np.ndarray]:
    flat = values.reshape(-1)
    return (flat[start : start + _BLOCK_ENTRIES] for start in range(0, flat.size, _BLOCK_ENTRIES))
