"""How well restarts agree, for noisy data of which the theorems say nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from bssmf._api.fit import bssmf
from bssmf._common.arguments import as_generator, check_count
from bssmf._model import Factorization
from bssmf.identifiability._polytope import Array


@dataclass(frozen=True, eq=False)
class Stability:
    """The best of several fits, and how closely the others found each of its components.

    Attributes
    ----------
    model : Factorization
        The fit with the lowest loss.
    by_run : ndarray, shape (n_runs - 1, r)
        The cosine between each component and its match in each other run, after the average sample
        is taken from both. 1 is the same direction, and 0 an unrelated one.
    """

    model: Factorization
    by_run: Array

    @property
    def agreement(self) -> Array:
        """Each component's mean over the runs."""
        return np.asarray(self.by_run.mean(axis=0))

    def __repr__(self) -> str:
        return f"<Stability over {len(self.by_run) + 1} runs: {self.agreement.round(3).tolist()}>"


def stability(
    X: Any,
    r: int,
    a: Any = None,
    b: Any = None,
    mask: Any = None,
    *,
    n_runs: int = 10,
    random_state: Any = None,
    **options: Any,
) -> Stability:
    """Fit `bssmf` from `n_runs` starts, and measure how well each component recurs.

    Agreement is evidence, not proof: similar starts can end alike where the answer is not unique.
    So the starts are the paper's random ones, unless `init` says otherwise.
    """
    check_count("n_runs", n_runs, least=2)
    rng, bases, best = as_generator(random_state), [], None
    for _ in range(n_runs):
        model = bssmf(X, r, a, b, mask, random_state=rng, **{"init": "random", **options})
        bases.append(model.W)
        best = model if best is None or model.loss < best.loss else best
    assert best is not None
    # All components share the average sample, which would make any two look alike.
    average = (best.W @ best.H.mean(axis=1))[:, None] if r > 1 else 0.0

    def directions(W: Array) -> Array:
        return np.asarray((W - average) / np.maximum(np.linalg.norm(W - average, axis=0), 1e-300))

    cosines = [directions(best.W).T @ directions(W) for W in bases if W is not best.W]
    return Stability(best, np.array([C[linear_sum_assignment(C, maximize=True)] for C in cosines]))
