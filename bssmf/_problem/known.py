"""Known components and known proportions: coordinates of the small programs that do not move."""

import numpy as np

from bssmf._blocks.base import Block
from bssmf._problem.settings import Settings
from bssmf_kernels.layout import Array, Region


def basis_held(region: Region, settings: Settings) -> Region:
    if not settings.n_known:
        return region
    return region._replace(held=(np.arange(settings.rank) < settings.n_known)[None].view(np.uint8))


def known_columns(settings: Settings) -> Array:
    """Return the positions of the columns whose proportions are known."""
    return (
        np.empty(0, int)
        if settings.known_H is None
        else np.flatnonzero(~np.isnan(settings.known_H[0]))
    )


def held_mixtures(settings: Settings) -> Array:
    """Mark what is held of each column of H. A pure sample's own scale stays free."""
    known = settings.known_H.T
    return np.asarray(known == 0 if settings.scaled else ~np.isnan(known))


def region_of(block: Block, region: Region) -> Region:
    """Return the region of this block's rows of H."""
    held = block.state.get("held")
    return region if held is None else region._replace(held=held.astype(np.uint8))
