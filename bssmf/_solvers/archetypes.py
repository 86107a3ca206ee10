"""Archetypal analysis: the default solver, with each column of W in the convex hull of the samples.

Given H and the other archetypes, an archetype's best place is the projection of one point onto that
hull. Few samples carry it, so it is found among those and a few candidates. One product with X
finds the candidates of all the archetypes.
"""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.bounds import describe_outside
from bssmf._problem.problem import Problem
from bssmf._problem.sample_scale import (
    SampleScale,
    has_a_hull,
    inverse_of,
    proportions_and_scale,
)
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.base import State
from bssmf_kernels.layout import Array, Quadratic, Region, no_lines, pack, pad, unpack
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve

_CANDIDATES = 12  # for each archetype, in an iteration
_MOST_SAMPLES = 1024  # in an archetype
_AVERAGINGS, _MOST_IMPURITY = 3, 0.1
_EFFORT = Effort(sweeps=6, patience=2, tolerance=1e-4)


class Archetypes(Alternating):
    """Archetype k is `weights[k] @ points[k]`, where these are the columns `samples[k]` of X."""

    asked_by, takes = "archetypal", frozenset({"min_volume", "sample_scale", "known_H"})
    whole_products = False

    def __init__(self, problem: Problem, W: Array, rng: Any = None) -> None:
        super().__init__(problem, W)
        m, n = problem.blocks.shape
        self.capacity = min(n, m + 1 + _CANDIDATES, _MOST_SAMPLES)
        self.samples = [np.empty(0, int)] * problem.rank
        self.weights = [np.empty(0, W.dtype)] * problem.rank
        self.points = [np.empty((0, m), W.dtype)] * problem.rank

    @classmethod
    def check(cls, problem: Problem) -> None:
        blocks, bounds = problem.blocks, problem.loss.bounds
        sample_scale = isinstance(problem.scale, SampleScale)
        if not has_a_hull(blocks, sample_scale):
            raise ValueError(
                "archetypal=True needs complete data, without missing entries or weights. Fill the "
                "gaps, or leave it out. If a sparse X's unstored entries are zeros, pass "
                "unstored='zero'."
            )
        if not sample_scale and (outside := describe_outside(bounds, blocks.summary)):
            raise ValueError(
                f"{outside} Archetypes are mixtures of the samples: leave out a and b, or clip X."
            )

    @property
    def only_least_squares(self) -> bool:
        return False

    def _update_basis(self, rows: Quadratic) -> float:
        return self.basis.solve(rows, self.W, self.row_effort, self._solve_in_the_hull)

    def _solve_in_the_hull(self, rows: Quadratic, box: Region, x: Array, effort: Effort) -> Array:
        rank, rows = self.problem.rank, to_normal_equations(rows)
        W, gram, linear = x[:, :rank], unpack(rows.matrix[0], rank), rows.linear[:, :rank]
        if self.objectives:
            W[:] = self.previous[:, :rank]  # The extrapolated W is outside the hull.
            self._add_candidates(linear - W @ gram)
        else:
            self._add_candidates(W - self.problem.row_means[:, None])
        for k in range(rank):
            pull = (linear[:, k] - W @ gram[k]) / gram[k, k] if gram[k, k] > 0 else 0
            W[:, k] = self._project(k, W[:, k] + pull)
        W = W.astype(np.float64)
        return np.asarray(rows.constant.sum() + np.sum(W * (0.5 * W @ gram - linear)))

    def _add_candidates(self, directions: Array) -> None:
        """Give each archetype the samples that lie furthest in its direction."""
        problem = self.problem
        reaches = problem.blocks.gather(
            _reaches, pad(directions, self.W.dtype), problem.rank
        ).T.copy()
        reaches[:, problem.copies == 0] = -np.inf
        count, wanted = min(_CANDIDATES, reaches.shape[1]), []
        for reach, samples in zip(reaches, self.samples, strict=True):
            level = reach[samples].max(initial=-np.inf)
            best = np.argpartition(reach, -count)[-count:]
            best = best[np.argsort(-reach[best], kind="stable")]
            wanted.append(best[reach[best] > level][: self.capacity - len(samples)])
        for k, points in enumerate(self._columns(wanted)):
            self.samples[k] = np.concatenate([self.samples[k], wanted[k]])
            self.weights[k] = np.concatenate([self.weights[k], np.zeros(len(points), points.dtype)])
            self.points[k] = np.concatenate([self.points[k], points])

    def _columns(self, lists: list[Array]) -> list[Array]:
        chosen = np.unique(np.concatenate(lists))
        found = self.problem.columns(chosen).astype(self.W.dtype, copy=False)
        return [found[chosen.searchsorted(samples)] for samples in lists]

    def _project(self, k: int, target: Array) -> Array:
        """Move archetype k towards the target, and drop the samples that it no longer uses."""
        gaps, dtype = self.points[k] - target, self.W.dtype
        weights, size = pad(self.weights[k][None]), len(gaps)
        problem = Quadratic(
            np.zeros(1), pack(gaps @ gaps.T), weights[:0], *no_lines(dtype), 1.0, weights[:0], size
        )
        solve(problem, self.problem.mixtures.region, weights, _EFFORT)
        used = np.flatnonzero(weights[0])
        self.samples[k], self.weights[k] = self.samples[k][used], weights[0, used]
        self.points[k] = self.points[k][used]
        return np.asarray(self.weights[k] @ self.points[k])

    def finish(self, loss: float) -> float:
        """In a scene, make each archetype the mean of the pixels that cannot be told from pure.

        The hull's corners are a material's most extreme pixels, not its typical ones. How far a
        pixel may be from the purest follows the misfit, so an exact fit stays as it is.
        """
        problem, loss = self.problem, super().finish(loss)
        if not problem.scale.divides:
            return loss
        brightness = problem.scale.weights
        misfit = float(np.sqrt(loss / problem.blocks.summary.energy(0.0)))
        slack = min(_MOST_IMPURITY, 4 * misfit)
        for _ in range(_AVERAGINGS):
            sizes = np.linalg.norm(self.W[:, : problem.rank], axis=0)
            shares = proportions_and_scale(self.H * sizes)[0]
            shares[brightness == 0] = -1
            pure = shares >= shares.max(axis=0) - slack
            means = pure / (brightness @ pure)
            problem.blocks.scatter("scratch", means)
            self.W = problem.clip(pad(problem.blocks.total(_mixed, problem.rank)))
            self.samples = list(map(np.flatnonzero, pure.T))
            self.weights = [(part * brightness)[part > 0] for part in means.T]
            loss = self._solve_amounts()
        return loss

    def mixing_matrix(self) -> Any:
        samples, weights = np.concatenate(self.samples), np.concatenate(self.weights)
        weights = weights * inverse_of(self.problem.copies[samples])
        owners = np.arange(self.problem.rank).repeat(list(map(len, self.samples)))
        return sparse.csc_array(
            (weights, (samples, owners)), (self.problem.blocks.shape[1], self.problem.rank)
        )

    def state(self) -> State:
        samples, weights = np.zeros((2, self.problem.rank, self.capacity))
        for k, used in enumerate(self.samples):
            samples[k, : len(used)], weights[k, : len(used)] = used, self.weights[k]
        return super().state() | {"samples": samples, "weights": weights}

    def restore(self, state: State) -> None:
        super().restore(state)
        used, last = state["weights"] > 0, self.problem.blocks.shape[1] - 1
        for k in range(self.problem.rank):
            self.samples[k] = state["samples"][k, used[k]].clip(0, last).astype(int)
            self.weights[k] = state["weights"][k, used[k]].astype(self.W.dtype)
        self.points = self._columns(self.samples)


def _mixed(block: Block, rank: int) -> Array:
    return to_normal_equations(
        block.data.problems(block.state.take_scratch(), rank, by_column=False)
    ).linear


def _reaches(block: Block, directions: Array, rank: int) -> Array:
    problems = block.data.problems(directions, rank, by_column=True)
    return to_normal_equations(problems).linear[:, :rank]
