"""This code against the last release, which is taken from git. The sides take turns.

Each side has new processes, and a Numba cache of its own. A smoke run has this code on both sides.
The manual shows only our own seconds. The ratios are targets, which stay in `tables.md`.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from ctypes.util import find_library
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import ROOT, THREADS, compile_sources, timed
from benchmarks.timed_fits import FITS, TOPICS
from bssmf._common.resources import usable_cpus
from bssmf._files.download import data_folder

RELEASE, COMMIT = "0.3.0", "b945727"
BUSY_FITS = list(FITS)[:2]  # Algorithm 1 has many short kernels, and the default fewer long ones.
_FIRST_FITS = """
import sys, time, bssmf
X = bssmf.read(sys.argv[1])
for r in 10, 20:
    start = time.perf_counter()
    bssmf.bssmf(X, r, prior="learned")
    print(time.perf_counter() - start)
"""


class Side(NamedTuple):
    """A source tree, and a folder for its caches and its output."""

    tree: Path
    folder: Path
    smoke: bool

    def _process(self, cache, **variables):
        paths = self.tree, self.tree / "kernels", ROOT  # The benchmarks are always ours.
        variables |= {"PYTHONPATH": os.pathsep.join(map(str, paths))}
        variables |= {"OMP_NUM_THREADS": str(THREADS)}
        if not self.smoke:
            variables["NUMBA_CACHE_DIR"] = str(self.folder / cache)
            variables["BSSMF_DATA"] = str(data_folder().resolve())
        self.folder.mkdir(exist_ok=True)
        return {"cwd": self.folder, "env": os.environ | variables}

    def command(self, words, turn):
        """Time a whole `bssmf` process. Each command and turn begins with an empty cache."""
        line = [sys.executable, "-m", "bssmf", *map(str, words)]
        options = self._process(cache=f"{words[0]}-{turn}")
        return timed(partial(subprocess.check_output, line, **options))[0]

    def first_fit(self, file, turn):
        """Return the seconds of a fit under the prior, and of one at another rank after it."""
        line = [sys.executable, "-c", _FIRST_FITS, file]
        printed = subprocess.check_output(line, **self._process(cache=f"prior-{turn}"))
        return tuple(map(float, printed.split()))

    @contextmanager
    def fitter(self, module="timed_fits", *arguments, **variables):
        """Start a process, and yield a function that has it run a fit by name."""
        line = [sys.executable, "-m", f"benchmarks.{module}", *arguments, *["--smoke"] * self.smoke]
        # The cache of the first `bssmf fit` has some of the kernels already.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
        with subprocess.Popen(line, **pipes, **self._process("fit-0", **variables)) as process:

            def run(name):
                print(name, file=process.stdin, flush=True)
                if not (answer := process.stdout.readline()):
                    raise RuntimeError(f"The fit of {name} failed in {self.tree}: see above.")
                return tuple(map(float, answer.split()))

            imported = Path(process.stdout.readline().strip())
            if not imported.is_relative_to(self.tree / "bssmf"):
                raise RuntimeError(f"The process imported {imported}, which is not in {self.tree}.")
            yield run


def _unpacked(tree):
    packed = subprocess.check_output(["git", "archive", COMMIT, "bssmf", "kernels"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(tree, filter="data")
    compile_sources(tree)
    return tree


def _layers():
    installed = {"tbb": any(metadata.distributions(name="tbb")), "omp": find_library("gomp")}
    return [*(layer for layer, found in installed.items() if found), "workqueue"]


@contextmanager
def _every_core_busy():
    with ExitStack() as stack:
        for _ in range(usable_cpus()):
            spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            stack.callback(stack.enter_context(spinner).kill)
        yield


def warm_up(fitters, names):
    """Have each side compile and load what it needs. Nothing is timed, so all work at once."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda run: [run(f"{name};briefly") for name in names], fitters))


def _clock(run, name):
    return lambda _turn: run(name)[0]


def _no_slower(bench, case, ours, theirs):
    bench.compare(f"{case}, against {RELEASE}", ours, theirs, at_most=1.1)


def _first_fits(bench, sides):
    ratings = data_folder().resolve() / "ml-100k/u.data"
    commands = [
        ("`bssmf fit` of ml-100k", ["fit", ratings, "-r", 10], 3),
        ("`bssmf demo`", ["demo"], 2),
    ]
    for name, words, rounds in commands:
        runs = [partial(side.command, words) for side in sides]
        ours, theirs, again = bench.in_turns(*runs, runs[0], rounds=rounds, warm=False)
        row = {"seconds": ours, "seconds, the second time": again}
        bench.record("The first run", command=name, **row)
        _no_slower(bench, f"The first {name}", ours, theirs)
    runs = [partial(side.first_fit, ratings) for side in sides]
    ours, theirs = bench.in_turns(*runs, rounds=3, warm=False)
    bench.record("A first fit under the prior", **{"r = 10": ours[0], "then r = 20": ours[1]})
    bench.compare(
        f"A first fit under the prior, against {RELEASE}", ours[0], theirs[0], at_least=1.5
    )


def _later_fits(bench, fitters):
    """Record each fit on both sides, and return our seconds."""
    names = bench.size(FITS, BUSY_FITS)  # Only ml-1m has a stand-in.
    warm_up(fitters, names)
    alone = {}
    for name in names:
        times = bench.in_turns(*(_clock(run, name) for run in fitters), warm=False, rounds=15)
        bench.record("Later fits", fit=name, seconds=times[0])
        _no_slower(bench, name, *times)
        alone[name] = times[0]
    return alone


def _busy_machine(bench, fitters, alone):
    with _every_core_busy():
        for name in BUSY_FITS:
            runs = (_clock(run, name) for run in fitters.values())
            times = dict(zip(fitters, bench.in_turns(*runs, rounds=3, warm=False), strict=True))
            bench.record("A busy machine", fit=name, **times)
            for layer, seconds in times.items():
                case = f"{name}: on a busy machine with {layer}, against alone"
                bench.compare(case, seconds, alone[name], at_most=2.5)


@contextmanager
def both_sides(bench):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve()
        tree = ROOT if bench.smoke else _unpacked(folder / "release")
        yield Side(ROOT, folder / "ours", bench.smoke), Side(tree, folder / "theirs", bench.smoke)


def release_topics(bench):
    """A fit at r = 100 is long, so there each side runs once."""
    if bench.smoke:
        return
    with both_sides(bench) as sides, ExitStack() as stack:
        fitters = [stack.enter_context(side.fitter()) for side in sides]
        warm_up(fitters, TOPICS)
        for name in TOPICS:
            high = name.endswith("100")
            runs = (lambda _, run=run, name=name: run(name) for run in fitters)
            ours, theirs = bench.in_turns(*runs, rounds=1 if high else 3, warm=False)
            bench.record("Topics at a high rank", fit=name, seconds=ours[0])
            _no_slower(bench, f"Topics of {name}", ours[0], theirs[0])
            case, gap = f"Topics of {name}: our loss above {RELEASE}'s", ours[1] / theirs[1] - 1
            bench.target(case, f"{gap:+.2%}", "≤ 0.2%", gap <= 0.002)


def release(bench):
    with both_sides(bench) as sides, ExitStack() as stack:
        if not bench.smoke:
            _first_fits(bench, sides)
        ours, theirs = (stack.enter_context(side.fitter()) for side in sides)
        alone = _later_fits(bench, [ours, theirs])
        layers = {
            f"`{layer}`": stack.enter_context(sides[0].fitter(NUMBA_THREADING_LAYER=layer))
            for layer in _layers()
        }
        warm_up(layers.values(), BUSY_FITS)
        _busy_machine(bench, layers, alone)


CASES = [release, release_topics]
