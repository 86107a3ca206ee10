"""Samples divided by their brightness, so that they lie in one plane and have a hull and a volume.

Brightness is the projection on the mean sample. Being linear, it keeps a mixture a mixture.
Dividing magnifies the noise of dark samples, so each is weighted by its brightness. X itself is
not changed: the problems that it gives are.
"""

import numpy as np

from bssmf._blocks.base import Block, Blocks
from bssmf._data.complete import gram
from bssmf._data.explicit import explicit
from bssmf_kernels.layout import Array, Quadratic, pack, pad

_DARKEST = 1e-3  # of the mean. A darker sample is taken for empty.


def measure_brightness(blocks: Blocks, means: Array) -> Array:
    """Return each sample's, and leave it in the blocks. It is 0 for an empty one."""
    brightness = blocks.gather(_projections, pad(means[:, None]))
    brightness[brightness < _DARKEST] = 0
    if not brightness.any():
        raise ValueError(
            "sample_scale=True needs samples with a positive mean, such as spectra. Leave it out."
        )
    blocks.scatter("brightness", brightness[:, None])
    return brightness


def inverse_of(brightness: Array) -> Array:
    return np.asarray((brightness > 0) / np.maximum(brightness, _DARKEST))


def _projections(block: Block, mean: Array) -> Array:
    problem = explicit(block.data.problems(mean, 1, by_column=True))
    norms = problem.matrix[:, 0]
    return np.asarray(problem.linear[:, 0] / np.where(norms > 0, norms, np.inf)).astype(block.dtype)


def column_problems(block: Block, W: Array, rank: int) -> Quadratic:
    """Return the problem of each row of H. For divided samples, its `constant` is not right."""
    problem = block.data.problems(W, rank, by_column=True)
    if "brightness" not in block.state:
        return problem
    problem = problem if len(problem.linear) else explicit(problem)
    problem.linear[:] *= inverse_of(block.state["brightness"][:, :1])
    return problem


def row_problems(block: Block, H: Array, rank: int) -> Quadratic:
    data = block.data
    if "brightness" not in block.state:
        return data.problems(H, rank, by_column=False)
    brightness = block.state["brightness"][:, :1]
    if "squares" not in block.state:
        block.state["squares"] = data.half_squares(inverse_of(brightness[:, 0]), by_column=False)
    straight = data.problems(pad(H * (brightness > 0)), rank, by_column=False)
    curved = straight._replace(fixed=pad(H * np.sqrt(brightness)), constant=block.state["squares"])
    if len(straight.matrix):  # Complete data: its product is the linear term already.
        return explicit(curved._replace(matrix=pack(gram(curved.fixed, rank), data.dtype)))
    return explicit(curved)._replace(linear=explicit(straight).linear)
