"""A scale for each sample: X ≈ WH diag(s) is an NMF, with its factors' sums taken out."""

import numpy as np

from bssmf._problem.settings import Settings
from bssmf_kernels.layout import Array


def proportions_and_scale(amounts: Array) -> tuple[Array, Array]:
    """Split each row of amounts into its shares and its sum. A row of zeros gets equal shares."""
    scale = amounts.sum(axis=1, dtype=np.float64)
    shares = np.where(scale[:, None] > 0, amounts, 1.0)
    shares = shares / shares.sum(axis=1, dtype=np.float64, keepdims=True)
    return shares.astype(amounts.dtype), scale.astype(amounts.dtype)


def take_out_scale(W: Array, H: Array, settings: Settings) -> tuple[Array, Array, Array]:
    """Return a W whose free columns share one sum, H with rows that sum to 1, and the scales."""
    sums, known = W.sum(axis=0, dtype=np.float64), settings.n_known
    if settings.loss == "poisson":
        common = 1.0
    else:  # Beside known components, the free ones take their size. Otherwise the scales average 1.
        common = float(sums[:known].mean() if known else H.mean(axis=0, dtype=np.float64) @ sums)
    sizes = np.where(sums > 0, sums / (common or 1.0), 0.0)
    sizes[:known] = 1
    shapes = np.where(sizes > 0, W / np.where(sizes > 0, sizes, 1), common / len(W))
    return shapes.astype(W.dtype), *proportions_and_scale((H * sizes).astype(H.dtype))
