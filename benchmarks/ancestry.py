"""`bssmf admixture` against ADAMIXTURE: whole processes, with their defaults."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np

from benchmarks import genotypes
from benchmarks.limits import multiply_add_rate
from benchmarks.measure import THREADS, timed, watched
from benchmarks.single import bssmf
from bssmf import metrics, read
from bssmf._common.resources import computing
from bssmf._data.forms import as_matrix
from bssmf._files.download import data_folder
from bssmf._problem.bounds import Bounds
from bssmf._problem.losses.binomial import Binomial
from bssmf_kernels import losses
from bssmf_kernels.layout import Wanted, pad
from bssmf_kernels.runtime.simd import MANY_REGISTERS

_LINES = {
    "bssmf": "admixture {bed} {K} -j{threads} --seed={seed}",
    "adamixture": "--data_path {bed} -k {K} -t {threads} --save_dir . --name fit",
}
_WRITING = {".vcf.gz": "--export vcf bgz", ".bcf": "--export bcf", ".pgen": "--make-pgen"}


def _run(tool, bed, K, *flags, seed=0):
    """Return the seconds, the log-likelihood and Q of one whole process."""
    values = {"bed": bed.resolve(), "threads": THREADS}
    words = [word.format(K=K, seed=seed, **values) for word in _LINES[tool].split()]
    line = [*([sys.executable, "-m"] if tool == "bssmf" else []), tool, *words, *flags]
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(
            lambda: subprocess.run(line, cwd=folder, check=True, capture_output=True, text=True)
        )
        P, Q = (np.loadtxt(next(Path(folder).glob(f"*.{name}")), ndmin=2) for name in "PQ")
    found = {"seconds": seconds, "likelihood": genotypes.log_likelihood(bed, P, Q)}
    return found | {"Q": Q.tolist()}


def _peer(bench, tool, bed, K):
    def warm_run():
        _run(tool, _tiny(bench), 3)
        return _run(tool, bed, K)

    return bench.kept(f"{tool}-{bed.stem}-{K}", warm_run, shutil.which(tool))


def _tiny(bench):
    genotypes.simulate(bench.folder / "tiny", 60, 400, 3)
    return bench.folder / "tiny.bed"


def _real(bench):
    return _tiny(bench) if bench.smoke else data_folder() / "1000-genomes" / "kg2504.bed"


def _error(run, Q):
    found = np.array(run["Q"])
    return metrics.rmse(Q, found[:, metrics.match_columns(found, Q)])


def ancestry(bench):
    bed = _real(bench)
    _run("bssmf", bed, 2, "--cv")  # Warms the compile cache.
    cases = [("the 1000 Genomes", bed, K, None) for K in bench.size((5, 8), [2])]
    if not bench.smoke:
        Q = genotypes.simulate(bench.folder / "simulated", 1000, 20_000, 5)
        cases.append(("1,000 simulated people", bench.folder / "simulated.bed", 5, Q))
    for name, file, K, Q in cases:
        runs = [_run("bssmf", file, K) for _ in range(bench.size(3, 1))]
        ours = sorted(runs, key=itemgetter("seconds"))[len(runs) // 2]
        job = f"Ancestry of {name}, K = {K}"
        if theirs := _peer(bench, "adamixture", file, K):
            sides = (
                (
                    run["seconds"],
                    f"{run['likelihood']:,.0f}" if Q is None else f"{_error(run, Q):.5f}",
                )
                for run in (ours, theirs)
            )
            bench.defaults(
                job, "ADAMIXTURE", "log-likelihood" if Q is None else "RMSE of Q", *sides
            )
            bench.compare(job, ours["seconds"], theirs["seconds"], at_least=15 if Q is None else 10)
        if Q is None:
            folds = _run("bssmf", file, K, "--cv")["seconds"]
            bench.compare(f"{job}: `--cv`, against one fit", folds, ours["seconds"], at_most=3)


def ancestry_range(bench):
    """Whole processes, with `--cv`. Each K of a range is the fit that it would be alone."""

    def seconds(bed, K):
        line = [sys.executable, "-m", "bssmf", "admixture", bed.resolve(), str(K), "--cv"]
        with tempfile.TemporaryDirectory() as folder:
            return timed(
                partial(subprocess.run, line, cwd=folder, check=True, capture_output=True)
            )[0]

    last = bench.size(10, 3)
    seconds(_tiny(bench), f"2-{last}")  # Warms the compile cache.
    for bed in [*([] if bench.smoke else [data_folder() / "hapmap3/hapmap3.bed"]), _real(bench)]:
        together = seconds(bed, f"2-{last}")
        apart, name = (
            sum(seconds(bed, K) for K in range(2, last + 1)),
            f"{bed.stem}, K = 2 to {last}",
        )
        bench.compare(f"{name} in one run, against a run for each", together, apart, at_most=0.5)
        row = {"one run": together, "a run for each K": apart}
        bench.record("A range of K (seconds)", data=name, **row)


def panel_shares(seed, snps, fst):
    """Return the small panel's share in a person who is half and half: projected, and jointly."""
    rng, panels = np.random.default_rng(seed), ["large"] * 100 + ["small"] * 10
    f = rng.uniform(0.05, 0.95, (snps, 1))
    P = rng.beta(f * (1 / fst - 1), (1 - f) * (1 / fst - 1), (snps, 2))
    G = rng.binomial(2, P @ np.repeat([[1, 0, 0.5], [0, 1, 0.5]], [100, 10, 1], axis=1))
    fit = partial(bssmf, r=2, a=0, b=2, loss="binomial")
    reference, joint = fit(G[:, :-1], known_H=panels), fit(G, known_H=[*panels, None])
    return float(reference.transform(G[:, -1:])[1, 0]), float(joint.H[1, -1])


def ancestry_panels(bench):
    for fst in bench.size((0.005, 0.02, 0.1), [0.1]):
        shares = [
            panel_shares(seed, bench.size(20_000, 500), fst) for seed in range(bench.size(5, 1))
        ]
        projected, jointly = (f"{share:.0%}" for share in np.mean(shares, axis=0))
        row = {"Fst": fst, "projected": projected, "fitted together": jointly}
        bench.record("A small panel's share, where it is 50%", **row)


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


_READING = """
import sys, bssmf, psutil
bssmf.read(sys.argv[1])
now = psutil.Process().memory_info()
X = bssmf.read(sys.argv[2])
print(now.rss - getattr(now, "shared", 0))
"""


def genotype_files(bench):
    """Ten times the 1000 Genomes set. A tiny file is read first, so that imports do not count."""
    if not shutil.which("plink2"):
        print("Skipping the files of genotypes: plink2 is not installed.")
        return
    people, snps = bench.size((2504, 237_700), (60, 1000))
    with tempfile.TemporaryDirectory() as folder:
        tiny, large = Path(folder, "tiny"), Path(folder, "large")
        genotypes.simulate(tiny, 60, 400, 3)
        genotypes.simulate(large, people, snps // 100, 5)
        genotypes.repeat(large, snps)
        for suffix, flags in _WRITING.items():
            for stem in tiny, large:
                line = [
                    "plink2",
                    "--bfile",
                    stem,
                    *flags.split(),
                    "--out",
                    stem,
                    "--memory",
                    "2000",
                ]
                subprocess.run(line, check=True, capture_output=True)
            before, peak = watched("-c", _READING, f"{tiny}{suffix}", f"{large}{suffix}")
            row = {"bits a genotype": 8 * max(peak - before, 0) / people / snps}
            bench.record("Reading genotypes", file=f"`{suffix}`", **row)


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
            passes = partial(matrix.derivatives, losses.Binomial(loss.floor), loss.weights)
            seconds = sum(
                bench.race(
                    partial(passes, W, H, K, by_column=False, wanted=Wanted.DERIVATIVES),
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


CASES = [
    ancestry,
    ancestry_range,
    ancestry_panels,
    ancestry_starts,
    ancestry_scaling,
    genotype_files,
    ancestry_kernel,
]
