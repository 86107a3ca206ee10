"""`nmf` against RcppML's, which runs in R. Both have float64, and reading is not timed."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

from benchmarks import data
from benchmarks.measure import FIXED, THREADS, timed
from benchmarks.single import nmf
from benchmarks.topics import counts

_INSTALL = "micromamba create -n rcppml -c conda-forge r-base r-rcppml"


def matrices(bench):
    """Return features × samples."""
    cells = counts(bench, "pbmc").astype(float)
    logged = sparse.csr_array(cells * (1e4 / cells.sum(axis=1)[:, None]))
    logged.data = np.log1p(logged.data)
    images = bench.size(data.digits, data.small_digits)(10_000)
    return {
        "tf-idf of newsgroups": TfidfTransformer().fit_transform(counts(bench, "newsgroups")).T,
        "logged pbmc": logged.T,
        "10,000 digits, sparse": sparse.csc_array(images),
        "10,000 digits, dense": images,
    }


def _installed():
    line = ["Rscript", "-e", "library(RcppML)"]
    return shutil.which("Rscript") and not subprocess.run(line, capture_output=True).returncode


def _write(X, path):
    if sparse.issparse(X):
        X = sparse.csc_array(X).sorted_indices()
        numbers, values = [[*X.shape, X.nnz], X.indptr, X.indices], X.data
    else:
        numbers, values = [[*X.shape, -1]], X.T
    path.write_bytes(np.concatenate(numbers).astype("i4").tobytes() + values.astype("f8").tobytes())


@contextmanager
def _peer(X):
    """Yield a function of the rank and the round, that returns the seconds and the loss."""
    with tempfile.TemporaryDirectory() as folder:
        _write(X, file := Path(folder, "X"))
        line = ["Rscript", Path(__file__).with_suffix(".R"), file, str(THREADS)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
        with subprocess.Popen(line, **pipes) as process:

            def run(rank, turn):
                print(rank, turn + 1, file=process.stdin, flush=True)  # Its seed 0 is random.
                return [float(word) for word in process.stdout.readline().split()]

            run(2, 0)
            yield run


def _ours(X, rank, turn):
    seconds, model = timed(partial(nmf, X, rank, unstored="zero", **FIXED | {"random_state": turn}))
    return seconds, model.loss


def rcppml(bench):
    if not _installed():
        print(f"Skipping RcppML: put its Rscript on the PATH. To install it: {_INSTALL}")
        return
    line = ["Rscript", "-e", 'cat(format(packageVersion("RcppML")))']
    peer_name = f"RcppML {subprocess.check_output(line, text=True)}"
    for name, X in matrices(bench).items():
        _ours(X, bench.size(10, 2), 0)
        with _peer(X) as peer:
            for rank in bench.size((10, 30, 100), (3,)):
                sides = partial(_ours, X, rank), partial(peer, rank)
                ours, theirs = bench.in_turns(*sides, rounds=3 if rank < 100 else 1, warm=False)
                job, gap = f"NMF of {name}, r = {rank}", ours[1] / theirs[1] - 1
                bench.defaults(
                    job, peer_name, "loss", *((s, f"{x:,.0f}") for s, x in (ours, theirs))
                )
                bench.compare(f"{job}: RcppML", ours[0], theirs[0], at_least=3 if rank < 30 else 5)
                bench.target(
                    f"{job}: our loss above RcppML's", f"{gap:+.2%}", "≤ 0.05%", gap <= 5e-4
                )


CASES = [rcppml]
