"""Run the suite, and write its JSON, tables and plots: `python -m benchmarks`."""

import argparse
import json
import platform
import re
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import limits, quality, scaling, speed
from benchmarks.measure import THREADS, Bench
from bssmf._resources import usable_cpus

CASES = {
    case.__name__: case for module in (speed, scaling, limits, quality) for case in module.CASES
}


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


def draw(title, plot, folder):
    figure = Figure((5.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for label, (x, y) in plot["curves"].items():
        ax.plot(x, y, marker="o" if len(x) < 10 else None, label=label)
    ax.set(title=title, xlabel=plot["axes"][0], ylabel=plot["axes"][1])
    if plot["axes"][0] == "seconds":
        ax.set_xscale("log")
    ax.legend(fontsize="small")
    figure.savefig(folder / f"{re.sub(r'[^a-z0-9]+', '-', title.lower())}.png", dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--smoke", action="store_true", help="tiny data: check results, not times")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks/results"))
    options = parser.parse_args(arguments)
    for name in set(options.cases) - set(CASES):
        parser.error(f"there is no case {name!r}")
    folder, bench = options.output, Bench(options.smoke)
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.cases or CASES:
        with threadpool_limits(THREADS):
            CASES[name](bench)
        results = {"machine": machine(), "tables": bench.tables, "plots": bench.plots}
        (folder / "results.json").write_text(json.dumps(results, indent=1))
    tables = "\n".join(markdown(*table) for table in bench.tables.items())
    (folder / "tables.md").write_text(tables, encoding="utf-8")
    for title, plot in bench.plots.items():
        draw(title, plot, folder)


if __name__ == "__main__":
    main()
