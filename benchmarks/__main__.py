"""Run the suite, and write its JSON, tables and plots: `python -m benchmarks`."""

import argparse
import json
import platform
import re
import shutil
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from threadpoolctl import threadpool_limits

from benchmarks import (
    ancestry,
    beyond,
    limits,
    lists,
    mixtures,
    quality,
    recommenders,
    scaling,
    speed,
    tabular,
    topics,
)
from benchmarks.measure import THREADS, Bench
from bssmf._common.resources import usable_cpus

CASES = {
    case.__name__: case
    for module in (
        speed,
        tabular,
        scaling,
        beyond,
        limits,
        quality,
        recommenders,
        lists,
        ancestry,
        topics,
        mixtures,
    )
    for case in module.CASES
}
PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"
BEGIN, END = "<!-- measured -->", "<!-- end -->"


def machine():
    from llvmlite.binding import get_host_cpu_name

    packages = {name: version(name) for name in ("numba", "numpy", "scipy", "scikit-learn")}
    return {
        "cpu": get_host_cpu_name(),
        "cores": usable_cpus(),
        "python": platform.python_version(),
    } | packages


def markdown(title, rows):
    def cell(value):
        if isinstance(value, bool):
            return "yes" if value else "**no**"
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def picture(title):
    return f"{re.sub(r'[^a-z0-9]+', '-', title.lower())}.png"


def draw(title, plot, folder):
    figure = Figure((5.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for label, (x, y) in plot["curves"].items():
        ax.plot(x, y, marker="o" if len(x) < 10 else None, label=label)
    ax.set(title=title, xlabel=plot["axes"][0], ylabel=plot["axes"][1])
    if plot["axes"][0] == "seconds":
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(which="minor", labelbottom=False)
    ax.legend(fontsize="small")
    figure.savefig(folder / picture(title), dpi=110)


def gather(cases):
    """Return the tables and the plots of all the cases, in the order of the suite."""
    tables, plots = {}, {}
    for case in (cases[name] for name in CASES if name in cases):
        for title, rows in case["tables"].items():
            tables.setdefault(title, []).extend(rows)
        plots |= case["plots"]
    return tables, plots


def publish(cases, folder, page):
    """Rewrite the measured part of the page, and copy its plots beside it."""
    before, _, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    _, found, after = rest.partition(END)
    if not found:
        raise SystemExit(f"{page} has no place for the figures. Add {BEGIN} and {END} to it.")
    line = (
        "Measured on {cpu}, {cores} cores, with Python {python}, Numba {numba}, NumPy {numpy}, "
        "SciPy {scipy} and scikit-learn {scikit-learn}.\n"
    )
    parts = sorted({line.format_map(case["machine"]) for case in cases.values()})
    tables, plots = gather(cases)
    parts += [markdown(*table) for table in tables.items()]
    (page.parent / "images").mkdir(exist_ok=True)
    for title in plots:
        shutil.copy(folder / picture(title), page.parent / "images")
        parts.append(f"![{title}](images/{picture(title)})\n")
    page.write_text("\n".join([before + BEGIN, *parts, END + after]), encoding="utf-8")


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--smoke", action="store_true", help="tiny data: check results, not times")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks/results"))
    parser.add_argument(
        "--publish",
        action="store_true",
        help="write all saved results to docs/performance.md; runs only the cases named",
    )
    options = parser.parse_args(arguments)
    for name in set(options.cases) - set(CASES):
        parser.error(f"there is no case {name!r}")
    if options.smoke and options.publish:
        parser.error("a smoke run measures nothing: leave out --smoke or --publish")
    folder = options.output / "smoke" if options.smoke else options.output
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "results.json"

    def saved():
        return json.loads(file.read_text()).get("cases", {}) if file.exists() else {}

    for name in options.cases or ([] if options.publish else CASES):
        bench = Bench(options.smoke, folder)
        with threadpool_limits(THREADS):
            CASES[name](bench)
        case = {"machine": machine(), "tables": bench.tables, "plots": bench.plots}
        file.write_text(json.dumps({"cases": saved() | {name: case}}, indent=1))
    if not (cases := saved()):
        parser.error(f"{folder} holds no results: run some cases first")
    tables, plots = gather(cases)
    text = "\n".join(markdown(*table) for table in tables.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    for title, plot in plots.items():
        draw(title, plot, folder)
    if options.publish:
        publish(cases, folder, PAGE)


if __name__ == "__main__":
    main()
