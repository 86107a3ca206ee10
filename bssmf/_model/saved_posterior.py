"""The learned prior's part of the model file."""

from typing import Any

import numpy as np

from bssmf._data.features import Feature
from bssmf._data.summary import Units
from bssmf._model.about import About
from bssmf._model.members import expect, take
from bssmf._solvers.learned.noise import NoiseLevels
from bssmf._solvers.learned.pattern import Projection
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.prior import Prior
from bssmf._solvers.learned.side import Side
from bssmf_kernels.layout import LANES, Array, packed_width

_PRIOR = "coefficients", "covariance", "penalties"


def write_posterior(posterior: Posterior, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    header["noise"] = posterior.noise
    arrays |= posterior.units._asdict() | posterior.projection._asdict()
    arrays["row_covariances"] = posterior.row_covariances
    arrays["column_covariances"] = posterior.column_covariances
    arrays |= zip(_PRIOR, posterior.column_prior.parameters, strict=True)
    if (levels := posterior.levels) is not None:
        arrays |= {"row_levels": levels.rows, "column_levels": levels.columns}
        header["levels"] = {"strength": levels.strength, "weigh_entries": levels.weigh_entries}
    for name, side in ("row", posterior.row_side), ("column", posterior.column_side):
        if side is not None:
            header[f"{name}_features"] = [feature._asdict() for feature in side.features]
            keys = (f"{name}_side_{key}" for key in _PRIOR)
            arrays |= zip(keys, side.prior.parameters, strict=True)


def read_posterior(header: dict[str, Any], arrays: dict[str, Array], about: About) -> Posterior:
    (m, r), n, dtype = arrays["W"].shape, arrays["H"].shape[1], arrays["W"].dtype
    packed, k = packed_width(r), arrays["vectors"].shape[1] // LANES * LANES

    def member(name: str, *shapes: tuple[int, ...], kind: Any = dtype) -> Array:
        return np.ascontiguousarray(take(arrays, name, kind, *shapes))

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
        expect(all(len(feature.number) in (0, 4) for feature in features), f"{name}_features")
        return Side(features, prior(f"{name}_side_", sum(one.width for one in features), simplex))

    noise, units = float(header["noise"]), Units(member("shift", (m,)), member("scale", (m,)))
    counts, levels = member("counts", (2,), kind=np.int64), None
    expect(0 <= noise < np.inf and units.scale.min() > 0 and counts.min() > 0, "the prior")
    if "levels" in header:
        levels = NoiseLevels(
            member("row_levels", (m,), kind=np.float64),
            member("column_levels", (n,), kind=np.float64),
            float(header["levels"]["strength"]),
            bool(header["levels"]["weigh_entries"]),
        )
        expect(min(levels.rows.min(), levels.columns.min(), levels.strength) > 0, "levels")
    column_side = side("column", about.model == "bssmf")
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
    )
