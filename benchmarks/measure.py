"""Clocks and scales, and the record of what they showed."""

import compileall
import json
import subprocess
import sys
import time
import tracemalloc
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parents[1]
THREADS = 2
FIXED = {"random_state": 0, "n_threads": THREADS, "progress": False}
TARGETS, DEFAULTS, SAME_QUALITY = "Our own targets", "Default calls", "Time to the same quality"
SCIKIT_LEARN = "Default calls, against scikit-learn"


@dataclass
class Bench:
    """One run of the suite. In a smoke run the data is tiny, and only results are checked."""

    smoke: bool = False
    folder: Path = Path("benchmarks/results")
    tables: dict = field(default_factory=dict)
    plots: dict = field(default_factory=dict)

    def size(self, full, smoke):
        return smoke if self.smoke else full

    def record(self, table, **row):
        self.tables.setdefault(table, []).append(row)
        print(
            table,
            {key: f"{v:.4g}" if isinstance(v, float) else v for key, v in row.items()},
            flush=True,
        )

    def target(self, case, measured, target, met):
        self.record(TARGETS, case=case, measured=measured, target=target, met=bool(met))

    def compare(self, case, ours, theirs, *, at_least=None, at_most=None):
        """Judge a speed-up (theirs / ours) by a floor, or a cost (ours / theirs) by a cap."""
        ratio = theirs / ours if at_most is None else ours / theirs
        met = ratio >= at_least if at_most is None else ratio <= at_most
        target = f"≥ {at_least}× quicker" if at_most is None else f"≤ {at_most}×"
        self.target(case, f"{ratio:.3g}× ({ours:.3g} against {theirs:.3g})", target, met)

    def defaults(self, job, peer, measure, ours, theirs, table=DEFAULTS):
        """Record default call against default call. Each side is its seconds and its quality."""
        times = {"our seconds": float(ours[0]), "its seconds": float(theirs[0])}
        self.record(
            table, job=job, peer=peer, **times, quality=measure, ours=ours[1], its=theirs[1]
        )

    def same_quality(self, goal, peer, ours, theirs):
        """Record two times to one goal, with both sides stopped in hindsight."""
        times = {"our seconds": float(ours), "its seconds": float(theirs)}
        self.record(SAME_QUALITY, goal=goal, peer=peer, **times, ratio=f"{theirs / ours:.1f}×")

    def curve(self, plot, label, x, y, axes=("seconds", "loss")):
        curves = self.plots.setdefault(plot, {"axes": axes, "curves": {}})["curves"]
        curves[label] = [list(map(float, x)), list(map(float, y))]

    def kept(self, name, run, available=True):
        """A peer takes minutes, so its result is kept. Delete the file to run it again."""
        file = self.folder / f"{name}.json"
        if not file.exists():
            if self.smoke or not available:
                print(f"Skipping {name}: it needs the `peers` extra, and a full run.")
                return None
            file.write_text(json.dumps(run()))
        return json.loads(file.read_text())

    def in_turns(self, *measures, rounds=5, warm=True):
        """Return the median of each `measure(round)`. They take turns, so noise hits all alike."""
        found = []
        for number in range(self.size(rounds, 1) + warm):
            found.append([])
            for measure in measures:
                time.sleep(self.size(0.15, 0))  # Idle threads of the last one stop spinning.
                found[-1].append(measure(number))
        return np.median(found[warm:], axis=0).tolist()

    def race(self, *functions, **options):
        """Return each function's median time, from rounds in which they take turns."""
        clocks = (lambda _, function=function: timed(function)[0] for function in functions)
        return self.in_turns(*clocks, **options)


def compile_sources(tree):
    """Write Python's bytecode, as installing does, so that no timed process has to."""
    for package in "bssmf", "kernels":
        compileall.compile_dir(tree / package, quiet=2)


def installed(peer):
    if not (found := find_spec(peer) is not None):
        print(f"Skipping {peer}: install the `peers` extra.")
    return found


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def trace(fit, score=lambda now: now.loss, warm=False):
    """Return the time since the call, and the score, after each iteration. Scoring is not timed.

    With `warm`, the fit first runs once unseen, so that its kernels are compiled and loaded.
    """
    if warm:
        fit()
    times, scores, start = [], [], time.perf_counter()

    def note(now):
        nonlocal start
        times.append(time.perf_counter() - start)
        scores.append(score(now))
        start = time.perf_counter() - times[-1]

    fit(callback=note)
    return np.array(times), np.array(scores)


def shortest(run, reached, limit=400):
    """Return the call `run(count)` with the fewest iterations whose result has `reached` a goal."""
    count = 1
    while not reached(run(count)):
        count += max(1, count // 5)
        if count > limit:
            raise AssertionError(f"The goal was not reached in {limit} iterations.")
    return lambda: run(count)


def until(fit, reached):
    return shortest(lambda count: fit(max_iter=count, tol=0), reached)


def peak_bytes(function):
    """Return the most that `function` holds at once. The kernels allocate only through NumPy."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def watched(*arguments):
    """Run Python, and return what it printed and the most memory that no file stood behind."""
    peak, command = 0, [sys.executable, *map(str, arguments)]
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                now = process.memory_info()
                peak = max(peak, now.rss - getattr(now, "shared", 0))
            time.sleep(0.01)
        return json.loads(process.stdout.read()), peak
