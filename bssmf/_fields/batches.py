"""The names of a model's batches, and which of them new samples belong to."""

from typing import Any

import numpy as np

from bssmf._data.groups import Groups, as_batches
from bssmf._data.labels import DataAndLabels
from bssmf._fitted.fitted import Fitted


def batch_notes(batches: Groups) -> dict[str, Any]:
    """A batch is known by its label as text, which a file and the shell can hold."""
    return {"batches": list(map(str, batches.labels)), "batch_column": batches.column}


def batches_of(model: Fitted) -> Groups | None:
    if "batch" not in model.learned:
        return None
    return Groups(model.learned["batch"].astype(int), model.notes["batches"])


def among_those_of(model: Fitted, batch: Any, data: DataAndLabels, count: int) -> Groups | None:
    """Number new samples' batches as the model does. New batches follow its own."""
    if "batches" not in model.notes:
        if batch is not None:
            raise ValueError(
                "This model was fitted without batch. Fit it with one, or leave it out."
            )
        return None
    known, column, table = model.notes["batches"], model.notes["batch_column"], data.sample_table
    batch = column if batch is None and table is not None and column in table else batch
    if (found := as_batches(batch, data, count)) is None:
        raise ValueError(
            "This model was fitted with batches, so give the new samples' too, as batch= "
            f"(--batch). Each is one of the fit's, such as {known[0]!r}, or a new one."
        )
    labels = {label: k for k, label in enumerate(dict.fromkeys([*known, *map(str, found.labels)]))}
    codes = np.array([labels[str(label)] for label in found.labels])[found.codes]
    return Groups(codes, list(labels))
