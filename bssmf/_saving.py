"""The model file. docs/files.md has the layout."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np

from bssmf._about import About
from bssmf._archive import Archive
from bssmf._data.matrix import Seen
from bssmf._data.summary import Units
from bssmf._solvers.pattern import Projection
from bssmf._solvers.posterior import Posterior
from bssmf._solvers.prior import Prior
from bssmf_kernels.layout import Array, packed_width

FORMAT = Archive(
    "model", 1, "Give a file that save() or 'bssmf fit -o' wrote; read data with bssmf.read."
)
_ARRAYS = ("W", "H", "a", "b", "history")
_LABELS = ("row_labels", "column_labels")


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
    seen, posterior = fields["_seen"], fields["_posterior"]
    header = {"loss": fields["loss"], "converged": fields["converged"]}
    header |= {
        "about": fields["_about"]._asdict(),
        "notes": fields["_notes"],
        "seen_inverted": seen.inverted,
    }
    arrays = {name: fields[name] for name in _ARRAYS}
    arrays |= {"seen_pointer": seen.pointer, "seen_indices": seen.indices}
    for name in _LABELS:
        if fields[name] is not None and fields[name].dtype.kind in "OT":
            header[name] = list(map(_to_json, fields[name]))
        elif fields[name] is not None:
            arrays[name] = fields[name]
    if posterior is not None:
        prior, header["noise"] = posterior.column_prior, posterior.noise
        arrays |= posterior.units._asdict() | posterior.projection._asdict()
        arrays |= {
            "row_covariances": posterior.row_covariances,
            "column_covariances": posterior.column_covariances,
        }
        arrays |= {
            "coefficients": prior.coefficients,
            "covariance": prior.covariance,
            "penalties": prior.penalties,
        }
    FORMAT.write(path, header, arrays)


def read_model(path: Path) -> dict[str, Any]:
    """Return the fields of a `Factorization`, checked so that no kernel can be misled by them."""
    with FORMAT.reading(path) as (header, arrays):
        return _fields(header, arrays)


def _fields(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    (m, r), (_, n), dtype = arrays["W"].shape, arrays["H"].shape, arrays["W"].dtype

    def take(name: str, *shapes: tuple[int, ...], kind: Any = dtype) -> Array:
        array = arrays[name]
        unbounded = name in ("a", "b") and not np.isnan(array).any()
        if (
            array.shape not in shapes
            or array.dtype != kind
            or not (unbounded or np.isfinite(array).all())
        ):
            raise ValueError(f"{name} does not agree with the rest")
        return array

    about = About(**header["about"])
    if (
        dtype not in (np.float32, np.float64)
        or not m * n * r
        or about.model not in ("bssmf", "nmf", "mf")
    ):
        raise ValueError("W or the model's kind is invalid")
    fields = {
        "W": take("W", (m, r)),
        "H": take("H", (r, n)),
        "a": take("a", (m,)),
        "b": take("b", (m,)),
    }
    fields["history"] = take("history", (arrays["history"].size,), kind=np.float64)
    for name, size in zip(_LABELS, (m, n), strict=True):
        if name in header:
            arrays[name] = np.fromiter(map(_from_json, header[name]), object)
        if name in arrays and arrays[name].shape != (size,):
            raise ValueError(f"{name} does not agree with the rest")
    pointer = take("seen_pointer", (0,), (n + 1,), kind=np.int64)
    indices = take("seen_indices", (pointer[-1] if len(pointer) else 0,), kind=np.int32)
    cells = np.arange(len(pointer[1:])).repeat(np.diff(pointer)) * m + indices
    if pointer[:1].any() or ((indices < 0) | (indices >= m)).any() or (np.diff(cells) <= 0).any():
        raise ValueError("its list of seen entries is out of range or order")
    posterior = None
    if "noise" in header:
        packed, k = packed_width(r), arrays["vectors"].shape[1] // 8 * 8
        shapes = {"coefficients": (k + 2, r), "covariance": (r, r), "penalties": (k + 1,)}
        coefficients, covariance, penalties = (
            take(*entry, kind=np.float64) for entry in shapes.items()
        )
        posterior = Posterior(
            float(header["noise"]),
            Units(take("shift", (m,)), take("scale", (m,))),
            np.ascontiguousarray(take("row_covariances", (1, packed), (m, packed))),
            np.ascontiguousarray(take("column_covariances", (1, packed), (n, packed))),
            Prior(coefficients, covariance, penalties, about.model == "bssmf"),
            Projection(
                np.ascontiguousarray(take("vectors", (m, k))), take("counts", (2,), kind=np.int64)
            ),
        )
    return (
        fields
        | {name: arrays.get(name) for name in _LABELS}
        | {
            "loss": float(header["loss"]),
            "converged": bool(header["converged"]),
            "_about": about,
            "_notes": dict(header["notes"]),
            "_seen": Seen(pointer, indices, bool(header["seen_inverted"])),
            "_posterior": posterior,
        }
    )
