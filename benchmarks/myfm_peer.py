"""myFM, a Gibbs sampler for factorization machines, with both sides' implicit features.

It takes twenty minutes, so its results are kept in myfm.json. `python -m benchmarks.myfm_peer`
measures them again.
"""

import json
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks import data
from benchmarks.measure import Bench, timed
from bssmf.metrics import rmse

RANK, SWEEPS = 32, 150
KEPT = Path(__file__).with_name("myfm.json")


def _own_and_implicit(pattern):
    """Describe each row by its id, and by what it was rated with."""
    weights = sparse.diags_array(np.maximum(pattern.sum(axis=1), 1) ** -0.5)
    return sparse.csr_matrix(sparse.hstack([sparse.eye_array(pattern.shape[0]), weights @ pattern]))


def predict(train, test, rank, sweeps=SWEEPS):
    """Return the seconds of the fit, on its one thread, and its predictions of the test entries."""
    from myfm import MyFMRegressor, RelationBlock

    pattern, (m, n) = sparse.csr_array(train != 0).astype(float), train.shape
    films, users = _own_and_implicit(pattern), _own_and_implicit(pattern.T.tocsr())

    def blocks(entries):
        return [RelationBlock(entries.row, films), RelationBlock(entries.col, users)]

    train, peer = train.tocoo(), MyFMRegressor(rank, random_seed=0)
    options = {"X_rel": blocks(train), "group_shapes": [m, n, n, m]}
    options |= {
        "n_iter": sweeps,
        "n_kept_samples": sweeps - 5,
        "callback": lambda *_: (False, None),
    }
    seconds, _ = timed(lambda: peer.fit(None, train.data, **options))
    return seconds, peer.predict(None, X_rel=blocks(test))


def _measure(name, seed):
    train, test, bounds = data.split(False, name, seed)
    seconds, predicted = predict(train, test, RANK)
    return {
        "seconds": round(seconds, 1),
        "error": round(rmse(test.data, predicted.clip(*bounds)), 5),
    }


if __name__ == "__main__":
    found = {
        name: [_measure(name, seed) for seed in range(3)] for name in data.rating_sets(Bench())
    }
    KEPT.write_text(json.dumps(found, indent=1) + "\n")
