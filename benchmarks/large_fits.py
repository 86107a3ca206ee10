"""One side of `large`: for each name on standard input, fit, and print seconds, loss and a score.

It also runs on the release, so it uses only what that has. Its argument is the folder of the cells.
"""

import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import data
from benchmarks.measure import FIXED, timed
from bssmf import bssmf, datasets, nmf, read
from bssmf._files.download import data_folder


@cache
def _cells():
    folder = Path(sys.argv[1])
    truth = np.load(folder / "truth.npy")

    def score(model):
        """The mean, over the true programs, of the best correlation of their shares."""
        return np.corrcoef(truth, model.H)[: len(truth), len(truth) :].max(axis=1).mean()

    return sparse.load_npz(folder / "cells.npz"), score


def _ratings():
    train, test, _ = data.split(False, "ml-1m", 0)
    return train.astype(float), lambda model: data.error_on(test, *model)


@cache
def _unscored(load, *arguments):
    return load(*arguments), lambda model: np.nan


_MNIST = partial(_unscored, datasets.load_mnist, "train")
_GENOMES = partial(_unscored, read, data_folder() / "1000-genomes/kg2504.bed")
# Each has its data and score, its call, its rounds, and the speed-up that we aim at.
FITS = {
    **{
        f"{name}, r = {rank}": (load, partial(bssmf, r=rank, loss="poisson"), 1, 3)
        for name, load in (("60,000 cells", _cells), ("MNIST as counts", _MNIST))
        for rank in (20, 50)
    },
    **{
        f"`nmf` of tf-idf, r = {rank}": (
            partial(_unscored, data.tf_idf),
            partial(nmf, r=rank, unstored="zero"),
            rounds,
            1.7,
        )
        for rank, rounds in ((30, 9), (100, 2))
    },
    "ml-1m, learned prior, r = 20": (_ratings, partial(bssmf, r=20, prior="learned"), 9, 1.5),
    "1000 Genomes, K = 8": (_GENOMES, partial(bssmf, r=8, loss="binomial"), 1, 0.5),
}

if __name__ == "__main__":
    print(sys.modules["bssmf"].__file__, flush=True)
    for line in sys.stdin:
        name, _, brief = line.strip().partition(";")
        X, score = FITS[name][0]()
        stop = {"callback": lambda _: True, "max_iter": 1} if brief else {}
        seconds, model = timed(partial(FITS[name][1], X, **FIXED, **stop))
        print(seconds, model.loss, score(model), flush=True)
