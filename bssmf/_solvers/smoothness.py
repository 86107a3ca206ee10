"""The weight of `Smooth`: the one with the least estimated error, by Stein's unbiased estimate.

A short fit without the penalty gives the loss as a quadratic in one factor. Smoothing that is a
sparse linear system, whose degrees of freedom are the trace of its hat matrix.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block
from bssmf._problem.adapters import OnMixtures, View
from bssmf._problem.penalties import CentredVolume
from bssmf._problem.problem import Problem
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.base import Solver
from bssmf._solvers.methods import choose_method
from bssmf._solvers.newton import Newton
from bssmf.penalties import Smooth
from bssmf_kernels.layout import Array, Quadratic, Wanted, unpack

_ITERATIONS, _PROBES = 60, 16
_MOST_UNKNOWNS = 12_000  # Beyond these, one connected part stands for the whole.
# The volume's weight, over the noise and the samples. A quarter offsets the noise where they fill
# the simplex evenly, and purer ones need more. Chosen on planted spectra of both kinds.
_FOR_NOISE = 0.4
# The same, over the penalty on H in each direction. Two would balance it, but the pilot has widened
# already. Chosen on planted maps.
_FOR_SMOOTHING = 3.0
_RANGE = -4.0, 4.0  # in decades, of the penalty's curvature over the loss's


def pilot_fit(problem: Problem) -> Solver:
    """It has its own seed, so that a resumed fit finds the same weight."""
    method = choose_method(problem, Alternating if problem.loss.quadratic else Newton, "auto")
    pilot = method.begin(problem, method.first_start, np.random.default_rng(0))
    while len(pilot.history) < _ITERATIONS and not (pilot.history and pilot.settled(pilot.tol)):
        pilot.history.append(pilot.iterate())
    return pilot


def noise_of(pilot: Solver) -> float:
    """Return the variance of an entry. A likelihood's curvature already holds it."""
    problem = pilot.problem
    if not problem.loss.quadratic:
        return 1.0
    rank, m, n = problem.rank, problem.blocks.shape[0], problem.sample_count
    fitted = m * (rank - problem.known.n_components) + n * (rank - problem.mixtures.simplex)
    entries = problem.blocks.summary.n_observed
    return 2 * pilot.history[-1] / max(entries - fitted, 0.1 * entries)


def against_inflation(problem: Problem, noise: float, pilot: Solver | None) -> Problem:
    """Add the volume that offsets two pulls which widen the simplex, and which smoothing leaves.

    Least squares widens it to hold the samples' noise: integrating H out gives this term. The
    `pilot`'s penalty on H does too, since it falls with the square of the simplex's size.
    """
    weight, blocks = _FOR_NOISE * noise / problem.loss.unit * problem.sample_count, problem.blocks
    if pilot is not None:
        on_H = pilot.penalties(pilot.W) - pilot.basis.penalty_of(pilot.W)
        weight += _FOR_SMOOTHING * on_H / max(problem.rank - 1, 1)
    # This keeps the penalty's curvature below the loss's, or it would flatten a noisy simplex.
    delta = weight / _FOR_NOISE * problem.rank * blocks.shape[0] / blocks.summary.total_weight
    return replace(problem, penalty_W=CentredVolume(weight, delta)) if delta > 0 else problem


def chosen_weight(
    smooth: Smooth, pilot: Solver, view: View, noise: float, *, by_column: bool
) -> float:
    problem, rank = pilot.problem, pilot.problem.rank
    blocks, loss, (m, n) = problem.blocks, problem.loss, problem.blocks.shape
    nodes, roughness = _neighbourhood(smooth, n if by_column else m, _MOST_UNKNOWNS // rank)
    x, (F, sizes) = pilot.W[:, :rank], view.basis(pilot.W[:, :rank])
    stretch, free = 1 / (view.scale * sizes), np.eye(rank)[:, problem.known.n_components :]
    if by_column:
        x, free = pilot.H, np.eye(rank)
        F, stretch = OnMixtures(smooth, 1.0, sizes, bool(view.common)).seen(x)
        parts = blocks.each(_some_columns, pilot.W, loss, rank, nodes)
        curvatures, linear = map(np.concatenate, zip(*parts, strict=True))
    else:
        near = blocks.total(loss.normal_equations, pilot.W, rank, Wanted.DERIVATIVES, False)
        curvatures, linear = _of_rows(near, nodes)
    # A likelihood's quadratic model does not reach beyond a bound, so its slope there is left out.
    descents = linear * loss.quadratic
    F, stretch = F[nodes], np.broadcast_to(stretch, x.shape)[nodes]
    back = 1 / np.where(stretch == 0, np.inf, stretch)
    weights = loss.unit * (problem.copies[nodes, None] if by_column else 1)
    curvatures = curvatures * (weights * back)[:, :, None] * back[:, None]
    descents = descents * weights * back
    if by_column and view.common:  # Each sample's scale takes its best value.
        along = np.einsum("ikl,il->ik", curvatures, F)
        shares = along / np.maximum((along * F).sum(axis=1, keepdims=True), 1e-100)
        curvatures -= along[:, :, None] * shares[:, None]
        descents -= shares * (descents * F).sum(axis=1, keepdims=True)
    if by_column and (view.common or problem.mixtures.simplex):
        free = np.linalg.svd(np.ones((1, rank)))[2][1:].T
    return _least_risk(free.T @ curvatures @ free, descents @ free, F @ free, roughness, noise)


def _neighbourhood(smooth: Smooth, count: int, most: int) -> tuple[Array, Any]:
    """Return at most so many neighbours, in order, and the penalty's Hessian among them."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = min(count, max(most, 50))
    nodes = (count - size) // 2 + np.arange(size)
    if smooth.graph is None:
        bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
        return nodes, bends.T @ bends
    nodes = np.sort(reverse_cuthill_mckee(smooth._laplacian, symmetric_mode=True)[nodes])
    part = smooth._laplacian[nodes][:, nodes]
    return nodes, part - sparse.diags_array(part.sum(axis=1))


def _least_risk(
    curvatures: Array, descents: Array, F: Array, roughness: Any, noise: float
) -> float:
    from scipy.optimize import minimize_scalar
    from scipy.sparse.linalg import splu

    count, width = F.shape
    if not (typical := np.einsum("ikk->", curvatures) / max(F.size, 1)) > 0:
        return 0.0
    blocks = curvatures + 1e-8 * typical * np.eye(width)
    A = sparse.csc_array(sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))))
    K = sparse.kron(roughness, sparse.eye_array(width), "csc")
    unit, g = typical / (K.diagonal().mean() or 1.0), descents.ravel()
    values, vectors = np.linalg.eigh(blocks)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, width, _PROBES))
    probes = (vectors * np.sqrt(values.clip(0))[:, None] @ signs).reshape(-1, _PROBES)

    def risk(decades: float) -> float:
        weight = unit * 10**decades
        system = splu(A + weight * K, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        step = system.solve(g - weight * (K @ F.ravel()))
        freedom = np.sum(probes * system.solve(probes)) / _PROBES
        return float(step @ (0.5 * (A @ step) - g) + noise * freedom)

    best = minimize_scalar(risk, bounds=_RANGE, method="bounded", options={"xatol": 0.1}).x
    return float(f"{unit * 10**best:.2g}")  # Rounding in the sums over blocks must not change it.


def _of_rows(near: Quadratic, chosen: Array) -> tuple[Array, Array]:
    rank, packed = near.rank, near.matrix[chosen * (len(near.matrix) > 1)]
    matrices = np.array([unpack(one, rank) for one in packed], np.float64)
    return matrices.reshape(-1, rank, rank), near.linear[chosen, :rank]


def _some_columns(
    block: Block, W: Array, loss: Any, rank: int, chosen: Array
) -> tuple[Array, Array]:
    return _of_rows(loss.normal_equations(block, W, rank, Wanted.DERIVATIVES), block.own(chosen))
