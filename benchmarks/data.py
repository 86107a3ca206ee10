"""The data of the benchmarks, and the paper's protocol for ratings."""

from functools import cache

import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer

from bssmf import bssmf, datasets, metrics, read, split_columns, split_entries
from bssmf._files.download import data_folder


def ratings(name):
    """Return films × users, without the films that have fewer than 5 ratings."""
    X = datasets.load_movielens(name).matrix
    return X[np.diff(X.indptr) >= 5]


def rating_sets(bench):
    return bench.size(["ml-100k", "ml-latest-small", "ml-1m"], ["ml-1m"])


@cache
def split(smoke, name, seed):
    """Return nine tenths of the ratings, the other tenth as COO, and their range."""
    X = (small_ratings if smoke else ratings)(name)
    train, test = split_entries(X, 0.1, seed)
    return train, test.tocoo(), (X.data.min(), X.data.max())


def digits(count):
    """Return the 60,000 training digits, or some of the 10,000 others, scaled to [0, 1]."""
    return datasets.load_mnist("train" if count > 10_000 else "test")[:, :count] / 255


def samson():
    return datasets.load_samson().X


def skewed_ratings(entries, shape, seed=0):
    """Return made-up ratings of rank 10, with popularity and activity as uneven as real ones."""
    rng = np.random.default_rng(seed)
    shares = [rng.lognormal(0, spread, size) for spread, size in zip((1.3, 1), shape, strict=True)]
    i, j = (rng.choice(len(share), int(1.6 * entries), p=share / share.sum()) for share in shares)
    cells = np.sort(i * shape[1] + j)
    cells = cells[np.diff(cells, prepend=-1) > 0]
    i, j = np.divmod(cells[rng.random(len(cells)) < entries / len(cells)], shape[1])
    W, H = rng.uniform(1, 5, (10, shape[0])), rng.dirichlet(np.full(10, 0.3), shape[1]).T
    values = sum(w[i] * h[j] for w, h in zip(W, H, strict=True)) + rng.normal(0, 0.8, len(i))
    places = i.astype(np.int32), j.astype(np.int32)
    return sparse.csr_array((np.rint(values).clip(1, 5), places), shape)


def made_up_images(count, seed=0):
    """Return 784 × `count` values in [0, 1] that are mostly 0, laid out as MNIST is."""
    rng = np.random.default_rng(seed)
    images = rng.dirichlet(np.full(50, 0.05), count) @ rng.normal(-1, 2, (50, 784))
    return images.clip(0, 1, out=images).T


def random_start(shape, rank, a, b, seed=0):
    """The paper's start, as arrays, so that the baseline can be given the same one."""
    rng = np.random.default_rng(seed)
    W, H = rng.uniform(a, b, (shape[0], rank)), rng.random((rank, shape[1]))
    levels = (np.sort(H, axis=0)[::-1].cumsum(axis=0) - 1) / np.arange(1, rank + 1)[:, None]
    return W, np.maximum(H - levels.max(axis=0), 0)


def new_users(X, count, seed):
    """Split by the paper's protocol: the other users, and 80% and 20% of those set aside."""
    train, known, hidden = split_columns(X, count, 0.2, seed)
    return train, known.tocoo(), hidden.tocoo()


def error_on(hidden, W, H):
    """Return the RMSE of WH on the entries of a COO matrix."""
    predicted = np.einsum("ek,ke->e", W[hidden.row], H[:, hidden.col])
    return metrics.rmse(hidden.data, predicted)


def small_ratings(_name):
    """Stands in for `ratings` in a smoke run."""
    return skewed_ratings(3000, (80, 120))


def small_digits(_count):
    """Stands in for `digits` in a smoke run."""
    return load_digits().data[:600].T / 16


def simulated_cells(count, depth=None, seed=0):
    """Return genes × cells, and their true H, from 25 programs of the blood cells.

    Each has the mixture of a real cell, with noise, and its depth unless one is given.
    """
    real = read(data_folder() / "pbmc/pbmc.h5ad")
    model, rng = (
        bssmf(real, 25, loss="poisson", n_init=1, random_state=0),
        np.random.default_rng(seed),
    )
    genes = [
        np.searchsorted(w.cumsum(dtype=float), np.linspace(0, 0.99999, 1 << 20)) for w in model.W.T
    ]
    genes, parts, mixtures = np.array(genes, np.int32).clip(max=len(model.W) - 1), [], []
    for size in np.diff([*range(0, count, 20_000), count]):
        like = rng.integers(model.H.shape[1], size=size)
        H = model.H.T[like] * rng.gamma(5, 1, (size, 25))
        H /= H.sum(axis=1, keepdims=True)
        drawn = rng.multinomial(depth or model.sample_scale[like].astype(int), H)
        programs = np.tile(np.arange(25, dtype=np.int8), size).repeat(drawn.ravel())
        rows = genes[programs, rng.integers(1 << 20, size=len(programs), dtype=np.int32)]
        columns = np.arange(size, dtype=np.int32).repeat(drawn.sum(axis=1))
        entries = np.ones(len(rows), np.int32), (rows, columns)
        parts.append(sparse.csc_array(entries, (len(model.W), size)))
        mixtures.append(H)
    return sparse.hstack(parts, "csc"), np.concatenate(mixtures).T


def tf_idf():
    """Return words × posts of the newsgroups."""
    counts = sparse.load_npz(data_folder() / "newsgroups/counts.npz")
    return sparse.csr_array(TfidfTransformer().fit_transform(counts).T).astype(float)
