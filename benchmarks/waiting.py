"""What a user waits for beside the fit itself: a new process, the compiler, a busy machine."""

import subprocess
import sys
from contextlib import ExitStack
from functools import partial

from benchmarks import data
from benchmarks.measure import FIXED, THREADS
from bssmf import bssmf


def start_up(bench):
    def process(code):
        matrix = "import numpy as np; X = np.random.default_rng(0).random((100, 100)); "
        return partial(
            subprocess.run, [sys.executable, "-W", "ignore", "-c", matrix + code], check=True
        )

    codes = (
        "from bssmf import bssmf; bssmf(X, 10)",
        "from sklearn.decomposition import NMF; NMF(10).fit(X)",
    )
    times = bench.race(*map(process, codes), rounds=3, warm=not bench.smoke)
    bench.compare("A new process that fits 100 × 100, against scikit-learn's", *times, at_most=1.5)


def busy_machine(bench):
    X = bench.size(data.ratings, data.small_ratings)("ml-1m")
    fits = {
        "ml-1m, r = 20": partial(bssmf, X, bench.size(20, 2), 1, 5, **FIXED),
        "ml-1m, r = 20, learned prior": partial(
            bssmf, X, bench.size(20, 2), prior="learned", **FIXED
        ),
    }
    alone = bench.race(*fits.values(), rounds=3)
    with ExitStack() as others:
        for _ in range(THREADS):
            others.callback(
                others.enter_context(
                    subprocess.Popen([sys.executable, "-c", "while True: pass"])
                ).kill
            )
        crowded = bench.race(*fits.values(), rounds=3, warm=False)
    for case, quiet, busy in zip(fits, alone, crowded, strict=True):
        bench.record(
            "A busy machine",
            case=case,
            **{"seconds alone": quiet, "beside a process on every core": busy},
        )
        bench.compare(f"{case}: on a busy machine, against alone", busy, quiet, at_most=2.5)


CASES = [start_up, busy_machine]
