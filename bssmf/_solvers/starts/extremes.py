"""The most extreme columns of X: a start, and the point at which a volume penalty is weighed."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bssmf._data.subspace import right_vectors
from bssmf._problem.penalties import Volume, VolumeOfShapes
from bssmf._problem.problem import Problem, Transform
from bssmf._solvers.alternating import fill_mixtures, loss_at
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array

_DELTA = 0.01  # of a column's mean squared norm

LARGEST_SAMPLE = 1 << 23  # entries of X that a start holds as a dense matrix
SUBSAMPLE_ITERATIONS = 15


@dataclass(frozen=True)
class WithVolume(Transform):
    """Adds a volume penalty, whose weight means the same for every start.

    A likelihood is in nats, and proportions that fill a simplex evenly cost n times the log of its
    volume. The squared loss has no such unit, so there the penalty of the most extreme columns is
    made to equal their loss.
    """

    weight: float

    def apply(self, problem: Problem) -> Problem:
        origin = -problem.units.shift.astype(np.float64) * problem.units.scale
        extremes, means = None, problem.row_means - origin
        mean_square, kind = float(means @ means), Volume
        if problem.loss.quadratic:
            extremes, mean_square = _extreme_columns(problem)
        if not problem.mixtures.simplex:
            mean_square, kind = mean_square / (means.sum() ** 2 or 1.0), VolumeOfShapes
        volume = kind(1.0, 1.0, _DELTA * mean_square or 1.0, origin)
        if extremes is None:
            unit = problem.sample_count
        else:
            unit = max(loss_at(problem, extremes), 0.0) / (
                volume.value(extremes[:, : problem.rank]) or 1.0
            )
        volume = replace(volume, weight=self.weight, unit=unit)
        return replace(problem, penalty_W=volume, extremes=extremes)


def most_extreme(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
    W = problem.extremes if problem.extremes is not None else _extreme_columns(problem)[0]
    loss_at(problem, W)
    return problem.feasible(W[:, : problem.rank])


def without_the_least_useful(
    problem: Problem, solver: type[Solver], rng: np.random.Generator
) -> Array:
    """Fit archetypes with one to spare, and drop the one that is missed least.

    Otherwise a dark or a varied material may take two, and leave none for a rare one.
    """
    if problem.rank == problem.blocks.shape[1]:
        return most_extreme(problem, solver, rng)
    larger = problem.at_rank(problem.rank + 1)
    problem.blocks.total(fill_mixtures, larger.rank, 0.0)
    short = Archetypes(larger, _extreme_columns(larger)[0])
    for _ in range(SUBSAMPLE_ITERATIONS):
        short.iterate()
    found = short.W[:, : larger.rank]
    choices = [problem.feasible(np.delete(found, k, 1)) for k in range(larger.rank)]
    return min(choices, key=partial(loss_at, problem))


def _extreme_columns(problem: Problem) -> tuple[Array, float]:
    """Return a start from the most extreme columns, and a column's mean squared norm."""
    (m, n), rank = problem.blocks.shape, problem.rank
    size = min(n, max(rank, LARGEST_SAMPLE // m))
    chosen = np.arange(size) * n // size
    sample = problem.columns(chosen)
    raw = sample + problem.units.shift.astype(np.float64) * problem.units.scale
    mean_square = float(np.square(raw).sum()) / size
    if rank > m:  # A constant coordinate keeps the last corner apart from the span of the others.
        raw = np.c_[raw, np.full(size, np.sqrt(mean_square))]
    if problem.scale.divides:
        # A dark sample is extreme by its noise, most of which lies outside the leading directions.
        raw *= np.sqrt(problem.scale.weights[chosen, None])
        raw = raw @ right_vectors(raw, rank + 8, 4)[:, :rank]
    return problem.feasible(sample[_successive_projection(raw, rank)].T), mean_square


def _successive_projection(points: Array, count: int) -> list[int]:
    """Take the longest point, project it out of all of them in place, and repeat."""
    chosen = []
    for _ in range(count):
        norms = np.einsum("ij,ij->i", points, points)
        chosen.append(int(norms.argmax()))
        longest = points[chosen[-1]]
        points -= np.outer(points @ longest, longest / (norms[chosen[-1]] or 1.0))
    return chosen
