"""Made-up scenes from real spectra, on which the settings for a scene are chosen."""

from itertools import product

import numpy as np
import pandas as pd

from bssmf import datasets, metrics
from bssmf._files.download import data_folder

TRAITS = ["plain", "dark", "rare", "similar", "dark and rare"]


def libraries():
    """Return two sets of bands × spectra: Samson's, and EMIT's soils and plants."""
    table = pd.read_csv(data_folder() / "formats/envi/library.csv", index_col=0)
    emit = table.to_numpy(float).T
    emit = emit[(emit > 0).all(axis=1)]
    return [each / each.max(axis=0) for each in (datasets.load_samson().W, emit)]


def scene(library, trait, pure, seed, pixels=5000):
    """Return X and its true spectra. Brightness varies, and so does each material a little."""
    rng = np.random.default_rng(seed)
    m, count = library.shape
    order = _far_apart(library, min(count, 4), rng)
    W = library[:, order] * rng.uniform(0.6, 1, len(order))
    if trait == "similar":
        W = np.c_[W[:, :3], 0.65 * W[:, 0] + 0.35 * W[::-1, 1]]
    rank, shares = W.shape[1], np.ones(W.shape[1])
    if "dark" in trait:
        W[:, 0] *= 0.1
    if "rare" in trait:
        shares[-1] = 0.08
    # A pixel has a main material, and some of the others.
    main = np.eye(rank)[rng.choice(rank, pixels, p=shares / shares.sum())]
    others = np.array([rng.dirichlet(0.5 * shares) for _ in range(pixels)])
    purity = rng.beta(1.2, 0.5, (pixels, 1)) if pure else 0.85 * rng.beta(1.2, 1, (pixels, 1))
    H = purity * main + (1 - purity) * (
        others if pure else 0.8 * others + 0.2 * shares / shares.sum()
    )
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, m), np.arange(1, 5)))
    X = sum(
        w[:, None] * (1 + 0.02 * waves @ rng.standard_normal((4, pixels))) * h
        for w, h in zip(W.T, H.T, strict=True)
    )
    X *= rng.lognormal(0, 0.25, pixels)
    return X + 0.008 * rng.standard_normal(X.shape), W


def _far_apart(library, count, rng):
    unit, chosen = library / np.linalg.norm(library, axis=0), [rng.integers(library.shape[1])]
    while len(chosen) < count:
        chosen.append((unit.T @ unit[:, chosen]).max(axis=1).argmin())
    return rng.permutation(chosen)


def family(seeds=2, pixels=5000):
    """Yield each scene's trait, whether it has pure pixels, X and W."""
    for number, (library, trait, pure, _) in enumerate(
        product(libraries(), TRAITS, (True, False), range(seeds))
    ):
        yield trait, pure, *scene(library, trait, pure, number, pixels)


def samson_scores(model):
    """Return the mean angle, and the RMSE of the abundances of spectra with a peak of 1."""
    _, W, H = datasets.load_samson()
    order = metrics.match_columns(model.W, W)
    amounts = (model.H * model.W.max(axis=0)[:, None])[order]
    return metrics.spectral_angle(model.W, W), metrics.rmse(H, amounts / amounts.sum(axis=0))
