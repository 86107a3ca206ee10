"""One self-contained HTML page about a model."""

import base64
import io
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure

from bssmf import plot
from bssmf._cli.groups import of_several, share_table, size_of_bars
from bssmf._cli.report.trust import sentences_on
from bssmf._cli.summary import adjustments
from bssmf._model import Factorization, Fitted, as_factorization, fitted_of
from bssmf._model.marks import components
from bssmf.plot._drawing import palette_of
from bssmf.plot._profiles import resize_for_profiles


def _picture(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    figure, stream = Figure(size, layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(stream, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def _image_shape(model: Fitted) -> tuple[int, int] | None:
    """Return the file's own shape. Otherwise a square count of unnamed rows suggests one."""
    shape, side = model.notes.get("image_shape"), math.isqrt(len(model.W))
    if "scene_shape" in model.notes:
        return None
    if shape:
        return (shape[0], shape[1]) if len(shape) == 2 else None
    one_scale = model.a.min() == model.a.max() and model.b.min() == model.b.max()
    return (
        (side, side)
        if side * side == len(model.W) > 49 and one_scale and _is_signal(model)
        else None
    )


def _is_signal(model: Fitted) -> bool:
    """Say whether the features are a sequence, such as bands or pixels."""
    labels = model.row_labels
    if _is_ancestry(model) or model.about.loss_type.counts or model.simplices is not None:
        return False
    if "scene_shape" in model.notes:
        return True
    unnamed = labels is None or all(str(label).replace(".", "", 1).isdigit() for label in labels)
    return (
        unnamed
        and len(model.W) >= 12
        and 2 * model.about.n_observed >= len(model.W) * model.H.shape[1]
    )


def _spectrum(model: Factorization, k: int, ax: Any) -> None:
    for number, line in enumerate(plot.spectra(model, ax=ax)):
        line.set(color=line.get_color() if number == k else "0.88", zorder=2 + (number == k))
    ax.get_legend().remove()


def _abundance_map(shares: Any, colour: str, ax: Any) -> None:
    shades = LinearSegmentedColormap.from_list("share", ["white", colour])
    ax.figure.colorbar(ax.imshow(shares, shades, vmin=0, vmax=1), label="share")
    ax.set(xticks=[], yticks=[])


def _mixed_map(H: Any, scene: list[int], ax: Any) -> None:
    ax.imshow((H.T @ palette_of(len(H))[:, :3]).clip(0, 1).reshape(*scene, 3))
    ax.set_axis_off()


def _largest_first(model: Fitted) -> Fitted:
    """Return a model to draw. Each component keeps its name or number."""
    order = np.argsort(-model.shares, kind="stable")
    labels = order if model.component_labels is None else model.component_labels[order]
    return replace(model, W=model.W[:, order], H=model.H[order], component_labels=labels)


def _is_ancestry(model: Fitted) -> bool:
    return "alleles" in model.notes or (
        model.about.loss == "binomial" and (model.b == 2).all() and len(model.W) > 1000
    )


def _profiles(model: Factorization, ax: Any) -> None:
    plot.profiles(model, 60 if fitted_of(model).simplices is not None else 40, ax=ax)
    resize_for_profiles(ax)


def _result(model: Fitted, shape: tuple[int, int] | None) -> list[tuple[str, str]]:
    """Return the pictures of the whole result, with their captions. The first says the most."""
    shown = as_factorization(model)
    if _is_ancestry(model):
        groups = of_several(model, model.notes.get("groups", []))
        bars = _picture(partial(plot.memberships, shown, groups=groups), size_of_bars(groups, 3))
        return [(bars, "Each person's ancestry")]
    if shape:
        across = min(len(model.H), 10)
        size = across, -(-len(model.H) // across) * shape[0] / shape[1]
        sheet = _picture(partial(plot.basis_images, shown, shape, columns=across), size)
        return [(sheet, "The components, largest first")]
    if _is_signal(model):
        pictures = [(_picture(partial(plot.spectra, shown), (6, 3.4)), "The components")]
    else:
        pictures = [(_picture(partial(_profiles, shown), (6, 6)), "What each component is like")]
    if scene := model.notes.get("scene_shape"):
        mixed = _picture(partial(_mixed_map, model.H, scene), (4, 3.4))
        pictures.append((mixed, "Each pixel, in the colours of its components"))
    return pictures


def render(fitted: Fitted, title: str) -> str:
    model = _largest_first(fitted)
    shape, about, shown = _image_shape(model), model.about, as_factorization(model)
    colours, scene = list(map(to_hex, palette_of(len(model.H)))), model.notes.get("scene_shape")
    cards = []
    for k, marks in enumerate(components(model, 12 if about.loss_type.counts else 6)):
        picture = shares = None
        if shape:
            picture = _picture(partial(plot.basis_images, model.W[:, [k]], shape), (1.5, 1.5))
        elif _is_signal(model):
            picture = _picture(partial(_spectrum, shown, k), (3.2, 2))
        if scene:
            draw = partial(_abundance_map, model.H[k].reshape(scene), colours[k])
            shares = _picture(draw, (3.2, 2.6))
        card = {"marks": marks, "name": model.component_names[k], "colour": colours[k]}
        cards.append(card | {"picture": picture, "map": shares})
    pages = Environment(
        loader=PackageLoader(__name__, "."), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("page.html").render(
        title=title,
        model=model,
        about=about,
        notes=model.notes,
        has_prior=model.has_prior,
        narrow=bool(shape),
        result=_result(model, shape),
        trust=list(sentences_on(fitted)),
        cards=cards,
        shares=share_table(model),
        adjustments=adjustments(model),
        convergence=_picture(partial(plot.convergence, shown), (6, 3.3)),
    )
