"""k-means, for choosing where components begin."""

import numpy as np

from bssmf_kernels.layout import Array

_STEPS = 12


def spread_out(points: Array, count: int, rng: np.random.Generator, given: int = 0) -> list[int]:
    """k-means++ seeding: draw each point in proportion to its squared distance from those drawn.

    The first `given` points are taken as they are.
    """
    points = points - points.mean(axis=0)
    norms = np.einsum("ij,ij->i", points, points, dtype=np.float64)
    distances, chosen = norms.copy(), []
    for number, share in enumerate(rng.random(count)):
        running = distances.cumsum()
        drawn = min(int(running.searchsorted(share * running[-1], "right")), len(points) - 1)
        chosen.append(number if number < given else drawn)
        new = np.maximum(norms - 2 * (points @ points[chosen[-1]]) + norms[chosen[-1]], 0)
        distances = np.minimum(distances, new) if number else new
    return chosen


def cluster_centres(points: Array, count: int, tries: int, rng: np.random.Generator) -> Array:
    """Return the centres of the best of a few runs."""
    found = []
    for _ in range(tries):
        centres = points[spread_out(points, count, rng)]
        for _ in range(_STEPS):
            distances = np.square(centres).sum(axis=1) - 2 * points @ centres.T
            members = np.eye(count)[distances.argmin(axis=1)]
            sizes = members.sum(axis=0)[:, None]
            centres = np.where(sizes, members.T @ points / np.maximum(sizes, 1), centres)
        found.append((distances.min(axis=1).sum(), centres))
    return min(found, key=lambda run: run[0])[1]
