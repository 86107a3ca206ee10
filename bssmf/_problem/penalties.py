"""Penalties on a factor. Near the present rows, each is a quadratic that joins their programs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bssmf_kernels.layout import Array, Quadratic, diagonal, pack, pad

# A weak volume penalty barely moves an exact fit, so a fit begins at this weight and eases down.
_FIRST_WEIGHT, _EASING = 1.0, 0.95
_ZERO = np.zeros((1, 1), np.float32)


class Majorizer(NamedTuple):
    """½ (x − c)ᵀ M (x − c) + slope · x for each row x and its centre c, less a constant.

    M is the stiffness, which all rows share, plus the row's own diagonal − u vᵀ − v uᵀ.
    """

    stiffness: Array
    centres: Array
    slopes: Array = _ZERO  # These have a row for each row, or one for all.
    diagonal: Array = _ZERO
    u: Array = _ZERO
    v: Array = _ZERO

    def _times(self, x: Array) -> Array:
        product = x @ self.stiffness
        if self.u.any():
            for one, other in (self.u, self.v), (self.v, self.u):
                product = product - one * (other * x).sum(axis=1, keepdims=True)
        return product + self.diagonal * x if self.diagonal.any() else product

    @property
    def pulls(self) -> Array:
        """Minus the gradient at 0."""
        return np.asarray(self._times(self.centres) - self.slopes)

    def value(self, x: Array) -> float:
        return float(np.sum((0.5 * x - self.centres) * self._times(x)) + np.sum(self.slopes * x))

    def added_to(self, problem: Quadratic) -> Quadratic:
        """A matrix for each row is changed in place, since there may be no room for a copy."""
        dtype = problem.fixed.dtype
        matrix, linear = pack(self.stiffness, dtype), pad(self.pulls, dtype)
        if self.diagonal.any():
            matrix = pad(matrix.repeat(max(len(self.diagonal), len(self.u)), axis=0))
            matrix[:, diagonal(len(self.stiffness))] += self.diagonal
        if self.u.any():
            k, j = np.tril_indices(len(self.stiffness))
            matrix[:, : len(k)] -= self.u[:, k] * self.v[:, j] + self.v[:, k] * self.u[:, j]
        if len(problem.matrix):
            in_place = problem.matrix if len(problem.matrix) > 1 else None
            matrix = np.add(problem.matrix, matrix, out=in_place)
        if len(problem.linear):
            linear += problem.linear
        return problem._replace(matrix=matrix, linear=linear)

    def about(self, x: Array) -> "Majorizer":
        """Return it as a function of the step from x."""
        return self._replace(centres=self.centres - x)


class Penalty(ABC):
    """It is given unpadded rows in the solver's units: all of W, or one block's rows of H."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """On H, the values of the blocks are added up."""

    @abstractmethod
    def majorizer(self, x: Array) -> Majorizer:
        """Return a quadratic that has the penalty's slope at x."""

    def at_iteration(self, iteration: int) -> "Penalty":
        """Return the penalty that stands in for this one early in a run, or else this one."""
        return self

    def within(self, rows: slice) -> "Penalty":
        """Return the penalty on one block's rows of H."""
        return self

    @property
    def steps(self) -> int:
        """How often to majorize it anew, on one quadratic model of the loss."""
        return 1


@dataclass(frozen=True)
class Frozen(Penalty):
    """A majorizer that stands in for its penalty during one update."""

    near: Majorizer

    def value(self, x: Array) -> float:
        return self.near.value(x)

    def majorizer(self, x: Array) -> Majorizer:
        return self.near

    def within(self, rows: slice) -> Penalty:
        parts = (part[rows] if len(part) > 1 else part for part in self.near[1:])
        return Frozen(Majorizer(self.near.stiffness, *parts))


@dataclass(frozen=True)
class Sum(Penalty):
    one: Penalty
    other: Penalty

    def value(self, x: Array) -> float:
        return self.one.value(x) + self.other.value(x)

    def majorizer(self, x: Array) -> Majorizer:
        one, other = self.one.majorizer(x), self.other.majorizer(x)
        stiffness, slopes = one.stiffness + other.stiffness, -one.pulls - other.pulls
        own = map(np.add, one[3:], other[3:])  # At most one of the two has a u and a v.
        return Majorizer(stiffness, np.zeros(x.shape), slopes, *own)

    def at_iteration(self, iteration: int) -> Penalty:
        one, other = self.one.at_iteration(iteration), self.other.at_iteration(iteration)
        return self if one is self.one and other is self.other else Sum(one, other)

    def within(self, rows: slice) -> Penalty:
        return Sum(self.one.within(rows), self.other.within(rows))

    @property
    def steps(self) -> int:
        return max(self.one.steps, self.other.steps)


def both(one: Penalty | None, other: Penalty | None) -> Penalty | None:
    return Sum(one, other) if one and other else one or other


@dataclass(frozen=True)
class Volume(Penalty):
    """(λ/2) logdet(I + WᵀW/δ), for λ = weight · unit, on W before it is centred."""

    weight: float
    unit: float
    delta: float
    origin: Array  # where 0 is, in the solver's units

    def at_iteration(self, iteration: int) -> Penalty:
        early = _FIRST_WEIGHT * _EASING**iteration
        return replace(self, weight=early) if early > self.weight else self

    def _gram(self, W: Array) -> Array:
        uncentred = W - self.origin[:, None]
        return np.asarray(uncentred.T @ uncentred + self.delta * np.eye(W.shape[1]))

    def value(self, x: Array) -> float:
        size = float(np.linalg.slogdet(self._gram(x) / self.delta)[1])
        return 0.5 * self.weight * self.unit * size

    def majorizer(self, x: Array) -> Majorizer:
        """This one lies above the penalty, so a step on it cannot raise the objective."""
        stiffness = self.weight * self.unit * np.linalg.inv(self._gram(x))
        return Majorizer(stiffness, self.origin[:, None].repeat(x.shape[1], axis=1))


@dataclass(frozen=True)
class VolumeOfShapes(Volume):
    """The volume of W's columns, each divided by its sum. A free H would make up for their size."""

    def value(self, x: Array) -> float:
        return super().value(x / _sums(x))

    def majorizer(self, x: Array) -> Majorizer:
        sums = _sums(x)
        shapes = x / sums
        stiffness = super().majorizer(shapes).stiffness
        # The centre takes out the part of the slope that would only shrink a column.
        shrinking = np.einsum("ik,ik->k", shapes, shapes @ stiffness)
        centre = np.linalg.solve(stiffness, shrinking) * sums
        return Majorizer(stiffness / np.outer(sums, sums), np.broadcast_to(centre, x.shape))


@dataclass(frozen=True)
class CentredVolume(Penalty):
    """(λ/2) logdet(I + VᵀV/δ), where V is W less the mean of its columns."""

    weight: float
    delta: float

    def _gram(self, W: Array) -> Array:
        V = W - W.mean(axis=1, keepdims=True, dtype=np.float64)
        return np.asarray(np.eye(W.shape[1]) + V.T @ V / self.delta)

    def value(self, x: Array) -> float:
        return 0.5 * self.weight * float(np.linalg.slogdet(self._gram(x))[1])

    def majorizer(self, x: Array) -> Majorizer:
        inverse = np.linalg.inv(self._gram(x)) - 1 / x.shape[1]  # The mean is left free.
        return Majorizer(self.weight / self.delta * inverse, np.zeros(x.shape))


def _sums(W: Array) -> Array:
    sums = W.sum(axis=0, dtype=np.float64)
    return np.where(sums > 0, sums, 1.0)
