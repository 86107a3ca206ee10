"""Checks of a model file's members, so that no kernel can be misled by them."""

from typing import Any

import numpy as np

from bssmf_kernels.layout import Array


def take(arrays: dict[str, Array], name: str, dtype: Any, *shapes: tuple[int, ...]) -> Array:
    array = arrays[name]
    fits = array.shape in shapes and array.dtype == dtype
    expect(fits and (~np.isnan(array) if name in ("a", "b") else np.isfinite(array)).all(), name)
    return array


def expect(condition: Any, name: str) -> None:
    if not condition:
        raise ValueError(f"{name} does not agree with the rest")
