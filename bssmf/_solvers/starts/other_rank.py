"""Starts from a fit of another rank: by merging spare components, or by splitting too few."""

from itertools import islice

import numpy as np

from bssmf._problem.problem import Problem
from bssmf._solvers.base import Solver, Start
from bssmf._solvers.starts.components import Components, Splits
from bssmf._solvers.starts.given import Given
from bssmf_kernels.layout import Array

_FIRST_ITERATIONS, _BETWEEN_MERGES = 8, 3
_MERGED_AT_ONCE = 0.4  # of the spare components


def with_spares(start: Start, inner: type[Solver]) -> Start:
    """Fit twice as many components, briefly, and then merge them.

    Two components may then share one group without leaving another group with none.
    """

    def merged(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
        def after(iterations: int, start: Start, rank: int) -> Components:
            other = problem.at_rank(rank)
            short = inner(other, start(other, inner, rng), rng)
            short.warm = isinstance(start, Components)
            for _ in range(iterations):
                short.iterate()
            return Components.of(short)

        most = max(min(2 * problem.rank, *problem.blocks.shape), problem.rank)
        found = after(_FIRST_ITERATIONS, start, most)
        while spare := found.rank - problem.rank:
            count = max(1, round(_MERGED_AT_ONCE * spare))
            found = found.merged(_disjoint(found.merges().pairs[: 2 * count], count))
            if found.rank > problem.rank:
                found = after(_BETWEEN_MERGES, found, found.rank)
        return found(problem, solver, rng)

    return merged


def _disjoint(pairs: Array, most: int) -> Array:
    """Return the first pairs that share no component."""
    chosen: list[Array] = []
    for pair in pairs:
        if len(chosen) < most and not np.isin(pair, chosen).any():
            chosen.append(pair)
    return np.array(chosen)


def by_splitting(found: Components, kinds: int = 1) -> Start:
    """Split those that gain most, which at most doubles the rank. The others keep their places."""

    def split(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
        best, *others = islice(found.splits(rng), kinds)
        for other in others:
            better = other.gains > best.gains
            best = Splits(*(np.where(better, *pair) for pair in zip(other, best, strict=True)))
        chosen = np.argsort(-best.gains, kind="stable")[: problem.rank - found.rank]
        return found.split(best, chosen)(problem, solver, rng)

    return split


def grown(given: Given) -> Start:
    """Begin at factors of a lower rank, but at least half the problem's."""

    def split(problem: Problem, solver: type[Solver], rng: np.random.Generator) -> Array:
        lower = problem.at_rank(given.rank)
        W = given(lower, solver, rng)
        found = Components.at(lower, W, problem.blocks.fetch("H", lower.rank))
        return by_splitting(found, kinds=2)(problem, solver, rng)

    return split
