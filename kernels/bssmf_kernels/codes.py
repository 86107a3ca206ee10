"""Genotypes at two bits each, as in PLINK's files: 00 is 0, 01 is missing, 10 is 1 and 11 is 2.

A row's first genotype is in the lowest bits of its first byte. Bits beyond its last are ignored.
"""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from bssmf_kernels.layout import LANES, Array
from bssmf_kernels.rows import ONE, claim
from bssmf_kernels.runtime.access import at, count_bits, item, load, prefetch, put, store, word_at
from bssmf_kernels.runtime.compiler import OPTIONS, inlined, kernel, routine
from bssmf_kernels.runtime.simd import in_precision, where_set
from bssmf_kernels.runtime.threads import Work, split

PER_WORD = 16
_AHEAD = 8  # rows
# The low bit of each of a word's genotypes, and below them the high bit.
BITS = np.array([[1], [2]], np.uint32) << np.arange(0, 32, 2, dtype=np.uint32)


class Codes(NamedTuple):
    """The matrix (genotypes - shift) * scale, by row, with `blank` where a call is missing."""

    values: Array  # uint8
    width: int
    shift: Array
    scale: Array
    blank: np.floating
    bits: Array = BITS

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.width


@inlined
def word_of(values: Array, row: int, column: int) -> int:
    """Return 16 genotypes, from a column that is a multiple of 4. Beyond the row they are 0."""
    byte = column >> 2
    if byte + 4 <= values.shape[1]:
        return word_at(values, row, byte)
    left = values.shape[1] - byte
    word = np.int64(item(values, row, byte)) if left > 0 else 0
    word |= np.int64(item(values, row, byte + 1)) << 8 if left > 1 else 0
    word |= np.int64(item(values, row, byte + 2)) << 16 if left > 2 else 0
    return np.uint32(word)  # type: ignore[return-value]


@routine
def decode_tile(tile: Array, codes: Codes, top: int, left: int, size: tuple[int, int]) -> None:
    """Convert the part that starts at [top, left], and round its width up to whole vectors."""
    low, high = load(codes.bits, 0, 0, ONE), load(codes.bits, 1, 0, ONE)
    for i in range(size[0]):
        shift, scale = at(codes.shift, top + i), at(codes.scale, top + i)
        none = in_precision(tile, (0 - shift) * scale)
        one, two = in_precision(tile, (1 - shift) * scale), in_precision(tile, (2 - shift) * scale)
        if top + i + _AHEAD < len(codes.values):
            prefetch(codes.values, top + i + _AHEAD, left >> 2)
        for j in range(0, size[1], LANES):
            word = word_of(codes.values, top + i, left + j)
            above, below = where_set(low, word, two, one), where_set(low, word, codes.blank, none)
            store(tile, i, j, where_set(high, word, above, below))


@routine
def _count_rows(worker: int, work: Work, values: Array, width: int, out: Array) -> None:
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            lows = highs = both = 0
            for column in range(0, width, PER_WORD):
                word = np.int64(word_of(values, row, column))
                wanted = 0x55555555 >> 2 * max(column + PER_WORD - width, 0)
                low, high = word & wanted, (word >> 1) & wanted
                lows, highs = lows + count_bits(low), highs + count_bits(high)
                both += count_bits(low & high)
            out[row, 0], out[row, 1], out[row, 2] = width - lows - highs + both, highs - both, both


@kernel
@njit(parallel=True, **OPTIONS)
def _count(work: Work, values: Array, width: int, out: Array) -> None:
    for worker in prange(work.workers):
        _count_rows(np.int64(worker), work, values, width, out)


def count_genotypes(values: Array, width: int) -> Array:
    """Return how often each row has 0, 1 and 2."""
    out = np.empty((len(values), 3), np.int64)
    _count(split(len(values), width), values, width, out)
    return out


@inlined
def _hashed(number: np.uint64) -> np.uint64:
    """SplitMix64's output for a position in its stream."""
    number = number * np.uint64(0x9E3779B97F4A7C15)
    number = (number ^ number >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    number = (number ^ number >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return number ^ number >> np.uint64(31)


@routine
def _divide_rows(worker: int, work: Work, values: Array, draw: tuple[int, ...], out: Array) -> None:
    seed, low, high = draw
    for _ in range(work.runs):
        start, stop = claim(work)
        for row in range(start, stop):
            for byte in range(values.shape[1]):
                draws = int(np.int64(_hashed(np.uint64(seed + row * values.shape[1] + byte))))
                held = 0
                for place in range(4):
                    number = (draws >> 16 * place) & 0xFFFF
                    held |= ((low <= number) & (number < high)) * (3 << 2 * place)
                code = item(values, row, byte)
                put(out[0], row, byte, code & ~held | 0x55 & held)
                put(out[1], row, byte, code & held | 0x55 & ~held)


@kernel
@njit(parallel=True, **OPTIONS)
def _divide(work: Work, values: Array, draw: tuple[int, ...], out: Array) -> None:
    for worker in prange(work.workers):
        _divide_rows(np.int64(worker), work, values, draw, out)


def divide(values: Array, seed: int, low: float, high: float) -> Array:
    """Return the codes without, and with only, the calls whose uniform draw is in [low, high)."""
    out = np.empty((2, *values.shape), np.uint8)
    draw = int(seed), round(low * 2**16), round(high * 2**16)
    _divide(split(len(values), 32 * values.shape[1]), values, draw, out)
    return out
