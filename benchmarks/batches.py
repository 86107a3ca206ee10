"""Cells in batches, beside Harmony and iNMF."""

from functools import partial

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

from benchmarks.measure import FIXED, THREADS, installed, timed
from benchmarks.topics import counts
from bssmf import bssmf
from bssmf._files.download import data_folder


def _sets():
    """Yield each name and rank, with counts, types and batches."""
    kang, pancreas = (
        np.load(data_folder() / f"batches/{name}.npz") for name in ("kang", "pancreas")
    )
    for rank in 5, 8, 10:
        yield "kang", rank, kang["X"], kang["truth"], kang["batch"]
    X, types, species = pancreas["X"], pancreas["truth"], pancreas["batch"]
    yield "pancreas", 5, X, types, species
    kept = np.where(species == "mouse", types != "alpha", types != "macrophage")
    yield "pancreas, lacking", 5, X[:, kept], types[kept], species[kept]


def _ours(X, rank, batch, seed):
    return np.sqrt(
        bssmf(X, rank, loss="poisson", batch=batch, **FIXED | {"random_state": seed}).H.T
    )


def _variable(X):
    """Return cells × variable genes, each cell with a total of 10,000."""
    X = 1e4 * X / X.sum(axis=0)
    logs = np.log1p(X)
    return X[np.argsort(logs.var(axis=1) / (logs.mean(axis=1) + 1e-9))[-2000:]].T


def _harmony(X, rank, batch, seed):
    import pandas as pd
    from harmonypy import run_harmony

    logs = np.log1p(_variable(X))
    scores = PCA(rank, random_state=seed).fit_transform(logs / (logs.std(axis=0) + 1e-9))
    options = {"verbose": False, "random_state": seed, "ncores": THREADS}
    return run_harmony(scores, pd.DataFrame({"batch": batch}), "batch", **options).Z_corr


def _inmf(X, rank, batch, seed):
    """Each batch is scaled alone, as in LIGER, whose quantile alignment pyplanc does not have."""
    from pyplanc import bppinmf

    cells, members = _variable(X), [np.flatnonzero(batch == one) for one in np.unique(batch)]
    parts = [cells[own] / (np.sqrt(np.mean(cells[own] ** 2, axis=0)) + 1e-9) for own in members]
    found = bppinmf([sparse.csc_matrix(part.T) for part in parts], rank, ncores=THREADS)
    H = np.empty((len(batch), rank))
    H[np.concatenate(members)] = np.concatenate(found.HList)
    return np.sqrt(H / H.sum(axis=1, keepdims=True).clip(1e-30))


def _scored(tool, X, rank, types, batch):
    rows = []
    for seed in range(3):
        seconds, embedding = timed(partial(tool, X, rank, batch, seed))
        found = KMeans(len(set(types)), n_init=10, random_state=0).fit_predict(embedding)
        rows.append((adjusted_rand_score(types, found), seconds))
    return "{:.2f} ({:.2f} s)".format(*np.median(rows, axis=0))


def batches(bench):
    if not bench.smoke:
        peers = {"Harmony": (_harmony, "harmonypy"), "iNMF": (_inmf, "pyplanc")}
        tools = {"without batches": lambda X, rank, _, seed: _ours(X, rank, None, seed)}
        tools |= {"bssmf": _ours} | {
            k: tool for k, (tool, home) in peers.items() if installed(home)
        }
        for name, rank, X, types, batch in _sets():
            row = {key: _scored(tool, X, rank, types, batch) for key, tool in tools.items()}
            bench.record("Batches", data=name, r=rank, **row)
    X, row = counts(bench, "pbmc").T, {}
    fit = partial(bssmf, X, bench.size(10, 2), loss="poisson", **FIXED)
    for count in 2, bench.size(200, 10):
        labels = np.random.default_rng(0).integers(count, size=X.shape[1])
        clocks = (
            lambda seed, batch=batch: timed(partial(fit, batch=batch, random_state=seed))[0]
            for batch in (labels, None)
        )
        times = bench.in_turns(*clocks, rounds=7)  # The number of iterations varies with the seed.
        bench.compare(f"pbmc in {count} batches, against none", *times, at_most=1.5)
        row[f"{count} batches"] = f"{times[0] / times[1]:.2f}×"
    bench.record("The cost of batches", **row)


CASES = [batches]
