"""The model file. docs/formats.md has the layout."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._common.archive import Archive
from bssmf._data.base import Units
from bssmf._data.features import Feature
from bssmf._data.pattern import Pattern
from bssmf._fields.ratings.item_item import ItemItemModel
from bssmf._fitted.fitted import FitMetadata, Fitted
from bssmf._fitted.publishing import AGGREGATES, OF_RATINGS
from bssmf._problem.losses import LOSSES
from bssmf._solvers.learned.noise import NoiseLevels
from bssmf._solvers.learned.pattern import Projection
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.prior import Prior
from bssmf._solvers.learned.row_prior import RowPrior
from bssmf._solvers.learned.side import Side
from bssmf_kernels.layout import LANES, Array, packed_width, pad

FORMAT = Archive(
    "model", 5, "Give a file that save() or 'bssmf fit -o' wrote; read data with bssmf.read."
)
_ARRAYS = ("W", "H", "a", "b", "history")
_PRIOR = "coefficients", "covariance", "penalties"
_ITEM_MODEL = "codes", "steps", "scales", "strengths", "average"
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


def write_model(model: Fitted, path: Path) -> None:
    header, arrays = _members(model)
    for name in _LABELS:
        if name in arrays and arrays[name].dtype.kind in "OT":
            header[name] = list(map(_to_json, arrays.pop(name)))
    FORMAT.write(path, header, arrays, private=not model.aggregates)


def pickled_model(model: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the file's header and arrays. The labels stay as they are: pickle takes any."""
    header, arrays = _members(model)
    return {"version": FORMAT.version} | header, arrays


def unpickled_model(state: Any) -> Fitted:
    if isinstance(state, dict):  # Version 0.1.0 pickled the attributes, cached ones too.
        given = {name.lstrip("_"): value for name, value in state.items()}
        given["seen"] = Pattern.of((len(given["W"]), given["H"].shape[1]), *given["seen"])
        return Fitted(**{name: given[name] for name in given.keys() & Fitted.__dataclass_fields__})
    header, arrays = state
    with FORMAT.reporting_damage("The pickled model"):
        FORMAT.check_version(header)
        return Fitted(**_fields(header, dict(arrays)))


def _members(model: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    seen, posterior = model.seen, model.posterior
    header: dict[str, Any] = {"loss": model.loss, "converged": model.converged}
    header |= {
        "about": model.about._asdict() | {name: model.notes.get(name) for name in OF_RATINGS},
        "notes": {name: one for name, one in model.notes.items() if name not in OF_RATINGS},
        "seen_inverted": seen.inverted,
    }
    arrays = {name: getattr(model, name) for name in _ARRAYS}
    arrays["seen_pointer"] = seen.pointer if len(seen.indices) else seen.pointer[:0]
    arrays["seen_indices"] = seen.indices
    for name in *_LABELS, "sample_scale", "known_columns", "ruled_out", "objectives":
        if getattr(model, name) is not None:
            arrays[name] = getattr(model, name)
    arrays |= model.learned | {f"samples_{name}": one for name, one in model.aggregates.items()}
    if seen.grades is not None:
        arrays["seen_grades"] = seen.grades
    if seen.checksums is not None:
        arrays["seen_checksums"] = seen.checksums
    if (item_model := model.extras.get("item_model")) is not None:
        header["picks"] = {"lowest": item_model.lowest, "n_entries": item_model.n_entries}
        arrays |= {f"picks_{name}": getattr(item_model, name) for name in _ITEM_MODEL}
    if (B := model.B) is not None:
        entries = B.tocoo()
        arrays |= {"B_values": entries.data, "B_places": np.array(entries.coords, np.int64)}
    if posterior is not None:
        _write_posterior(posterior, header, arrays)
    return header, arrays


def read_model(path: Path) -> Fitted:
    """Every shape and index is checked here, since the kernels check none."""
    with FORMAT.reading(path) as (header, arrays):
        return Fitted(**_fields(header, arrays))


def _fields(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    (m, r), (_, n), dtype = arrays["W"].shape, arrays["H"].shape, arrays["W"].dtype
    _expect(
        dtype in (np.float32, np.float64) and m * r * (bool(n) != ("samples_n_samples" in arrays)),
        "W",
    )
    said, notes = dict(header["about"]), dict(header["notes"])
    notes |= {name: one for name in OF_RATINGS if (one := said.pop(name, None)) is not None}
    about = FitMetadata(**said)
    _expect(
        about.model in ("bssmf", "nmf", "mf") and about.unstored in ("missing", "zero"), "about"
    )
    _expect(all(isinstance(number, int | float) for number in about[2:6]), "about")
    _expect(about.loss in LOSSES and isinstance(about.log_likelihood, int | float | None), "about")
    _expect(about.bounds_on in ("components", "predictions"), "about")
    _expect(all(isinstance(notes.get(name, 0), int | float) for name in OF_RATINGS[:2]), "about")
    edges = notes.get("grade_edges")
    _expect(edges is None or [type(edge) for edge in edges] == [float] * 3, "about")
    _expect(about.n_known in range(r + 1), "about")
    _expect(math.prod(notes.get("scene_shape") or [n]) == n, "notes")
    _expect(isinstance(notes.get("titles", {}), dict), "notes")
    rows = [len(one) if kind == "categories" else 1 for _, kind, one in notes.get("questions", ())]
    _expect(not rows or sum(rows) == m, "notes")
    _expect(all(isinstance(i, int) and 0 <= i < m for i in notes.get("markers", ())), "notes")
    _expect(all(len(pair) == 2 for pair in notes.get("chosen", {}).values()), "notes")
    for name, size in ("groups", n), ("alleles", m), ("places", m):
        _expect(name not in notes or len(notes[name]) == size, "notes")
    shapes = {"W": (m, r), "H": (r, n), "a": (m,), "b": (m,)}
    fields: dict[str, Any] = {name: _take(arrays, name, dtype, shapes[name]) for name in shapes}
    _expect((fields["a"] <= fields["b"]).all(), "a")
    for name, size in zip(_LABELS, (m, n, r), strict=True):
        if name in header:
            arrays[name] = np.fromiter(map(_from_json, header[name]), object)
        _expect(name not in arrays or arrays[name].shape == (size,), name)
        fields[name] = arrays.get(name)
    if "sample_scale" in arrays:
        fields["sample_scale"] = _take(arrays, "sample_scale", dtype, (n,))
    if "known_columns" in arrays:
        known = _take(arrays, "known_columns", np.int64, (arrays["known_columns"].size,))
        _expect(((known >= 0) & (known < n)).all(), "known_columns")
        fields["known_columns"] = known
    if "ruled_out" in arrays:
        fields["ruled_out"] = _take(arrays, "ruled_out", np.bool_, (r, n))
    sizes = {"m": m, "n": n, "r": r, "1": 1, "b": len(notes.get("batches", ()))}
    fields["learned"] = {
        name: _take(arrays, name, np.float64, tuple(map(sizes.__getitem__, axes)))
        for name, axes in about.may_learn.items()
        if name in arrays or name in about.loss_type.learns
    }
    _expect(fields["learned"].get("batch", np.zeros(0)).max(initial=-1) < sizes["b"], "batch")
    for name, values in fields["learned"].items():
        _expect(
            values.min(initial=1) > 0
            if name in ("row_noise", "row_scales", "batch_effects")
            else values.min(initial=0) >= 0,
            name,
        )
    fields["aggregates"] = {
        name: _take(arrays, f"samples_{name}", np.float64, tuple(map(sizes.__getitem__, axes)))
        for name, axes in AGGREGATES.items()
        if not n
    }
    if "B_values" in arrays:
        values = _take(arrays, "B_values", dtype, (arrays["B_values"].size,))
        places = _take(arrays, "B_places", np.int64, (2, len(values)))
        fields["B"] = sparse.csc_array((values, tuple(places)), (n, r))
    if "objectives" in arrays:
        fields["objectives"] = _take(arrays, "objectives", np.float64, arrays["history"].shape)
    return fields | {
        "history": _take(arrays, "history", np.float64, (arrays["history"].size,)),
        "loss": float(header["loss"]),
        "converged": bool(header["converged"]),
        "about": about,
        "notes": notes,
        "seen": _seen(arrays, m, n, bool(header["seen_inverted"])),
        "extras": {"item_model": _item_model(header["picks"], arrays, m)}
        if "picks" in header
        else {},
        "posterior": _read_posterior(header, arrays, about) if "noise" in header else None,
    }


def _seen(arrays: dict[str, Array], m: int, n: int, inverted: bool) -> Pattern:
    pointer = _take(arrays, "seen_pointer", np.int64, (0,), (n + 1,))
    indices = _take(arrays, "seen_indices", np.int32, (pointer[-1] if len(pointer) else 0,))
    _expect(not pointer[:1].any() and (pointer[1:] >= pointer[:-1]).all(), "seen_pointer")
    falls = np.flatnonzero(indices[1:] <= indices[:-1]) + 1  # Only a new column may begin lower.
    if (
        indices.min(initial=0) < 0
        or indices.max(initial=0) >= m
        or not np.isin(falls, pointer).all()
    ):
        raise ValueError("its list of seen entries is out of range or order")
    grades, checksums = (
        _take(arrays, name, np.uint8, indices.shape) if name in arrays and not inverted else None
        for name in ("seen_grades", "seen_checksums")
    )
    _expect(grades is None or grades.max(initial=0) <= 3, "seen_grades")
    return Pattern.of((m, n), pointer, indices, inverted, grades, checksums)


def _item_model(numbers: dict[str, Any], arrays: dict[str, Array], m: int) -> ItemItemModel:
    width, lowest = arrays["picks_average"].size // LANES * LANES, float(numbers["lowest"])
    _expect(width and 0 < lowest <= 1, "picks")
    codes = _take(arrays, "picks_codes", np.int8, (m, width))
    sizes = zip(_ITEM_MODEL[1:], (m, m, width, width), strict=True)
    steps, scales, strengths, average = (
        _take(arrays, f"picks_{name}", np.float32, (size,)) for name, size in sizes
    )
    return ItemItemModel(
        pad(codes), steps, scales, strengths, average, lowest, int(numbers["n_entries"])
    )


def _write_posterior(
    posterior: Posterior, header: dict[str, Any], arrays: dict[str, Array]
) -> None:
    header["noise"] = posterior.noise
    arrays |= posterior.units._asdict() | posterior.projection._asdict()
    arrays["row_covariances"] = posterior.row_covariances
    arrays["column_covariances"] = posterior.column_covariances
    arrays |= zip(_PRIOR, posterior.column_prior.parameters, strict=True)
    if (of_rows := posterior.row_prior) is not None:
        arrays |= {"row_prior_counts": of_rows.counts, "row_prior_sums": of_rows.sums}
        arrays |= zip((f"row_prior_{key}" for key in _PRIOR), of_rows.prior.parameters, strict=True)
    if (levels := posterior.levels) is not None:
        arrays |= {"row_levels": levels.rows, "column_levels": levels.columns}
        header["levels"] = {"strength": levels.strength, "weigh_entries": levels.weigh_entries}
    for name, side in ("row", posterior.row_side), ("column", posterior.column_side):
        if side is not None:
            header[f"{name}_features"] = [feature._asdict() for feature in side.features]
            keys = (f"{name}_side_{key}" for key in _PRIOR)
            arrays |= zip(keys, side.prior.parameters, strict=True)


def _read_posterior(
    header: dict[str, Any], arrays: dict[str, Array], about: FitMetadata
) -> Posterior:
    (m, r), n, dtype = arrays["W"].shape, arrays["H"].shape[1], arrays["W"].dtype
    packed, k = packed_width(r), arrays["vectors"].shape[1] // LANES * LANES

    def member(name: str, *shapes: tuple[int, ...], kind: Any = dtype) -> Array:
        return np.ascontiguousarray(_take(arrays, name, kind, *shapes))

    def prior(prefix: str, width: int, simplex: bool) -> Prior:
        shapes = zip(_PRIOR, ((width + 1, r), (r, r), (width,)), strict=True)
        coefficients, covariance, penalties = (
            member(prefix + key, shape, kind=np.float64) for key, shape in shapes
        )
        return Prior(coefficients, covariance, penalties, simplex)

    def side(name: str, simplex: bool) -> Side | None:
        if f"{name}_features" not in header:
            return None
        features = [Feature(**feature) for feature in header[f"{name}_features"]]
        _expect(all(len(feature.number) in (0, 4) for feature in features), f"{name}_features")
        return Side(features, prior(f"{name}_side_", sum(one.width for one in features), simplex))

    noise, units = float(header["noise"]), Units(member("shift", (m,)), member("scale", (m,)))
    counts, levels = member("counts", (2,), kind=np.int64), None
    _expect(0 <= noise < np.inf and units.scale.min() > 0 and counts.min() > 0, "the prior")
    if "levels" in header:
        levels = NoiseLevels(
            member("row_levels", (m,), kind=np.float64),
            member("column_levels", (n,), kind=np.float64),
            float(header["levels"]["strength"]),
            bool(header["levels"]["weigh_entries"]),
        )
        _expect(
            min(levels.rows.min(), levels.columns.min(initial=1), levels.strength) > 0, "levels"
        )
    column_side, row_prior = side("column", about.model == "bssmf"), None
    if "row_prior_counts" in arrays:
        row_prior = RowPrior(
            prior("row_prior_", k + 1, False),
            member("row_prior_counts", (m,), kind=np.int64),
            member("row_prior_sums", (m, r), kind=np.float32),
        )
    return Posterior(
        noise,
        units,
        member("row_covariances", (1, packed), (m, packed)),
        member("column_covariances", (1, packed), (n, packed)),
        prior("", k + 1 + (column_side.width if column_side else 0), about.model == "bssmf"),
        Projection(member("vectors", (m, k)), counts),
        levels,
        side("row", False),
        column_side,
        row_prior,
    )


def _take(arrays: dict[str, Array], name: str, dtype: Any, *shapes: tuple[int, ...]) -> Array:
    array = arrays[name]
    fits = array.shape in shapes and array.dtype == dtype
    _expect(fits and (~np.isnan(array) if name in ("a", "b") else np.isfinite(array)).all(), name)
    return array


def _expect(condition: Any, name: str) -> None:
    if not condition:
        raise ValueError(f"{name} does not agree with the rest")
