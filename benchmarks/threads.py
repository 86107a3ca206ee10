"""The table and the plot of `test_threads.py`, from the rounds that pytest-benchmark saves."""

import json
import os
import subprocess
import sys

import numpy as np

from benchmarks.measure import ROOT
from benchmarks.page import markdown, picture
from benchmarks.serial_share import projection

_SHARES = "The serial share, and a projection from it"


def record(bench, results):
    """Pool the turns of each case and thread count. Return the titles of the table and the plot."""
    rounds, notes = {}, [turn["extra_info"] for turn in results["benchmarks"]]
    for turn, note in zip(results["benchmarks"], notes, strict=True):
        by_count = rounds.setdefault(turn["group"], {})
        by_count.setdefault(note["threads"], []).extend(turn["stats"]["data"])
    # The manual has no place under these titles, so made-up data is never published.
    source = ", on made-up data" if any(note["made_up"] for note in notes) else ""
    table, plot = f"Thread scaling{source}", f"Speed-up by thread count{source}"
    layer = notes[-1].get("layer", "none")
    for case, by_count in rounds.items():
        speed_ups = [np.median(by_count[1]) / np.median(times) for times in by_count.values()]
        for (count, times), speed_up in zip(by_count.items(), speed_ups, strict=True):
            low, median, high = (1000 * np.percentile(times, [25, 50, 75])).tolist()
            row = {
                "median, ms": f"{median:,.{2 if median < 100 else 0}f}",
                "spread": f"{(high - low) / median:.0%}",
                "speed-up": f"{speed_up:.2f}×",
                "rounds": len(times),
                "layer": layer if count > 1 else "none",
            }
            bench.record(table, case=case, threads=count, **row)
        bench.curve(plot, case, by_count, speed_ups, ("threads", "speed-up of the median"))
    for turn, note in zip(results["benchmarks"], notes, strict=True):
        if note.get("share"):
            bench.record(f"{_SHARES}{source}", case=turn["group"], **projection(*note["share"]))
    bench.curve(plot, "ideal", by_count, by_count)
    return table, plot


def threads(bench):
    saved = (bench.folder / "threads.json").resolve()
    options = ["--quiet", "--benchmark-quiet", f"--benchmark-json={saved}"]
    # pytest-benchmark switches itself off if it takes this for a worker of a parallel test run.
    outer = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    subprocess.run(
        [sys.executable, "-m", "pytest", "benchmarks/test_threads.py", *options],
        cwd=ROOT,
        env=outer | {"BSSMF_REDUCED": str(int(bench.smoke))},
        check=True,
    )
    _, plot = record(bench, json.loads(saved.read_text(encoding="utf-8")))
    for title, rows in bench.tables.items():
        print(f"\n{title}\n\n{markdown(rows)}")
    print(f"Plot: {bench.folder / picture(plot)}")


CASES = [threads]
