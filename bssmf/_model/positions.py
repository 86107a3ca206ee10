"""From the labels or positions that a user gives to checked positions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf_kernels.layout import Array


class Axis:
    """The rows or the columns of a model."""

    def __init__(self, name: str, size: int, labels: Array | None) -> None:
        self.name, self.size, self.labels = name, size, labels

    def find(self, wanted: Any, *, allow_unknown: bool = False) -> Array:
        """Return positions in the shape of `wanted`. What is unknown, if allowed, becomes -1."""
        if self.labels is None:
            return self._by_position(self._as_positions(wanted), allow_unknown)
        labels = self.as_labels(wanted)
        try:
            found = self._index.get_indexer(labels.ravel())
        except TypeError as error:
            raise TypeError(
                f"Give one {self.name} label, or a list or an array of them ({error})."
            ) from None
        for label in dict.fromkeys(labels.ravel()[found < 0].tolist()):
            # A label of the wrong type is a mistake even where unknown labels are welcome.
            if str(label) in self._by_text or not allow_unknown:
                raise KeyError(self._describe(label))
        return np.asarray(found).reshape(labels.shape)

    def as_labels(self, wanted: Any) -> Array:
        """Return one label or many as an array. Where the labels are tuples, a tuple is one."""
        if self.labels is not None and isinstance(self.labels[0], tuple):
            several = isinstance(wanted, Iterable) and not isinstance(wanted, tuple | str)
            labels = np.fromiter(wanted if several else [wanted], object)
            return labels if several else labels.reshape(())
        # Left to itself, NumPy would turn the 42 in [42, "a"] into text.
        return np.asarray(wanted, dtype=None if hasattr(wanted, "dtype") else object)

    def from_text(self, texts: Any) -> Array:
        """Return the labels or positions that these texts spell, as a command gets them."""
        if self.labels is not None:
            return np.fromiter((self._by_text.get(text, text) for text in texts), object)
        if not all(text.isdecimal() and len(text) < 19 for text in texts):
            raise ValueError(
                f"The model's {self.name}s have no labels. Give positions, from 0 to "
                f"{self.size - 1}."
            )
        return np.array(list(map(int, texts)))

    def _as_positions(self, wanted: Any) -> Array:
        try:
            positions = np.asarray(wanted)
        except ValueError:
            raise ValueError(f"Give the {self.name}s in lists of equal length.") from None
        if positions.size and positions.dtype.kind not in "iu":
            raise TypeError(
                f"The model's {self.name}s have no labels, so give them as integer positions, "
                f"not as {positions.dtype}."
            )
        return positions if positions.size else np.empty(positions.shape, np.int64)

    def _by_position(self, wanted: Array, allow_unknown: bool) -> Array:
        outside = (wanted < 0) | (wanted >= self.size)
        if outside.any() and not allow_unknown:
            raise IndexError(
                f"There is no {self.name} {wanted[outside][0]}. Positions run from 0 to "
                f"{self.size - 1}: rows are features, and columns are samples."
            )
        return np.where(outside, -1, wanted.astype(np.int64))

    @cached_property
    def _index(self) -> Any:
        import pandas as pd

        index = pd.Index(self.labels, tupleize_cols=False)
        if not index.is_unique:
            raise ValueError(
                f"The {self.name} label {index[index.duplicated()][0]!r} occurs more than once, "
                "so labels cannot be looked up. Fit data with distinct labels, or without any."
            )
        return index

    @cached_property
    def _by_text(self) -> dict[str, Any]:
        return {str(label): label for label in self._index.tolist()}

    def _describe(self, label: Any) -> str:
        start = f"The model has no {self.name} labelled {label!r}."
        if str(label) in self._by_text:
            match = self._by_text[str(label)]
            return f"{start} Did you mean {match!r}? Convert your labels to {type(match).__name__}."
        examples = ", ".join(map(repr, self._index[:3].tolist()))
        return (
            f"{start} Its {self.name} labels begin {examples}; rows are features, and columns are "
            "samples. To get the population's average for new labels, pass unknown='average'."
        )
