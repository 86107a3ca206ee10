"""The few coordinates of a row that are worth a Hessian.

At a high rank most coordinates sit at their lower bound, or next to it, and mean to stay. A step is
taken in a subspace: one axis for each of the others, and one more, the lump, along which all those
small ones shrink or grow together. The quadratic is exact there, so the step descends.
"""

from typing import Any, NamedTuple

import numpy as np

from bssmf_kernels.layout import LANES, Array
from bssmf_kernels.qp import HELD, Program, Q, X
from bssmf_kernels.rows import ONE, add_row, copy_row
from bssmf_kernels.runtime.access import at, item, load, prefetch, put, store
from bssmf_kernels.runtime.compiler import inlined, routine
from bssmf_kernels.runtime.simd import fma, total, zero

# Beside X, Q (the descent) and HELD, a whole row's state has the lump's direction, and a spare.
LUMP, SPARE = HELD + 1, HELD + 2
_ENTERING = 0.1  # of the strongest pull on a small coordinate


class Subspace(NamedTuple):
    axes: Array  # the chosen coordinates come first
    chosen: int
    lump: float  # the row's coordinate along the lump, which follows the axes
    size: int  # `chosen`, and 1 if there is a lump


@inlined
def _pull(row: Array, k: int, level: float) -> Any:
    return item(row, Q, k) - level


@routine
def choose(row: Array, axes: Array, program: Program, negligible: float) -> Subspace:
    """Choose what holds over a `negligible` share of the row, and what most wants to rise."""
    mass = level = strongest = 0.0
    for k in range(program.rank):
        mass += item(row, X, k) - program.lower
        level += item(row, X, k) * item(row, Q, k)
    level = level if program.simplex else 0.0  # What one proportion gains, the others lose.
    small = program.lower + negligible * mass
    for k in range(program.rank):
        waits = (item(row, X, k) <= small) & (item(row, HELD, k) == 0)
        strongest = max(strongest, _pull(row, k, level) * waits)
    count: Any = np.int64(0)
    largest = summed = 0.0
    for k in range(program.rank):
        x, pull = item(row, X, k), _pull(row, k, level)
        moves = (item(row, HELD, k) == 0) & ((x < program.upper) | (pull < 0) | program.simplex)
        chosen = moves & (~(x <= small) | (pull > _ENTERING * strongest))
        axes[count] = k
        count += chosen
        lumped = (x - program.lower) if moves & (not chosen) else 0.0
        put(row, LUMP, k, lumped)
        largest, summed = max(largest, lumped), summed + lumped
    # With this scale, the lump's coordinate has the same region as the others.
    scale = summed if program.simplex else largest
    if not scale > program.floor:
        return Subspace(axes, count, 0.0, count)
    for lane in range(0, row.shape[1], LANES):
        store(row, LUMP, lane, load(row, LUMP, lane, ONE) * (1 / scale))
    return Subspace(axes, count, program.lower + scale, count + 1)


@routine
def restrict(
    out: Array, source: Array, listed: Array, count: int, space: Subspace, row: Array
) -> None:
    """Fill `out` with the products of the first listed rows and the subspace's directions.

    It goes four rows at a time, so `out` needs room for a multiple of four.
    """
    for top in range(0, count, 4):
        a, b = at(listed, top), at(listed, min(top + 1, count - 1))
        c, d = at(listed, min(top + 2, count - 1)), at(listed, min(top + 3, count - 1))
        for soon in range(top + 4, min(top + 8, count)):
            for lane in range(0, source.shape[1], 64 // source.itemsize):
                prefetch(source, at(listed, soon), lane)
        first = second = third = fourth = zero(out, ONE)
        for place in range(top, top + 4):
            store(out, place, out.shape[1] - LANES, first)
        if space.size > space.chosen:
            for lane in range(0, row.shape[1], LANES):
                lump = load(row, LUMP, lane, ONE)
                first = fma(load(source, a, lane, ONE), lump, first)
                second = fma(load(source, b, lane, ONE), lump, second)
                third = fma(load(source, c, lane, ONE), lump, third)
                fourth = fma(load(source, d, lane, ONE), lump, fourth)
            put(out, top, space.chosen, total(first))
            put(out, top + 1, space.chosen, total(second))
            put(out, top + 2, space.chosen, total(third))
            put(out, top + 3, space.chosen, total(fourth))
        for axis in range(space.chosen):
            k = at(space.axes, axis)
            put(out, top, axis, item(source, a, k))
            put(out, top + 1, axis, item(source, b, k))
            put(out, top + 2, axis, item(source, c, k))
            put(out, top + 3, axis, item(source, d, k))


@inlined
def extend(row: Array, state: Array, space: Subspace) -> None:
    """Set row[SPARE] to the point whose coordinates in the subspace are state[X]."""
    copy_row(row, SPARE, row, X)
    if space.size > space.chosen:
        add_row(row, SPARE, item(state, X, space.chosen) - space.lump, row, LUMP)
    for axis in range(space.chosen):
        put(row, SPARE, at(space.axes, axis), item(state, X, axis))
