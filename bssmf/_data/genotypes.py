"""X as 2-bit genotypes, which the kernels read in place."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bssmf._data.base import Summary, Units, is_mapped
from bssmf._data.complete import Dense
from bssmf._data.packed import PackedGenotypes
from bssmf_kernels import codes, panel_terms
from bssmf_kernels.layout import CSR, Array, Quadratic
from bssmf_kernels.losses import Binomial

_LEVELS = np.arange(3.0)


class Genotypes(Dense):
    values: Any

    def __init__(self, packed: PackedGenotypes, dtype: np.dtype) -> None:
        self.shape, self.dtype, self.values, self.observed = packed.shape, dtype, packed, None
        self._counts = counts = codes.count_genotypes(packed.codes, self.shape[1])
        count = counts.sum(axis=1)
        mean = counts @ _LEVELS / np.maximum(count, 1)
        self.summary = Summary(
            count,
            mean,
            (counts * (_LEVELS - mean[:, None]) ** 2).sum(axis=1),
            np.where(counts, _LEVELS, np.inf).min(axis=1),
            np.where(counts, _LEVELS, -np.inf).max(axis=1),
            float(count.sum()),
        )

    def _source(self, units: Units, blank: float) -> Any:
        return codes.Codes(self.values.codes, self.shape[1], *units, self.dtype.type(blank))

    def _find_holes(self) -> CSR:
        pointer = np.append(0, np.cumsum(self.shape[1] - self.summary.count))
        indices = np.empty(pointer[-1], np.int32)
        for rows in self.values.strips():
            indices[pointer[rows.start] : pointer[rows.stop]] = self.values.missing_in(rows)[1]
        return CSR(pointer, indices, *np.empty((2, 0), self.dtype))

    def part(self, chosen: Array, *, by_column: bool) -> Any:
        return self.values.of_people(chosen) if by_column else self.values.of_snps(chosen)

    def column_counts(self) -> Array:
        return np.asarray(self.shape[0] - self.values.missing_by_person())

    def sum_of(self, term: Callable[[Array, Array], Array]) -> float:
        terms = term(np.arange(self.shape[0])[:, None], _LEVELS)
        return float(np.sum(self._counts * terms, where=self._counts > 0))

    def _own_bytes(self) -> int:
        return 0 if is_mapped(self.values.codes) else int(self.values.codes.nbytes)

    def _derivatives(self, loss: Any, weights: Array, *factors: Any, **options: Any) -> Quadratic:
        shift, scale = self.units
        two_draws = (weights == 2).all() and (scale == 0.5 - 0.5 * shift).all()
        if isinstance(loss, Binomial) and two_draws and self.dtype == np.float32:
            loss = panel_terms.Genotypes(loss.floor)
        return super()._derivatives(loss, weights, *factors, **options)
