"""Archetypal analysis: the default solver, with each column of W in the convex hull of the samples.

Given H and the other archetypes, an archetype's best place is the projection of one point onto that
hull. Few samples carry it, so it is found among those and a few candidates. One product with X
finds the candidates of all the archetypes.
"""

from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block
from bssmf._data.explicit import explicit
from bssmf._problem.brightness import column_problems, inverse_of
from bssmf._problem.constraints import mixture_region
from bssmf._problem.scale import proportions_and_scale
from bssmf._problem.task import Task
from bssmf._solvers.alternating import EXACT, Alternating, solve_mixtures
from bssmf._solvers.base import State
from bssmf_kernels.layout import Array, Quadratic, no_lines, pack, pad, unpack
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve

_CANDIDATES = 12  # for each archetype, in an iteration
_MOST_SAMPLES = 1024  # in an archetype
_AVERAGINGS, _MOST_IMPURITY = 3, 0.1
_EFFORT = Effort(sweeps=6, patience=2, tolerance=1e-4)


class Archetypes(Alternating):
    """Archetype k is `weights[k] @ points[k]`, where these are the columns `samples[k]` of X."""

    def __init__(self, task: Task, W: Array) -> None:
        super().__init__(task, W)
        m, n = task.blocks.shape
        self.room = min(n, m + 1 + _CANDIDATES, _MOST_SAMPLES)
        self.samples = [np.empty(0, int)] * task.rank
        self.weights = [np.empty(0, W.dtype)] * task.rank
        self.points = [np.empty((0, m), W.dtype)] * task.rank

    def _solve_rows(self, rows: Quadratic) -> float:
        rank, rows = self.task.rank, explicit(rows)
        W, gram, linear = self.W[:, :rank], unpack(rows.matrix[0], rank), rows.linear[:, :rank]
        if self.objectives:
            W[:] = self.previous[:, :rank]  # The extrapolated W is outside the hull.
            self._add_candidates(linear - W @ gram)
        else:
            self._add_candidates(W - self.task.row_means[:, None])
        for k in range(rank):
            pull = (linear[:, k] - W @ gram[k]) / gram[k, k] if gram[k, k] > 0 else 0
            W[:, k] = self._project(k, W[:, k] + pull)
        W = W.astype(np.float64)
        return float(rows.constant.sum() + np.sum(W * (0.5 * W @ gram - linear)))

    def _add_candidates(self, directions: Array) -> None:
        """Give each archetype the samples that lie furthest in its direction."""
        task = self.task
        reaches = task.blocks.gather(_reaches, pad(directions, self.W.dtype), task.rank).T.copy()
        count, wanted = min(_CANDIDATES, reaches.shape[1]), []
        for reach, samples in zip(reaches, self.samples, strict=True):
            level = reach[samples].max(initial=-np.inf)
            best = np.argpartition(reach, -count)[-count:]
            best = best[np.argsort(-reach[best], kind="stable")]
            wanted.append(best[reach[best] > level][: self.room - len(samples)])
        for k, points in enumerate(self._columns(wanted)):
            self.samples[k] = np.concatenate([self.samples[k], wanted[k]])
            self.weights[k] = np.concatenate([self.weights[k], np.zeros(len(points), points.dtype)])
            self.points[k] = np.concatenate([self.points[k], points])

    def _columns(self, lists: list[Array]) -> list[Array]:
        chosen = np.unique(np.concatenate(lists))
        found = self.task.columns(chosen).astype(self.W.dtype, copy=False)
        return [found[chosen.searchsorted(samples)] for samples in lists]

    def _project(self, k: int, target: Array) -> Array:
        """Move archetype k towards the target, and drop the samples that it no longer uses."""
        gaps, dtype = self.points[k] - target, self.W.dtype
        weights, size = pad(self.weights[k][None]), len(gaps)
        problem = Quadratic(
            np.zeros(1), pack(gaps @ gaps.T), weights[:0], *no_lines(dtype), 1.0, weights[:0], size
        )
        solve(problem, self.task.mixtures, weights, _EFFORT)
        used = np.flatnonzero(weights[0])
        self.samples[k], self.weights[k] = self.samples[k][used], weights[0, used]
        self.points[k] = self.points[k][used]
        return np.asarray(self.weights[k] @ self.points[k])

    def finish(self, loss: float) -> float:
        """In a scene, make each archetype the mean of the pixels that cannot be told from pure.

        The hull's corners are a material's most extreme pixels, not its typical ones. How far a
        pixel may be from the purest follows the misfit, so an exact fit stays as it is.
        """
        task, loss = self.task, super().finish(loss)
        if task.brightness is None:
            return loss
        misfit = float(np.sqrt(loss / task.blocks.summary.energy(0.0)))
        slack, region = min(_MOST_IMPURITY, 4 * misfit), mixture_region("nmf", self.W.dtype)
        for _ in range(_AVERAGINGS):
            sizes = np.linalg.norm(self.W[:, : task.rank], axis=0)
            shares = proportions_and_scale(self.of_columns("H") * sizes)[0]
            shares[task.brightness == 0] = -1
            pure = shares >= shares.max(axis=0) - slack
            means = pure / (task.brightness @ pure)
            task.blocks.scatter("means", means)
            self.W = task.clip(pad(task.blocks.total(_mixed, task.rank)))
            self.samples = list(map(np.flatnonzero, pure.T))
            self.weights = [(part * task.brightness)[part > 0] for part in means.T]
            loss = task.blocks.total(solve_mixtures, self.W, task.rank, region, EXACT)
        return max(loss, 0.0) * task.loss_unit

    def mixing_matrix(self) -> Any:
        """Return B, such that W = XB."""
        samples, weights = np.concatenate(self.samples), np.concatenate(self.weights)
        if self.task.brightness is not None:
            weights = weights * inverse_of(self.task.brightness[samples])
        owners = np.arange(self.task.rank).repeat(list(map(len, self.samples)))
        return sparse.csc_array(
            (weights, (samples, owners)), (self.task.blocks.shape[1], self.task.rank)
        )

    def state(self) -> State:
        samples, weights = np.zeros((2, self.task.rank, self.room))
        for k, used in enumerate(self.samples):
            samples[k, : len(used)], weights[k, : len(used)] = used, self.weights[k]
        return super().state() | {"samples": samples, "weights": weights}

    def restore(self, state: State) -> None:
        super().restore(state)
        used, last = state["weights"] > 0, self.task.blocks.shape[1] - 1
        for k in range(self.task.rank):
            self.samples[k] = state["samples"][k, used[k]].clip(0, last).astype(int)
            self.weights[k] = state["weights"][k, used[k]].astype(self.W.dtype)
        self.points = self._columns(self.samples)


def _mixed(block: Block, rank: int) -> Array:
    return explicit(block.data.problems(block.state.pop("means"), rank, by_column=False)).linear


def _reaches(block: Block, directions: Array, rank: int) -> Array:
    reaches = explicit(column_problems(block, directions, rank)).linear[:, :rank]
    if "brightness" in block.state:
        reaches[block.state["brightness"][:, 0] == 0] = -np.inf
    return reaches
