"""Measured tables and plots, and their places in a page of the manual."""

import re

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator


def content(page, name):
    """Return what stands in a place."""
    return page.partition(f"<!-- {name} -->")[2].partition("<!-- end -->")[0].strip()


def places(page):
    return set(re.findall(r"<!-- (.+?) -->", page)) - {"end"}


def filled(page, name, text):
    """Return the page with this text between `<!-- name -->` and the next `<!-- end -->`."""
    block = f"<!-- {name} -->\n\n{text.strip()}\n\n<!-- end -->"
    place = f"<!-- {re.escape(name)} -->.*?<!-- end -->"
    page, count = re.subn(place, lambda _: block, page, flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"The page needs one place for {name!r}.")
    return page


def markdown(rows):
    def cell(value):
        if isinstance(value, bool):
            return "yes" if value else "**no**"
        if isinstance(value, float):
            return f"{value:,.{int(value < 100)}f}" if value >= 1 else f"{value:.3g}"
        return str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def row_count(table):
    """Count the rows below the header of a Markdown table."""
    return sum(line.startswith("|") for line in table.splitlines()[2:])


def picture(title):
    return f"{re.sub(r'[^a-z0-9]+', '-', title.lower())}.png"


def draw(title, plot, folder):
    figure = Figure((6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for label, (x, y) in plot["curves"].items():
        if label == "ideal":
            ax.plot(x, y, "k:", label=label)
        else:
            ax.plot(x, y, marker="o" if len(x) < 10 else None, label=label)
    ax.set(title=title, xlabel=plot["axes"][0], ylabel=plot["axes"][1])
    if plot["axes"][0] == "seconds":
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelbottom=False)
    elif plot["axes"][0] == "rank":
        ax.set(xscale="log", yscale="log")
        ax.set_xticks(x, map("{:g}".format, x))
        ax.tick_params(which="minor", labelbottom=False)
    elif plot["axes"][0] == "threads":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    figure.savefig(folder / picture(title), dpi=110)


def draw_speed_ups(rows, path):
    """Draw how much longer each peer's default call takes than ours."""
    figure = Figure((8, 0.9 + 0.34 * len(rows)), layout="constrained")
    ax = figure.subplots()
    names = [f"{row['job']}: {row['peer']}".replace("`", "") for row in rows]
    ratios = [row["its seconds"] / row["our seconds"] for row in rows]
    ax.bar_label(ax.barh(names, np.subtract(ratios, 1), left=1), [f" {x:.1f}×" for x in ratios])
    ax.set(xscale="log", xlabel="the peer's time, over ours")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.margins(x=0.15)
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)
