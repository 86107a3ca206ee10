"""Small routines on single rows, shared by the kernels."""

from bssmf_kernels.layout import LANES, Array, span
from bssmf_kernels.runtime.access import at, count_up, item, load, put, store
from bssmf_kernels.runtime.compiler import inlined, routine
from bssmf_kernels.runtime.simd import fma
from bssmf_kernels.runtime.threads import Work

ONE, TWO, THREE, FOUR = span(1), span(2), span(3), span(4)


@inlined
def claim(work: Work) -> tuple[int, int]:
    """Take the next run of rows that no thread has taken. It is empty when none is left."""
    run = count_up(work.claimed)
    return (at(work.cuts, run), at(work.cuts, run + 1)) if run < work.runs else (0, 0)


@inlined
def own(array: Array, row: int) -> int:
    """Return where `row` finds its entry of an array that all rows may share."""
    return row if len(array) > 1 else 0


@inlined
def entries_of(pointer: Array, row: int) -> tuple[int, int]:
    return (at(pointer, row), at(pointer, row + 1)) if len(pointer) else (0, 0)


@inlined
def add_row(target: Array, row: int, factor: float, source: Array, other: int) -> None:
    """target[row] += factor * source[other]."""
    for lane in range(0, target.shape[1], LANES):
        added = fma(factor, load(source, other, lane, ONE), load(target, row, lane, ONE))
        store(target, row, lane, added)


@inlined
def copy_row(target: Array, row: int, source: Array, other: int) -> None:
    for lane in range(0, target.shape[1], LANES):
        store(target, row, lane, load(source, other, lane, ONE))


@routine
def unpack_row(full: Array, packed: Array, row: int, rank: int) -> None:
    position = 0
    for k in range(rank):
        for j in range(k + 1):
            put(full, k, j, item(packed, row, position))
            put(full, j, k, item(packed, row, position))
            position += 1


@inlined
def pack_row(packed: Array, row: int, full: Array, rank: int) -> None:
    position = 0
    for k in range(rank):
        for j in range(k + 1):
            put(packed, row, position + j, item(full, k, j))
        position += k + 1
