"""The best-scoring rows for one column, from as few of the rows as can decide that."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array
from bssmf_kernels.ranking import CERTAIN, ProbitScores, Ranking, offer, sort_heap
from bssmf_kernels.rows import FOUR, ONE, dot_rows
from bssmf_kernels.runtime.access import at, item, load, prefetch, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import as_floats, fma, in_precision, total, zero
from bssmf_kernels.runtime.threads import Work, split

_ONE_THREAD = split(1, 0)  # so that a service can make several lists at once
_AHEAD = 6  # rows, which are fetched while the present one is scored


class Catalogue(NamedTuple):
    """A row's score is its scale times its product with a point."""

    rows: Array  # padded: bytes, or floats in the precision of the scales
    scales: Array
    order: Array  # from the longest scaled row on
    lengths: Array  # in that order, and a little too long

    @classmethod
    def of(cls, rows: Array, scales: Array | None) -> "Catalogue":
        """Without scales the rows are of much the same length, and are read as they lie."""
        if scales is None:
            ones = np.ones(len(rows), rows.dtype)
            return cls(rows, ones, np.arange(len(rows)), np.full(len(rows), np.inf))
        lengths = 1.001 * lengths_of(rows) * scales.astype(np.float64)
        order = np.argsort(-lengths, kind="stable")
        return cls(rows, scales, order, lengths[order])

    def among(self, rows: Array) -> "Catalogue":
        """Return only these distinct rows."""
        return Catalogue(self.rows, self.scales, rows, np.full(len(rows), np.inf))


def lengths_of(rows: Array) -> Array:
    precision = np.promote_types(rows.dtype, np.float32)
    return np.asarray(np.sqrt(np.einsum("ik,ik->i", rows, rows, dtype=precision)))


class Query(NamedTuple):
    """The point is `start`, plus each of the `added` rows times its weight."""

    start: Array  # 1 × the rows' width. The kernel adds to it.
    skipped: Array  # int32, in order
    added: Array  # int32
    weights: Array


@inlined
def _product(rows: Array, row: int, point: Array) -> float:
    whole = rows.shape[1] // (4 * LANES) * (4 * LANES)
    wide, narrow = zero(point, FOUR), zero(point, ONE)
    for lane in range(0, whole, 4 * LANES):
        wide = fma(as_floats(point, load(rows, row, lane, FOUR)), load(point, 0, lane, FOUR), wide)
    for lane in range(whole, rows.shape[1], LANES):
        part = as_floats(point, load(rows, row, lane, ONE))
        narrow = fma(part, load(point, 0, lane, ONE), narrow)
    return float(total(wide) + total(narrow))


@inlined
def _contains(ordered: Array, row: int) -> bool:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if at(ordered, middle) < row else (low, middle)
    return bool(low < len(ordered) and at(ordered, low) == row)


@routine
def _rank_for_one(catalogue: Catalogue, query: Query, probits: ProbitScores, best: Ranking) -> None:
    """No later row can pass its length times the point's, so most are never read."""
    rows, order, point, first = catalogue.rows, catalogue.order, query.start, np.int64(0)
    for entry in range(len(query.added)):
        for lane in range(0, rows.shape[1], LANES):
            part = as_floats(point, load(rows, at(query.added, entry), lane, ONE))
            store(point, 0, lane, fma(at(query.weights, entry), part, load(point, 0, lane, ONE)))
    for place in range(best.rows.shape[1]):
        put(best.rows, 0, place, -1)
        put(best.scores, 0, place, -np.inf)
    size = math.sqrt(dot_rows(point, 0, point, 0))
    for place in range(len(order)):
        if at(catalogue.lengths, place) * size < item(best.scores, 0, 0):
            break
        for lane in range(0, rows.shape[1], 64 // rows.itemsize):
            prefetch(rows, at(order, min(place + _AHEAD, len(order) - 1)), lane)
        row = at(order, place)
        score = in_precision(point, _product(rows, row, point) * at(catalogue.scales, row))
        if score >= item(best.scores, 0, 0) and not _contains(query.skipped, row):
            offer(probits, best, first, row, score)
    sort_heap(best, first)


@kernel
@njit(parallel=True, **OPTIONS)
def _rank_one(
    work: Work, catalogue: Catalogue, query: Query, probits: ProbitScores, best: Ranking
) -> None:
    for _ in prange(work.workers):
        _rank_for_one(catalogue, query, probits, best)


def best_for_one(
    catalogue: Catalogue, query: Query, count: int, probits: ProbitScores | None = None
) -> tuple[Array, Array]:
    """Return at most `count` rows, and their scores."""
    shape = 1, max(min(count, len(catalogue.order)), 1)
    best = Ranking(np.empty(shape, np.int64), np.empty(shape, query.start.dtype))
    _rank_one(_ONE_THREAD, catalogue, query, probits or CERTAIN, best)
    rows, scores = best.rows[0], best.scores[0]
    return (rows, scores) if rows[-1] >= 0 else (rows[rows >= 0], scores[rows >= 0])
