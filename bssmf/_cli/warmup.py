"""`bssmf warmup`: compile the kernels now, so that no later fit has to."""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._api.fit import bssmf
from bssmf._cli.arguments import at_least
from bssmf._common.resources import usable_cpus, using_one_build

_LARGE = 1000  # rows and columns, which a fit takes in single precision


def register(subcommands: Any) -> None:
    """Add this subcommand to the parser."""
    parser = subcommands.add_parser(
        "warmup",
        help="compile the kernels ahead of time, as for a container image",
        description="Compile the kernels for this CPU by fitting made-up data of each kind.",
        epilog="example:\n  bssmf warmup ratings table -r 10 20",
    )
    add = parser.add_argument
    add("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(_JOBS)} (default: all)")
    add(
        "-r",
        "--rank",
        type=at_least(1),
        nargs="+",
        default=[5, 20],
        help="ranks above 8, and above 32, need further kernels (default: 5 20)",
    )
    parser.set_defaults(run=run)


def _made_up(rank: int, size: int = 150) -> np.ndarray:
    return np.random.default_rng(0).integers(3, size=(rank + size, rank + size + 20)).astype(float)


def _use(X: Any, rank: int, **options: Any) -> Any:
    options = {"prior": None, "loss": "squared", "progress": False, "random_state": 0} | options
    model = bssmf(X, rank, n_init=1, callback=lambda now: now.iteration == 12, **options)
    model.transform(X)
    if not options["prior"]:  # A search needs some kernels of its own.
        bssmf(X, rank, max_iter=1, tol=0, n_init="search", **options)
    return model


def _ratings(rank: int) -> None:
    for prior, size in (None, 150), ("learned", _LARGE), ("learned", 150):
        model = _use(sparse.csr_array(_made_up(rank, size)), rank, prior=prior, unstored="missing")
        for by in "rating", "interest":
            model.recommend_all(by=by)
            model.recommend(0, by=by)
    model.recommend_all(X_new=sparse.csr_array(np.eye(len(model.W), 1)))
    model.update(sparse.csr_array(np.eye(len(model.W) + 1, model.H.shape[1] + 1)))


def _table(rank: int) -> None:
    for dtype, order in ("f8", "C"), ("f8", "F"), ("f4", "C"), ("f4", "F"):
        X = _made_up(rank).astype(dtype, order)  # type: ignore[call-overload]
        _use(X, rank)
        _use(X, rank, loss="robust", sample_scale=True, archetypal=True)
        X[::2, ::3] = np.nan
        _use(X, rank, prior="learned")
    for order in "CF":
        _use(_made_up(rank, _LARGE).copy(order), rank)  # type: ignore[arg-type]


def _counts(rank: int) -> None:
    for dtype in np.float64, np.float32:
        _use(sparse.csr_array(_made_up(rank).astype(dtype)), rank, loss="poisson")


def _genotypes(rank: int) -> None:
    from bssmf._data.packed import PackedGenotypes

    codes = np.random.default_rng(0).integers(256, size=(rank + 150, rank + 40), dtype=np.uint8)
    codes.flags.writeable = False  # as those of a mapped file are
    _use(PackedGenotypes(codes, 4 * codes.shape[1]), rank, loss="binomial")


_JOBS: dict[str, Callable[[int], None]] = {
    "ratings": _ratings,
    "table": _table,
    "counts": _counts,
    "genotypes": _genotypes,
}


def _compile(ranks: list[int], task: tuple[str, bool]) -> None:
    job, parallel = task
    with using_one_build(parallel=parallel):
        for rank in ranks:
            _JOBS[job](rank)


def run(options: argparse.Namespace) -> None:
    """Fit each kind of data at each rank. A kernel's two builds are compiled side by side."""
    for job in set(options.jobs) - _JOBS.keys():
        raise ValueError(f"There is no job {job!r}. Choose from {', '.join(_JOBS)}.")
    start, tasks = time.perf_counter(), list(product(options.jobs or _JOBS, (True, False)))
    workers, compile_for = min(usable_cpus(), len(tasks)), partial(_compile, options.rank)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(compile_for, tasks))
    for job, parallel in tasks:  # Processes that saved a kernel at once may have lost a version.
        compile_for((job, parallel))
        if not parallel:
            print(f"{job}: ready after {time.perf_counter() - start:.0f} s", flush=True)
