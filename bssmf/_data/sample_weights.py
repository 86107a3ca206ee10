"""Data in which a sample counts as so many copies of itself.

Each copy would have the same H, so the columns' problems stay as they are. Only what is added up
over the samples is weighted.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data.complete import gram
from bssmf._data.lines import Batch
from bssmf._data.matrix import Matrix
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import Array, Quadratic, pack, pad


class WithCopies:
    """It stands in for a `Matrix` that is in the solver's units."""

    def __init__(self, data: Matrix, copies: Array) -> None:
        self.unweighted, self.copies = data, copies

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unweighted, name)

    def _times(self, fixed: Array, power: float = 1.0) -> Array:
        return pad(fixed * self.copies[:, None] ** power, fixed.dtype)

    @cached_property
    def _constants(self) -> list[Array]:
        ones = np.ones(self.shape[0]), np.ones(self.shape[1])
        return [self.half_squares(ones[not side], by_column=side) for side in (False, True)]

    @cached_property
    def _of_entries(self) -> Array:
        lines = self.unweighted.lines(by_column=False)
        return np.asarray(self.copies[lines.indices] * (lines.weights if len(lines.weights) else 1))

    def problems(self, fixed: Array, rank: int, *, by_column: bool) -> Quadratic:
        whole = not by_column and self.unweighted.sign < 0
        given = self._times(fixed) if whole else fixed
        problem = self.unweighted.problems(given, rank, by_column=by_column)
        problem = problem._replace(constant=self._constants[by_column])
        if whole:  # Its product is right already.
            roots = self._times(fixed, 0.5)
            return problem._replace(matrix=pack(gram(roots, rank), self.dtype), fixed=roots)
        return problem if by_column else problem._replace(weights=self._of_entries)

    def derivatives(self, *given: Any, by_column: bool, **options: Any) -> Quadratic:
        options |= {"by_column": by_column, "copies": None if by_column else self.copies}
        return self.unweighted.derivatives(*given, **options)

    def observed_sums(self, fixed: Array, *, by_column: bool) -> Array:
        fixed = fixed if by_column else self._times(fixed)
        return self.unweighted.observed_sums(fixed, by_column=by_column)

    def half_squares(self, weights: Array, *, by_column: bool) -> Array:
        weights = weights if by_column else weights * self.copies
        return self.unweighted.half_squares(weights, by_column=by_column)

    def row_losses(self, W: Array, H: Array, rank: int) -> Array:
        return np.maximum(losses_at(self.problems(H, rank, by_column=False), W), 0.0)

    def batches(self) -> Iterator[Batch]:
        for batch in self.unweighted.batches():
            yield batch._replace(weights=batch.weights * self.copies[batch.columns])

    def over_samples(self, values: Array) -> float:
        return float(values @ self.copies.astype(np.float64))
