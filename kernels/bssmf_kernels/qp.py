"""One small quadratic program: minimise ½ xᵀPx - qᵀx over a box or the unit simplex.

Sweeps of coordinate descent find the active bounds cheaply. Where they crawl, because P is badly
conditioned, a Newton step on the free coordinates finishes the job. Every move is feasible and
lowers the objective, so the search may stop anywhere.
"""

from typing import Any, NamedTuple

import numpy as np

from bssmf_kernels.layout import LANES, Array
from bssmf_kernels.rows import ONE, add_row, dot_rows
from bssmf_kernels.runtime.access import item, load, put, store
from bssmf_kernels.runtime.compiler import inlined, routine
from bssmf_kernels.runtime.simd import fma, in_precision, total, zero

# The rows of `state`: q, x, the gradient Px - q, the coordinates that must stay, and for Newton's
# step its direction and which coordinates it moves.
Q, X, GRADIENT, HELD, _STEP, _FREE = range(6)
_NEVER = 1 << 62


class Effort(NamedTuple):
    sweeps: int  # at most
    patience: int  # the sweeps before Newton steps begin
    tolerance: float  # stop at a sweep that gains no more than this share of all the gain
    negligible: float = 0.0  # Above 0: solve a working set, without what has under this share.

    @classmethod
    def just(cls, sweeps: int) -> "Effort":
        """So many sweeps, without Newton steps or a test. Many rows can take them side by side."""
        return cls(sweeps, _NEVER, 0.0)


class Program(NamedTuple):
    rank: int
    simplex: bool
    lower: float
    upper: float
    floor: float  # a curvature below this is rounding
    eps: float


@inlined
def _largest(state: Array, rank: int) -> int:
    best = 0
    for k in range(1, rank):
        best = k if item(state, X, k) > item(state, X, best) else best
    return best


@inlined
def _sweep_box(P: Array, state: Array, program: Program) -> float:
    gain = 0.0
    for k in range(program.rank):
        old, slope = item(state, X, k), item(state, GRADIENT, k)
        if item(state, HELD, k):
            continue
        curvature = max(item(P, k, k), program.floor)
        put(
            state,
            X,
            k,
            min(max(old - slope * in_precision(P, 1 / curvature), program.lower), program.upper),
        )
        step = item(state, X, k) - old
        if step != 0:
            gain -= step * (slope + 0.5 * step * curvature)
            add_row(state, GRADIENT, step, P, k)
    return gain


@inlined
def _sweep_simplex(P: Array, state: Array, program: Program) -> float:
    """Move mass between the largest coordinate and each other one in turn."""
    pivot, gain = _largest(state, program.rank), 0.0
    spare, corner = item(state, X, pivot), item(P, pivot, pivot)
    for k in range(program.rank):
        old = item(state, X, k)
        slope = item(state, GRADIENT, k) - item(state, GRADIENT, pivot)
        if ((old > 0) | (slope < 0)) & (item(state, HELD, k) == 0):
            both = item(P, k, k) + corner
            curvature = max(both - 2 * item(P, pivot, k), 4 * program.eps * both + program.floor)
            step = min(max(slope * in_precision(P, -1 / curvature), -old), spare)
            put(state, X, k, old + step)
            spare -= step
            gain -= step * (slope + 0.5 * step * curvature)
            for lane in range(0, len(P), LANES):
                change = load(P, k, lane, ONE) - load(P, pivot, lane, ONE)
                store(state, GRADIENT, lane, fma(step, change, load(state, GRADIENT, lane, ONE)))
    put(state, X, pivot, spare)
    return gain


@inlined
def _eliminate(face: Array, state: Array, size: int) -> None:
    """Solve face @ d = state[_STEP] in place, by Gaussian elimination on the upper triangle."""
    for k in range(size):
        inverse = 1 / item(face, k, k) if item(face, k, k) > 0 else 0.0
        for i in range(k + 1, size):
            factor = -item(face, k, i) * inverse
            for lane in range(i // LANES * LANES, size, LANES):
                store(
                    face, i, lane, fma(factor, load(face, k, lane, ONE), load(face, i, lane, ONE))
                )
            put(state, _STEP, i, item(state, _STEP, i) + factor * item(state, _STEP, k))
        put(face, k, k, inverse)
    for k in range(size - 1, -1, -1):
        remainder = item(state, _STEP, k)
        for i in range(k + 1, size):
            remainder -= item(face, k, i) * item(state, _STEP, i)
        put(state, _STEP, k, remainder * item(face, k, k))


@routine
def _newton(P: Array, state: Array, face: Array, program: Program) -> tuple[float, bool]:
    """Head for the minimum over the free coordinates. Return the gain, and if a bound was hit."""
    pivot = _largest(state, program.rank) if program.simplex else -1
    size: Any = 0
    for k in range(program.rank):
        put(state, _FREE, size, k)
        inside = program.lower < item(state, X, k) < program.upper
        size += inside and k != pivot and not item(state, HELD, k)
    # On the simplex the pivot makes up for the others, which takes it out of the equations.
    share, p = (1.0, pivot) if program.simplex else (0.0, 0)
    damping = program.eps ** (2 / 3)  # keeps a singular P from throwing x far away
    for i in range(size):
        k = int(item(state, _FREE, i))
        put(state, _STEP, i, share * item(state, GRADIENT, p) - item(state, GRADIENT, k))
        common = item(P, p, p) - item(P, p, k)
        for j in range(i, size):
            other = int(item(state, _FREE, j))
            put(face, i, j, item(P, k, other) + share * (common - item(P, p, other)))
        extra = damping * (item(P, k, k) + share * item(P, p, p)) + program.floor
        put(face, i, i, item(face, i, i) + extra)
    _eliminate(face, state, size)

    length, blocker, outflow, descent = 1.0, -1, 0.0, 0.0
    for i in range(size):
        k, step = int(item(state, _FREE, i)), item(state, _STEP, i)
        room = (program.upper if step > 0 else program.lower) - item(state, X, k)
        if length * abs(step) > abs(room):
            length, blocker = room / step, i
        outflow += share * step
        descent += step * (share * item(state, GRADIENT, p) - item(state, GRADIENT, k))
    if not 0 < descent < np.inf:
        return 0.0, False
    if program.simplex and length * outflow > item(state, X, p):
        length, blocker = item(state, X, p) / outflow, size
    for i in range(size):
        k, step = int(item(state, _FREE, i)), length * item(state, _STEP, i)
        moved = item(state, X, k) + step * (2 if i == blocker else 1)  # lands exactly on the bound
        put(state, X, k, min(max(moved, program.lower), program.upper))
        add_row(state, GRADIENT, step, P, k)
    if program.simplex:
        put(state, X, p, 0.0 if blocker == size else max(item(state, X, p) - length * outflow, 0.0))
        add_row(state, GRADIENT, -length * outflow, P, p)
    return descent * length * (1 - 0.5 * length), blocker >= 0


@inlined
def _sum(state: Array) -> float:
    lanes = zero(state, ONE)
    for lane in range(0, state.shape[1], LANES):
        lanes = lanes + load(state, X, lane, ONE)
    return float(total(lanes))


@routine
def minimise(P: Array, state: Array, face: Array, program: Program, effort: Effort) -> float:
    """Improve the feasible point state[X] in place, and return the objective there.

    On the simplex, zeros ask for a start at the best vertex.
    """
    if program.simplex and _sum(state) == 0:
        best, lowest = 0, np.inf
        for k in range(program.rank):
            cost = 0.5 * item(P, k, k) - item(state, Q, k)
            best, lowest = (
                (k, cost) if cost < lowest and not item(state, HELD, k) else (best, lowest)
            )
        put(state, X, best, 1.0)
    for lane in range(0, len(P), LANES):
        store(state, GRADIENT, lane, load(state, Q, lane, ONE) * -1.0)
    for k in range(program.rank):
        if item(state, X, k) != 0:
            add_row(state, GRADIENT, item(state, X, k), P, k)
    noise = program.eps**1.5 * abs(dot_rows(state, X, state, Q))
    gained = 0.0
    for sweep in range(effort.sweeps):
        gain = (
            _sweep_simplex(P, state, program) if program.simplex else _sweep_box(P, state, program)
        )
        gained += gain
        if gain <= effort.tolerance * gained + noise:
            break
        for _ in range(program.rank if sweep + 1 >= effort.patience else 0):
            gain, blocked = _newton(P, state, face, program)
            gained += gain
            if not blocked:
                break
    if program.simplex:  # Rounding must not build up in the sum.
        summed = _sum(state)
        for lane in range(0, len(P), LANES):
            store(state, X, lane, load(state, X, lane, ONE) / summed)
    return 0.5 * (dot_rows(state, X, state, GRADIENT) - dot_rows(state, X, state, Q))
