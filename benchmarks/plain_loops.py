"""Algorithm 1 on sparse data as plain `prange` loops with fastmath.

This is the baseline that stands in for the authors' threaded Julia. It records no loss, so it does
less work than the package.
"""

import numpy as np
from numba import njit, prange


@njit(parallel=True, fastmath=True, cache=True)
def _descent(pointer, indices, values, point, fixed):
    out = np.zeros_like(point)
    rank = point.shape[1]
    for i in prange(len(point)):
        for entry in range(pointer[i], pointer[i + 1]):
            j = indices[entry]
            residual = values[entry]
            for k in range(rank):
                residual -= point[i, k] * fixed[j, k]
            for k in range(rank):
                out[i, k] += residual * fixed[j, k]
    return out


@njit(parallel=True, fastmath=True, cache=True)
def _onto_simplex(points):
    for i in prange(len(points)):
        threshold, count = -1e300, points.shape[1] + 1
        while True:
            total, kept = 0.0, 0
            for value in points[i]:
                if value > threshold:
                    total, kept = total + value, kept + 1
            if kept >= count:
                break
            threshold, count = (total - 1) / kept, kept
        for k in range(points.shape[1]):
            points[i, k] = max(points[i, k] - threshold, 0.0)
    return points


def algorithm_1(X, W, H, a, b, iterations):
    """Return W and H after centred iterations of one inner step each. X is CSR."""
    centre = X.data.mean()
    lines = [(Y.indptr, Y.indices, Y.data - centre) for Y in (X, X.tocsc())]
    project = [lambda F: np.clip(F, a - centre, b - centre, out=F), _onto_simplex]
    F = [np.ascontiguousarray(W - centre), np.ascontiguousarray(H.T)]
    old, alpha = list(F), [1.0, 1.0]

    def lipschitz(side):
        return np.linalg.eigvalsh(F[1 - side].T @ F[1 - side])[-1]

    L_prev = [lipschitz(0), lipschitz(1)]
    for side in (0, 1) * iterations:
        L = lipschitz(side)
        new_alpha = (1 + np.sqrt(1 + 4 * alpha[side] ** 2)) / 2
        beta = min((alpha[side] - 1) / new_alpha, 0.9999 * np.sqrt(L_prev[side] / L))
        ahead = F[side] + beta * (F[side] - old[side])
        ahead += _descent(*lines[side], ahead, F[1 - side]) / L
        old[side], F[side] = F[side], project[side](ahead)
        alpha[side], L_prev[side] = new_alpha, L
    return F[0] + centre, F[1].T
