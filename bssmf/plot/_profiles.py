"""The components as a heat map, with the features' wording."""

import os
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from bssmf._common.arguments import check_count
from bssmf._model import Factorization, Fitted, fitted_of
from bssmf._model.marks import standing_out, titled
from bssmf.plot._drawing import as_plain_text, axes_or_new, component_names

_MOST_ANSWERS = 8  # of one question, if not every feature can be shown
_MOST_NUMBERED = 20  # components. With more, a cell has no room for its number.
_LINE_INCHES, _LABEL_LETTERS = 0.19, 56


def profiles(
    model: Factorization, n: int = 60, *, names: Sequence[Any] | None = None, ax: Any = None
) -> Any:
    """Draw W as a heat map, with a column for each component and a named row for each feature.

    Answers are probabilities, under their question. Any other feature shows its value, and is
    coloured by its distance from the average sample, as a share of its range. Counts are
    coloured as a share of the feature's highest rate.

    Parameters
    ----------
    model : Factorization
    n : int
        The most features to show. Of more, it shows those that mark each component, and says so.
    names : r strings, optional
        Of the components.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure that is large enough for the wording.

    Returns
    -------
    What Matplotlib drew: a list of the meshes, for the probabilities and for the other features

    Examples
    --------
    >>> model = bssmf(np.random.default_rng(0).random((16, 40)), 3, random_state=0)
    >>> drawn = plot.profiles(model)
    """
    check_count("n", n)
    fitted, (m, r), titles = fitted_of(model), model.W.shape, component_names(names, model)
    shares, average, scores = standing_out(fitted)
    questions = np.full(m, -1) if fitted.simplices is None else fitted.simplices
    places, texts = _lines(fitted, questions, _most_telling(np.abs(scores), questions, n))
    rows, texts = np.array(places), [_wrapped(text, _LABEL_LETTERS) for text in texts]
    edges = np.cumsum([0, *(1 + 0.75 * text.count("\n") for text in texts)])
    middles, W = (edges[1:] + edges[:-1]) / 2, model.W[rows].astype(np.float64)
    width = model.b[rows].astype(np.float64) - model.a[rows]
    counts = fitted.about.loss_type.counts
    width = np.where(np.isfinite(width) & (not counts), width, np.abs(W).max(axis=1))
    gaps = (W - (0 if counts else average[rows, None])) / np.where(width > 0, width, 1)[:, None]
    is_answer, is_number = (rows >= 0) & (questions[rows] >= 0), (rows >= 0) & (questions[rows] < 0)
    reach = np.abs(gaps[is_number]).max(initial=0.05)
    scales = [
        (is_answer, W, "Greens", 0, 1, "probability of the answer"),
        (
            is_number,
            gaps,
            "RdBu_r",
            -reach,
            reach,
            "above or below the average, as a share of the range",
        ),
    ]
    note = f"\nThe {sum(rows >= 0)} most telling of {m:,} features" if sum(rows >= 0) < m else ""
    if counts:
        scales[1] = is_number, gaps, "Purples", 0, 1, "share of the feature's highest rate"
        if m > 100 and np.allclose(model.W.sum(axis=0), 1, atol=1e-3):
            W, note = 1e6 * W, f"{note}\nCounts per million"
    is_new, ax, meshes = ax is None, axes_or_new(ax), list[Any]()
    for chosen, values, colours, low, high, meaning in scales:
        if not chosen.any():
            continue
        cells = np.where(chosen[:, None], values, np.nan)
        mesh = ax.pcolormesh(range(r + 1), edges, cells, cmap=colours, vmin=low, vmax=high)
        mesh.set(edgecolor="white", linewidth=0.5)
        place = 0, edges[-1] + 0.8 + 3 * len(meshes), r, 0.5
        key = ax.inset_axes(place, transform=ax.transData)
        ax.figure.colorbar(mesh, key, orientation="horizontal", format=PercentFormatter(1, 0))
        key.set_xlabel(meaning, fontsize=8, labelpad=1)
        key.tick_params(labelsize=8, length=2)
        meshes.append(mesh)
        for i, k in np.argwhere(~np.isnan(cells)) if r <= _MOST_NUMBERED else ():
            ink = "white" if abs(cells[i, k]) > 0.65 * high else "black"
            text = f"{W[i, k]:.0%}" if is_answer[i] else _number(W[i, k], np.abs(W[i]).max())
            ax.text(k + 0.5, middles[i], text, c=ink, size=8, ha="center", va="center_baseline")
    titles = [as_plain_text(_wrapped(name.replace(r"\$", "$"), 14)) for name in titles]
    heads = [f"{name}\n({share:.0%})" for name, share in zip(titles, shares, strict=True)]
    ax.set_xticks(np.arange(r) + 0.5, heads, size=9, rotation=90 * (r > _MOST_NUMBERED))
    ax.set_yticks(middles, list(map(as_plain_text, texts)), size=8)
    for label, is_an_answer in zip(ax.get_yticklabels(), is_answer, strict=True):
        label.set_fontweight("bold" if is_answer.any() and not is_an_answer else "normal")
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.set(xlim=(0, r), ylim=(edges[-1] + 3 * len(meshes) + 0.5, 0), frame_on=False)
    ax.set_title(f"Components, with their mean shares{note}", size=10)
    if is_new:
        resize_for_profiles(ax)
    return meshes


def resize_for_profiles(ax: Any) -> None:
    """Give the figure room for the wording, and for a number in each cell."""
    wording, heads = (
        max(label.get_window_extent().width for label in labels) / ax.figure.dpi
        for labels in (ax.get_yticklabels(), ax.get_xticklabels())
    )
    r, lines = ax.get_xlim()[1], ax.get_ylim()[0]
    cells = r * max(heads + 0.12, 0.65 * (r <= _MOST_NUMBERED))
    ax.figure.set_size_inches(wording + max(cells, 3.6) + 0.5, 1.3 + _LINE_INCHES * lines)


def _most_telling(scores: Any, questions: Any, most: int) -> list[list[int]]:
    """Return the rows to show, by question. The components take turns to choose one."""
    m = len(questions)
    turns = np.argsort(-scores, axis=1, kind="stable")[:, :most].T.ravel()
    chosen, room = dict[int, list[int]](), most
    for row in range(m) if m <= most else turns:
        rows = np.flatnonzero(questions == questions[row]) if questions[row] >= 0 else np.r_[row]
        best = rows[np.argsort(-scores[:, rows].max(axis=0), kind="stable")]
        best = best if m <= most else best[: min(most, _MOST_ANSWERS)]
        if rows[0] not in chosen and len(best) <= room:
            chosen[rows[0]], room = sorted(best), room - len(best)
    if m <= most or (questions >= 0).any():
        return sorted(chosen.values())
    return sorted(chosen.values(), key=lambda rows: scores[:, rows[0]].argmax())


def _lines(model: Fitted, questions: Any, shown: list[list[int]]) -> tuple[list[int], list[str]]:
    """Return the row and the text of each line. A question's heading has the row -1."""
    places, texts, labels = list[int](), list[str](), model.row_labels
    for rows in shown:
        words = [titled(model, row if labels is None else labels[row]) for row in rows]
        if (number := questions[rows[0]]) >= 0:
            question, colon, _ = os.path.commonprefix(words).rpartition(": ")  # noqa: RUF071
            heading = titled(model, question) or f"question {number}"
            if len(rows) < (count := np.count_nonzero(questions == number)):
                heading += f" ({len(rows)} of {count} answers)"
            rows, words = [-1, *rows], [heading, *(w.removeprefix(question + colon) for w in words)]
        places, texts = places + rows, texts + words
    return places, texts


def _wrapped(text: str, width: int) -> str:
    """Keep three lines. The questions of a battery differ only at their ends."""
    lines = textwrap.wrap("".join(c if c.isprintable() else " " for c in text), width)
    return "\n".join(lines if len(lines) <= 3 else [f"{lines[0]} …", *lines[-2:]])


def _number(value: float, largest: float) -> str:
    """Give a row's numbers the same decimals."""
    if abs(value) <= 1e-3 * largest:
        return "0"
    if not 1e-3 <= largest < 1e6:
        return f"{value:.2g}"
    return f"{value:.{max(0, 1 - int(np.floor(np.log10(largest))))}f}"
