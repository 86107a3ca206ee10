"""The model file. docs/formats.md has the layout."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.archive import Archive
from bssmf._data.matrix import Seen
from bssmf._model.about import About
from bssmf._model.members import expect, take
from bssmf._model.saved_posterior import read_posterior, write_posterior
from bssmf._problem.losses import LIKELIHOODS
from bssmf_kernels.layout import Array

FORMAT = Archive(
    "model", 3, "Give a file that save() or 'bssmf fit -o' wrote; read data with bssmf.read."
)
_ARRAYS = ("W", "H", "a", "b", "history")
_LABELS = ("row_labels", "column_labels", "component_labels")


def _to_json(label: Any) -> Any:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple):
        return list(map(_to_json, label))
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if label is None or isinstance(label, str | int | float):
        return label
    raise TypeError(
        f"A label of type {type(label).__name__} cannot be saved. Convert the labels to text."
    )


def _from_json(label: Any) -> Any:
    if isinstance(label, dict):
        kind = datetime.datetime if "time" in label else datetime.date
        return kind.fromisoformat(label.get("time") or label["date"])
    return tuple(map(_from_json, label)) if isinstance(label, list) else label


def write_model(fields: dict[str, Any], path: Path) -> None:
    header, arrays = _members(fields)
    for name in _LABELS:
        if name in arrays and arrays[name].dtype.kind in "OT":
            header[name] = list(map(_to_json, arrays.pop(name)))
    FORMAT.write(path, header, arrays)


def pickled_model(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the file's header and arrays. The labels stay as they are: pickle takes any."""
    header, arrays = _members(fields)
    return {"version": FORMAT.version} | header, arrays


def unpickled_model(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    with FORMAT.reporting_damage("The pickled model"):
        FORMAT.check_version(header)
        return _fields(header, dict(arrays))


def _members(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    seen, posterior = fields["_seen"], fields["_posterior"]
    header = {"loss": fields["loss"], "converged": fields["converged"]}
    header |= {
        "about": fields["_about"]._asdict(),
        "notes": fields["_notes"],
        "seen_inverted": seen.inverted,
    }
    arrays = {name: fields[name] for name in _ARRAYS}
    arrays |= {"seen_pointer": seen.pointer, "seen_indices": seen.indices}
    arrays |= {name: fields[name] for name in _LABELS if fields[name] is not None}
    if fields["sample_scale"] is not None:
        arrays["sample_scale"] = fields["sample_scale"]
    if fields["_known_columns"] is not None:
        arrays["known_columns"] = fields["_known_columns"]
    if (B := fields["B"]) is not None:
        entries = B.tocoo()
        arrays |= {"B_values": entries.data, "B_places": np.array(entries.coords, np.int64)}
    if fields["_objectives"] is not None:
        arrays["objectives"] = fields["_objectives"]
    if posterior is not None:
        write_posterior(posterior, header, arrays)
    return header, arrays


def read_model(path: Path) -> dict[str, Any]:
    """Return the fields of a `Factorization`, checked so that no kernel can be misled by them."""
    with FORMAT.reading(path) as (header, arrays):
        return _fields(header, arrays)


def _fields(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    (m, r), (_, n), dtype = arrays["W"].shape, arrays["H"].shape, arrays["W"].dtype
    expect(dtype in (np.float32, np.float64) and m * n * r, "W")
    about, notes = About(**header["about"]), dict(header["notes"])
    expect(about.model in ("bssmf", "nmf", "mf") and about.unstored in ("missing", "zero"), "about")
    numbers = *about[2:6], 0 if about.loss == "squared" else about.log_likelihood
    expect(all(isinstance(number, int | float) for number in numbers), "about")
    expect(about.loss == "squared" or about.loss in LIKELIHOODS, "about")
    expect(about.bounds_on in ("components", "predictions"), "about")
    expect(
        all(isinstance(x, int | float | None) for x in (about.median, about.below_median)), "about"
    )
    expect(about.n_known in range(r + 1), "about")
    expect(math.prod(notes.get("scene_shape") or [n]) == n, "notes")
    expect(isinstance(notes.get("titles", {}), dict), "notes")
    for name, size in ("groups", n), ("alleles", m):
        expect(name not in notes or len(notes[name]) == size, "notes")
    shapes = {"W": (m, r), "H": (r, n), "a": (m,), "b": (m,)}
    fields: dict[str, Any] = {name: take(arrays, name, dtype, shapes[name]) for name in shapes}
    expect((fields["a"] <= fields["b"]).all(), "a")
    for name, size in zip(_LABELS, (m, n, r), strict=True):
        if name in header:
            arrays[name] = np.fromiter(map(_from_json, header[name]), object)
        expect(name not in arrays or arrays[name].shape == (size,), name)
        fields[name] = arrays.get(name)
    if "sample_scale" in arrays:
        fields["sample_scale"] = take(arrays, "sample_scale", dtype, (n,))
    if "known_columns" in arrays:
        known = take(arrays, "known_columns", np.int64, (arrays["known_columns"].size,))
        expect(((known >= 0) & (known < n)).all(), "known_columns")
        fields["_known_columns"] = known
    if "B_values" in arrays:
        values = take(arrays, "B_values", dtype, (arrays["B_values"].size,))
        places = take(arrays, "B_places", np.int64, (2, len(values)))
        fields["B"] = sparse.csc_array((values, tuple(places)), (n, r))
    if "objectives" in arrays:
        fields["_objectives"] = take(arrays, "objectives", np.float64, arrays["history"].shape)
    return fields | {
        "history": take(arrays, "history", np.float64, (arrays["history"].size,)),
        "loss": float(header["loss"]),
        "converged": bool(header["converged"]),
        "_about": about,
        "_notes": notes,
        "_seen": Seen(*_seen(arrays, m, n), bool(header["seen_inverted"])),
        "_posterior": read_posterior(header, arrays, about) if "noise" in header else None,
    }


def _seen(arrays: dict[str, Array], m: int, n: int) -> tuple[Array, Array]:
    pointer = take(arrays, "seen_pointer", np.int64, (0,), (n + 1,))
    indices = take(arrays, "seen_indices", np.int32, (pointer[-1] if len(pointer) else 0,))
    expect(not pointer[:1].any() and (pointer[1:] >= pointer[:-1]).all(), "seen_pointer")
    falls = np.flatnonzero(indices[1:] <= indices[:-1]) + 1  # Only a new column may begin lower.
    if (
        indices.min(initial=0) < 0
        or indices.max(initial=0) >= m
        or not np.isin(falls, pointer).all()
    ):
        raise ValueError("its list of seen entries is out of range or order")
    return pointer, indices
