"""The samples' groups, in a page or a picture that others may see."""

from collections import Counter
from typing import Any

import numpy as np

from bssmf._model import Fitted, as_factorization


def of_several(model: Fitted, groups: list[str]) -> list[str] | None:
    """A group of one would put a person's name under their result. Empty samples do not count."""
    counted = zip(groups, model.share_weights, strict=False)
    sizes = Counter(group for group, weight in counted if weight)
    if max(sizes.values(), default=0) < 2:
        return None
    return [group if sizes[group] > 1 else "other" for group in groups]


def share_table(model: Fitted) -> list[tuple[str, int, Any]]:
    """Return the name, the size and the mean shares of all the samples, and then of each group."""
    counted = model.share_weights > 0
    rows = [("All", int(counted.sum()), model.shares)]
    if groups := of_several(model, model.notes.get("groups", [])):
        sizes, table = (
            Counter(np.array(groups, object)[counted]),
            as_factorization(model).shares(groups),
        )
        rows += [(name, sizes[name], row) for name, row in table.iterrows() if sizes[name] > 1]
    return rows


def size_of_bars(groups: list[str] | None, height: float) -> tuple[float, float]:
    """Return the inches that stacked bars of this height need, with the groups' names below."""
    names = set(groups or [""])
    return min(max(10, 0.2 * len(names)), 40), height + 0.075 * min(max(map(len, names)), 60)
