"""What marks each component: the features in which it stands out."""

import html
from typing import Any, NamedTuple

import numpy as np

from bssmf._fitted.fitted import Fitted
from bssmf_kernels.layout import Array

_LEAST_GAP = 0.025  # of a feature's range, between a component and the average, that marks it
_SURE = 0.05  # A word that is 20 times as likely in a topic as elsewhere is that topic's own.


class Mark(NamedTuple):
    name: str
    value: float
    average: float

    def texts(self) -> list[str]:
        """Return both numbers with three digits, or with as many as show their difference."""
        size = max(abs(self.value), abs(self.average)) / (
            abs(self.value - self.average) or self.value
        )
        digits = max(3, int(np.log10(size)) + 2)
        return [
            f"{one:.0f}" if 10 ** (digits - 1) <= abs(one) < 1e9 else f"{one:.{digits}g}"
            for one in self[1:]
        ]


class Component(NamedTuple):
    share: float
    high: list[Mark]
    low: list[Mark]


def titled(model: Fitted, label: Any) -> str:
    """Return a row's title, where the model was given titles, or else its label."""
    text = f"{label:.7g}" if isinstance(label, float) and label % 1 else label
    return str(model.notes.get("titles", {}).get(str(label), text))


def _support(model: Fitted) -> Array:
    """Return how far each row can be trusted: a film with two ratings marks nobody."""
    counts = model.row_counts
    return np.asarray(counts / np.maximum(counts + counts.mean(), 1))


def _by_distance(model: Fitted, W: Array, average: Array) -> Array:
    """Score the gap to the average sample, relative to the feature's range."""
    width = model.b.astype(np.float64) - model.a
    width = np.where(np.isfinite(width) & (width > 0), width, np.ptp(W) or 1.0)
    gaps = W.T - average
    # Loose bounds say nothing of the scale, and neither does the largest of skewed counts.
    clear = np.abs(gaps) >= _LEAST_GAP * np.minimum(width, np.ptp(W))
    clear |= (model.a == 0) & (np.abs(gaps) >= np.maximum(0.5 * average, 1e-4 * width))
    return np.asarray(clear * gaps / width * _support(model))


def _by_evidence(model: Fitted, W: Array) -> Array:
    """Score the log ratio of a feature's rate in a component to that in the others, less its doubt.

    One count is added to each side, and two standard errors are taken off. So a word that is merely
    common scores low, and so does one that was seen once.
    """
    counts = W * (model.average_amounts * model.n_samples)
    sizes = counts.sum(axis=0)
    if len(sizes) == 1:
        return counts.T
    others = np.maximum(counts.sum(axis=1, keepdims=True) - counts, 0)
    expected = others * sizes / np.maximum(sizes.sum() - sizes, 1e-300)
    # Against a floor of a share of its own count, the ratio stops growing, and the count decides.
    ratio = np.log((counts + 1) / (expected + _SURE * counts + 1))
    return np.asarray(np.maximum(ratio - 2 / np.sqrt(counts + 1), 0).T)


def standing_out(model: Fitted) -> tuple[Array, Array, Array]:
    """Return each component's share, the average sample, and how far each feature stands out."""
    W, shares = model.W.astype(np.float64), model.shares
    average, counts = W @ shares, model.about.loss_type.counts
    return shares, average, _by_evidence(model, W) if counts else _by_distance(model, W, average)


def top_features(model: Fitted, count: int, symbols: bool) -> Any:
    import pandas as pd

    _, average, scores = standing_out(model)
    rows = np.lexsort((average - model.W.T, -scores))[:, :count].T
    labels = rows if model.row_labels is None else model.row_labels[rows]
    if symbols:
        if not model.notes.get("titles"):
            raise ValueError(
                "The model's features have no symbols. Give the AnnData a column var['symbol'] "
                "and fit again, or leave out symbols=True."
            )
        labels = np.array([[titled(model, label) for label in row] for row in labels], object)
    return pd.DataFrame(labels, pd.RangeIndex(1, len(rows) + 1, name="rank"), model.component_index)


def components(model: Fitted, count: int) -> list[Component]:
    """Return each component's share, and the features in which it stands out most."""
    W, (shares, average, scores) = model.W.astype(np.float64), standing_out(model)

    def marks(k: int, sign: int) -> list[Mark]:
        order = np.argsort(-sign * scores[k], kind="stable")[:count]
        rows = order[sign * scores[k, order] > 1e-9]
        labels = rows if model.row_labels is None else model.row_labels[rows]
        return [
            Mark(titled(model, label), W[i, k], average[i])
            for label, i in zip(labels, rows, strict=True)
        ]

    return [Component(float(share), marks(k, 1), marks(k, -1)) for k, share in enumerate(shares)]


def notebook_view(model: Fitted, title: str) -> str:
    def row(tag: str, *cells: str) -> str:
        texts = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(texts)}</tr>"

    rows = [row("th", "component", "share", "highest in", "lowest in")]
    for k, (share, *sides) in enumerate(components(model, 3)[:20]):
        name = k if model.component_labels is None else model.component_labels[k]
        features = ("; ".join(mark.name for mark in side) for side in sides)
        rows.append(row("td", str(name), f"{share:.0%}", *features))
    # Those classes keep Jupyter from reading a label between dollar signs as mathematics.
    table = f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
    return "<p>" + "<br>".join(map(html.escape, title.splitlines())) + f"</p>{table}"
