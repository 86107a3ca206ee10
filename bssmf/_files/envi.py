"""ENVI scenes and spectral libraries: a header of text, beside a file of raw numbers."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._data.labels import Labelled
from bssmf._files.codes import blank_codes
from bssmf._files.contents import Contents, Hints, Unreadable
from bssmf._files.unpack import check_claim, damaged_as, require


def _is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(80).split(b"\n")[0].strip() == b"ENVI"


def header_of(path: Path) -> Path | None:
    """Return the header that this file is, or has. A table that shares a scene's name has none."""
    if not path.is_file():
        return None
    raw = path.suffix.lower() in (
        ".img",
        ".dat",
        ".raw",
        ".bin",
        ".sli",
        ".bsq",
        ".bil",
        ".bip",
        ".hyspex",
    )
    names = [f"{name}.{end}" for name in (path.name, *[path.stem] * raw) for end in ("hdr", "HDR")]
    return next(filter(_is_header, [path, *map(path.with_name, names)]), None)


def read_envi(path: Path, hints: Hints) -> Contents:
    require("spectral", "spectral")
    from spectral.io import envi

    if hints.ignore or hints.layout == "triplets" or hints.samples == "columns":
        raise Unreadable("its pixels are the samples. Leave out --layout, --samples and --ignore.")
    header = header_of(path) or path
    with damaged_as("ENVI"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It remarks on keys in capitals, yet reads them.
        fields = envi.read_envi_header(str(header))
        shape = [int(fields[name]) for name in ("lines", "samples", "bands")]
        check_claim(8 * math.prod(shape))
        try:
            file = envi.open(str(header.resolve()), None if path == header else str(path.resolve()))
        except envi.EnviDataFileNotFoundError:
            raise Unreadable(
                f"the numbers that it describes are missing. Put {header.stem} or "
                f"{header.stem}.img beside it."
            ) from None
        if library := isinstance(file, envi.SpectralLibrary):
            spectra = np.array(file.spectra)
        else:
            _check_scene(file, fields, shape)
            spectra = np.array(file.open_memmap(interleave="bip"), order="C").reshape(-1, shape[2])
        if spectra.dtype.kind not in "iuf":
            raise Unreadable("it holds complex numbers. Save their magnitudes.")
        good, wavelengths = (
            _of_bands(fields, key, spectra.shape[1]) for key in ("bbl", "wavelength")
        )
        codes = [
            *hints.missing_numbers,
            *map(float, np.atleast_1d(fields.get("data ignore value", []))),
        ]
        factor = float(fields.get("reflectance scale factor", 1))
    spectra, _ = blank_codes(
        spectra.astype(spectra.dtype.newbyteorder("="), copy=False),
        [code for code in codes if code],
    )
    spectra = spectra.astype(np.float32 if spectra.itemsize <= 4 else np.float64, copy=False)
    if 0 in codes:  # A dark band can be 0 too, so only a whole pixel of zeros is ignored.
        spectra[~spectra.any(axis=1)] = np.nan
    kept = ~np.isnan(spectra).all(axis=0) & (True if good is None else good != 0)
    if not kept.any():
        raise Unreadable(
            "every band is marked as bad, or holds only the value to ignore. Check the header."
        )
    matrix = spectra[:, kept].T / (factor or 1.0)
    labels = (np.arange(1, len(kept) + 1) if wavelengths is None else wavelengths)[kept]
    what = (
        f"library of {shape[0]:,} spectra"
        if library
        else f"scene of {shape[0]:,} x {shape[1]:,} pixels"
    )
    notes = [f"ENVI {what} and {len(kept):,} bands"]
    notes += [f"left out {np.count_nonzero(~kept):,} bad bands"] * (not kept.all())
    notes += [f"divided by its scale factor, {factor:g}"] * (factor not in (0, 1))
    if ignored := np.count_nonzero(np.isnan(matrix)):
        notes.append(f"{ignored:,} ignored values are missing")
    if library:
        data = Labelled(matrix, labels, np.array(file.names, object))
    else:
        data = Labelled(matrix, labels, scene_shape=(shape[0], shape[1]))
    return Contents(
        data, "; ".join(notes), (float(np.nanmin(matrix)), float(np.nanmax(matrix))), "table"
    )


def _check_scene(file: Any, fields: dict[str, Any], shape: list[int]) -> None:
    # The library takes any other spelling for bsq.
    if fields["interleave"] not in ("bil", "bip", "bsq", "BIL", "BIP", "BSQ", "Bsq"):
        raise Unreadable(f"its interleave is {fields['interleave']!r}. Write bil, bip or bsq.")
    size, needed = (
        Path(file.filename).stat().st_size,
        file.offset + math.prod(shape) * file.sample_size,
    )
    if size != needed:
        raise Unreadable(
            f"its header describes {needed:,} bytes, but {Path(file.filename).name} has {size:,}. "
            "Use two files that were written together, whole and unpacked."
        )


def _of_bands(fields: dict[str, Any], key: str, count: int) -> np.ndarray | None:
    if key not in fields:
        return None
    values = np.array([float(value) for value in np.atleast_1d(fields[key]) if value])
    if len(values) != count:
        raise Unreadable(
            f"its {key} has {len(values):,} values for {count:,} bands. Correct the header."
        )
    return values
