"""The product of a tile with a narrow factor, in registers.

BLAS first copies both matrices into a layout of its own, which costs as much as the product when
one of them is narrow. OpenBLAS skips that on AVX-512, but not on AVX2.
"""

from bssmf_kernels.layout import LANES, Array
from bssmf_kernels.rows import ONE
from bssmf_kernels.runtime import cpu
from bssmf_kernels.runtime.access import item, load, store
from bssmf_kernels.runtime.compiler import inlined, routine
from bssmf_kernels.runtime.simd import MANY_REGISTERS, fma

BEATS_BLAS = "+avx2" in cpu.features() and not MANY_REGISTERS
_HEIGHT = 6  # Six chunks of float64 are twelve of AVX2's sixteen registers.


@inlined
def _entry(tile: Array, transpose: bool, row: int, column: int, k: int) -> float:
    """Columns run on into the tile's margin, so that one pointer serves all six."""
    return item(tile, k, column) if transpose else item(tile, row, k)  # type: ignore[no-any-return]


@inlined
def _add_strip(out: Array, top: int, lane: int, tile: Array, transpose: bool, right: Array) -> None:
    """Past the end of `out`, spare sums go to its last row, before that row's own sum does."""
    last = len(out) - 1
    i0, i1, i2 = top, min(top + 1, last), min(top + 2, last)
    i3, i4, i5 = min(top + 3, last), min(top + 4, last), min(top + 5, last)
    s0, s1, s2 = load(out, i0, lane, ONE), load(out, i1, lane, ONE), load(out, i2, lane, ONE)
    s3, s4, s5 = load(out, i3, lane, ONE), load(out, i4, lane, ONE), load(out, i5, lane, ONE)
    for k in range(len(right)):
        part = load(right, k, lane, ONE)
        s0 = fma(_entry(tile, transpose, i0, top, k), part, s0)
        s1 = fma(_entry(tile, transpose, i1, top + 1, k), part, s1)
        s2 = fma(_entry(tile, transpose, i2, top + 2, k), part, s2)
        s3 = fma(_entry(tile, transpose, i3, top + 3, k), part, s3)
        s4 = fma(_entry(tile, transpose, i4, top + 4, k), part, s4)
        s5 = fma(_entry(tile, transpose, i5, top + 5, k), part, s5)
    store(out, i5, lane, s5)
    store(out, i4, lane, s4)
    store(out, i3, lane, s3)
    store(out, i2, lane, s2)
    store(out, i1, lane, s1)
    store(out, i0, lane, s0)


@routine
def add_narrow_product(out: Array, tile: Array, transpose: bool, right: Array) -> None:
    """out += (tile.T if transpose else tile) @ right, for padded `out` and `right`."""
    for lane in range(0, out.shape[1], LANES):
        for top in range(0, len(out), _HEIGHT):
            if transpose:  # Each branch gets a copy of the loop that has no test in it.
                _add_strip(out, top, lane, tile, transpose, right)
            else:
                _add_strip(out, top, lane, tile, transpose, right)
