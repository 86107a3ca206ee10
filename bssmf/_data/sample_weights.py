"""Data in which a sample counts as so many copies of itself, and may be divided by a number.

Each copy would have the same H, so weights leave the columns' problems as they are. Only what is
added up over the samples is weighted. X itself is not changed: the problems that it gives are.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data.base import Batch, Matrix
from bssmf._data.normal_equations import to_normal_equations
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import Array, Quadratic, empty


class Reweighting(NamedTuple):
    """It outlasts a block's data, which may be read many times."""

    copies: Array
    factors: Array | None  # that multiply the samples, under the squared loss
    constants: dict[bool, Array]  # of the columns' problems and the rows', once they are known


class WithCopies:
    """It stands in for a `Matrix` that is in the solver's units."""

    def __init__(self, data: Matrix, reweighting: Reweighting) -> None:
        self.unweighted, (self.copies, self._factors, self._constants) = data, reweighting
        self._pulls = self.copies if self._factors is None else self.copies * self._factors

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unweighted, name)

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self.copies)

    @cached_property
    def _of_entries(self) -> dict[str, Any]:
        _, columns, values, weights = self.unweighted.lines(by_column=False)
        values = values if self._factors is None else values * self._factors[columns]
        return {
            "values": values,
            "weights": self.copies[columns] * (weights if len(weights) else 1),
        }

    def problems(self, fixed: Array, rank: int, *, by_column: bool) -> Quadratic:
        data: Any = self.unweighted
        if by_column not in self._constants:
            ones = np.ones(self.shape[not by_column])
            self._constants[by_column] = self.half_squares(ones, by_column=by_column)
        if by_column:
            problem = data.problems(fixed, rank, by_column=True)
            if self._factors is not None:
                problem = problem if len(problem.linear) else to_normal_equations(problem)
                problem.linear[:] *= self._factors[:, None]
        elif data.sign > 0:
            problem = data.problems(fixed, rank, by_column=False)._replace(**self._of_entries)
        else:
            roots, pulled = _times(fixed, self._roots), _times(fixed, self._pulls)
            problem = data.problems(roots, rank, by_column=False, multiplied=pulled)
        return problem._replace(constant=self._constants[by_column])  # type: ignore[no-any-return]

    def derivatives(self, *given: Any, by_column: bool, **options: Any) -> Quadratic:
        options |= {"by_column": by_column, "copies": None if by_column else self.copies}
        return self.unweighted.derivatives(*given, **options)

    def observed_sums(self, fixed: Array, *, by_column: bool) -> Array:
        fixed = fixed if by_column else _times(fixed, self.copies)
        return self.unweighted.observed_sums(fixed, by_column=by_column)

    def half_squares(self, weights: Array, *, by_column: bool) -> Array:
        squares = 1.0 if self._factors is None else self._factors.astype(np.float64) ** 2
        if by_column:
            return np.asarray(self.unweighted.half_squares(weights, by_column=True) * squares)
        return self.unweighted.half_squares(weights * self.copies * squares, by_column=False)

    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        return np.maximum(losses_at(self.problems(H, rank, by_column=False), W), 0.0)

    def columns(self, chosen: Array) -> Array:
        found = self.unweighted.columns(chosen)
        return found if self._factors is None else found * self._factors[chosen, None]

    def batches(self) -> Iterator[Batch]:
        for batch in self.unweighted.batches():
            yield batch._replace(weights=batch.weights * self.copies[batch.columns])

    def over_samples(self, values: Array) -> float:
        return float(values @ self.copies.astype(np.float64))


def _times(fixed: Array, numbers: Array) -> Array:
    return np.multiply(fixed, numbers[:, None], out=empty(fixed.shape, fixed.dtype))  # type: ignore[no-any-return]
