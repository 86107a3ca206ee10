"""Time to a given loss, against the plain-loop baseline, BLAS and the peers."""

import warnings
from functools import partial

import numpy as np
from scipy.optimize import nnls
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

from benchmarks import data, plain_loops
from benchmarks.measure import THREADS, timed, trace, until
from bssmf import bssmf, nmf

TABLE = "Speed (seconds)"
FIXED = {"random_state": 0, "n_threads": THREADS, "progress": False}


def _loss(X, W, H):
    return 0.5 * float(np.sum((X - W @ H) ** 2))


def _trace_solvers(bench, title, fit, iterations, inner_iter):
    for solver in "auto", "titan", "palm":
        inner = None if solver == "auto" else inner_iter
        run = partial(
            fit, solver=solver, inner_iter=inner, max_iter=iterations[solver != "auto"], tol=0
        )
        run(max_iter=1)  # Compile first.
        bench.curve(title, solver, *trace(run))


def ratings(bench):
    X = bench.size(data.ratings, data.small_ratings)("ml-1m")
    for rank in bench.size((5, 10, 20, 50), (5,)):
        start = data.random_start(X.shape, rank, 1, 5)
        fit = partial(bssmf, X, rank, 1, 5, **FIXED)
        titan = partial(fit, solver="titan", init=start, max_iter=200, tol=0)
        plain = partial(plain_loops.algorithm_1, X, *start, 1, 5, 200)
        goal = titan().loss
        auto = until(fit, lambda model, goal=goal: model.loss <= goal)
        with threadpool_limits(1, "blas"):  # Idle BLAS threads would slow the baseline down.
            assert np.isclose(0.5 * X.nnz * data.error_on(X.tocoo(), *plain()) ** 2, goal)
            slow, same, quick = bench.race(plain, titan, auto, rounds=3, warm=False)
        bench.compare(
            f"ml-1m, r = {rank}: Algorithm 1, against plain loops", same, slow, at_least=2.5
        )
        if rank >= 10:
            bench.compare(
                f"ml-1m, r = {rank}: default solver to the same loss",
                quick,
                slow,
                at_least=10,
            )
        if rank == bench.size(20, 5):
            _trace_solvers(bench, f"ml-1m, r = {rank}", fit, (60, 200), 1)
            bench.curve(f"ml-1m, r = {rank}", "plain loops", [slow], [goal])


def digits(bench):
    X, rank = bench.size(data.digits, data.small_digits)(60_000), bench.size(50, 5)
    fit, single = (partial(bssmf, Y, rank, 0, 1, **FIXED) for Y in (X, X.astype(np.float32)))
    titan = partial(fit, solver="titan", max_iter=25, inner_iter=10, tol=0)
    W, H = model = titan()
    H = np.ascontiguousarray(H)
    autos = [until(run, lambda found: found.loss <= model.loss) for run in (fit, single)]
    *pairs, double, half = bench.race(
        lambda: (X @ H.T, W.T @ X), lambda: (H @ X.T, X.T @ W), *autos
    )
    whole, *near = bench.race(
        titan, lambda: (X @ H.T, W.T @ X), lambda: (H @ X.T, X.T @ W), rounds=2, warm=False
    )
    case = f"MNIST 60,000, r = {rank}"
    bench.compare(
        f"{case}: one iteration of Algorithm 1, against a BLAS pair",
        whole / 25,
        min(near),
        at_most=2,
    )
    bench.compare(
        f"{case}: default solver to its loss, against a BLAS pair",
        double,
        min(pairs),
        at_most=20,
    )
    bench.compare(f"{case}: float32 against float64", half, double, at_least=1.6)
    _trace_solvers(bench, case, fit, (12, 15), 10)


def scikit_learn(bench):
    X, rank = bench.size(data.digits, data.small_digits)(10_000), bench.size(20, 5)
    peer = NMF(rank, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its defaults run out of iterations.
        goal = 0.5 * (1.001 * peer.fit(X.T).reconstruction_err_) ** 2
        fit = partial(nmf, X, rank, **FIXED)
        ours, theirs = bench.race(
            until(fit, lambda model: model.loss <= goal), lambda: peer.fit(X.T), rounds=3
        )
        bench.compare(
            f"MNIST 10,000, r = {rank}: `nmf` to within 0.1% of scikit-learn's error",
            ours,
            theirs,
            at_least=3,
        )
        title = f"NMF, MNIST 10,000, r = {rank}"
        bench.curve(title, "auto", *trace(partial(fit, max_iter=60, tol=0)))
        runs = [
            timed(partial(NMF(rank, max_iter=k, random_state=0).fit, X.T)) for k in (5, 15, 50, 200)
        ]
        bench.curve(
            title,
            "scikit-learn",
            *zip(*((t, 0.5 * run.reconstruction_err_**2) for t, run in runs), strict=True),
        )

        small = np.random.default_rng(0).random((100, 100))
        steps = {"max_iter": bench.size(300, 5), "tol": 0}
        ours, theirs = bench.race(
            lambda: bssmf(small, 10, **steps, **FIXED), lambda: NMF(10, **steps).fit(small)
        )
        bench.compare(
            "100 × 100, r = 10: 300 iterations, against scikit-learn",
            ours,
            theirs,
            at_most=3,
        )


def transform(bench):
    X, rank = bench.size(data.digits, data.small_digits)(60_000), bench.size(20, 5)
    model = bssmf(X[:, :5000], rank, 0, 1, **FIXED)

    def column_by_column():
        Q, R = np.linalg.qr(model.W)
        heavy = 1e4 * np.abs(R).max()
        system = np.vstack([R, np.full(rank, heavy)])
        return np.array([nnls(system, b)[0] for b in np.c_[X.T @ Q, np.full(X.shape[1], heavy)]]).T

    fold_in = partial(model.transform, X, n_threads=THREADS)
    assert _loss(X, model.W, fold_in()) <= (1 + 1e-6) * _loss(X, model.W, column_by_column())
    ours, theirs = bench.race(fold_in, column_by_column, warm=False)
    bench.compare(
        f"`transform` of 60,000 digits, r = {rank}, against SciPy's `nnls`",
        ours,
        theirs,
        at_least=10,
    )


CASES = [ratings, digits, scikit_learn, transform]
