"""Where W has no box, the size of the simplex is free: it can grow while H shrinks to its centre.

The fit works in a simplex so wide that H ≥ 0 does not bind. At the end the simplex is drawn in
round the samples, which leaves every prediction as it is.
"""

from dataclasses import replace

import numpy as np

from bssmf._blocks.base import Block
from bssmf._solvers.learned.posterior import Posterior
from bssmf_kernels.layout import Array, pack, unpack

WIDE = 30.0
_MARGIN = 0.25  # of the samples' range, left for new ones
_AT_ONCE = 1024


def widen_basis(W: Array) -> None:
    W += (WIDE - 1) * (W - W.mean(axis=1, keepdims=True))


def narrow_mixtures(block: Block, rank: int) -> None:
    H = block.state.H[:, :rank]
    H += (WIDE - 1) / rank
    H /= H.sum(axis=1, keepdims=True)


def draw_in(W: Array, H: Array, posterior: Posterior) -> Posterior:
    """Move unpadded W and H in place, and return their posterior in the smaller simplex."""
    rank, low = W.shape[1], H.min(axis=0).astype(np.float64)
    low = np.maximum(low - _MARGIN * (H.max(axis=0) - low), 0)
    size = 1 - low.sum()
    if size < 1e-3 / WIDE:  # All samples are alike.
        return posterior
    corners = size * np.eye(rank) + low[:, None]
    W[:], H[:] = W @ corners, (H - low) / size
    H /= H.sum(axis=1, keepdims=True)
    rows, prior = posterior.row_covariances, posterior.column_prior
    for top in range(0, len(rows), _AT_ONCE):
        part = rows[top : top + _AT_ONCE]
        part[:] = pack(corners.T @ unpack(part, rank) @ corners)
    posterior.column_covariances[:] /= size**2
    coefficients = prior.coefficients / size
    coefficients[0] -= low / size
    prior = prior.with_parameters(coefficients, prior.covariance / size**2, prior.penalties)
    return replace(posterior, column_prior=prior)
