"""Pictures of the components, and of one sample as their sum."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np

from bssmf._model import Factorization, fitted_of
from bssmf.plot._drawing import add_legend, axes_or_new, component_names, palette_of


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
        axes_or_new(ax),
        W,
        shape,
        columns or min(W.shape[1], math.ceil(math.sqrt(2.5 * W.shape[1]))),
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
    ax, (m, r) = axes_or_new(ax), model.W.shape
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
        for w, band, colour in zip(model.W.T, reach.T, palette_of(r), strict=True):
            ax.fill_between(*broken(x, w - band, w + band), color=colour, alpha=0.25, lw=0)
    lines = [curve(w, color=colour) for w, colour in zip(model.W.T, palette_of(r), strict=True)]
    bounds = [
        curve(bound, ls="--", color="0.5", lw=0.8)
        for bound in (model.a, model.b)
        if np.isfinite(bound).any()
    ]
    add_legend(ax, lines + bounds[:1], component_names(names, model) + ["bounds"] * bool(bounds))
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
    ax, j = axes_or_new(ax), int(fitted_of(model).columns.find(column))
    h, reach = model.H[:, j], None if errors is None else _two_errors(errors, model.H, "H")[:, j]
    order = np.argsort(-np.abs(h), kind="stable")
    order = order[: max(1, np.count_nonzero(np.abs(h) >= 0.005 * np.abs(h).sum()))]
    if shape is None:
        lines = None if reach is None else reach[order]
        bars = ax.barh(np.arange(len(order)), h[order], xerr=lines, color=palette_of(len(h))[order])
        ax.set_yticks(np.arange(len(order)), np.array(component_names(names, model))[order])
        ax.set(xlabel="share", ylim=(len(order) - 0.5, -0.5))
        return bars
    image, pitch = _mosaic(ax, np.c_[model.W @ h, model.W[:, order]], shape, len(order) + 1)
    captions = ["fit", *(f"{'+' if place else '='} {h[k]:.2f} ×" for place, k in enumerate(order))]
    ax.set_xticks((np.arange(len(captions)) + 0.5) * pitch - 1, captions)
    ax.tick_params(length=0)
    return image
