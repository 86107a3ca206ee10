"""Default calls on large data: against the last release, and by the number of cells."""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import data
from benchmarks.large_fits import FITS
from benchmarks.measure import FIXED, ROOT, timed
from benchmarks.release import RELEASE, both_sides, warm_up
from bssmf import bssmf, read


def large(bench):
    if bench.smoke:
        return
    with both_sides(bench) as sides, ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cells, truth = data.simulated_cells(60_000)
        sparse.save_npz(folder / "cells.npz", cells, compressed=False)
        np.save(folder / "truth.npy", truth)
        fitters = [stack.enter_context(side.fitter("large_fits", folder)) for side in sides]
        warm_up(fitters, [name for name in FITS if not name.endswith("50")])
        fitters[0]("MNIST as counts, r = 20")  # The search on a subsample has kernels of its own.
        for name, (_, _, rounds, goal) in FITS.items():
            runs = (lambda _, run=run, name=name: run(name) for run in fitters)
            ours, theirs = bench.in_turns(*runs, rounds=rounds, warm=False)
            gap = ours[1] / theirs[1] - 1
            score = "" if np.isnan(ours[2]) else f"{ours[2]:.4f}"
            bench.record(
                "Large fits", fit=name, seconds=ours[0], loss=f"{ours[1]:,.0f}", score=score
            )
            bench.compare(f"{name}, against {RELEASE}", ours[0], theirs[0], at_least=goal)
            measured = f"{gap:+.3%}" + (score and f"; score {score} against {theirs[2]:.4f}")
            bench.target(f"{name}: our loss above {RELEASE}'s", measured, "≤ 0.1%", gap <= 0.001)


def atlas(bench):
    """Each size has a new process, which reads the file and fits it."""
    import anndata

    if bench.smoke:
        return
    cells, truth = data.simulated_cells(1_000_000, depth=500)
    with tempfile.TemporaryDirectory() as folder:
        for count in 62_500, 250_000, 1_000_000:
            file = Path(folder) / "cells.h5ad"
            anndata.AnnData(sparse.csr_matrix(cells[:, :count].T, dtype="f4")).write_h5ad(file)
            np.save(file.with_suffix(".npy"), truth[:, :50_000])
            line = [sys.executable, "-m", "benchmarks.large", file]
            row = json.loads(subprocess.check_output(line, cwd=ROOT))
            bench.record("An atlas", cells=f"{count:,}", **row)
    met = row["seconds"] < 300 and row["peak GB"] < 8
    measured = f"{row['seconds']:.0f} s, {row['peak GB']:.1f} GB"
    bench.target("A million cells, r = 30", measured, "< 300 s, < 8 GB", met)


def _peak_gigabytes():
    """Linux's own figure, since a process inherits `ru_maxrss` from the one that started it."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


CASES = [large, atlas]

if __name__ == "__main__":
    seconds, model = timed(lambda: bssmf(read(sys.argv[1]), 30, **FIXED))
    peak, truth = _peak_gigabytes(), np.load(Path(sys.argv[1]).with_suffix(".npy"))
    found = np.corrcoef(truth, model.H[:, : truth.shape[1]])[: len(truth), len(truth) :]
    print(json.dumps({"seconds": seconds, "peak GB": peak, "score": found.max(axis=1).mean()}))
