"""The best-scoring rows for each column, from tiles of WH that never leave the cache."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import CSR, LANES, Array, zeros
from bssmf_kernels.rows import FOUR, ONE, claim, entries_of
from bssmf_kernels.runtime.access import at, item, load, put, store
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.gemm import add_product, gemm_addresses
from bssmf_kernels.runtime.simd import fma, head, in_precision, largest, total, zero
from bssmf_kernels.runtime.threads import Work, split

_RUN = 4 * LANES
_TILE_HEIGHT, _TILE_WIDTH = 32, 16 * _RUN


class _Request(NamedTuple):
    H: Array
    W_transposed: Array
    pointer: Array  # The rows to skip for each column or, if `only_listed`, the rows not to skip.
    indices: Array
    only_listed: bool
    gemm: Array


class ProbitScores(NamedTuple):
    """Each positive score is multiplied by this power of Φ(U Vᵀ). Both are padded, or empty."""

    of_rows: Array
    of_columns: Array
    power: float


CERTAIN = ProbitScores(np.empty((0, LANES), np.float32), np.empty((0, LANES), np.float32), 1.0)


class Ranking(NamedTuple):
    """For each column, best first. Where too few rows are left, the rest are -1 and -inf."""

    rows: Array
    scores: Array


@inlined
def _is_worse(score: float, row: int, best: Ranking, column: int, place: int) -> bool:
    other = item(best.scores, column, place)
    return (score < other) | ((score == other) & (row > item(best.rows, column, place)))


@routine
def _replace_worst(best: Ranking, column: int, size: int, score: float, row: int) -> None:
    """Sink an entry from the root of a heap that keeps its worst entry there."""
    rows, scores, place = best.rows, best.scores, 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            child += _is_worse(
                item(scores, column, child + 1), item(rows, column, child + 1), best, column, child
            )
        if _is_worse(score, row, best, column, child):
            break
        put(scores, column, place, item(scores, column, child))
        put(rows, column, place, item(rows, column, child))
        place = child
    put(scores, column, place, score)
    put(rows, column, place, row)


@routine
def sort_heap(best: Ranking, column: int) -> None:
    for last in range(best.rows.shape[1] - 1, 0, -1):
        score, row = item(best.scores, column, last), item(best.rows, column, last)
        put(best.scores, column, last, item(best.scores, column, 0))
        put(best.rows, column, last, item(best.rows, column, 0))
        _replace_worst(best, column, last, score, row)


@routine
def offer(probits: ProbitScores, best: Ranking, column: int, row: int, score: float) -> None:
    """A probability only lowers a score, so it is worked out just for those that could enter."""
    of_rows, of_columns = probits.of_rows, probits.of_columns
    if len(of_rows) and score > 0:
        lanes = zero(of_rows, ONE)
        for lane in range(0, of_rows.shape[1], LANES):
            lanes = fma(load(of_rows, row, lane, ONE), load(of_columns, column, lane, ONE), lanes)
        chance = 0.5 * math.erfc(-(0.5**0.5) * total(lanes))
        score = in_precision(best.scores, score * chance**probits.power)
    if not _is_worse(score, row, best, column, 0):
        _replace_worst(best, column, best.rows.shape[1], score, row)


@routine
def _rank_columns(
    top: int,
    bottom: int,
    request: _Request,
    probits: ProbitScores,
    best: Ranking,
    tile: Array,
    cursors: Array,
) -> None:
    n_rows = request.W_transposed.shape[1]
    for column in range(top, bottom):
        cursors[column - top] = entries_of(request.pointer, column)[0]
    for left in range(0, n_rows, _TILE_WIDTH):
        width = min(_TILE_WIDTH, n_rows - left)
        for line in range(bottom - top):
            for lane in range(0, _TILE_WIDTH, _RUN):
                store(tile, line, lane, head(zero(tile, FOUR), width - lane, -np.inf))
        scores, part = tile[: bottom - top, :width], request.W_transposed[:, left : left + width]
        add_product(request.gemm, scores, request.H[top:bottom], False, part)
        for column in range(top, bottom):
            line, stop = column - top, entries_of(request.pointer, column)[1]
            entry = at(cursors, line)
            while entry < stop and at(request.indices, entry) < left + width:
                row = at(request.indices, entry)
                if not request.only_listed:
                    put(tile, line, row - left, -np.inf)
                elif item(tile, line, row - left) > item(best.scores, column, 0):
                    offer(probits, best, column, np.int64(row), item(tile, line, row - left))
                entry += 1
            cursors[line] = entry
            for lane in range(0, 0 if request.only_listed else width, _RUN):
                if largest(load(tile, line, lane, FOUR)) > item(best.scores, column, 0):
                    for place in range(lane, lane + _RUN):
                        if item(tile, line, place) > item(best.scores, column, 0):
                            offer(probits, best, column, left + place, item(tile, line, place))
    for column in range(top, bottom):
        sort_heap(best, column)


@routine
def _rank_strips(
    worker: int,
    work: Work,
    request: _Request,
    probits: ProbitScores,
    best: Ranking,
    tiles: Array,
    cursors: Array,
) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for strip in range(start, stop):
            top = strip * _TILE_HEIGHT
            bottom = min(top + _TILE_HEIGHT, len(request.H))
            _rank_columns(top, bottom, request, probits, best, tiles[worker], cursors[worker])


@kernel
@njit(parallel=True, **OPTIONS)
def _rank(
    work: Work,
    request: _Request,
    probits: ProbitScores,
    best: Ranking,
    tiles: Array,
    cursors: Array,
) -> None:
    for worker in prange(work.workers):
        _rank_strips(np.int64(worker), work, request, probits, best, tiles, cursors)


def best_rows(
    W: Array,
    H: Array,
    listed: CSR,
    count: int,
    *,
    only_listed: bool,
    probits: ProbitScores | None = None,
) -> Ranking:
    """Return the `count` highest entries in each column of W Hᵀ. Ties go to the earlier row."""
    H, W_transposed = np.array(H, order="C"), np.array(W.T, order="C")
    request = _Request(H, W_transposed, *listed[:2], only_listed, gemm_addresses(W.dtype))
    best = Ranking(np.full((len(H), count), -1), np.full((len(H), count), -np.inf, W.dtype))
    work = split(-(-len(H) // _TILE_HEIGHT), _TILE_HEIGHT * (W.size + 16 * len(W)))
    tiles = zeros((work.workers, _TILE_HEIGHT, _TILE_WIDTH), W.dtype)
    _rank(work, request, probits or CERTAIN, best, tiles, np.empty(tiles.shape[:2], np.int64))
    return best
