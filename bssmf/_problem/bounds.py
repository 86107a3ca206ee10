"""The bounds of each row of X: checking given ones, and choosing the default."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bssmf._data.base import Summary, Units
from bssmf_kernels.layout import Array, Region


@dataclass(frozen=True)
class Bounds:
    """The bounds of each row, in the data's units and precision."""

    a: Array
    b: Array
    given: Array  # the rows for which the user gave two finite bounds
    on_components: bool = True  # or else only on the predictions

    @property
    def of_basis(self) -> "Bounds":
        """The box of W itself, which has none if only the predictions are bounded."""
        if self.on_components:
            return self
        return Bounds(np.full_like(self.a, -np.inf), np.full_like(self.b, np.inf), self.given)

    def region(self, units: Units) -> Region:
        with np.errstate(over="ignore"):  # A bound that far away is as good as infinite.
            return Region(False, units.to_solver(self.a), units.to_solver(self.b))

    def to_data(self, W: Array, units: Units) -> Array:
        """Return W in the data's units. What was on a bound stays exactly on it."""
        _, lower, upper, _ = self.region(units)
        found, rising = units.to_data(W), units.scale > 0  # The binomial loss flips rows.
        for bound, end, clip, reaches in (
            (self.b, np.where(rising, upper, np.inf), np.minimum, np.greater_equal),
            (self.a, np.where(rising, lower, -np.inf), np.maximum, np.less_equal),
        ):
            # Scaling alone leaves a bound of 0 where it is.
            if np.isfinite(bound).any() and (bound.any() or units.shift.any()):
                clip(found, bound[:, None], out=found)
                np.copyto(found, bound[:, None], where=reaches(W, end[:, None]))
        return found


def check_bound(given: Any, name: str, shape: tuple[int, int]) -> Array | None:
    """Return one float64 per row, or None for the default."""
    if given is None:
        return None
    try:
        bound = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number, one number per row of X, or None.") from error
    m, n = shape
    if bound.shape not in ((), (m,), (m, 1)):
        hint = "did you mean X.T?" if bound.size == n else f"give one number, or {m}."
        size = f"{bound.size} values" if bound.ndim == 1 else f"shape {bound.shape}"
        raise ValueError(
            f"{name} has {size}, but X has {m} rows and {n} columns. "
            f"Bounds are per row (feature): {hint}"
        )
    free = -np.inf if name == "a" else np.inf
    wrong = bound[~np.isfinite(bound) & (bound != free)]
    if wrong.size:
        raise ValueError(f"{name} has {wrong[0]}. Give a finite number, or {free} for no bound.")
    return np.broadcast_to(bound.reshape(-1), m)


def resolve_bounds(
    a: Array | None, b: Array | None, summary: Summary, dtype: np.dtype, *, pooled: bool = False
) -> Bounds:
    """Fill in default bounds: each row's extremes or, if `pooled`, those of all the data."""
    if a is not None and b is not None and (a > b).any():
        row = np.argmax(a > b)
        raise ValueError(
            f"a is above b in row {row} ({a[row]:g} > {b[row]:g}). a is the lower bound: swap them."
        )
    low, high = summary.ranges()
    if pooled:
        low, high = np.full_like(low, low.min()), np.full_like(high, high.max())
    lower = a if a is not None else low if b is None else np.minimum(low, b)
    upper = b if b is not None else np.maximum(high, lower)
    with np.errstate(over="ignore"):
        near_a, near_b = lower.astype(dtype), upper.astype(dtype)
    # Rounding to float32 must not move a bound outwards, unless nothing would be left between.
    inner_a = np.where(near_a < lower, np.nextafter(near_a, dtype.type(np.inf)), near_a)
    inner_b = np.where(near_b > upper, np.nextafter(near_b, dtype.type(-np.inf)), near_b)
    room = inner_a <= inner_b
    given = np.isfinite(near_a) & np.isfinite(near_b) & (a is not None and b is not None)
    return Bounds(np.where(room, inner_a, near_a), np.where(room, inner_b, near_b), given)


def describe_outside(bounds: Bounds, summary: Summary) -> str | None:
    """Say where X leaves its bounds by more than their rounding, if it does."""
    with np.errstate(over="ignore"):
        a, b = (np.nextafter(*pair) for pair in ((bounds.a, -np.inf), (bounds.b, np.inf)))
    below, above = summary.low < a, summary.high > b
    if not (below | above).any():
        return None
    row = np.argmax(below | above)
    return (
        f"X has values outside the bounds in {np.count_nonzero(below | above)} of its rows. Row "
        f"{row} spans [{summary.low[row]:g}, {summary.high[row]:g}], and its bounds are "
        f"[{bounds.a[row]:g}, {bounds.b[row]:g}]."
    )


def rows_share_a_scale(summary: Summary, n_columns: int) -> bool:
    """Say whether X looks like ratings: it has gaps, and a row varies about as much as all of X.

    The thinner the rows, the less their own spread shows, so the more is allowed.
    """
    density, varies = (
        summary.n_observed / (len(summary.count) * n_columns),
        summary.low < summary.high,
    )
    if density == 1 or not varies.any():
        return density < 0.5
    counts = summary.count[varies]
    variances = summary.deviations[varies] / (counts - 1)
    typical = np.quantile(variances, 0.5, weights=counts, method="inverted_cdf")
    overall = summary.squares_about(summary.overall_mean).sum() / summary.n_observed
    return bool(overall <= (16 if density < 0.5 else 4) * typical)
