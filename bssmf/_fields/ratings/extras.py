"""Lists need to know what was seen and how well it was liked, and updates what they may repeat."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bssmf._blocks.base import Block
from bssmf._blocks.seen import seen_in
from bssmf._fields.base import Call, Extras, OpenData, noting
from bssmf._fields.ratings.interest import grades_of, marks_in, rating_scale, sample_of
from bssmf._fields.ratings.update import checksums_of, scale_notes
from bssmf._fitted.fitted import Fitted


def extras(call: Call, data: OpenData) -> Extras:
    blocks, settings, scale, notes, marks = data.blocks, call.settings, {}, {}, dict[str, Any]()
    loss, listed = settings.loss_type, not blocks.lists_holes or blocks.density < 0.5
    rated = loss.suits_ratings or not (loss.counts or blocks.lists_holes)
    if rated and settings.unstored == "missing" and not blocks.gap_free:
        scale = rating_scale(sample := sample_of(blocks))
        if settings.prior and loss.quadratic and np.ptp(sample):  # It can be updated.
            notes = scale_notes(sample)
            marks |= {"checksums": marks_in(blocks, checksums_of)} if listed else {}
    elif settings.unstored == "zero" and not blocks.lists_holes:  # A stored 0 was not liked.
        stores_zeros = blocks.total(_stored_zeros)
        scale = {"grade_edges": [0.0] * 3} if stores_zeros else {}
    if listed and "grade_edges" in scale:
        marks["grades"] = marks_in(blocks, partial(grades_of, notes=scale))

    def add(model: Fitted) -> Fitted:
        seen = seen_in(blocks)
        model = replace(model, seen=seen if seen.inverted else seen._replace(**marks))
        return noting(titles=data.given.titles)(model.noting(**scale, **notes))

    return add


def _stored_zeros(block: Block) -> int:
    return sum(int(np.count_nonzero(batch.values == 0)) for batch in block.data.batches())
