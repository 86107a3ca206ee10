"""How well restarts agree, for noisy data of which the theorems say nothing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bssmf._api.choices import chosen_for
from bssmf._api.fit import bssmf, known_options
from bssmf._common.arguments import as_generator, check_count
from bssmf._data.labels import Labelled
from bssmf._fitted.matching import SAME, matched
from bssmf._model import Factorization, as_factorization, fitted_of
from bssmf._setup.settings import Settings
from bssmf.identifiability._polytope import Array


@dataclass(frozen=True, eq=False)
class Stability:
    """The best of several fits, and how closely the others found each of its components.

    Attributes
    ----------
    model : Factorization
        The fit with the lowest loss.
    by_run : ndarray, shape (n_runs - 1, r)
        The cosine between each component and its match in each other run, after the average sample
        is taken from both. 1 is the same direction, and 0 an unrelated one.
    consensus : Factorization or None
        If it was asked for: the median of each component over the runs that found it, with H
        fitted to these. Its components are in the order of `model`'s.
    """

    model: Factorization
    by_run: Array
    consensus: Factorization | None = None

    @property
    def agreement(self) -> Array:
        """Each component's mean over the runs."""
        return np.asarray(self.by_run.mean(axis=0))

    @property
    def recurrence(self) -> Array:
        """The share of the other runs that found each component, with a cosine of at least 0.9."""
        return np.asarray((self.by_run >= SAME).mean(axis=0))

    def __repr__(self) -> str:
        return f"<Stability over {len(self.by_run) + 1} runs: {self.agreement.round(3).tolist()}>"


def stability(
    X: Any,
    r: int,
    a: Any = None,
    b: Any = None,
    mask: Any = None,
    *,
    n_runs: int = 10,
    consensus: bool = False,
    random_state: Any = None,
    **options: Any,
) -> Stability:
    """Fit `bssmf` from `n_runs` starts, and measure how well each component recurs.

    Agreement is evidence, not proof: similar starts can end alike where the answer is not unique.
    So the starts are the paper's random ones, unless `init` says otherwise. For counts, and
    beside known values, the default start is a random one too, and is used.
    `consensus=True` also combines the runs, as cNMF does.

    Parameters
    ----------
    X, r, a, b, mask
        As in `bssmf`. X is features × samples.
    n_runs : int
    consensus : bool
    random_state : int or numpy.random.Generator, optional
    **options
        Passed to `bssmf`.

    Returns
    -------
    Stability

    Examples
    --------
    >>> X = [[1, 5, 3], [5, 1, 3]]
    >>> identifiability.stability(X, 2, n_runs=3, random_state=0).agreement.round(2)
    array([1., 1.])
    """
    check_count("n_runs", n_runs, least=2)
    if consensus and options.get("bounds_on") == "predictions":
        raise ValueError(
            "consensus=True does not combine with bounds_on='predictions'. Leave one of them out."
        )
    rng, bases, best = as_generator(random_state), [], None
    settings = Settings.of("bssmf", r, a, b, known_options("stability", options))
    settings = chosen_for(X, mask, settings.choosing("each run is one start", n_init=1))
    options |= settings.chosen
    loss = settings.loss_type
    varied = loss.start == "multiplicative" or settings.known
    options.setdefault("init", "auto" if varied else "random")
    for _ in range(n_runs):
        model = bssmf(X, r, a, b, mask, random_state=rng, **options)
        bases.append(model.W)
        best = model if best is None or model.loss < best.loss else best
    assert best is not None
    runs = [matched(W, fitted_of(best)) for W in bases]
    others = (cosines for W, (_, cosines) in zip(bases, runs, strict=True) if W is not best.W)
    found = Stability(best, np.array(list(others)))
    if not consensus:
        return found
    W = _median_of_the_alike(runs)
    if best.sample_scale is not None:
        W *= best.W.sum(axis=0) / W.sum(axis=0)
    held = {
        name: options[name]
        for name in options.keys()
        & {"loss", "unstored", "batch", "sample_weight", "sample_scale", "n_threads", "progress"}
    }
    known_H, held = fitted_of(best).known_H, held | {"check": False, "prior": None}
    model = bssmf(
        X, r, best.a, best.b, mask, known_W=Labelled(W, best.row_labels), known_H=known_H, **held
    )
    # The medians were held in that fit, but they are estimates.
    about = fitted_of(model).about._replace(n_known=fitted_of(best).about.n_known)
    combined = replace(fitted_of(model), component_labels=best.component_labels, about=about)
    combined = combined.noting(chosen=fitted_of(best).notes["chosen"])
    return replace(found, consensus=as_factorization(combined))


def _median_of_the_alike(runs: list[tuple[Array, Array]]) -> Array:
    return np.column_stack(
        [
            np.median([W[:, k] for W, cosines in runs if cosines[k] >= min(SAME, highest)], axis=0)
            for k, highest in enumerate(np.max([cosines for _, cosines in runs], axis=0))
        ]
    )
