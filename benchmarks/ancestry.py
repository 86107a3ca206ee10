"""`bssmf admixture` against ADAMIXTURE and fastmixture: whole processes, with their defaults."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import genotypes
from benchmarks.limits import multiply_add_rate
from benchmarks.measure import THREADS, timed, watched
from bssmf import bssmf, metrics, read
from bssmf._common.resources import computing
from bssmf._data.forms import as_matrix
from bssmf._files.download import data_folder
from bssmf._problem.constraints import Bounds
from bssmf._problem.losses import Binomial
from bssmf_kernels.layout import pad
from bssmf_kernels.runtime.simd import MANY_REGISTERS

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
    return bench.kept(f"{tool}-{bed.stem}-{K}", partial(_run, tool, bed, K), shutil.which(tool))


def _real(bench):
    if not bench.smoke:
        return data_folder() / "1000-genomes" / "kg2504.bed"
    genotypes.simulate(bench.folder / "tiny", 60, 400, 3)
    return bench.folder / "tiny.bed"


def _error(run, Q):
    found = np.array(run["Q"])
    return metrics.rmse(Q, found[:, metrics.match_columns(found, Q)])


def ancestry(bench):
    bed = _real(bench)
    _run("bssmf", bed, 2, "--cv")  # Warms the compile cache.
    cases = [
        ("1000 Genomes", bed, K, 15 if K <= 8 else 10, None) for K in bench.size((5, 8, 12), [2])
    ]
    for name, people, snps, K in bench.size(
        [("small", 1000, 20_000, 5), ("simulated", 2500, 200_000, 8)], []
    ):
        Q = genotypes.simulate(bench.folder / name, people, snps, K)
        cases.append((f"simulated {people:,} × {snps:,}", bench.folder / f"{name}.bed", K, 10, Q))
    for name, file, K, target, Q in cases:
        ours, case = _run("bssmf", file, K), f"{name}, K = {K}"
        # fastmixture takes nine minutes on the smallest of these.
        for tool in "adamixture", *["fastmixture"] * (file.stem == "small"):
            if theirs := _peer(bench, tool, file, K):
                table, against = "Ancestry (seconds)", f"{case}, against {tool}"
                bench.compare(against, ours["seconds"], theirs["seconds"], at_least=target)
                errors = ["" if Q is None else f"{_error(run, Q):.6f}" for run in (ours, theirs)]
                bench.record(
                    "Ancestry: the answers",
                    case=against,
                    **{
                        "our log-likelihood": f"{ours['likelihood']:,.1f}",
                        "theirs": f"{theirs['likelihood']:,.1f}",
                        "our RMSE of Q": errors[0],
                        "their RMSE": errors[1],
                    },
                )
        if Q is None and K <= 8:
            folds = _run("bssmf", file, K, "--cv")["seconds"]
            bench.compare(
                f"{case}: `--cv`, against one fit",
                folds,
                ours["seconds"],
                at_most=3,
            )


def ancestry_starts(bench):
    """The default start is the same for every seed, so this shows how others would fare."""
    X = read(_real(bench))
    for K in bench.size((5, 8), [2]):
        default = bssmf(X, K, loss="binomial").log_likelihood
        fits = (bssmf(X, K, loss="binomial", init="random", random_state=seed) for seed in range(5))
        gaps = ", ".join(f"{fit.log_likelihood - default:+,.1f}" for fit in fits)
        bench.record("Ancestry: random starts", K=K, **{"log-likelihood, less the default's": gaps})


def ancestry_scaling(bench):
    times, people, snps = [], *bench.size((10_000, 500_000), (60, 1000))
    for count in snps // 10, snps:
        stem = bench.folder / f"large-{count}"
        genotypes.simulate(stem, people, min(count, 10_000), 8)
        genotypes.repeat(stem, count)
        seconds, private = watched("-c", _FEW_ITERATIONS, stem.with_suffix(".bed"), THREADS)
        times.append(seconds)
        row = {"seconds per iteration": times[-1], "private GB": private / 1e9}
        bench.record("Ancestry: scaling, K = 8", size=f"{people:,} × {count:,}", **row)
    bench.compare(
        "an iteration on 10× the SNPs, against 10 smaller ones",
        times[1],
        10 * times[0],
        at_most=1.2,
    )


_FEW_ITERATIONS = """
import sys, time, bssmf, numpy
ends = []
bssmf.bssmf(
    bssmf.read(sys.argv[1]), 8, loss="binomial", max_iter=4, tol=0, n_threads=int(sys.argv[2]),
    callback=lambda _: ends.append(time.perf_counter()),
)
print(numpy.median(numpy.diff(ends)))
"""


def ancestry_kernel(bench):
    """Count the multiply-adds of the three products: predictions, gradients and Hessians."""
    X, rng, peak = (
        read(_real(bench)).matrix,
        np.random.default_rng(0),
        multiply_add_rate(bench, np.float32),
    )
    bounds = Bounds(*np.array([[0], [2], [1]], np.float32).repeat(len(X), axis=1))
    with computing(THREADS):
        matrix = as_matrix(X, None, "missing")
        loss = Binomial(bounds, matrix.summary.mean)
        matrix = matrix.in_units(loss.units)
        for K in bench.size((5, 8, 12), [2]):
            W, H = (pad(rng.dirichlet(np.ones(K), size), np.float32) for size in X.shape)
            passes = partial(matrix.derivatives, loss.formula, loss.weights)
            seconds = sum(
                bench.race(
                    partial(passes, W, H, K, by_column=False, wanted="slopes"),
                    partial(passes, H, W, K, by_column=True),
                )
            )
            rate = 2 * X.size * K * (K + 5) / seconds / 1e9
            row = {
                "ns per genotype and iteration": 1e9 * seconds / X.size,
                "GFLOP/s": rate,
                "limit": peak,
            }
            vectors = "AVX-512" if MANY_REGISTERS else "no AVX-512"
            bench.record(
                "Ancestry: the kernel's share of the float32 FMA rate",
                case=f"K = {K}, {vectors}",
                **row,
                share=f"{rate / peak:.0%}",
            )


def ancestry_kernel_without_avx512(bench):
    if bench.smoke or not MANY_REGISTERS:
        return
    cpu = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2,+popcnt,-avx512f",
    }
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "benchmarks", "ancestry_kernel", "-o", folder]
        subprocess.run(line, env=os.environ | cpu, check=True)
        bench.tables |= json.loads(Path(folder, "results.json").read_text())["cases"][
            "ancestry_kernel"
        ]["tables"]


CASES = [
    ancestry,
    ancestry_starts,
    ancestry_scaling,
    ancestry_kernel,
    ancestry_kernel_without_avx512,
]
