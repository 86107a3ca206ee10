"""The worked example, and the recovery of a known W."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import HalfspaceIntersection

from bssmf import bssmf, metrics, nmf
from bssmf.identifiability import check_ssc, passes_necessary_condition

from . import algorithm_1, each, size

CORNERS = np.array([[0, 1], [np.sqrt(0.75), -0.5], [-np.sqrt(0.75), -0.5]])


def A(omega: float) -> np.ndarray:
    w = omega
    return np.array([[w, 1, 1, w, 0, 0], [1, w, 0, 0, w, 1], [0, 0, w, 1, 1, w]], dtype=float)


def polygon(W: np.ndarray, upper: float) -> np.ndarray:
    """Return where 0 ≤ Wh ≤ upper in the plane Σh = 1, with W's columns at `CORNERS`."""
    affine = np.c_[2 / 3 * W @ CORNERS, W.mean(axis=1)]
    sides = np.r_[-affine, affine - [0, 0, upper]] if np.isfinite(upper) else -affine
    points = HalfspaceIntersection(sides, np.zeros(2)).intersections
    return np.asarray(points[np.argsort(np.arctan2(*points.T))])


def ssmf_solution(W: np.ndarray, H: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Return another simplex-structured factorization of WH, for any t > 0."""
    r = len(H)
    return W @ ((1 + t) * np.eye(r) - t / r), (H + t / r) / (1 + t)


def scattered_mixtures(seed: int) -> np.ndarray:
    """Draw H with 30% zeros until it is proved to be sufficiently scattered."""
    rng, shape = np.random.default_rng(seed), size((10, 100), (4, 100))
    while True:
        H = rng.random(shape) * (rng.random(shape) >= 0.3)
        if H.any(axis=0).all() and check_ssc(H).verdict == "yes":
            return H / H.sum(axis=0)


def _trial(H: np.ndarray, percent: int, seed: int) -> dict[str, Any]:
    rng, shape = np.random.default_rng([percent, seed]), (100, len(H))
    W = np.where(100 * rng.random(shape) < percent, rng.integers(0, 2, shape), rng.random(shape))
    X, settings = (W @ H).clip(0, 1), algorithm_1(1000, 20, seed)
    return {
        "p": percent,
        "BSSMF": metrics.mrsa(bssmf(X, len(H), 0, 1, **settings).W, W),
        "NMF": metrics.mrsa(nmf(X, len(H), **settings).W, W),
        "passes": passes_necessary_condition(np.r_[W, 1 - W].T),
    }


def trials() -> pd.DataFrame:
    """Return the MRSA of both models for each share p of W's entries on a bound."""
    seeds = range(size(20, 2))
    mixtures = each(scattered_mixtures, ((seed,) for seed in seeds))
    cases = product(range(0, 31, 5), seeds)
    return pd.DataFrame(each(_trial, ((mixtures[seed], p, seed) for p, seed in cases)))
