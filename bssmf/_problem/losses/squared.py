"""The squared loss, ½ (x − y)², and the units in which it is minimised."""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.warning import warn
from bssmf._data.base import Summary, Units
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.bounds import Bounds, describe_outside
from bssmf._problem.losses.base import Centring, Loss
from bssmf._problem.missing_codes import advice, advice_on_outsider, suspected_code
from bssmf_kernels.descent import losses_and_descents
from bssmf_kernels.layout import Array, Quadratic, Region, Wanted, pad

_NEGLIGIBLE = 2e-3  # of the spread within rows
_AT_ONCE = 1 << 20  # predictions


# Rows are on one scale if their pooled range is at most this many times a typical row's.
_ONE_SCALE = 4
# Bounds this many times wider than their data are a limit, and say nothing of its scale.
_LOOSE = 8


class Squared(Loss):
    name, error_name = "squared", "RMSE"
    quadratic = suits_ratings = True
    start, tol, trial_slack, quick_work = "columns", 1e-4, 10.0, 1e7
    tie = 2e-3  # Under a prior spare components do no harm, so ranks differ by next to nothing.

    def __init__(self, bounds: Bounds, units: Units, centring: Centring | None = None) -> None:
        self.bounds, self.units, self._centring = bounds, units, centring

    @classmethod
    def for_data(cls, summary: Summary, bounds: Bounds, centring: Centring) -> "Squared":
        return cls(bounds, _units_of_data(summary, bounds, centring), centring)

    def units_for(self, summary: Summary) -> Units:
        """Return the units for data that has changed. Those that follow W stay as they are."""
        if self._centring is None:
            return self.units
        return _units_of_data(summary, self.bounds, self._centring)

    @classmethod
    def for_basis(cls, W: Array, bounds: Bounds, centring: Centring) -> "Squared":
        return cls(bounds, _units_of_basis(W, centring))

    def doubt(self, blocks: Blocks, *, sample_scale: bool) -> str | None:
        summary, lowest, bounds = blocks.summary, blocks.summary.low.min(), self.bounds
        if sample_scale:
            if lowest >= -0.25 * summary.high.max():  # Noise takes a dark band a little below 0.
                return None
            return (
                f"X has values down to {lowest:g}, which a fit with a scale for each sample cannot "
                f"reach, since W ≥ 0. {advice(lowest)}"
            )
        if outside := describe_outside(bounds, summary):
            remedy = advice_on_outsider(bounds, summary)
            fault = f"{outside} The fit cannot reach them: widen a and b, or clip X.{remedy}"
            beyond = np.maximum(bounds.a - summary.low, summary.high - bounds.b)
            if remedy or np.any(beyond > (bounds.b - bounds.a).max()):
                return fault
            warn(fault)  # Noise passes the bounds too.
        elif not bounds.given.all():
            code = suspected_code(blocks)
            if code is not None:
                return f"The value {code:g} lies far from all the others. {advice(code)}"
        return None

    @property
    def basis(self) -> Region:
        return self.bounds.of_basis.region(self.units)

    @property
    def unit(self) -> float:
        # Beyond their weights, only a prior scales the rows differently.
        return float((self.units.scale / self.row_scales)[0]) ** -2

    def taylor_model(
        self, block: Block, W: Array, H: Array, rank: int, wanted: Wanted, *, by_column: bool
    ) -> Quadratic:
        x, fixed = (H, W) if by_column else (W, H)
        problem = block.data.problems(fixed, rank, by_column=by_column)
        if Wanted.HESSIAN in wanted:
            problem = to_normal_equations(problem)
        if Wanted.LOSS in wanted:
            at_zero = block.data.half_squares(np.ones(len(fixed)), by_column=by_column)
            problem = problem._replace(constant=at_zero)
        losses, descents = losses_and_descents(problem, x)
        return problem._replace(constant=losses, linear=descents)

    def resolution(self, summary: Summary) -> float:
        return float(np.finfo(self.units.dtype).eps) * summary.energy(self.units.shift)

    def precisely(self, loss: float, blocks: Blocks, W: Array, rank: int) -> float:
        """In a close fit, a loss from Gram matrices is a small difference of large sums."""
        root, summary = float(np.finfo(W.dtype).eps) ** (1 / 3), blocks.summary
        if loss >= root * (summary.energy(0.0) + summary.energy(self.units.shift)):
            return loss
        rounded = pad(self.units.to_solver(self.units.to_data(W[:, :rank])))  # as the user gets it
        losses = blocks.total(Block.undivided, _row_losses, rounded, rank)
        return float(losses @ (self.units.scale.astype(np.float64) / self.row_scales) ** -2)

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        return blocks.summary.energy(blocks.summary.mean)

    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        return 0.5 * sum_of_errors(blocks, W, H, self.bounds, 2)

    @classmethod
    def error(cls, mean_deviance: float) -> float:
        return float(np.sqrt(mean_deviance))

    @classmethod
    def negligible_error(cls, held_out: Summary, dtype: np.dtype) -> float:
        spread, size = (
            np.sqrt(held_out.squares_about(centre).sum() / held_out.n_observed)
            for centre in (held_out.mean, 0.0)
        )
        return float(_NEGLIGIBLE * spread + 16 * np.finfo(dtype).eps * size)


def _row_losses(block: Block, W: Array, rank: int) -> Array:
    return block.data.row_losses(W, block.state.H, rank)


def sum_of_errors(blocks: Blocks, W: Array, H: Array, bounds: Bounds, power: int) -> float:
    blocks.use_units(Units.identity(len(W), blocks.dtype))
    blocks.scatter("H", H)
    return blocks.total(_errors, W, bounds.a, bounds.b, power)


def _errors(block: Block, W: Array, a: Array, b: Array, power: int) -> float:
    """Predictions are clipped to the bounds, so the sum cannot come from Gram matrices."""
    data, H, total = block.data, block.state.H[:, : W.shape[1]], 0.0
    if data.sign > 0:
        for rows, columns, values, weights in data.batches():
            predicted = np.einsum("ek,ek->e", W[rows], H[columns]).clip(a[rows], b[rows])
            total += np.sum(weights * np.abs(values - predicted, dtype=np.float64) ** power)
        return float(total)
    sums = np.empty(len(H))
    for columns in np.array_split(np.arange(len(H)), 1 + len(H) * len(W) // _AT_ONCE):
        errors = data.columns(columns) - (H[columns] @ W.T).clip(a, b)
        sums[columns] = np.nansum(np.abs(errors, dtype=np.float64) ** power, axis=1)
    return data.over_samples(sums)


def _units_of_data(summary: Summary, bounds: Bounds, centring: Centring) -> Units:
    shift, width = np.zeros(len(summary.count)), np.ones(len(summary.count))
    if centring.common_scale:
        origin, width = _common_scale(summary, bounds)
    if not isinstance(centring.centre, str):
        shift += centring.centre
    elif centring.common_scale:
        shift = origin + width * np.average((summary.mean - origin) / width, weights=summary.count)
    else:
        shift += summary.filled_means if centring.centre == "each row" else summary.overall_mean
    reach = np.maximum(summary.high - shift, shift - summary.low) / width
    units = Units.around(shift, reach.max(), bounds.a.dtype)
    return units._replace(scale=(units.scale / width).astype(bounds.a.dtype))


def _units_of_basis(W: Array, centring: Centring) -> Units:
    shift = W.mean(axis=1)
    if centring.centre != "each row":
        shift[:] = shift.mean() if centring.centre == "all rows" else centring.centre
    return Units.around(shift, float(np.abs(W.T - shift).max()), W.dtype)


def _common_scale(summary: Summary, bounds: Bounds) -> tuple[Array, Array]:
    """Return an origin and a relative width for each row, that let all rows share one prior.

    Given bounds are the row's scale. Observed extremes are a poor guide in a thin row, so they are
    used only where the rows plainly differ, as the columns of a table in mixed units do.
    """
    low, high = summary.ranges()
    order = np.argsort(high - low)
    entries = (summary.count * (high > low))[order].cumsum()
    typical = (high - low)[order[entries.searchsorted(entries[-1] / 2)]]
    rows = ~bounds.given
    if rows.any() and high[rows].max() - low[rows].min() <= _ONE_SCALE * typical:
        low, high = low[rows].min(), high[rows].max()
    a, b = _tightened(summary, bounds)
    low, high = np.where(rows, low, a), np.where(rows, high, b)
    width = np.where(high > low, high - low, typical or 1.0)
    return low, width / np.median(width)


def _tightened(summary: Summary, bounds: Bounds) -> tuple[Array, Array]:
    """Replace loose bounds by the extremes of all the rows that share them."""
    group = np.unique(bounds.a, return_inverse=True)[1] * len(bounds.a)
    group = np.unique(group + np.unique(bounds.b, return_inverse=True)[1], return_inverse=True)[1]
    low, high = np.full(len(group), np.inf), np.full(len(group), -np.inf)
    np.minimum.at(low, group, summary.low)
    np.maximum.at(high, group, summary.high)
    low, high, entries = low[group], high[group], np.bincount(group, summary.count)[group]
    loose = (entries > 3) & (high > low) & (bounds.b - bounds.a > _LOOSE * (high - low))
    return np.where(loose, low, bounds.a), np.where(loose, high, bounds.b)
