"""A reference for counts: sources of any depth, and genes that are off by factors of their own."""

import numpy as np

from bssmf._fields.counts import are_whole
from bssmf._fitted.fitted import Fitted
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_SUMS_DIFFER = 1.05  # times, which is more than rounding gives
# Fewer are noisy, and more let in those that mislead. Eleven real sets of bulk expression chose it.
_MARKERS = 300  # for each component
_LEAST_BIAS = 0.2  # the deviation of the factors' logarithms. In those sets it is 0.2 to 1.2.
_LEAST_COUNT, _LEAST_GENES = 10, 100  # A smaller count is mostly noise.
_FARTHEST = 2.0  # in the logarithm, so that a few absent genes do not decide


def at_one_depth(W: Array, settings: Settings) -> tuple[Array, list[str]]:
    """Return the known components, and a remark on what H is a share of.

    The sum of a mean cell is its size, but that of raw counts is only how deeply they were read.
    """
    if not (settings.loss_type.counts and settings.has_sample_scale):
        return W, []
    sums = W.sum(axis=0, dtype=np.float64)
    if sums.min() <= 0 or (ratio := sums.max() / sums.min()) <= _SUMS_DIFFER:
        return W, []
    if settings.check and are_whole(W):
        return W * (sums.mean() / sums), [
            f"H is a share of the reads: known_W holds raw counts whose depths differ {ratio:.3g} "
            "times, so its columns were brought to one sum"
        ]
    return W, [
        f"H is a share of cells, not of reads, if known_W holds mean cells: its columns' sums "
        f"differ {ratio:.3g} times. If those are only depths, divide by them"
    ]


def markers_of(W: Array) -> Array:
    """Return each component's rows that most exceed the next highest component's."""
    W = W / np.maximum(W.sum(axis=0, dtype=np.float64), 1e-300)
    second, first = np.sort(W, axis=1)[:, -2:].T + 0.1 * np.median(W[W > 0])
    order = np.argsort(second / first, kind="stable")
    owners = W.argmax(axis=1)[order]
    return np.sort(np.concatenate([order[owners == k][:_MARKERS] for k in range(W.shape[1])]))


def bias_of(X: Array, predicted: Array) -> float:
    """Return the deviation of the logarithm of the genes' own factors, or 0 if none shows.

    Noise differs between two halves of the samples, and a gene's factor does not. A lone sample
    can only be compared with the Poisson's noise.
    """
    counted, seen = are_whole(X), ~np.isnan(X)
    # Unless the factors outweigh the noise of a single sample, it needs all its features.
    level = np.median(predicted, axis=1)
    judged = level >= max(np.median(level), _LEAST_COUNT * counted, 1e-300)
    halves = [slice(0, None, 2), slice(min(1, X.shape[1] - 1), None, 2)]
    observed, expected = (
        np.array([np.where(seen, one, 0)[judged, half].sum(axis=1) for half in halves])
        for one in (X, predicted)
    )
    usable = expected.all(axis=0)
    if usable.sum() < _LEAST_GENES or np.mean(X[judged] == 0) > 0.5:
        return 0.0
    logs = np.log(np.maximum(observed[:, usable] / expected[:, usable], 1e-300))
    logs = np.clip(logs - np.median(logs, axis=1, keepdims=True), -_FARTHEST, _FARTHEST)
    shared = np.prod(logs - logs.mean(axis=1, keepdims=True), axis=0)
    if counted and X.shape[1] == 1:
        shared -= 1 / expected[0, usable]
    beyond_chance = shared.mean() - 3 * shared.std() / np.sqrt(len(shared))
    return float(np.sqrt(shared.mean())) if beyond_chance > _LEAST_BIAS**2 else 0.0


def may_be_biased(settings: Settings) -> bool:
    """Say whether the residuals are the reference's. Anything free would take up its errors."""
    full = 1 < settings.known.n_components == settings.rank
    return full and settings.check and settings.loss_type.counts and settings.batch is None


def with_bias_noted(model: Fitted, sample: Array, settings: Settings) -> Fitted:
    """Note a bias, and the markers that are to give H. `sample` is that of `OpenData`."""
    (m, size), n = sample.shape, model.H.shape[1]
    predicted = model.W.astype(np.float64) @ model.amounts[:, np.arange(size) * n // size]
    if not (bias := bias_of(sample, predicted)):
        return model
    remark = f"known_W's features are off by factors of their own, typically {np.exp(bias):.2g}"
    # The other losses and options weigh the evidence of all the features in their own ways.
    plain = settings.loss == "poisson" and not (settings.sparse_H or settings.prior)
    plain = plain and settings.known_H is None and settings.penalty_H is None
    if plain and len(markers := markers_of(model.W)) < m:
        model = model.noting(markers=markers.tolist())
        remark += f", so H is from the {len(markers):,} informative ones (check=False uses all)"
    remarks = [*model.notes.get("remarks", ()), f"{remark}. Standard errors omit this bias"]
    return model.noting(reference_bias=bias, remarks=remarks)
