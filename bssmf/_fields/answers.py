"""Answers: in categories, or of yes and no."""

from dataclasses import replace

import numpy as np

from bssmf._fields.base import Call, OpenData
from bssmf._setup.combining import solver_for
from bssmf_kernels.layout import Array

_REASON = "X holds answers in categories"


def as_probabilities(call: Call, groups: Array) -> Call:
    """One answer says little, so the likeliest fit would take many for certain."""
    settings = call.settings
    if not (groups >= 0).any() or settings.model != "bssmf":
        return call
    call = replace(call, settings=replace(settings, simplices=groups))
    solver_for(call.settings)
    call = call.choosing(_REASON, loss="squared")
    return call.preferring(_REASON, prior="learned")


def defaults(call: Call, data: OpenData) -> Call:
    """With one draw for each entry, the likeliest fit takes many answers for certain."""
    summary = data.blocks.summary
    if "prior" not in call.open or summary.weighted:
        return call
    sample, (low, high) = data.sample, summary.ranges()
    at_an_end = (sample == low[:, None]) | (sample == high[:, None]) | np.isnan(sample)
    if at_an_end.all() and (high - low).max() == 1:
        return call.preferring("no answer of yes or no is certain", prior="learned")
    return call
