"""Penalties for `penalty_W=` and `penalty_H=`. A fit minimises its loss plus their values.

Your own is any object with `value(F)`, `gradient(F)` and `lipschitz`, a Lipschitz constant of the
gradient. F is W (m × r) or H (r × n) as the result has it, in the data's units.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bssmf._common.arguments import check_amount

__all__ = ["L1", "L2", "Smooth"]


@dataclass(frozen=True)
class L1:
    """The weight times the sum of a nonnegative factor's entries, which sets some of them to 0.

    Parameters
    ----------
    weight : float

    Examples
    --------
    >>> L1(0.5).value(np.array([[1.0, 3.0]]))
    2.0
    """

    weight: float
    lipschitz = 0.0

    def __post_init__(self) -> None:
        check_amount("L1's weight", self.weight)

    def value(self, F: NDArray[Any]) -> float:
        return float(self.weight * np.abs(F).sum())

    def gradient(self, F: NDArray[Any]) -> NDArray[Any]:
        """Return the gradient where F ≥ 0."""
        return np.full(F.shape, float(self.weight))


@dataclass(frozen=True)
class L2:
    """The weight times half the sum of a factor's squares: ridge regularisation.

    Parameters
    ----------
    weight : float

    Examples
    --------
    >>> L2(0.5).value(np.array([[1.0, 3.0]]))
    2.5
    """

    weight: float

    def __post_init__(self) -> None:
        check_amount("L2's weight", self.weight)

    @property
    def lipschitz(self) -> float:
        return float(self.weight)

    def value(self, F: NDArray[Any]) -> float:
        return float(0.5 * self.weight * np.square(F).sum())

    def gradient(self, F: NDArray[Any]) -> NDArray[Any]:
        return self.lipschitz * F


@dataclass(frozen=True, eq=False)
class Smooth:
    """Neighbouring features of W, or samples of H, are alike.

    It is the weight times half the sum of the squared second differences, or with a graph of the
    squared differences along its edges. Its methods take a row for each neighbour: W, or Hᵀ.

    Parameters
    ----------
    weight : float, optional
        By default it is chosen from the data. The model's `penalty_weights` has it. A
        least-squares `bssmf` then also penalises the volume of W, which noise would inflate.
    graph : sparse matrix or array, optional
        The nonnegative weight of each edge, with a row and a column for each feature or sample.
        An edge need only be given in one direction. By default, neighbours are those in order.

    Examples
    --------
    >>> Smooth(2.0).value(np.array([[0.0], [1.0], [2.0], [5.0]]))
    4.0
    """

    weight: float | None = None
    graph: Any = field(default=None, repr=False)
    _laplacian: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.weight is not None:
            check_amount("Smooth's weight", self.weight)
        if self.graph is not None:
            object.__setattr__(self, "_laplacian", _laplacian_of(self.graph))

    @property
    def _weight(self) -> float:
        if self.weight is None:
            raise ValueError("This Smooth has no weight until a fit chooses one. Give it a weight.")
        return float(self.weight)

    @property
    def lipschitz(self) -> float:
        largest = 16 if self.graph is None else 2 * self._laplacian.diagonal().max()
        return float(self._weight * largest)

    def value(self, F: NDArray[Any]) -> float:
        return float(0.5 * np.sum((F - F.mean(axis=0)) * self.gradient(F)))

    def gradient(self, F: NDArray[Any]) -> NDArray[Any]:
        if self.graph is not None:
            return np.asarray(self._weight * (self._laplacian @ F))
        bends = np.zeros((len(F) + 2, *F.shape[1:]))
        bends[2:-2] = np.diff(F, 2, axis=0)
        return self._weight * np.diff(bends, 2, axis=0)


def _laplacian_of(graph: Any) -> Any:
    try:
        edges = sparse.csr_array(graph, dtype=np.float64)
    except (TypeError, ValueError):
        edges = None
    if edges is None or edges.shape != edges.shape[:1] * 2:
        raise ValueError(
            "Smooth's graph must be a square matrix, with the weight of the edge between i and j "
            "at [i, j]. For the pixels of an image, give sklearn's grid_to_graph(height, width)."
        )
    if not (np.isfinite(edges.data) & (edges.data >= 0)).all():
        raise ValueError(
            "Smooth's graph has a negative or non-finite weight. Give the adjacency matrix, and "
            "not its Laplacian."
        )
    edges = edges.maximum(edges.T)
    laplacian = sparse.csr_array(sparse.diags_array(edges.sum(axis=1)) - edges)
    if not laplacian.count_nonzero():
        raise ValueError("Smooth's graph has no edges. Join some neighbours, or leave it out.")
    return laplacian
