"""One self-contained HTML page about a model."""

import base64
import io
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bssmf import plot
from bssmf._cli.summary import doubt_about
from bssmf._model import Factorization, Fitted, as_factorization
from bssmf._model.marks import components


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
    if "alleles" in model.notes or model.about.loss_type.counts:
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
        line.set(color="C0" if number == k else "0.88", zorder=2 + (number == k))
    ax.get_legend().remove()


def _abundance_map(shares: Any, ax: Any) -> None:
    ax.figure.colorbar(ax.imshow(shares, vmin=0, vmax=1), label="share")
    ax.set_axis_off()


def render(model: Fitted, title: str) -> str:
    shape, about = _image_shape(model), model.about
    groups, shown = model.notes.get("groups"), as_factorization(model)
    pictures: list[str | None] = [None] * len(model.H)
    for k in range(len(pictures) if shape or _is_signal(model) else 0):
        if shape:
            pictures[k] = _picture(partial(plot.basis_images, model.W[:, [k]], shape), (1.5, 1.5))
        else:
            pictures[k] = _picture(partial(_spectrum, shown, k), (3.2, 2))
    maps = [
        _picture(partial(_abundance_map, h.reshape(scene)), (3.2, 2.6))
        if (scene := model.notes.get("scene_shape"))
        else None
        for h in model.H
    ]
    names = range(len(maps)) if model.component_labels is None else model.component_labels
    pages = Environment(
        loader=PackageLoader(__name__, "."), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("page.html").render(
        title=title,
        model=model,
        about=about,
        notes=model.notes,
        has_prior=model.posterior is not None,
        narrow=bool(shape),
        components=list(
            zip(
                components(model, 12 if about.loss_type.counts else 6),
                names,
                pictures,
                maps,
                strict=True,
            )
        ),
        doubt=doubt_about(model),
        memberships=_picture(
            partial(plot.memberships, shown, groups=groups),
            (10, 2.6 + 0.075 * min(max(map(len, groups)), 60)) if groups else (6, 3.3),
        ),
        convergence=_picture(partial(plot.convergence, shown), (6, 3.3)),
    )
