"""`bssmf admixture` against ADAMIXTURE and fastmixture: whole processes, with their defaults."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import genotypes
from benchmarks.measure import THREADS, timed

_LINES = {
    "bssmf": "admixture {bed} {K} -j{threads} --seed={seed}",
    "adamixture": "--data_path {bed} -k {K} -t {threads} --save_dir . --name fit",
    "fastmixture": "--bfile {stem} -k {K} -t {threads} -o fit",
}


def _run(tool, bed, K, *flags, seed=0):
    """Return the seconds, the log-likelihood and Q of one whole process, and what it printed."""
    values = {"bed": bed.resolve(), "stem": bed.resolve().with_suffix(""), "threads": THREADS}
    words = [word.format(K=K, seed=seed, **values) for word in _LINES[tool].split()]
    line = [*([sys.executable, "-m"] if tool == "bssmf" else []), tool, *words, *flags]
    with tempfile.TemporaryDirectory() as folder:
        seconds, done = timed(
            lambda: subprocess.run(line, cwd=folder, check=True, capture_output=True, text=True)
        )
        P, Q = (np.loadtxt(next(Path(folder).glob(f"*.{name}")), ndmin=2) for name in "PQ")
    found = {"seconds": seconds, "likelihood": genotypes.log_likelihood(bed, P, Q)}
    return found | {"Q": Q.tolist(), "printed": done.stdout + done.stderr}


def _peer(bench, tool, bed, K):
    """A peer takes minutes, so its result is kept. Delete the file to run it again."""
    file = bench.folder / f"{tool}-{bed.stem}-{K}.json"
    if not file.exists():
        if bench.smoke or not shutil.which(tool):
            print(f"Skipping {tool}: install the `peers` extra.")
            return None
        file.write_text(json.dumps(_run(tool, bed, K)))
    return json.loads(file.read_text())
