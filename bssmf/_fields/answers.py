"""Answers: in categories, or of yes and no."""

from dataclasses import replace

import numpy as np

from bssmf._setup.posing import OpenData
from bssmf._setup.settings import Settings, solver_for
from bssmf_kernels.layout import Array

_REASON = "X holds answers in categories"


def as_probabilities(settings: Settings, groups: Array) -> Settings:
    """One answer says little, so the likeliest fit would take many for certain."""
    if not (groups >= 0).any() or settings.model != "bssmf":
        return settings
    settings = replace(settings, simplices=groups)
    solver_for(settings)
    settings = settings.choosing(_REASON, loss="squared")
    return settings.preferring(_REASON, prior="learned")


def defaults(settings: Settings, data: OpenData) -> Settings:
    """With one draw for each entry, the likeliest fit takes many answers for certain."""
    summary = data.blocks.summary
    if "prior" not in settings.open or summary.weighted:
        return settings
    sample, (low, high) = data.sample, summary.ranges()
    at_an_end = (sample == low[:, None]) | (sample == high[:, None]) | np.isnan(sample)
    if at_an_end.all() and (high - low).max() == 1:
        return settings.preferring("no answer of yes or no is certain", prior="learned")
    return settings
