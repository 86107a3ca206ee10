"""Run the suite, and write its JSON, tables and plots: `python -m benchmarks`."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from operator import itemgetter
from pathlib import Path
from statistics import mode

from threadpoolctl import threadpool_limits

from benchmarks import (
    ancestry,
    batches,
    beyond,
    large,
    limits,
    lists,
    mixtures,
    noise,
    optimum,
    plain_call,
    prior,
    quality,
    ranks,
    rcppml,
    recommenders,
    release,
    scaling,
    serial_share,
    serving,
    speed,
    surveys,
    tabular,
    threads,
    topics,
    waiting,
)
from benchmarks.measure import DEFAULTS, ROOT, THREADS, Bench, compile_sources
from benchmarks.page import (
    content,
    draw,
    draw_speed_ups,
    filled,
    markdown,
    picture,
    places,
    row_count,
)
from bssmf._common.resources import usable_cpus
from bssmf_kernels.runtime.simd import MANY_REGISTERS

CASES = {
    case.__name__: case
    for module in (
        plain_call,
        recommenders,
        prior,
        lists,
        serving,
        ancestry,
        topics,
        batches,
        surveys,
        mixtures,
        optimum,
        noise,
        speed,
        rcppml,
        ranks,
        tabular,
        waiting,
        release,
        large,
        threads,
        serial_share,
        scaling,
        beyond,
        limits,
        quality,
    )
    for case in module.CASES
}
DOCS = ROOT / "docs"
# Of each of these jobs, the README names the quickest peer.
_HEADLINE = (
    "Ratings of ml-1m, r = 20",
    "The 60,000 digits of MNIST, r = 20",
    "Ancestry of the 1000 Genomes, K = 5",
    "Topics of newsgroups, r = 100",
    "Archetypes of 10,000 digits, r = 20",
    "NMF of tf-idf of newsgroups, r = 30",
)
_MACHINE = (
    "Measured on {cores} cores of a {cpu} CPU, {vectors} AVX-512, with Python {python}, "
    "Numba {numba}, NumPy {numpy}, SciPy {scipy} and scikit-learn {scikit-learn}."
)
_WITHOUT_AVX512 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+sse4.2,+popcnt,+avx,+avx2,+fma,+bmi,+bmi2,+f16c,-avx512f",
    "OPENBLAS_CORETYPE": "Haswell",
}


def machine():
    from llvmlite.binding import get_host_cpu_name

    packages = {name: version(name) for name in ("numba", "numpy", "scipy", "scikit-learn")}
    return {
        "cpu": get_host_cpu_name(),
        "vectors": "with" if MANY_REGISTERS else "without",
        "cores": usable_cpus(),
        "python": platform.python_version(),
    } | packages


def gather(cases):
    """Return the tables and the plots of all the cases, in the order of the suite."""
    tables, plots = {}, {}
    for case in (cases[name] for name in CASES if name in cases):
        for title, rows in case["tables"].items():
            tables.setdefault(title, []).extend(rows)
        plots |= case["plots"]
    return tables, plots


def pages(docs):
    """Return the pages of the manual that have places for tables and plots."""
    return [docs / "performance.md", *sorted(docs.glob("performance/*.md"))]


def _machines(cases, title):
    """Say where a table or a plot was measured."""
    sources = (case for case in cases.values() if title in case["tables"] | case["plots"])
    return "\n\n".join(sorted({_MACHINE.format_map(case["machine"]) for case in sources}))


def _headed_by(text, machines, older):
    """Head the page with these machines. The older tables and plots then have to name their own."""
    before = content(text, "Machine")
    for title in older:
        if (block := content(text, title)).endswith(("|", ")")) and before != machines:
            text = filled(text, title, f"{block}\n\n{before}")
    return filled(text, "Machine", machines)


def _fill_page(page, cases, images):
    """Fill the places of one page that these cases have measured, and return their titles."""
    text, (tables, plots) = page.read_text(encoding="utf-8"), gather(cases)
    folder, blocks = Path(os.path.relpath(images, page.parent)).as_posix(), {}
    for title in sorted(places(text) & (tables | plots).keys()):
        if title in plots:
            blocks[title] = f"![{title}]({folder}/{picture(title)})\n"
        # Several cases, and their peers, share some tables. A part must not replace the whole.
        elif len(tables[title]) < row_count(content(text, title)):
            print(f"Leaving {title!r} as it is: the page has more rows than the saved results.")
        else:
            blocks[title] = markdown(tables[title])
    machines = {title: _machines(cases, title) for title in blocks}
    if len(blocks) > len(older := places(text) - {"Machine", *blocks}):
        text = _headed_by(text, mode(machines.values()), older)
    for title, block in blocks.items():
        elsewhere = "" if machines[title] == content(text, "Machine") else machines[title]
        text = filled(text, title, f"{block}\n{elsewhere}")
    page.write_text(text, encoding="utf-8")
    return blocks.keys()


def publish(cases, folder, docs, readme):
    """Fill in the tables and plots that the pages have a place for, and leave the rest as it is."""
    (images := docs / "images").mkdir(exist_ok=True)
    tables, plots = gather(cases)
    titles = {title for page in pages(docs) for title in _fill_page(page, cases, images)}
    for title in titles & plots.keys():
        shutil.copy(folder / picture(title), images)
    if DEFAULTS in titles:
        draw_speed_ups(tables[DEFAULTS], images / "defaults.png")
        publish_headline(cases, readme)


def publish_headline(cases, readme):
    races = gather(cases)[0].get(DEFAULTS, [])
    jobs = ([row for row in races if row["job"] == job] for job in _HEADLINE)
    rows = [
        {
            "Job": row["job"],
            "Against": row["peer"],
            "Our seconds": row["our seconds"],
            "Its seconds": row["its seconds"],
            "Our quality / its": f"{row['quality']}: {row['ours']} / {row['its']}",
        }
        for row in (min(job, key=itemgetter("its seconds")) for job in jobs if job)
    ]
    if rows:
        readme.write_text(filled(readme.read_text("utf-8"), "headline", markdown(rows)), "utf-8")


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--smoke", action="store_true", help="tiny data: check results, not times")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks/results"))
    parser.add_argument(
        "--publish",
        action="store_true",
        help="write all saved results to the manual's performance pages; runs only the cases named",
    )
    parser.add_argument("--without-avx512", action="store_true", help="use only AVX2")
    options = parser.parse_args(arguments)
    if options.without_avx512 and MANY_REGISTERS:  # Numba and BLAS choose when they are loaded.
        line = [sys.executable, "-m", "benchmarks", *(arguments or sys.argv[1:])]
        sys.exit(subprocess.call(line, env=os.environ | _WITHOUT_AVX512))
    for name in set(options.cases) - set(CASES):
        parser.error(f"there is no case {name!r}")
    if options.smoke and options.publish:
        parser.error("a smoke run measures nothing: leave out --smoke or --publish")
    folder = options.output / "smoke" if options.smoke else options.output
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "results.json"

    def saved():
        return json.loads(file.read_text()).get("cases", {}) if file.exists() else {}

    if not options.smoke:
        compile_sources(ROOT)
    for name in options.cases or ([] if options.publish else CASES):
        bench = Bench(options.smoke, folder)
        with threadpool_limits(THREADS):
            CASES[name](bench)
        case = {"machine": machine(), "tables": bench.tables, "plots": bench.plots}
        file.write_text(json.dumps({"cases": saved() | {name: case}}, indent=1))
    if not (cases := saved()):
        parser.error(f"{folder} holds no results: run some cases first")
    tables, plots = gather(cases)
    text = "\n".join(f"### {title}\n\n{markdown(rows)}" for title, rows in tables.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    for title, plot in plots.items():
        draw(title, plot, folder)
    if options.publish:
        publish(cases, folder, DOCS, ROOT / "README.md")


if __name__ == "__main__":
    main()
