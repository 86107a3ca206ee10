"""Pictures of a factorization. Each draws on `ax`, or a new one, and returns its artists."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from bssmf._model import Factorization

__all__ = [
    "basis_images",
    "convergence",
    "memberships",
    "mixture",
    "rank_selection",
    "simplex",
    "spectra",
]

_MOST_BARS, _MOST_POINTS = 300, 5000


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
    """Draw the columns of a model's W, or of an array, as images. They are square by default."""
    W = np.asarray(getattr(model, "W", model))
    return _mosaic(
        _axes(ax), W, shape, columns or min(W.shape[1], math.ceil(math.sqrt(2.5 * W.shape[1])))
    )[0]


def spectra(
    model: Factorization, x: Any = None, *, names: Sequence[Any] | None = None, ax: Any = None
) -> Any:
    """Draw each column of W as a curve over `x`, with the finite bounds dashed."""
    ax, (m, r) = _axes(ax), model.W.shape
    x = np.arange(m) if x is None else x
    lines = [
        ax.plot(x, w, color=colour)[0] for w, colour in zip(model.W.T, _colours(r), strict=True)
    ]
    bounds = [
        ax.plot(x, bound, "--", color="0.5", lw=0.8)[0]
        for bound in (model.a, model.b)
        if np.isfinite(bound).any()
    ]
    _legend(ax, lines + bounds[:1], _names(names, r) + ["bounds"] * bool(bounds))
    ax.set(xlabel="feature", ylabel="value")
    return lines


def mixture(
    model: Factorization,
    column: Any,
    shape: tuple[int, int] | None = None,
    *,
    names: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw one sample's shares as bars or, given an image `shape`, as a sum of images."""
    ax, h = _axes(ax), model.H[:, int(model._columns.find(column))]
    order = np.argsort(-np.abs(h), kind="stable")
    order = order[: max(1, np.count_nonzero(np.abs(h) >= 0.005 * np.abs(h).sum()))]
    if shape is None:
        bars = ax.barh(np.arange(len(order)), h[order], color=_colours(len(h))[order])
        ax.set_yticks(np.arange(len(order)), np.array(_names(names, len(h)))[order])
        ax.set(xlabel="share", ylim=(len(order) - 0.5, -0.5))
        return bars
    image, pitch = _mosaic(ax, np.c_[model.W @ h, model.W[:, order]], shape, len(order) + 1)
    captions = ["fit", *(f"{'+' if place else '='} {h[k]:.2f} ×" for place, k in enumerate(order))]
    ax.set_xticks((np.arange(len(captions)) + 0.5) * pitch - 1, captions)
    ax.tick_params(length=0)
    return image


def memberships(model: Factorization, *, names: Sequence[Any] | None = None, ax: Any = None) -> Any:
    """Draw each sample's shares as a stacked bar, grouped by the largest. Many are thinned."""
    ax, H = _axes(ax), model.H
    H = H[:, np.lexsort((-H.max(axis=0), H.argmax(axis=0)))[_spread(H.shape[1], _MOST_BARS)]]
    edges = np.linspace(0, model.H.shape[1], H.shape[1] + 1)
    layers = ax.stackplot(edges, np.c_[H, H[:, -1]], step="post", colors=_colours(len(H)), lw=0)
    ax.set(xlabel="samples, by their main component", ylabel="share")
    ax.margins(0)
    _legend(ax, layers, _names(names, len(H)))
    return layers


def simplex(
    model: Factorization, colour: Any = None, *, names: Sequence[Any] | None = None, ax: Any = None
) -> Any:
    """Draw each sample between the components, at the corners of a polygon.

    Beyond r = 3 this is a projection, in which different mixtures can meet. `colour` has a number
    for each sample.
    """
    ax, (r, n) = _axes(ax), model.H.shape
    angles = np.pi / 2 - 2 * np.pi * np.arange(r + 1) / r
    corners, shown = np.array([np.cos(angles), np.sin(angles)]), _spread(n, _MOST_POINTS)
    H = model.H[:, shown]
    colour = _colours(r)[H.argmax(axis=0)] if colour is None else np.asarray(colour)[shown]
    ax.plot(*corners, color="0.6", lw=0.8)
    for corner, name in zip(corners.T, _names(names, r), strict=False):
        ax.text(*1.14 * corner, name, ha="center", va="center")
    ax.set(aspect="equal", xlim=(-1.25, 1.25), ylim=(corners[1].min() - 0.25, 1.25))
    ax.set_axis_off()
    return ax.scatter(*corners[:, :r] @ H, c=colour, s=8, alpha=0.7, lw=0)


def convergence(model: Factorization, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw what the fit minimises, by iteration. Call it again with another `label` to compare.

    That is the loss, with any volume penalty. Under a prior it is minus the evidence bound.
    """
    ax, history, name = _axes(ax), model.history, "loss"
    if model._objectives is not None:
        history = model._objectives
        name = "− evidence bound per entry" if model._posterior else "loss + volume penalty"
    # A prior's first iteration has no uncertainty in W yet, so its value is no bound.
    first = int(model._posterior is not None and model._objectives is not None and len(history) > 1)
    steps = np.arange(first, len(history))
    (line,) = ax.plot(steps + 1, history[first:], label=label and _names([label], 1)[0])
    ax.set(xlabel="iteration", ylabel=name)
    if not model._posterior and 0 < 10 * history.min() < history.max():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if label:
        ax.legend(frameon=False)
    return line


def rank_selection(selection: Any, *, ax: Any = None) -> Any:
    """Draw the held-out error of each rank in a result of `select_rank`, and mark the choice."""
    ax = _axes(ax)
    bars = ax.errorbar(selection.ranks, selection.mean, selection.std, marker="o", capsize=3)
    ax.axvline(selection.best, color="0.5", ls="--", lw=0.8, label=f"chosen: r = {selection.best}")
    ax.set(xlabel="rank", ylabel="held-out RMSE")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return bars
