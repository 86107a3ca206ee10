"""The squared loss, ½ (x − y)²."""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._common.warning import warn
from bssmf._data.base import Summary, Units
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.bounds import Bounds, describe_outside
from bssmf._problem.losses.base import Loss
from bssmf._problem.missing_codes import advice, advice_on_outsider, suspected_code
from bssmf._problem.units import Centring, units_of_basis, units_of_data
from bssmf_kernels.descent import losses_and_descents
from bssmf_kernels.layout import Array, Quadratic, Region, Wanted, pad

_NEGLIGIBLE = 2e-3  # of the spread within rows
_AT_ONCE = 1 << 20  # predictions


class Squared(Loss):
    name, error_name = "squared", "RMSE"
    quadratic = suits_ratings = True
    start, tol, trial_slack, quick_work = "columns", 1e-4, 10.0, 1e7
    tie = 2e-3  # Under a prior spare components do no harm, so ranks differ by next to nothing.

    def __init__(self, bounds: Bounds, units: Units, centring: Centring | None = None) -> None:
        self.bounds, self.units, self._centring = bounds, units, centring

    @classmethod
    def for_data(cls, summary: Summary, bounds: Bounds, centring: Centring) -> "Squared":
        return cls(bounds, units_of_data(summary, bounds, centring), centring)

    def units_for(self, summary: Summary) -> Units:
        """Return the units for data that has changed. Those that follow W stay as they are."""
        if self._centring is None:
            return self.units
        return units_of_data(summary, self.bounds, self._centring)

    @classmethod
    def for_basis(cls, W: Array, bounds: Bounds, centring: Centring) -> "Squared":
        return cls(bounds, units_of_basis(W, centring))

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
