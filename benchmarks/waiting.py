"""What a user waits for beside the fit itself: a new process."""

import subprocess
import sys
from functools import partial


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


CASES = [start_up]
