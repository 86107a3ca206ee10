"""Every "auto", once: for the functions, the estimators and the command. No clock has a say."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._api.alignment import align_known
from bssmf._blocks.base import Blocks
from bssmf._blocks.opening import is_dask, open_blocks
from bssmf._blocks.sampling import even_sample, part_of
from bssmf._common.resources import computing
from bssmf._common.warning import refuse
from bssmf._data.answers import refuse_weights
from bssmf._data.forms import shape_of, working_dtype
from bssmf._data.groups import as_batches, as_weights
from bssmf._data.labels import DataAndLabels, take_labels
from bssmf._data.packed import PackedGenotypes
from bssmf._fields import answers, counts, genotypes, spectra, unstored
from bssmf._fitted.fit_warnings import differ_in_size
from bssmf._problem.dominance import far_value, what_decides
from bssmf._problem.missing_codes import advice, suspected_code
from bssmf._run.solve import solve
from bssmf._run.subsample import has_rows_to_spare
from bssmf._setup.identity import choices_in
from bssmf._setup.posing import OpenData, posed_by
from bssmf._setup.settings import Settings, options_of, solver_for
from bssmf_kernels.layout import Array

_NEARLY_COMPLETE = 0.92  # With a tenth held out, the gaps are what is asked for.
# A row with e entries fits about r/e of its noise, and adds as much to the error in its gaps.
_MOST_LEVERAGE = 0.5
_TINY = 2000  # entries, which are too few for the prior to find out that they are exact
# For single precision. The size does not depend on the rank, so one build serves all ranks.
_LARGE = 5e5  # entries
# Of the sum of squares. Rounding is 1e-7 of that sum, and a fit stops at gains of 1e-4 of the loss.
_LEAST_NOISE = 5e-3
_USUAL = 1e-10, 1e10


def chosen_for(X: Any, mask: Any, settings: Settings) -> Settings:
    """Return the call with all its choices made, and fit nothing."""
    with open_data(X, mask, settings) as (_, settings):
        return settings


@contextmanager
def open_data(X: Any, mask: Any, settings: Settings) -> Iterator[tuple[OpenData, Settings]]:
    """Check X, go over it once, and choose what the call leaves open."""
    settings = _from_the_arguments(settings)
    solver_for(settings)  # It refuses what does not combine, before X is read.
    given = take_labels(X, mask, settings.init)
    if settings.check and hasattr(given.X, "iloc") and given.X.ndim == 2:
        refuse_weights(given.X)
    dtype = None
    if settings.known:
        given, settings = align_known(given, settings)
        dtype = _precision_for(settings.known_W)
    _check_size(given.X, settings)
    if settings.batch is not None or settings.sample_weight is not None:
        n = shape_of(given.X, "X")[1]
        batch = as_batches(settings.batch, given, n)
        weights = as_weights(settings.sample_weight, given, n)
        settings = replace(settings, batch=batch, sample_weight=weights)
    if given.simplices is not None:
        settings = answers.as_probabilities(settings, given.simplices)
    if sparse.issparse(given.X) or is_dask(given.X):
        settings = unstored.defaults(settings, given)
    absent = settings.unstored_as(given.unstored)
    X = settings.loss_type.stored(given.X, given.mask, absent)
    with computing(settings.n_threads), ExitStack() as opened:
        blocks = opened.enter_context(open_blocks(X, given.mask, absent, dtype))
        if not blocks.summary.n_observed:
            raise ValueError(
                "X has no observed entry: each is NaN, masked or unstored. In a mask, True means "
                "observed; if a sparse X's unstored entries are zeros, pass unstored='zero'."
            )
        settings = _from_the_data(settings, OpenData(given, blocks))
        absent = settings.unstored_as(given.unstored)
        stored = settings.loss_type.stored(X, given.mask, absent)
        if (dtype := _precision(settings, blocks)) != blocks.dtype or stored is not X:
            opened.close()
            blocks = opened.enter_context(open_blocks(stored, given.mask, absent, dtype))
        yield OpenData(given, blocks, _suits_single(blocks, settings)), settings


def _check_size(X: Any, settings: Settings) -> None:
    """Refuse a shape that is too large before reading X, which takes memory for each row."""
    shape = getattr(X, "shape", ())
    known = isinstance(getattr(X, "dtype", None), np.dtype) and not np.isnan(shape).any()
    if known and len(shape) == 2 and settings.rank <= min(shape):
        m, n = map(int, shape)
        solver_for(settings).check_memory((m, n), working_dtype(X.dtype), settings.rank)


def fields_of(given: DataAndLabels) -> list[ModuleType]:
    """Return the fields that the data says it is of. Each has `defaults` and `extras`."""
    packed = given.kind == "genotypes" or isinstance(given.X, PackedGenotypes)
    return [field for field, is_of in ((genotypes, packed), (spectra, given.scene_shape)) if is_of]


def _from_the_arguments(settings: Settings) -> Settings:
    if settings.checkpoint and (stored := choices_in(settings.checkpoint)):
        paper = Settings(settings.model, 1, loss=stored["loss"])
        implied = {"unstored": paper.unstored_as(), "sample_scale": paper.has_sample_scale}
        implied |= {"archetypal": False, "min_volume": 0.0}
        stored = {
            name: one for name, one in stored.items() - implied.items() if name in settings.open
        }
        if settings.allows(**stored):  # Otherwise it is of another fit, and will be refused.
            return replace(settings.choosing("as in the checkpoint", **stored), open=frozenset())
    if settings.solver != "auto":
        return settings.choosing(
            f"solver={settings.solver!r}", loss="squared", prior=None, n_init=1
        )
    if settings.batch is not None:
        settings = settings.choosing("batch is for counts", loss="poisson")
    for option in options_of(settings):
        if option in ("bounds_on", "row_features", "column_features"):
            settings = settings.choosing(f"{option} needs them", loss="squared", prior="learned")
    return settings


def _from_the_data(settings: Settings, data: OpenData) -> Settings:
    for field in fields_of(data.given):
        settings = field.defaults(settings, data)
    if "loss" in settings.open:
        settings = _loss(settings, data)
    if settings.loss == "binomial":
        settings = answers.defaults(settings, data)
    if "sample_scale" in settings.open and _needs_a_scale(settings, data):
        settings = settings.preferring("the samples differ in size from known_W", sample_scale=True)
    if "prior" in settings.open:
        settings = _prior(settings, data)
    return _starts(settings, data) if "n_init" in settings.open else settings


def _loss(settings: Settings, data: OpenData) -> Settings:
    """Under the squared loss, a few large values can decide a fit."""
    blocks, check = data.blocks, settings.check
    may_be_coded = data.given.kind != "counts" and not _is_inside(settings, blocks)
    if check and may_be_coded and (code := suspected_code(blocks, usual_only=True)) is not None:
        refuse(f"The value {code:g} lies far from all the others. {advice(code)}")
    settings = counts.defaults(settings, data)
    # The largest counts are sound, however far out they lie.
    if (
        "loss" in settings.open
        and check
        and not (blocks.summary.weighted or counts.look_counted(data))
    ):
        mendable = blocks.density >= 0.5 and settings.allows(loss="robust")
        if (value := far_value(blocks.summary)) is not None:
            if not mendable:
                refuse(
                    f"A few entries of X, such as {value:g}, lie far from all the others, and "
                    "would decide the fit. Correct them, or put NaN in their place."
                )
            return settings.choosing(
                f"a few entries, such as {value:g}, lie far out", loss="robust"
            )
        if mendable and (cause := what_decides(data.sample, settings.rank, data.given.rows)):
            return settings.choosing(cause, loss="robust")
    return settings.choosing("nothing speaks for another", loss="squared")


def _is_inside(settings: Settings, blocks: Blocks) -> bool:
    """Say whether the user gave one range, which holds all of X."""
    if not all(isinstance(bound, int | float | np.number) for bound in (settings.a, settings.b)):
        return False
    return bool(
        settings.a <= blocks.summary.low.min() and blocks.summary.high.max() <= settings.b < np.inf
    )


def _needs_a_scale(settings: Settings, data: OpenData) -> bool:
    W = settings.known_W
    if W is None or W.shape != (data.blocks.shape[0], settings.rank):
        return False
    if settings.is_bounded or settings.is_given("loss"):
        return False
    return not settings.has_sample_scale and W.min() >= 0 and differ_in_size(data.sample, W)


def _prior(settings: Settings, data: OpenData) -> Settings:
    blocks = data.blocks
    if blocks.gap_free:
        return settings.choosing("no entry is missing", prior=None)
    if not (settings.loss_type.quadratic and settings.allows(prior="learned")):
        return settings.choosing("the other settings call for none", prior=None)
    if blocks.density >= 0.5 and blocks.summary.weighted:
        return settings.choosing("the weights say how noisy each entry is", prior=None)
    if blocks.density >= _NEARLY_COMPLETE and _leverage(blocks, settings.rank) <= _MOST_LEVERAGE:
        return settings.choosing("few entries are missing", prior=None)
    if blocks.summary.n_observed <= _TINY and _is_exact(settings, data):
        return settings.choosing("X is fitted exactly without one", prior=None)
    return settings.choosing(
        f"{1 - blocks.density:.1%} of the entries are missing", prior="learned"
    )


def _leverage(blocks: Blocks, rank: int) -> float:
    """Return the mean, over the gaps, of the rank over their row's and their column's entries."""
    (m, n), total = blocks.shape, 0.0
    for entries, length in (blocks.summary.count, n), (blocks.column_counts, m):
        entries = entries[entries > 0]
        if (gaps := length - entries).any():
            total += float(np.average(rank / entries, weights=gaps))
    return total


def _is_exact(settings: Settings, data: OpenData) -> bool:
    """An exact fit shows nothing unless there are more entries than unknowns."""
    (m, n), rank, X = data.blocks.shape, settings.rank, data.sample
    free = rank - (settings.model == "bssmf")
    unknowns = free * (m + n - rank) + m * (rank - free)
    if rank > min(m, n) or data.blocks.summary.n_observed <= unknowns or X.shape != (m, n):
        return False
    # Whatever a model fits exactly, it does so without its bounds too, and sooner.
    options: dict[str, Any] = {"random_state": 0, "callback": lambda now: now.iteration == 100}
    trial = Settings("mf" if free == rank else "bssmf", rank, -np.inf, np.inf, **options)
    with open_data(X, None, trial) as opened:
        fitted = solve(*posed_by(*opened)[:2])[0]
    return fitted.loss <= 1e-9 * fitted.about.baseline_loss


def _starts(settings: Settings, data: OpenData) -> Settings:
    blocks = data.blocks
    own_start = not isinstance(settings.init, str) or settings.init == "random"
    if own_start or settings.max_iter or settings.tol == 0:
        return settings.choosing("the call sets the start or the iterations", n_init=1)
    free, loss = settings.rank - settings.known.n_components, settings.loss_type
    one_optimum = settings.model == "mf" and blocks.gap_free_unweighted
    if settings.rank == 1 or not free or one_optimum or (settings.prior and loss.quadratic):
        return settings.choosing("more starts would gain nothing", n_init=1)
    if settings.allows_subsamples and has_rows_to_spare(blocks, loss):
        return settings.choosing("a search on a quarter of the rows is quick", n_init="search")
    if solver_for(settings).work(blocks, loss, settings.rank) > loss.quick_work:
        return settings.choosing("n_init='search' may end lower, but takes over a second", n_init=1)
    return settings.choosing("X is small, so a search is quick", n_init="search")


def _precision(settings: Settings, blocks: Blocks) -> np.dtype:
    rounds = blocks.dtype == np.float32 and settings.loss_type.needs_float64(blocks.summary)
    if rounds and not settings.was_begun_in(blocks.dtype):
        return np.dtype(np.float64)
    return blocks.dtype


def _precision_for(known_W: Array | None) -> np.dtype | None:
    """Return float64 if float32 would round the known components."""
    with np.errstate(over="ignore"):
        exact = known_W is None or np.array_equal(known_W.astype(np.float32), known_W)
    return None if exact else np.dtype(np.float64)


def _suits_single(blocks: Blocks, settings: Settings) -> bool:
    """Large, noisy data is fitted in single precision, which is about twice as quick.

    What is known, a penalty or a given `tol` may ask for digits that the noise does not hide.
    """
    summary, loss = blocks.summary, settings.loss_type
    exacting = settings.known or settings.min_volume or settings.penalised
    exacting = exacting or settings.tol is not None
    # A wide simplex, or a far centre, would take the digits that the data needs.
    exacting = exacting or settings.bounds_on != "components" or settings.center is not True
    if blocks.dtype == np.float32 or exacting or settings.solver != "auto" or loss.transforms:
        return False
    if summary.least_nonzero < _LARGE or loss.needs_float64(summary):
        return False
    if (
        summary.weighted
        or settings.sample_weight is not None
        or not _USUAL[0] < _largest(blocks) < _USUAL[1]
    ):
        return False
    return not settings.was_begun_in(blocks.dtype) and _is_noisy(blocks, settings)


def _largest(blocks: Blocks) -> float:
    return float(max(blocks.summary.high.max(), -blocks.summary.low.min()))


def _is_noisy(blocks: Blocks, settings: Settings) -> bool:
    """No fit of some columns beats their principal components. Ratings are noisy by rounding."""
    if not blocks.gap_free:
        grades = np.unique(even_sample(blocks))
        coarse = len(grades) <= unstored.MOST_GRADES and _largest(blocks) < 100 * np.nanstd(grades)
        return bool(settings.prior and settings.loss_type.quadratic and coarse)
    n, rank = blocks.shape[1], settings.rank
    if rank >= min(blocks.shape):  # Nothing is left over, and the rank may yet be refused.
        return False
    size = min(n, 3 * rank + 10)
    X = part_of(blocks, np.arange(size) * n // size)
    X = X.astype(np.float64) if sparse.issparse(X) else np.asarray(X, np.float64)
    gram = X.T @ X
    squares = np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)
    whole = max(squares.sum(), blocks.summary.squares_about(0.0).sum() * size / n)
    return bool(squares[:-rank].sum() > _LEAST_NOISE * whole)
