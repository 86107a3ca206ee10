"""What a model can say about itself: what was fitted, and what marks each component."""

import html
from typing import Any, NamedTuple

import numpy as np

from bssmf_kernels.layout import Array

_LEAST_GAP = 0.025  # of a feature's range, between a component and the average, that marks it


class About(NamedTuple):
    """What was fitted, and to what data."""

    model: str
    unstored: str
    min_volume: float
    n_observed: int
    total_weight: float
    baseline_loss: float  # of predicting each row's mean
    loss: str = "squared"
    log_likelihood: float | None = None

    @property
    def error_name(self) -> str:
        return "RMSE" if self.loss == "squared" else "deviance"

    def error(self, loss: float) -> float:
        """Return the RMSE, or the mean deviance, that this loss on the fitted data stands for."""
        mean = 2 * loss / self.total_weight
        return float(np.sqrt(mean)) if self.loss == "squared" else mean


class Mark(NamedTuple):
    name: str
    value: float
    average: float

    def texts(self) -> list[str]:
        """Return both numbers with three digits, or with as many as show their difference."""
        size = max(abs(self.value), abs(self.average)) / abs(self.value - self.average)
        digits = max(3, int(np.log10(size)) + 2)
        return [f"{number:.{digits}g}" for number in self[1:]]


class Component(NamedTuple):
    share: float
    high: list[Mark]
    low: list[Mark]


def titled(model: Any, label: Any) -> str:
    """Return a row's title, where the model was given titles, or else its label."""
    return str(model._notes.get("titles", {}).get(str(label), label))


def _support(model: Any) -> Array:
    """Return how far each row can be trusted: a film with two ratings marks nobody."""
    counts = model._seen.row_counts(len(model.W), model.H.shape[1])
    return np.asarray(counts / np.maximum(counts + counts.mean(), 1))


def components(model: Any, count: int) -> list[Component]:
    """Return each component's share, and the features in which it is furthest from the average."""
    W, shares = model.W.astype(np.float64), np.abs(model.H).mean(axis=1, dtype=np.float64)
    shares /= shares.sum() or 1.0
    average, width = W @ shares, model.b.astype(np.float64) - model.a
    width = np.where(np.isfinite(width) & (width > 0), width, np.ptp(W) or 1.0)
    gaps = W.T - average
    # Loose bounds say nothing of the scale, and neither does the largest of skewed counts.
    clear = np.abs(gaps) >= _LEAST_GAP * np.minimum(width, np.ptp(W))
    clear |= (model.a == 0) & (np.abs(gaps) >= np.maximum(0.5 * average, 1e-4 * width))
    scores = clear * gaps / width * _support(model)

    def marks(k: int, sign: int) -> list[Mark]:
        rows = [
            i
            for i in np.argsort(-sign * scores[k], kind="stable")[:count]
            if sign * scores[k, i] > 1e-9
        ]
        labels = rows if model.row_labels is None else model.row_labels[rows]
        return [
            Mark(titled(model, label), W[i, k], average[i])
            for label, i in zip(labels, rows, strict=True)
        ]

    return [Component(float(share), marks(k, 1), marks(k, -1)) for k, share in enumerate(shares)]


def notebook_view(model: Any) -> str:
    def row(tag: str, *cells: str) -> str:
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells
            )
            + "</tr>"
        )

    rows = [row("th", "component", "share", "highest in", "lowest in")]
    for k, (share, *sides) in enumerate(components(model, 3)[:20]):
        rows.append(
            row(
                "td",
                str(k),
                f"{share:.0%}",
                *("; ".join(mark.name for mark in side) for side in sides),
            )
        )
    # Those classes keep Jupyter from reading a label between dollar signs as mathematics.
    table = f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
    return f"<p>{html.escape(repr(model)[1:-1])}</p>{table}"
