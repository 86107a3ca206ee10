"""Pictures of how a fit went: its convergence, its rank and its stability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bssmf._fitted.matching import SAME
from bssmf._model import Factorization, fitted_of
from bssmf.plot._drawing import as_plain_text, axes_or_new, component_names, palette_of


def convergence(model: Factorization, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw what the fit minimises, by iteration. Call it again with another `label` to compare.

    That is the loss, with any volume penalty. Under a prior it is minus the evidence bound.

    Parameters
    ----------
    model : Factorization
    label : str, optional
        For the legend.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    What Matplotlib drew

    Examples
    --------
    >>> model = bssmf(np.random.default_rng(0).random((16, 40)), 3, random_state=0)
    >>> drawn = plot.convergence(model, label="r = 3")
    """
    ax, fitted, history, name, first = axes_or_new(ax), fitted_of(model), model.history, "loss", 0
    if fitted.objectives is not None:
        history = fitted.objectives
        name = "loss + volume penalty" if fitted.about.min_volume else "weighted loss"
        if fitted.penalties:
            name = "loss + penalties"
        if fitted.about.loss_type.kept:
            name = "− log-likelihood, less a constant"
        if fitted.posterior:  # The first iteration has no uncertainty in W, and so no bound.
            name, first = "− evidence bound per entry", int(len(history) > 1)
    steps = np.arange(first, len(history))
    (line,) = ax.plot(steps + 1, history[first:], label=label and as_plain_text(label))
    ax.set(xlabel="iteration", ylabel=name)
    if not fitted.posterior and 0 < 10 * history.min() < history.max():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label:
        ax.legend(frameon=False)
    return line


def rank_selection(selection: Any, *, ax: Any = None) -> Any:
    """Draw the held-out error of each rank in a result of `select_rank`, and mark the choice.

    A second axis has the share of each rank's components that recur.

    Parameters
    ----------
    selection : RankSelection
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    What Matplotlib drew

    Examples
    --------
    >>> X = np.random.default_rng(0).random((16, 40))
    >>> drawn = plot.rank_selection(select_rank(X, [1, 2, 3], random_state=0))
    """
    ax = axes_or_new(ax)
    bars = ax.errorbar(selection.ranks, selection.mean, selection.std, marker="o", capsize=3)
    ax.axvline(
        selection.chosen, color="0.5", ls="--", lw=0.8, label=f"chosen: r = {selection.chosen}"
    )
    if selection.recurring is not None:
        shares, beside = selection.recurring / selection.ranks, ax.twinx()
        beside.plot(selection.ranks, shares, "s:", color="C1", ms=4)
        for place, count in zip(np.c_[selection.ranks, shares], selection.recurring, strict=True):
            beside.annotate(count, place, (0, 5), textcoords="offset points", ha="center", c="C1")
        beside.set_ylim(0, 1.12)
        beside.set_ylabel("share of the components that recur", color="C1")
    ax.set(xlabel="rank", ylabel=f"held-out {selection.measure}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="center right")
    return bars


def stability(found: Any, *, names: Sequence[Any] | None = None, ax: Any = None) -> Any:
    """Draw how closely each run of `identifiability.stability` found each component.

    Parameters
    ----------
    found : Stability
    names : r strings, optional
        Of the components.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    What Matplotlib drew

    Examples
    --------
    >>> X = np.random.default_rng(0).random((16, 40))
    >>> drawn = plot.stability(identifiability.stability(X, 3, n_runs=3, random_state=0))
    """
    ax, (runs, r) = axes_or_new(ax), found.by_run.shape
    places = np.arange(r) + np.linspace(-0.25, 0.25, runs + 2)[1:-1, None]
    points = ax.scatter(
        found.by_run, places, c=np.tile(palette_of(r), (runs, 1)), s=18, alpha=0.7, lw=0
    )
    pairs = zip(component_names(names, found.model), found.recurrence, strict=True)
    ax.set_yticks(np.arange(r), [f"{name}: in {share:.0%} of runs" for name, share in pairs])
    ax.axvline(SAME, color="0.5", ls="--", lw=0.8)
    ax.set(xlabel="cosine with the best run's component", ylim=(r - 0.5, -0.5))
    return points
