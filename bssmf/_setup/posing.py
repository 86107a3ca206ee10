"""The one place where settings become a `Problem` and its `Runs`. Nothing below sees settings."""

from dataclasses import replace
from pathlib import Path

from bssmf._blocks.base import Blocks
from bssmf._common.arguments import as_generator
from bssmf._fitted.fitted import FitMetadata
from bssmf._problem.bounds import Bounds
from bssmf._problem.losses import Loss
from bssmf._problem.problem import Budget, Problem
from bssmf._problem.sample_scale import Brightness, SampleScale
from bssmf._problem.transforms import NoScale
from bssmf._run.checkpoint import Checkpoint
from bssmf._run.restarts import Runs
from bssmf._setup.combining import solver_for
from bssmf._setup.identity import identity_of
from bssmf._setup.penalising import WithPenalties
from bssmf._setup.settings import Settings
from bssmf._solvers.finishers.base import Finisher
from bssmf._solvers.finishers.smoothing import smooth
from bssmf._solvers.finishers.support import keep_the_supported
from bssmf._solvers.finishers.surcharge import lift_the_surcharge
from bssmf._solvers.starts.extremes import WithVolume
from bssmf._solvers.starts.given import Given


def loss_for(blocks: Blocks, bounds: Bounds, settings: Settings) -> Loss:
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
    scale = Brightness if settings.divides_by_brightness else SampleScale
    problem = Problem(
        blocks,
        loss,
        settings.rank,
        settings.solved_as,
        settings.known,
        scale() if settings.has_sample_scale else NoScale(),
        row_features=settings.row_features,
        column_features=settings.column_features,
        simplices=settings.simplices,
        sample_weight=settings.sample_weight,
        budget=Budget(settings.max_iter, settings.inner_iter, settings.tol),
        last_transforms=(WithVolume(float(settings.min_volume)),) if settings.min_volume else (),
    )
    if not settings.penalised:
        return problem
    penalties = WithPenalties(settings.penalty_W, settings.penalty_H)
    return replace(problem, last_transforms=(*problem.last_transforms, penalties))


def runs_for(problem: Problem, settings: Settings) -> Runs:
    rng, checkpoint = as_generator(settings.random_state), None
    n_starts = None if settings.searches else int(settings.n_init)
    if settings.checkpoint is not None:
        identity = identity_of(problem.blocks, problem.loss.bounds, settings, rng)
        checkpoint = Checkpoint(Path(settings.checkpoint), identity, n_starts or 2**31)
    finishers: list[Finisher] = [keep_the_supported] if settings.sparse_H else []
    if problem.loss.uncharged is not problem.loss:
        finishers.append(lift_the_surcharge)
    if settings.prior and not problem.loss.quadratic:
        finishers.append(smooth)
    about = FitMetadata(settings.model, settings.unstored_as(), float(settings.min_volume))
    return Runs(
        solver_for(settings),
        tuple(finishers),
        rng,
        about._replace(loss=settings.loss, bounds_on=settings.bounds_on),
        settings.init if isinstance(settings.init, str) else Given(*settings.init),
        n_starts,
        settings.progress,
        settings.callback,
        checkpoint,
        subsamples=settings.allows_subsamples and settings.method >= 5,
    )
