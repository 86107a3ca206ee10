"""The share of a fit that threads cannot share, and what it would allow on a larger machine."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks import data
from benchmarks.measure import timed
from bssmf import bssmf, nmf, read
from bssmf._files.download import data_folder
from bssmf_kernels.runtime.compiler import kernel

PROJECTED = 16, 64


def serial_share(fit):
    """Run a fit on one thread. Return its share outside the kernels, and the best speed-ups.

    A kernel is taken to divide perfectly among as many threads as `split` would give it.
    """
    calls, launch = [], kernel.__call__

    def noted(self, work, *arguments):
        start = time.perf_counter()
        launch(self, work, *arguments)
        calls.append((time.perf_counter() - start, work.most_workers))

    with patch.object(kernel, "__call__", noted):
        seconds = timed(partial(fit, n_threads=1))[0]
    times, most = np.array(calls).T
    outside = seconds - times.sum()
    best = [seconds / (outside + np.sum(times / np.minimum(most, count))) for count in PROJECTED]
    return float(outside / seconds), [float(one) for one in best]


def projection(share, best):
    cells = {
        f"projected, {k} threads": f"{one:.1f}×" for k, one in zip(PROJECTED, best, strict=True)
    }
    return {"serial share": f"{share:.0%}", **cells}


def serial(bench):
    """The fits that `make bench` leaves out."""
    if bench.smoke:
        return
    scene = {"loss": "robust", "sample_scale": True, "archetypal": True, "n_init": "search"}
    genomes = read(data_folder() / "1000-genomes/kg2504.bed")
    fits = {
        "`nmf` of tf-idf, r = 30": (partial(nmf, data.tf_idf(), 30, unstored="zero"), 0.05),
        "Archetypes of digits, r = 20": (
            partial(bssmf, data.digits(10_000), 20, archetypal=True),
            0.05,
        ),
        "Samson, as a scene": (partial(bssmf, data.samson(), 3, **scene), 0.15),
        "1000 Genomes, K = 5, one start": (partial(bssmf, genomes, 5, n_init=1), 0.05),
    }
    for name, (fit, most) in fits.items():
        fit(random_state=0, n_threads=1)
        share, best = serial_share(partial(fit, random_state=0))
        bench.record("The serial share of other fits", case=name, **projection(share, best))
        bench.target(f"{name}: outside the kernels", f"{share:.0%}", f"≤ {most:.0%}", share <= most)


CASES = [serial]
