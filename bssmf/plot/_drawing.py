"""What the pictures share: axes, colours, names and legends."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np

from bssmf._model import Factorization


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def palette_of(count: int) -> Any:
    if count <= 20:
        return mpl.colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    return mpl.colormaps["turbo"](np.linspace(0, 1, count))


def as_plain_text(name: Any) -> str:
    """Keep a name from being read as mathematics."""
    return str(name).replace("$", r"\$")


def component_names(names: Any, model: Factorization) -> list[str]:
    names, r = model.component_labels if names is None else names, len(model.H)
    if names is not None and len(names) != r:
        raise ValueError(f"names has {len(names)} items. Give one for each of the {r} components.")
    return list(map(as_plain_text, range(r) if names is None else names))


def add_legend(ax: Any, artists: Sequence[Any], names: list[str]) -> None:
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
