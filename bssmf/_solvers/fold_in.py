"""H for new columns, with W fixed."""

import numpy as np

from bssmf._constraints import mixture_region
from bssmf._data.blocks import Block, Blocks
from bssmf._data.summary import Units
from bssmf._settings import Settings, as_generator
from bssmf._solvers.starts import draw_mixtures
from bssmf._solvers.titan import fixed_basis_steps
from bssmf_kernels.layout import Array, pad


def fold_in(blocks: Blocks, W: Array, average: Array, settings: Settings) -> Array:
    """Return a row of H for each column. One without entries gets `average`."""
    centre = W.mean(axis=1) if settings.model == "bssmf" else np.zeros(len(W))
    units = Units.around(centre, float(np.abs(W.T - centre).max()), blocks.dtype)
    blocks.use_units(units)
    basis = pad(units.enter(W), blocks.dtype)
    region = mixture_region(settings.model, blocks.dtype)
    seed = int(as_generator(settings.random_state).integers(2**63))
    blocks.total(draw_mixtures, settings.rank, region, seed)
    steps = fixed_basis_steps(basis, blocks, settings)

    def descend(block: Block) -> Array:
        problem = block.data.problems(basis, settings.rank, by_column=True)
        H, _ = steps.take(problem, region, (block.state["H"], pad(block.state["H"])), np.empty(0))
        H = H[:, : settings.rank]
        H[block.data.column_counts() == 0] = average
        return H

    return blocks.gather(descend)
