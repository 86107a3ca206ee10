"""Search the polytope {x : Hᵀx ≥ 0, Σx = 1} for points outside the unit ball.

Qhull cannot be interrupted, so large searches run this file as a process of its own. It imports
nothing from the package, to start quickly. H's columns are distinct, sum to 1, and meet the
necessary condition.
"""

import pickle
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import linprog, nnls
from scipy.spatial import ConvexHull, QhullError

Array = NDArray[Any]
Finding = tuple[str, Array | None]

_TIE = 1e-12  # A squared norm this close to 1 is 1.
_CLEAR = 1e-8  # One this far from 1 is not. In between, rounding decides nothing.


def _pull_inside(points: Array, H: Array) -> Array:
    """Move rows towards the centre, where Hᵀx is 1/r, until they meet every constraint."""
    centre = 1 / len(H)
    lowest = np.minimum((points @ H).min(axis=1, keepdims=True), 0)
    return np.asarray(centre + (points - centre) * centre / (centre - lowest))


def _climb(H: Array, direction: Array) -> Array:
    """Go from vertex to vertex, each the furthest along the last, while the norm grows."""
    r, best = len(H), np.zeros(len(H))
    while True:
        step = linprog(-direction, -H.T, np.zeros(H.shape[1]), np.ones((1, r)), [1], (-2, 2))
        if step.x is None:
            return best
        direction = _pull_inside(step.x[None] + (1 - step.x.sum()) / r, H)[0]
        if direction @ direction <= best @ best + _CLEAR:
            return best
        best = direction


def _local_search(H: Array, starts: int) -> Array | None:
    rng = np.random.default_rng(0)
    for start in range(starts):
        # The unit vectors attract most starts, so these point away from a few coordinates.
        direction = -(rng.exponential(size=len(H)) ** (1 + start % 3))
        found = _climb(H, direction)
        if found @ found > 1 + _CLEAR:
            return found
    return None


def _far_vertices(H: Array) -> Array:
    """Return the vertices of norm about 1 or more. Each is a facet of the columns' convex hull."""
    r = len(H)
    plane = null_space(np.ones((1, r)))
    equations = ConvexHull(H.T @ plane).equations
    distances = -equations[:, -1]
    near = 1 / r + 1 / (r * distances) ** 2 > 1 - _CLEAR
    vertices = 1 / r - equations[near, :-1] @ plane.T / (r * distances[near, None])
    return np.asarray(vertices[np.unique(vertices.round(10), axis=0, return_index=True)[1]])


def _enclosing_columns(H: Array) -> set[int]:
    """Return a few columns that meet the necessary condition, so that their polytope is bounded."""
    chosen: set[int] = set()
    for k, target in enumerate(1 - np.eye(len(H))):
        face = np.flatnonzero(H[k] == 0)
        chosen.update(face[nnls(H[:, face], target, maxiter=100 * len(H))[0] > 0].tolist())
    return chosen


def _orthogonal_set(gram: Array, size: int, chosen: list[int], allowed: Array) -> list[int] | None:
    if len(chosen) == size:
        return chosen
    for place, candidate in enumerate(allowed):
        later = allowed[place + 1 :]
        rest = later[np.abs(gram[candidate, later]) < _CLEAR]
        if found := _orthogonal_set(gram, size, [*chosen, candidate], rest):
            return found
    return None


def _judge_ties(others: Array) -> Finding:
    """Decide from the true vertices of norm about 1 that are not unit vectors."""
    if (np.abs(np.square(others).sum(axis=1) - 1) > _TIE).any():
        return "too close", None
    r = others.shape[1]
    vertices = np.vstack([others, np.eye(r)])
    gram = vertices @ vertices.T
    for first in range(len(others)):
        later = first + 1 + np.flatnonzero(np.abs(gram[first, first + 1 :]) < _CLEAR)
        if found := _orthogonal_set(gram, r, [first], later):
            return "rotation", vertices[found].T
    return "inside", None


def search(H: Array) -> Finding:
    """Return "inside", "outside" and a point, "rotation" and a matrix, or why nothing is known.

    The polytope of some of the columns contains that of them all. So columns are added only while
    they cut off a far vertex, and most are never needed.
    """
    r, chosen = len(H), _enclosing_columns(H)
    if r > 6 and (found := _local_search(H, 2 * r if r <= 10 else 20 * r)) is not None:
        return "outside", found
    while True:
        try:
            vertices = _far_vertices(H[:, sorted(chosen)])
        except QhullError:
            return "degenerate", None
        vertices = vertices[np.abs(vertices - (vertices > 0.5)).max(axis=1) > 1e-9]
        vertices = vertices[np.argsort(-np.square(vertices).sum(axis=1))]
        cuts: list[int] = []
        for batch in np.array_split(vertices, 1 + len(vertices) * H.shape[1] // 10**7):
            inside = _pull_inside(batch, H)
            norms = np.square(inside).sum(axis=1)
            if (norms > 1 + _CLEAR).any():
                return "outside", inside[norms.argmax()]
            slack = batch @ H
            slack[:, sorted(chosen)] = 0
            alive = slack[:, cuts].min(axis=1, initial=0) >= -_TIE
            # Take the column that cuts off the most, again and again.
            violated = slack[alive] < -_TIE
            while violated.any():
                cuts.append(int(violated.sum(axis=0).argmax()))
                violated = violated[~violated[:, cuts[-1]]]
        if not cuts:
            return _judge_ties(vertices)
        chosen.update(cuts)


if __name__ == "__main__":
    pickle.dump(search(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
