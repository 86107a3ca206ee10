"""Where a fit begins. Each start returns W, and leaves H in the blocks."""

from dataclasses import replace
from functools import partial

import numpy as np

from bssmf._blocks.base import Block, LocalBlocks
from bssmf._data.complete import Dense
from bssmf._data.summary import Units
from bssmf._problem.task import Task
from bssmf._problem.volume import Volume
from bssmf._solvers.alternating import EXACT, Alternating, solve_mixtures, update_mixtures
from bssmf._solvers.anchored import anchored_start, hold_mixtures
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.clusters import spread_out
from bssmf._solvers.multiplicative import match_totals, multiplicative_start
from bssmf._solvers.spectral import spectral_start
from bssmf_kernels.layout import Array, Region, pad, padded_width, zeros
from bssmf_kernels.projection import project
from bssmf_kernels.solve import solve

_COLUMNS_PER_COMPONENT = 80
_LARGEST_SAMPLE = 1 << 23  # entries
_SUBSAMPLE_ITERATIONS = 15
_FAR = 8  # in the solvers' units, where the data is within 1


def start(task: Task, rng: np.random.Generator, number: int) -> Array:
    W, empty = _as_asked(task, rng, number), task.blocks.summary.count == 0
    hold_mixtures(task)
    if empty.any():
        # No entry moves such a row. Far from the data, it would take the digits of the Gram matrix.
        centre = task.row_means[empty, None]
        W[empty, : task.rank] = W[empty, : task.rank].clip(centre - _FAR, centre + _FAR)
    return task.clip(W)


def _as_asked(task: Task, rng: np.random.Generator, number: int) -> Array:
    if isinstance(task.settings.init, tuple):
        W, H = task.settings.init
        if task.settings.scaled and not task.settings.n_known:  # into the data's units
            W = W * task.blocks.summary.mean.sum() / np.maximum(W.sum(axis=0), 1e-30)
        task.blocks.scatter("H", np.maximum(H.T, task.mixtures.lower[0]))
        W = task.feasible(task.units.to_solver(W))
        if task.settings.scaled and task.likelihood:
            task.blocks.total(match_totals, W, task.terms, task.mixtures)
        return W
    if task.settings.n_known or task.settings.known_H is not None:
        return anchored_start(task, rng)
    if task.settings.loss == "poisson":
        return multiplicative_start(task, rng)
    if task.settings.init == "random" or task.settings.solver != "auto":
        return _at_random(task, rng)
    if task.likelihood:
        return spectral_start(task, rng if number else None)
    if task.brightness is not None and not number:
        return _without_the_least_useful(task)
    if task.density < 0.5 and task.brightness is None:
        task.blocks.total(_fill_mixtures, task.rank, task.mixtures.simplex / task.rank)
        return _around_the_means(task, rng)
    task.blocks.total(_fill_mixtures, task.rank, 0.0)  # On the simplex, that means the best vertex.
    return _from_columns(task, rng)


def with_volume(task: Task) -> tuple[Task, Array]:
    """Return the task with its volume penalty, and the start that the penalty is weighed at.

    That start is deterministic, so a weight means the same for every seed and every `init`.
    """
    W, mean_square = extreme_columns(task)
    rank = task.rank
    if task.brightness is None:
        loss = task.blocks.total(solve_mixtures, W, rank, task.mixtures, EXACT)
    else:
        loss = _divided_loss(task, W)
    weight = float(task.settings.min_volume)
    volume = Volume.balanced(weight, W[:, :rank], max(loss, 0.0), mean_square, task.units)
    return replace(task, volume=volume), W


def extreme_columns(task: Task) -> tuple[Array, float]:
    """Return a start from the most extreme columns, and a column's mean squared norm."""
    (m, n), rank = task.blocks.shape, task.rank
    size = min(n, max(rank, _LARGEST_SAMPLE // m))
    chosen = np.arange(size) * n // size
    sample = task.columns(chosen)
    raw = sample + task.units.shift.astype(np.float64) * task.units.scale
    mean_square = float(np.square(raw).sum()) / size
    if rank > m:  # A constant coordinate keeps the last corner apart from the span of the others.
        raw = np.c_[raw, np.full(size, np.sqrt(mean_square))]
    if task.brightness is not None:
        # A dark sample is extreme by its noise, most of which lies outside the leading directions.
        raw *= np.sqrt(task.brightness[chosen, None])
        basis = raw.T @ np.random.default_rng(0).standard_normal((size, rank + 8))
        for _ in range(3):
            basis = np.linalg.qr(raw.T @ (raw @ basis))[0]
        raw = raw @ basis
        raw = raw @ np.linalg.eigh(raw.T @ raw)[1][:, -rank:]
    task.blocks.total(_fill_mixtures, rank, 0.0)
    return task.feasible(sample[_successive_projection(raw, rank)].T), mean_square


def _without_the_least_useful(task: Task) -> Array:
    """Fit archetypes with one to spare, and drop the one that is missed least.

    Otherwise a dark or a varied material may take two, and leave none for a rare one.
    """
    if task.rank == task.blocks.shape[1]:
        return extreme_columns(task)[0]
    larger = replace(task, settings=replace(task.settings, rank=task.rank + 1), volume=None)
    solver = Archetypes(larger, extreme_columns(larger)[0])
    for _ in range(_SUBSAMPLE_ITERATIONS):
        solver.iterate()
    choices = [
        task.feasible(np.delete(solver.W[:, : larger.rank], k, 1)) for k in range(larger.rank)
    ]
    return min(choices, key=partial(_divided_loss, task))


def _divided_loss(task: Task, W: Array) -> float:
    task.blocks.total(_fill_mixtures, task.rank, 0.0)
    rows, _ = task.blocks.total(update_mixtures, W, task.rank, task.mixtures, EXACT)
    return float(solve(rows, task.basis, W, EXACT._replace(sweeps=0)).sum())


def _successive_projection(points: Array, count: int) -> list[int]:
    """Take the longest point, project it out of all of them in place, and repeat."""
    chosen = []
    for _ in range(count):
        norms = np.einsum("ij,ij->i", points, points)
        chosen.append(int(norms.argmax()))
        longest = points[chosen[-1]]
        points -= np.outer(points @ longest, longest / (norms[chosen[-1]] or 1.0))
    return chosen


def _fill_mixtures(block: Block, rank: int, value: float) -> None:
    block.state["H"] = zeros((block.width, padded_width(rank)), block.dtype)
    block.state["H"][:, :rank] = value


def _around_the_means(task: Task, rng: np.random.Generator) -> Array:
    """Where most entries are missing a column says little, so scatter each row about its mean."""
    summary = task.blocks.summary
    spread = np.sqrt(summary.deviations / np.maximum(summary.count, 1)) * task.units.scale
    noise = rng.standard_normal((len(spread), task.rank))
    return task.feasible(task.row_means[:, None] + 0.5 * spread[:, None] * noise)


def _from_columns(task: Task, rng: np.random.Generator) -> Array:
    """Take columns that lie far apart. With many columns, then fit a small share of them first."""
    (m, n), rank = task.blocks.shape, task.rank
    size = _COLUMNS_PER_COMPONENT * rank
    subsample = 5 * size <= n and m * size <= _LARGEST_SAMPLE
    size = size if subsample else min(n, 20 * rank, max(rank, _LARGEST_SAMPLE // 8 // m))
    sample = task.columns(np.sort(rng.choice(n, size, replace=False)))
    candidates = sample[rng.permutation(size)[: 20 * rank]]
    W = task.feasible(candidates[spread_out(candidates, rank, rng)].T)
    if not subsample:
        return W
    blocks = LocalBlocks.of(Dense(sample.T, None, sample.dtype))
    units = Units(np.zeros(m, sample.dtype), np.ones(m, sample.dtype))
    blocks.use_units(units)
    blocks.total(_fill_mixtures, rank, 0.0)
    solver = Alternating(replace(task, blocks=blocks, units=units, volume=None, brightness=None), W)
    for _ in range(_SUBSAMPLE_ITERATIONS):
        solver.iterate()
    return solver.W


def _at_random(task: Task, rng: np.random.Generator) -> Array:
    """The paper's start. The data's range stands in for an infinite bound."""
    lower, upper = task.basis[1:3]
    low, high = (task.units.to_solver(extreme) for extreme in task.blocks.summary.ranges())
    low = np.where(np.isfinite(lower), lower, np.minimum(low, upper))
    high = np.where(np.isfinite(upper), upper, np.maximum(high, low))
    W = low[:, None] + (high - low)[:, None] * rng.random((len(low), task.rank))
    task.blocks.total(draw_mixtures, task.rank, task.mixtures, int(rng.integers(2**63)))
    return task.feasible(W)


def draw_mixtures(block: Block, rank: int, region: Region, seed: int) -> None:
    # Skipping ahead makes the draw the same however the columns are cut into blocks.
    stream = np.random.Generator(np.random.PCG64(seed).advance(block.columns.start * rank))
    block.state["H"] = pad(stream.random((block.width, rank)), block.dtype)
    project(block.state["H"], region, rank)
