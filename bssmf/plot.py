"""Pictures of a factorization. Each draws on `ax`, or a new one, and returns its artists."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from bssmf._data.foreign_frames import as_pandas
from bssmf._fitted.matching import SAME, lineages
from bssmf._fitted.positions import Axis
from bssmf._model import Factorization, fitted_of

__all__ = [
    "basis_images",
    "convergence",
    "memberships",
    "mixture",
    "rank_selection",
    "simplex",
    "spectra",
    "stability",
]

_MOST_BARS, _MOST_GROUPED_BARS, _MOST_POINTS = 300, 3000, 5000


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _colours(count: int) -> Any:
    if count <= 20:
        return mpl.colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    return mpl.colormaps["turbo"](np.linspace(0, 1, count))


def _names(names: Sequence[Any] | None, count: int) -> list[str]:
    """Return the components' names, safe from being read as mathematics."""
    if names is not None and len(names) != count:
        raise ValueError(
            f"names has {len(names)} items. Give one for each of the {count} components."
        )
    return [str(name).replace("$", r"\$") for name in (range(count) if names is None else names)]


def _component_names(names: Any, model: Factorization) -> list[str]:
    names = model.component_labels if names is None else names
    return _names(names, len(model.H))


def _legend(ax: Any, artists: Sequence[Any], names: list[str]) -> None:
    # Given explicitly, a name that starts with an underscore is not hidden.
    ax.legend(
        artists,
        names,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=-(-len(names) // 14),
        frameon=False,
        fontsize="small",
    )


def _spread(count: int, most: int) -> Any:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _mosaic(ax: Any, images: Any, shape: tuple[int, int] | None, across: int) -> tuple[Any, int]:
    """Draw the columns of `images` as tiles on one scale. Return the image and the tiles' pitch."""
    size, count = images.shape
    height, width = shape or (math.isqrt(size),) * 2
    if height * width != size:
        raise ValueError(
            f"A column has {size} values. Give shape=(height, width) with that product."
        )
    down = -(-count // across)
    tiles = np.full((down * across, height + 1, width + 1), np.nan)
    tiles[:count, :height, :width] = images.T.reshape(count, height, width)
    sheet = (
        tiles.reshape(down, across, height + 1, -1).swapaxes(1, 2).reshape(down * (height + 1), -1)
    )
    ax.set(xticks=[], yticks=[], frame_on=False)
    colours = mpl.colormaps["gray_r"].with_extremes(bad="0.75")
    return ax.imshow(sheet[:-1, :-1], colours, interpolation="nearest"), width + 1


def basis_images(
    model: Any, shape: tuple[int, int] | None = None, *, columns: int | None = None, ax: Any = None
) -> Any:
    """Draw the columns of a model's W, or of an array, as images. They are square by default.

    Parameters
    ----------
    model : Factorization, or an array of shape (m, r)
    shape : (height, width), optional
        Their product is m.
    columns : int, optional
        The number of images in each row of the picture.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    What Matplotlib drew

    Examples
    --------
    >>> model = bssmf(np.random.default_rng(0).random((16, 40)), 3, random_state=0)
    >>> drawn = plot.basis_images(model, (4, 4))
    """
    W = np.asarray(getattr(model, "W", model))
    return _mosaic(
        _axes(ax), W, shape, columns or min(W.shape[1], math.ceil(math.sqrt(2.5 * W.shape[1])))
    )[0]


def _two_errors(errors: Any, factor: Any, name: str) -> Any:
    if np.shape(errors) != factor.shape:
        raise ValueError(
            f"errors has shape {np.shape(errors)}, and {name} has {factor.shape}. Give the result "
            f"of standard_errors(model, X, of={name!r})."
        )
    return 2 * np.asarray(errors)


def _as_an_axis(labels: Any) -> Any:
    """Return row labels that can be places on an axis, as floats. Ids out of order cannot."""
    if labels is None or len(labels) < 3:
        return None
    try:
        places = labels.astype(float)
    except (TypeError, ValueError):
        return None
    steps = np.diff(places)
    return places if labels.dtype.kind == "f" or (steps > 0).all() or (steps < 0).all() else None


def spectra(
    model: Factorization,
    x: Any = None,
    *,
    errors: Any = None,
    names: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each column of W as a curve over `x`, with the finite bounds dashed.

    By default `x` is the row labels if they are floats or whole numbers in order, such as
    wavelengths or wavenumbers, or else positions.

    Parameters
    ----------
    model : Factorization
    x : array of shape (m,), optional
    errors : array of shape (m, r), optional
        From `standard_errors(..., of="W")`. A band shows two of them on each side.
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
    >>> drawn = plot.spectra(model, np.linspace(400, 700, 16))
    """
    ax, (m, r) = _axes(ax), model.W.shape
    labels = _as_an_axis(model.row_labels)
    by_wavelength = x is None and labels is not None
    x, gaps = labels if by_wavelength else np.arange(m) if x is None else x, np.empty(0, int)
    if by_wavelength:  # A line must not bridge the bands that were left out.
        gaps = 1 + np.flatnonzero(np.abs(np.diff(x)) > 3 * np.median(np.abs(np.diff(x))))

    def broken(*parts: Any) -> list[Any]:
        return [np.insert(part, gaps, np.nan) if len(gaps) else part for part in parts]

    def curve(values: Any, **style: Any) -> Any:
        return ax.plot(*broken(x, values), **style)[0]

    if errors is not None:
        reach = _two_errors(errors, model.W, "W")
        for w, band, colour in zip(model.W.T, reach.T, _colours(r), strict=True):
            ax.fill_between(*broken(x, w - band, w + band), color=colour, alpha=0.25, lw=0)
    lines = [curve(w, color=colour) for w, colour in zip(model.W.T, _colours(r), strict=True)]
    bounds = [
        curve(bound, ls="--", color="0.5", lw=0.8)
        for bound in (model.a, model.b)
        if np.isfinite(bound).any()
    ]
    _legend(ax, lines + bounds[:1], _component_names(names, model) + ["bounds"] * bool(bounds))
    ax.set(
        xlabel="wavelength"
        if by_wavelength and "scene_shape" in fitted_of(model).notes
        else "feature",
        ylabel="value",
    )
    return lines


def mixture(
    model: Factorization,
    column: Any,
    shape: tuple[int, int] | None = None,
    *,
    errors: Any = None,
    names: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw one sample's shares as bars or, given an image `shape`, as a sum of images.

    Parameters
    ----------
    model : Factorization
    column : label or position
        The sample.
    shape : (height, width), optional
    errors : array of shape (r, n), optional
        From `standard_errors`. Each bar then shows two of them on each side.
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
    >>> drawn = plot.mixture(model, 0)
    """
    ax, j = _axes(ax), int(fitted_of(model).columns.find(column))
    h, reach = model.H[:, j], None if errors is None else _two_errors(errors, model.H, "H")[:, j]
    order = np.argsort(-np.abs(h), kind="stable")
    order = order[: max(1, np.count_nonzero(np.abs(h) >= 0.005 * np.abs(h).sum()))]
    if shape is None:
        lines = None if reach is None else reach[order]
        bars = ax.barh(np.arange(len(order)), h[order], xerr=lines, color=_colours(len(h))[order])
        ax.set_yticks(np.arange(len(order)), np.array(_component_names(names, model))[order])
        ax.set(xlabel="share", ylim=(len(order) - 0.5, -0.5))
        return bars
    image, pitch = _mosaic(ax, np.c_[model.W @ h, model.W[:, order]], shape, len(order) + 1)
    captions = ["fit", *(f"{'+' if place else '='} {h[k]:.2f} ×" for place, k in enumerate(order))]
    ax.set_xticks((np.arange(len(captions)) + 0.5) * pitch - 1, captions)
    ax.tick_params(length=0)
    return image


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
    ax, n = _axes(ax), models[0].H.shape[1]
    labels, group = _grouping(groups, models[0])
    order = _sorted_within(group, models[-1].H, groups is not None)
    shown = _spread(n, _MOST_BARS if groups is None else _MOST_GROUPED_BARS)
    edges, palette = np.append(shown, n), _colours(max(len(one.H) for one in models))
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
        texts = _names(labels, len(labels))
        ax.set_xticks((ends[1:] + ends[:-1]) / 2, texts, rotation=90, fontsize="small")
        ax.tick_params(length=0)
    if single:
        ax.set(ylabel="share")
    else:
        ax.set_yticks(0.5 - 1.08 * np.arange(len(models)), [f"r = {len(one.H)}" for one in models])
    if single or names is not None:
        _legend(ax, drawn[-1], _component_names(names, models[-1]))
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
    ax, (r, n) = _axes(ax), model.H.shape
    angles = np.pi / 2 - 2 * np.pi * np.arange(r + 1) / r
    corners, shown = np.array([np.cos(angles), np.sin(angles)]), _spread(n, _MOST_POINTS)
    H = model.H[:, shown]
    colour = (
        _colours(r)[H.argmax(axis=0)]
        if colour is None
        else np.asarray(_by_sample(colour, model))[shown]
    )
    ax.plot(*corners, color="0.6", lw=0.8)
    for corner, name in zip(corners.T, _component_names(names, model), strict=False):
        ax.text(*1.14 * corner, name, ha="center", va="center")
    ax.set(aspect="equal", xlim=(-1.25, 1.25), ylim=(corners[1].min() - 0.25, 1.25))
    ax.set_axis_off()
    return ax.scatter(*corners[:, :r] @ H, c=colour, s=8, alpha=0.7, lw=0)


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
    ax, fitted, history, name, first = _axes(ax), fitted_of(model), model.history, "loss", 0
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
    (line,) = ax.plot(steps + 1, history[first:], label=label and _names([label], 1)[0])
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
    ax = _axes(ax)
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
    ax, (runs, r) = _axes(ax), found.by_run.shape
    places = np.arange(r) + np.linspace(-0.25, 0.25, runs + 2)[1:-1, None]
    points = ax.scatter(
        found.by_run, places, c=np.tile(_colours(r), (runs, 1)), s=18, alpha=0.7, lw=0
    )
    pairs = zip(_component_names(names, found.model), found.recurrence, strict=True)
    ax.set_yticks(np.arange(r), [f"{name}: in {share:.0%} of runs" for name, share in pairs])
    ax.axvline(SAME, color="0.5", ls="--", lw=0.8)
    ax.set(xlabel="cosine with the best run's component", ylim=(r - 0.5, -0.5))
    return points
