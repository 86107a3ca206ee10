"""Are the defaults good enough? The stopping rule and the final loss, on real data."""

from functools import partial

import numpy as np

from benchmarks import data
from bssmf import bssmf


def defaults(bench):
    sets = {
        "ml-100k": (bench.size(data.ratings, data.small_ratings)("ml-100k"), 10, 1, 5),
        "MNIST 10,000": (bench.size(data.digits, data.small_digits)(10_000), 10, 0, 1),
    }
    if not bench.smoke:
        sets["Samson"] = (data.samson(), 3, None, None)
    for name, arguments in sets.items():
        fit = partial(bssmf, *arguments, progress=False)
        seeds = range(bench.size(10, 1))
        ours = [fit(random_state=seed) for seed in seeds]
        longer = [
            fit(random_state=seed, max_iter=10 * ours[seed].n_iter, tol=0) for seed in seeds[:2]
        ]
        titan = [
            fit(
                random_state=seed,
                solver="titan",
                max_iter=bench.size(20_000, 5),
                tol=bench.size(1e-3, 0),
            )
            for seed in seeds
        ]
        assert all(model.converged and model.H.max(axis=1).min() > 0 for model in ours)
        gap = max(short.loss / long.loss - 1 for short, long in zip(ours, longer, strict=False))
        medians = [np.median([model.loss for model in models]) for models in (ours, titan)]
        row = {
            "data": f"{name}, r = {arguments[1]}",
            "median iterations": int(np.median([model.n_iter for model in ours])),
            "loss above 10× the iterations": f"{gap:.3%}",
            "median loss against Algorithm 1's": f"{medians[0] / medians[1] - 1:+.3%}",
        }
        bench.record("The default stop, over 10 seeds", **row)


CASES = [defaults]
