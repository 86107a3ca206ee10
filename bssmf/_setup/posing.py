"""The one place where settings become a `Problem` and its `Runs`. Nothing below sees settings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.base import Blocks
from bssmf._blocks.sampling import even_sample
from bssmf._common.arguments import as_generator
from bssmf._common.lazy import cached_property
from bssmf._common.warning import refuse, warn
from bssmf._data.foreign_frames import as_pandas, labels_of
from bssmf._data.forms import as_dense
from bssmf._data.labels import ON_ONE_SCALE, DataAndLabels
from bssmf._fitted.fitted import FitMetadata
from bssmf._fitted.positions import Axis
from bssmf._fitted.side_tables import described
from bssmf._problem.bounds import Bounds, check_bound, resolve_bounds, rows_share_a_scale
from bssmf._problem.losses import Loss
from bssmf._problem.problem import Budget, NoScale, Problem, ToUnits
from bssmf._problem.sample_scale import Brightness, SampleScale
from bssmf._problem.sample_weights import AsCopies, leave_out_of_the_extremes
from bssmf._run.checkpoint import Checkpoint
from bssmf._run.schedule import CheckpointSchedule
from bssmf._run.solve import NoCheckpoints, Runs
from bssmf._setup.identity import identity_of, was_begun_with
from bssmf._setup.known import widened, with_known
from bssmf._setup.penalising import WithPenalties
from bssmf._setup.settings import Settings, solver_for
from bssmf._solvers.finishers.base import Finisher
from bssmf._solvers.finishers.smoothing import smooth
from bssmf._solvers.finishers.support import keep_the_supported
from bssmf._solvers.finishers.surcharge import lift_the_surcharge
from bssmf._solvers.starts.extremes import WithVolume
from bssmf._solvers.starts.given import Given
from bssmf_kernels.layout import Array


@dataclass(frozen=True)
class OpenData:
    """X, checked and summarised, in its own units. It serves one fit, which converts its blocks."""

    given: DataAndLabels
    blocks: Blocks
    single: bool = False  # whether to fit in single precision. The result has X's own.

    @cached_property
    def sample(self) -> Array:
        """Evenly spaced columns of X, with NaN where it is missing."""
        return even_sample(self.blocks)


class Posed(NamedTuple):
    """A problem, with what its model is to say of it."""

    problem: Problem
    runs: Runs
    settings: Settings
    given: DataAndLabels
    component_labels: Array | None


def described_features(
    shape: tuple[int, int], given: DataAndLabels, row_features: Any, column_features: Any
) -> dict[str, Any]:
    """Return the two keywords, with their tables as numbers in the order of X."""
    rows, columns = Axis("row", shape[0], given.rows), Axis("column", shape[1], given.columns)
    return {
        "row_features": described(row_features, rows, columns),
        "column_features": described(column_features, columns, rows),
    }


def posed_by(data: OpenData, settings: Settings) -> Posed:
    """Resolve the arguments that depend on X's shape, its labels or its values."""
    blocks, given, component_labels = data.blocks, data.given, None
    check_rank(settings.rank, blocks.shape, settings.model, settings.known.n_components)
    if settings.known or settings.sparse_H:
        settings, component_labels = with_known(settings, blocks.shape)
    tables = settings.row_features, settings.column_features
    if any(one is not None for one in tables):
        settings = replace(settings, **described_features(blocks.shape, given, *tables))
    settings = replace(settings, unstored=settings.unstored_as(given.unstored))
    if settings.sample_weight is not None:
        _check_weights(settings)
        leave_out_of_the_extremes(blocks, settings.sample_weight)
    bounds = _choose_bounds(settings, data)
    if data.single:
        blocks.dtype = np.dtype(np.float32)  # The blocks take it on with their units.
    loss = _loss_for(blocks, _choose_bounds(settings, data) if data.single else bounds, settings)
    if isinstance(settings.init, tuple):
        wanted = settings.model, settings.rank, blocks.shape[1], bounds.of_basis
        settings = replace(settings, init=_check_start(settings.init, *wanted))
    problem = replace(pose(blocks, loss, settings), result_bounds=bounds if data.single else None)
    problem.loss.check(blocks.summary)
    return Posed(problem, runs_for(problem, settings), settings, given, component_labels)


def check_values(problem: Problem, settings: Settings) -> None:
    """Refuse data that the solver cannot take, or that is probably not what the user meant."""
    loss = problem.loss
    solver_for(settings).check(problem)
    # Against a full reference, the losses for counts also suit intensities.
    checks = settings.check and not (loss.counts and problem.known.n_components == problem.rank)
    if checks and (doubt := loss.doubt(problem.blocks, sample_scale=settings.has_sample_scale)):
        if not (settings.is_given("loss") or loss.counts):
            refuse(doubt)
        warn(doubt)


def _loss_for(blocks: Blocks, bounds: Bounds, settings: Settings) -> Loss:
    """With all of W known, the units follow W, so that no sample can affect another."""
    if settings.known.n_components < settings.rank:
        return settings.loss_type.for_data(blocks.summary, bounds, settings.centring)
    known = settings.known.sized_for(blocks.summary, settings.solved_as, settings.rank)
    W = known.sized_components(blocks.dtype)
    return settings.loss_type.for_basis(W, bounds, settings.centring)


def pose(blocks: Blocks, loss: Loss, settings: Settings) -> Problem:
    if settings.batch is not None:
        loss = loss.with_parameters({"batch": settings.batch.codes})
    partly_known = 0 < settings.known.n_components < settings.rank
    if partly_known and not settings.penalised and settings.method >= 5:
        loss = loss.beside_known(settings.known.n_components, settings.rank, blocks.shape[1])
    scale = NoScale()
    if settings.has_sample_scale:
        scale = Brightness() if settings.divides_by_brightness else SampleScale()
    transforms = [*loss.transforms, ToUnits()]
    transforms += [scale] if settings.sample_weight is None else [AsCopies(), scale]
    if settings.min_volume:
        transforms.append(WithVolume(float(settings.min_volume)))
    if settings.penalised:
        transforms.append(WithPenalties(settings.penalty_W, settings.penalty_H))
    return Problem(
        blocks,
        loss,
        settings.rank,
        settings.solved_as,
        settings.known,
        scale,
        row_features=settings.row_features,
        column_features=settings.column_features,
        simplices=settings.simplices,
        sample_weight=settings.sample_weight,
        budget=Budget(settings.max_iter, settings.inner_iter, settings.tol),
        transforms=tuple(transforms),
    )


def runs_for(problem: Problem, settings: Settings) -> Runs:
    rng = as_generator(settings.random_state)
    schedule: Callable[[], NoCheckpoints] = NoCheckpoints
    n_starts = None if settings.searches else int(settings.n_init)
    if settings.checkpoint is not None:
        identity = identity_of(problem.blocks, problem.loss.bounds, settings, rng)
        checkpoint = Checkpoint(Path(settings.checkpoint), identity, n_starts or 2**31)
        schedule = partial(CheckpointSchedule, checkpoint)
    finishers: list[Finisher] = [keep_the_supported] if settings.sparse_H else []
    if problem.loss.uncharged is not problem.loss:
        finishers.append(lift_the_surcharge)
    if settings.prior and not problem.loss.quadratic:
        finishers.append(smooth)
    about = FitMetadata(
        settings.model,
        settings.unstored_as(),
        float(settings.min_volume),
        loss=settings.loss,
        bounds_on=settings.bounds_on,
    )
    return Runs(
        solver_for(settings),
        tuple(finishers),
        rng,
        about,
        settings.init if isinstance(settings.init, str) else Given(*settings.init),
        n_starts,
        settings.progress,
        settings.callback,
        schedule,
        subsamples=settings.allows_subsamples and settings.method >= 5,
    )


def by_row_label(table: Any, name: str, rows: Array | None) -> Any:
    """Put a labelled Series or table into the order of X's row labels."""
    if rows is None or not hasattr(table := as_pandas(table, name), "iloc"):
        return table
    if np.array_equal(table.index, rows) or labels_of(table.index) is None:
        return table
    places = Axis(f"{name} row", len(table), table.index.to_numpy()).spelled_as(rows)
    if len(absent := np.asarray(rows)[places < 0]):
        raise ValueError(
            f"{name} is labelled, but not with X's row labels: it has no row for {len(absent)} of "
            f"the features, such as {absent.tolist()[0]!r}. Give one row for each feature, or a "
            "plain array in their order."
        )
    return table.iloc[places].set_axis(rows)


def largest_rank(shape: tuple[int, int], model: str = "bssmf", known: int = 0) -> int:
    return min(shape[0] + (model == "bssmf"), shape[1] + known)


def check_rank(rank: int, shape: tuple[int, int], model: str = "bssmf", known: int = 0) -> None:
    if rank > largest_rank(shape, model, known):
        raise ValueError(
            f"r is {rank}, but X has {shape[0]} rows and {shape[1]} columns. "
            f"Choose r from 1 to {largest_rank(shape, model, known)}."
        )


def _check_weights(settings: Settings) -> None:
    if settings.prior and settings.check and (mean := settings.sample_weight.mean()) < 0.1:
        refuse(
            f"A sample's weight is how many copies it counts as, and at a mean of {mean:.2g} the "
            "prior would outweigh the data. Divide sample_weight by its mean."
        )


def _choose_bounds(settings: Settings, data: OpenData) -> Bounds:
    """Return the given bounds and the default ones. A checkpoint keeps those that it began with."""
    blocks, given, a, b = data.blocks, data.given, settings.a, settings.b
    summary, W = blocks.summary, settings.known_W
    if settings.has_sample_scale:
        ends = (a, 0), (b, np.inf)
        if any(bound is not None and np.any(np.asarray(bound) != only) for bound, only in ends):
            raise ValueError(
                "With a scale for each sample, W ≥ 0 is the only bound. Leave out a and b, or pass "
                "sample_scale=False."
            )
        a, b = 0.0, np.inf
    a, b = by_row_label(a, "a", given.rows), by_row_label(b, "b", given.rows)
    a, b = check_bound(a, "a", blocks.shape), check_bound(b, "b", blocks.shape)
    if settings.simplices is not None:  # Any bounds that were given are those of the other rows.
        a, b = (
            np.where(settings.simplices >= 0, end, seen if bound is None else bound)
            for bound, seen, end in zip((a, b), summary.ranges(), (0.0, 1.0), strict=True)
        )
    lowest, highest = summary.low.min(), summary.high.max()
    options = [resolve_bounds(a, b, summary, blocks.dtype)]
    if a is None or b is None:
        pooled = resolve_bounds(a, b, summary, blocks.dtype, pooled=True)
        # A film's own range could pin it at one 5.
        pools = settings.prior and given.kind != "table"
        if pools and rows_share_a_scale(summary, blocks.shape[1]):
            options.insert(0, pooled)
        if W is not None and W.shape[1] < settings.rank and settings.loss_type.quadratic:
            # A pure component lies beyond its mixtures, as the known ones show. A range that
            # nearly reaches 0 or 1 is taken to end there.
            lowest, highest = min(lowest, W.min()), max(highest, W.max())
            ends = (
                (a, 0 if 0 < 5 * lowest < highest else lowest),
                (b, 1 if 0.5 < highest < 1 else highest),
            )
            low, high = (np.full(len(W), end) if bound is None else bound for bound, end in ends)
            options.insert(0, resolve_bounds(low, np.maximum(low, high), summary, blocks.dtype))
        elif W is None and given.kind in ON_ONE_SCALE:
            options.insert(0, replace(pooled, given=np.isfinite(pooled.a + pooled.b)))
    options = options if W is None else [widened(bounds, a, b, W) for bounds in options]
    begun = (bounds for bounds in options[1:] if was_begun_with(settings, bounds))
    return replace(next(begun, options[0]), on_components=settings.bounds_on == "components")


def _check_start(
    init: tuple[Any, Any], model: str, rank: int, n_columns: int, bounds: Bounds
) -> tuple[Array, Array | None]:
    """Return a given start as arrays, or refuse it if it is infeasible by more than rounding."""
    W, even = as_dense(init[0], "init's W"), np.broadcast_to(1 / rank, (rank, n_columns))
    H = even if init[1] is None else as_dense(init[1], "init's H")
    for name, factor, shape in ("W", W, (len(bounds.a), rank)), ("H", H, (rank, n_columns)):
        if factor.shape != shape:
            raise ValueError(f"init's {name} has shape {factor.shape}. Give one of shape {shape}.")
        if not np.isfinite(factor).all():
            raise ValueError(f"init's {name} has NaN or an infinite value. Give finite numbers.")
    slack = (
        4
        * np.finfo(np.float32 if np.float32 in (W.dtype, bounds.a.dtype) else np.float64).eps
        * np.abs(W)
    )
    outside = (W + slack < bounds.a[:, None]) | (W - slack > bounds.b[:, None])
    if outside.any():
        i, k = np.argwhere(outside)[0]
        raise ValueError(
            f"init's W is infeasible: W[{i}, {k}] = {W[i, k]:g} is outside that row's bounds "
            f"[{bounds.a[i]:g}, {bounds.b[i]:g}]. Clip W, or pass wider a and b."
        )
    if model != "mf" and (H < 0).any():
        raise ValueError("init's H is infeasible: it has a negative value. Clip it at 0.")
    sums = H.sum(axis=0, dtype=np.float64)
    if model == "bssmf" and (np.abs(sums - 1) > 1e-5).any():
        j = np.argmax(np.abs(sums - 1))
        raise ValueError(
            f"init's H is infeasible: column {j} sums to {sums[j]:g}, not 1. Use H / H.sum(axis=0)."
        )
    return W, None if init[1] is None else H
