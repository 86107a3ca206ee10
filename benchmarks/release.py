"""This code against the first release, which is taken from git. Each side is a new process."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.measure import ROOT, THREADS, compile_sources, timed
from bssmf._files.download import data_folder

FIRST = "1fc5e2a"
_SCORE = """
import json, sys, time, numpy as np, bssmf
X = bssmf.datasets.load_movielens(sys.argv[1]).matrix
X, rows = X[np.diff(X.indptr) >= 5], []
for seed in 0, 0, 1, 2:  # The first run is to warm up.
    train, test = bssmf.split_entries(X, 0.1, seed)
    test, start = test.tocoo(), time.perf_counter()
    model = bssmf.bssmf(train, 20, X.data.min(), X.data.max(), prior="learned", random_state=0)
    seconds = time.perf_counter() - start
    mean, std = model.predict(test.row, test.col, return_std=True)
    surprise = np.log(std * np.sqrt(2 * np.pi)) + ((test.data - mean) / std) ** 2 / 2
    rows.append([seconds, bssmf.metrics.rmse(test.data, mean), surprise.mean()])
print(json.dumps(np.mean(rows[1:], axis=0).tolist()))
"""


@contextmanager
def _both():
    """Yield a function for each side that runs Python, with an empty cache for each name."""

    def python(tree, cache, *arguments):
        variables = {
            "PYTHONPATH": os.pathsep.join([str(tree), str(tree / "kernels")]),
            "NUMBA_CACHE_DIR": str(Path(folder, "caches", tree.name, cache)),
            "OMP_NUM_THREADS": str(THREADS),
        }
        line = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(line, cwd=folder, env=os.environ | variables)

    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", FIRST], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(Path(folder, FIRST), filter="data")
        compile_sources(Path(folder, FIRST))
        yield partial(python, ROOT), partial(python, Path(folder, FIRST))


def first_release(bench):
    if bench.smoke:
        return
    commands = {"fit": ["fit", data_folder() / "ml-100k/u.data", "-r", 10], "demo": ["demo"]}
    with _both() as sides:
        for name, words in commands.items():
            ours, theirs, again = np.median(
                [
                    [
                        timed(partial(side, f"{name}-{turn}", "-m", "bssmf", *words))[0]
                        for side in (*sides, sides[0])
                    ]
                    for turn in range(3)
                ],
                axis=0,
            ).tolist()
            command = "`bssmf fit` of ml-100k" if name == "fit" else "`bssmf demo`"
            bench.record(
                "The first run",
                command=command,
                **{"seconds, the first time": ours, "later": again},
            )
            bench.compare(f"The first {command}, against {FIRST}'s", ours, theirs, at_most=0.5)
        for name in data.rating_sets(bench):
            turns = [
                [json.loads(side("fit-0", "-c", _SCORE, name)) for side in sides] for _ in range(3)
            ]
            ours, theirs = np.median(turns, axis=0).tolist()
            case = f"{name}, learned prior, r = 20, against {FIRST}"
            bench.compare(f"{case}: seconds", ours[0], theirs[0], at_most=0.5)
            for k, measure, most in (1, "RMSE", 0), (2, "negative log-likelihood", -0.03):
                gap = ours[k] - theirs[k]
                bench.target(
                    f"{case}: {measure}", f"{gap:+.4f} ({ours[k]:.4f})", f"≤ {most}", gap <= most
                )


CASES = [first_release]
