"""Pictures of all the samples' shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bssmf._data.foreign_frames import as_pandas
from bssmf._fitted.matching import lineages
from bssmf._fitted.positions import Axis
from bssmf._model import Factorization, fitted_of
from bssmf.plot._drawing import add_legend, as_plain_text, axes_or_new, component_names, palette_of

_MOST_BARS, _MOST_GROUPED_BARS, _MOST_POINTS = 300, 3000, 5000


def _spread(count: int, most: int) -> Any:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def memberships(
    model: Factorization | Sequence[Factorization],
    *,
    groups: Any = None,
    names: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each sample's shares as a stacked bar, sorted by the largest. Many are thinned.

    `groups` has a label for each sample, such as its population. They are drawn in the order in
    which they first appear, or in that of their categories. Several models of the same samples are
    drawn one below the other, and a component keeps the colour of its match in the model above.

    Parameters
    ----------
    model : Factorization, or a list of them
    groups : n labels, optional
    names : r strings, optional
        Of the components.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    What Matplotlib drew

    Examples
    --------
    >>> model = bssmf(np.random.default_rng(0).random((16, 40)), 3, random_state=0)
    >>> drawn = plot.memberships(model, groups=["north", "south"] * 20)
    """
    single = isinstance(model, Factorization)
    models: list[Any] = [model] if single else list(model)
    for one in models:
        fitted_of(one).check_has_samples("plot.memberships")
    if len({one.H.shape[1] for one in models}) != 1:
        raise ValueError("Give one model, or several that were fitted to the same samples.")
    ax, n = axes_or_new(ax), models[0].H.shape[1]
    labels, group = _grouping(groups, models[0])
    order = _sorted_within(group, models[-1].H, groups is not None)
    shown = _spread(n, _MOST_BARS if groups is None else _MOST_GROUPED_BARS)
    edges, palette = np.append(shown, n), palette_of(max(len(one.H) for one in models))
    drawn = []
    for level, (one, colours) in enumerate(
        zip(models, lineages([one.H for one in models]), strict=True)
    ):
        H, floor = one.H[:, order[np.append(shown, n - 1)]], np.full(len(edges), -1.08 * level)
        layers = {}
        for k in np.argsort(colours):
            style = {"step": "post", "color": palette[colours[k]], "lw": 0, "antialiased": False}
            layers[k] = ax.fill_between(edges, floor, floor := floor + H[k], **style)
        drawn.append([layers[k] for k in range(len(H))])
    ax.margins(0)
    if groups is None:
        ax.set(xlabel="samples, by their main component")
    else:
        ends = np.cumsum([0, *np.bincount(group)])
        ax.vlines(ends[1:-1], *ax.get_ylim(), color="white", lw=0.6)
        texts = list(map(as_plain_text, labels))
        ax.set_xticks((ends[1:] + ends[:-1]) / 2, texts, rotation=90, fontsize="small")
        ax.tick_params(length=0)
    if single:
        ax.set(ylabel="share")
    else:
        ax.set_yticks(0.5 - 1.08 * np.arange(len(models)), [f"r = {len(one.H)}" for one in models])
    if single or names is not None:
        add_legend(ax, drawn[-1], component_names(names, models[-1]))
    return drawn[0] if single else drawn


def _by_sample(values: Any, model: Factorization) -> Any:
    """Put a labelled Series into the order of the samples, if it has them all."""
    values, samples = as_pandas(values, "groups"), model.column_labels
    if not hasattr(values, "iloc") or samples is None or not values.index.is_unique:
        return values
    places = Axis("sample", len(values), values.index.to_numpy()).spelled_as(samples)
    return values if (places < 0).any() else values.iloc[places]


def _grouping(groups: Any, model: Factorization) -> tuple[list[Any], Any]:
    """Return the groups' labels, and each sample's place among them."""
    import pandas as pd

    n = model.H.shape[1]
    if groups is None:
        return [], np.zeros(n, int)
    groups = _by_sample(groups, model)
    if np.shape(groups) != (n,):
        raise ValueError(
            f"groups has shape {np.shape(groups)}. Give a label for each of the {n} samples."
        )
    groups = pd.Series(groups)
    places, labels = groups.factorize(sort=groups.dtype == "category", use_na_sentinel=False)
    return labels.tolist(), places


def _sorted_within(group: Any, H: Any, by_groups_main: bool) -> Any:
    """Sort each group by its main component. Without groups, each sample's own is used."""
    if not by_groups_main:
        return np.lexsort((-H.max(axis=0), H.argmax(axis=0)))
    main = np.array([np.bincount(group, shares) for shares in H]).argmax(axis=0)
    return np.lexsort((-H[main[group], np.arange(len(group))], group))


def simplex(
    model: Factorization, colour: Any = None, *, names: Sequence[Any] | None = None, ax: Any = None
) -> Any:
    """Draw each sample between the components, at the corners of a polygon.

    Beyond r = 3 this is a projection, in which different mixtures can meet. `colour` has a number
    for each sample.

    Parameters
    ----------
    model : Factorization
    colour : array of shape (n,), optional
    names : r strings, optional
        Of the components.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    What Matplotlib drew

    Examples
    --------
    >>> model = bssmf(np.random.default_rng(0).random((16, 40)), 3, random_state=0)
    >>> drawn = plot.simplex(model, colour=model.H[0])
    """
    fitted_of(model).check_has_samples("plot.simplex")
    ax, (r, n) = axes_or_new(ax), model.H.shape
    angles = np.pi / 2 - 2 * np.pi * np.arange(r + 1) / r
    corners, shown = np.array([np.cos(angles), np.sin(angles)]), _spread(n, _MOST_POINTS)
    H = model.H[:, shown]
    colour = (
        palette_of(r)[H.argmax(axis=0)]
        if colour is None
        else np.asarray(_by_sample(colour, model))[shown]
    )
    ax.plot(*corners, color="0.6", lw=0.8)
    for corner, name in zip(corners.T, component_names(names, model), strict=False):
        ax.text(*1.14 * corner, name, ha="center", va="center")
    ax.set(aspect="equal", xlim=(-1.25, 1.25), ylim=(corners[1].min() - 0.25, 1.25))
    ax.set_axis_off()
    return ax.scatter(*corners[:, :r] @ H, c=colour, s=8, alpha=0.7, lw=0)
