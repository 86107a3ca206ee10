"""Every "auto", once: for the functions, the estimators and the command. No clock has a say."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._api.alignment import align_known, precision_for
from bssmf._api.checks import check_size
from bssmf._api.fitting import fields_of, fit_data, posed_by
from bssmf._blocks.base import Blocks
from bssmf._blocks.opening import open_blocks
from bssmf._common.resources import computing
from bssmf._common.warning import refuse
from bssmf._data.answers import refuse_weights
from bssmf._data.arrays import shape_of
from bssmf._data.groups import as_batches, as_weights
from bssmf._data.labels import take_labels
from bssmf._fields import answers, counts, unstored
from bssmf._fields.base import Call, OpenData
from bssmf._fitted.fit_warnings import differ_in_size
from bssmf._model import Fitted
from bssmf._problem.dominance import far_value, what_decides
from bssmf._problem.missing_codes import advice, suspected_code
from bssmf._run.subsample import has_rows_to_spare
from bssmf._setup.combining import options_of, solver_for
from bssmf._setup.identity import choices_in
from bssmf._setup.settings import Settings

_NEARLY_COMPLETE = 0.92  # With a tenth held out, the gaps are what is asked for.
# A row with e entries fits about r/e of its noise, and adds as much to the error in its gaps.
_MOST_LEVERAGE = 0.5
_TINY = 2000  # entries, which are too few for the prior to find out that they are exact


def factorize(X: Any, mask: Any, call: Call) -> Fitted:
    with open_data(X, mask, call) as (data, call):
        return fit_data(data, call)


def bare_fit(X: Any, mask: Any, call: Call) -> Fitted:
    """Fit a part of data that has been checked, for its factors alone."""
    with open_data(X, mask, call) as (data, call):
        return posed_by(data, call).fit()[0]


def chosen_for(X: Any, mask: Any, call: Call) -> Call:
    """Return the call with all its choices made, and fit nothing."""
    with open_data(X, mask, call) as (_, call):
        return call


@contextmanager
def open_data(X: Any, mask: Any, call: Call) -> Iterator[tuple[OpenData, Call]]:
    """Check X, go over it once, and choose what the call leaves open."""
    call = _from_the_arguments(call)
    settings = call.settings
    solver_for(settings)  # It refuses what does not combine, before X is read.
    given = take_labels(X, mask, settings.init)
    if settings.check and hasattr(given.X, "iloc") and given.X.ndim == 2:
        refuse_weights(given.X)
    dtype = None
    if settings.known:
        given, call = align_known(given, call)
        settings, dtype = call.settings, precision_for(call.settings.known_W)
    check_size(given.X, settings)
    if settings.batch is not None or settings.sample_weight is not None:
        n = shape_of(given.X, "X")[1]
        batch, weights = (
            as_batches(settings.batch, given, n),
            as_weights(settings.sample_weight, given, n),
        )
        call = replace(call, settings=replace(settings, batch=batch, sample_weight=weights))
    if given.simplices is not None:
        call = answers.as_probabilities(call, given.simplices)
    call = unstored.defaults(call, given)
    absent = call.settings.unstored_as(given.unstored)
    X = settings.loss_type.stored(given.X, given.mask, absent)
    with computing(settings.n_threads), ExitStack() as opened:
        blocks = opened.enter_context(open_blocks(X, given.mask, absent, dtype))
        if not blocks.summary.n_observed:
            raise ValueError(
                "X has no observed entry: each is NaN, masked or unstored. In a mask, True means "
                "observed; if a sparse X's unstored entries are zeros, pass unstored='zero'."
            )
        call = _from_the_data(call, OpenData(given, blocks))
        absent = call.settings.unstored_as(given.unstored)
        stored = call.settings.loss_type.stored(X, given.mask, absent)
        if (dtype := _precision(call.settings, blocks)) != blocks.dtype or stored is not X:
            opened.close()
            blocks = opened.enter_context(open_blocks(stored, given.mask, absent, dtype))
        yield OpenData(given, blocks), call


def _precision(settings: Settings, blocks: Blocks) -> np.dtype:
    rounds = blocks.dtype == np.float32 and settings.loss_type.needs_float64(blocks.summary)
    if rounds and not settings.was_begun_in(blocks.dtype):
        return np.dtype(np.float64)
    return blocks.dtype


def _from_the_arguments(call: Call) -> Call:
    settings = call.settings
    if settings.checkpoint and (stored := choices_in(settings.checkpoint)):
        paper = Settings(settings.model, 1, stored["loss"])
        implied = {"unstored": paper.unstored_as(), "sample_scale": paper.has_sample_scale}
        implied |= {"archetypal": False, "min_volume": 0.0}
        stored = {name: one for name, one in stored.items() - implied.items() if name in call.open}
        if call.allows(**stored):  # Otherwise it is of another fit, and will be refused.
            return replace(call.choosing("as in the checkpoint", **stored), open=frozenset())
    if settings.solver != "auto":
        return call.choosing(f"solver={settings.solver!r}", loss="squared", prior=None, n_init=1)
    if settings.batch is not None:
        call = call.choosing("batch is for counts", loss="poisson")
    for option in options_of(settings).keys() & {"bounds_on", "row_features", "column_features"}:
        call = call.choosing(f"{option} needs them", loss="squared", prior="learned")
    return call


def _from_the_data(call: Call, data: OpenData) -> Call:
    for field in fields_of(data.given):
        call = field.defaults(call, data)
    if "loss" in call.open:
        call = _loss(call, data)
    if call.settings.loss == "binomial":
        call = answers.defaults(call, data)
    if "sample_scale" in call.open and not call.is_bounded and _needs_a_scale(call, data):
        call = call.preferring("the samples differ in size from known_W", sample_scale=True)
    if "prior" in call.open:
        call = _prior(call, data)
    return _starts(call, data) if "n_init" in call.open else call


def _loss(call: Call, data: OpenData) -> Call:
    """Under the squared loss, a few large values can decide a fit."""
    blocks, check = data.blocks, call.settings.check
    may_be_coded = data.given.kind != "counts" and not _is_inside(call, blocks)
    if check and may_be_coded and (code := suspected_code(blocks, usual_only=True)) is not None:
        refuse(f"The value {code:g} lies far from all the others. {advice(code)}")
    call = counts.defaults(call, data)
    # The largest counts are sound, however far out they lie.
    if "loss" in call.open and check and not (blocks.summary.weighted or counts.look_counted(data)):
        mendable = blocks.density >= 0.5 and call.allows(loss="robust")
        if (value := far_value(blocks.summary)) is not None:
            if not mendable:
                refuse(
                    f"A few entries of X, such as {value:g}, lie far from all the others, and "
                    "would decide the fit. Correct them, or put NaN in their place."
                )
            return call.choosing(f"a few entries, such as {value:g}, lie far out", loss="robust")
        if mendable and (cause := what_decides(data.sample, call.settings.rank, data.given.rows)):
            return call.choosing(cause, loss="robust")
    return call.choosing("nothing speaks for another", loss="squared")


def _is_inside(call: Call, blocks: Blocks) -> bool:
    """Say whether the user gave one range, which holds all of X."""
    if not all(isinstance(bound, int | float | np.number) for bound in (call.a, call.b)):
        return False
    return bool(call.a <= blocks.summary.low.min() and blocks.summary.high.max() <= call.b < np.inf)


def _needs_a_scale(call: Call, data: OpenData) -> bool:
    W, settings = call.settings.known_W, call.settings
    if W is None or W.shape != (data.blocks.shape[0], settings.rank) or call.is_given("loss"):
        return False
    return not settings.has_sample_scale and W.min() >= 0 and differ_in_size(data.sample, W)


def _prior(call: Call, data: OpenData) -> Call:
    blocks, settings = data.blocks, call.settings
    if blocks.gap_free:
        return call.choosing("no entry is missing", prior=None)
    if not (settings.loss_type.quadratic and call.allows(prior="learned")):
        return call.choosing("the other settings call for none", prior=None)
    if blocks.density >= 0.5 and blocks.summary.weighted:
        return call.choosing("the weights say how noisy each entry is", prior=None)
    if blocks.density >= _NEARLY_COMPLETE and _leverage(blocks, settings.rank) <= _MOST_LEVERAGE:
        return call.choosing("few entries are missing", prior=None)
    if blocks.summary.n_observed <= _TINY and _is_exact(call, data):
        return call.choosing("X is fitted exactly without one", prior=None)
    return call.choosing(f"{1 - blocks.density:.1%} of the entries are missing", prior="learned")


def _leverage(blocks: Blocks, rank: int) -> float:
    """Return the mean, over the gaps, of the rank over their row's and their column's entries."""
    (m, n), total = blocks.shape, 0.0
    for entries, length in (blocks.summary.count, n), (blocks.column_counts, m):
        entries = entries[entries > 0]
        if (gaps := length - entries).any():
            total += float(np.average(rank / entries, weights=gaps))
    return total


def _is_exact(call: Call, data: OpenData) -> bool:
    """An exact fit shows nothing unless there are more entries than unknowns."""
    (m, n), rank, X = data.blocks.shape, call.settings.rank, data.sample
    free = rank - (call.settings.model == "bssmf")
    unknowns = free * (m + n - rank) + m * (rank - free)
    if rank > min(m, n) or data.blocks.summary.n_observed <= unknowns or X.shape != (m, n):
        return False
    # Whatever a model fits exactly, it does so without its bounds too, and sooner.
    options: dict[str, Any] = {"random_state": 0, "callback": lambda now: now.iteration == 100}
    trial = Settings("mf" if free == rank else "bssmf", rank, **options)
    fitted = bare_fit(X, None, Call(trial, -np.inf, np.inf))
    return fitted.loss <= 1e-9 * fitted.about.baseline_loss


def _starts(call: Call, data: OpenData) -> Call:
    settings, blocks = call.settings, data.blocks
    own_start = not isinstance(settings.init, str) or settings.init == "random"
    if own_start or settings.max_iter or settings.tol == 0:
        return call.choosing("the call sets the start or the iterations", n_init=1)
    free, loss = settings.rank - settings.known.n_components, settings.loss_type
    one_optimum = settings.model == "mf" and blocks.gap_free_unweighted
    if settings.rank == 1 or not free or one_optimum or (settings.prior and loss.quadratic):
        return call.choosing("more starts would gain nothing", n_init=1)
    if settings.allows_subsamples and has_rows_to_spare(blocks, loss):
        return call.choosing("a search on a quarter of the rows is quick", n_init="search")
    if solver_for(settings).work(blocks, loss, settings.rank) > loss.quick_work:
        return call.choosing("n_init='search' may end lower, but takes over a second", n_init=1)
    return call.choosing("X is small, so a search is quick", n_init="search")
