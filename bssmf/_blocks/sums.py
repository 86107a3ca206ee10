"""Adding up what the blocks return: nothing, numbers, arrays, problems, or tuples of these."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from bssmf._data.explicit import explicit
from bssmf_kernels.layout import Quadratic


def _like(parts: tuple[Any, ...], values: Iterable[Any]) -> tuple[Any, ...]:
    return parts._make(values) if hasattr(parts, "_make") else tuple(values)


def summable(result: Any) -> Any:
    """Return a block's result without any reference to its entries or its rows of H."""
    if isinstance(result, Quadratic):
        return explicit(result)
    return _like(result, map(summable, result)) if isinstance(result, tuple) else result


def _add(left: Any, right: Any) -> Any:
    if isinstance(left, Quadratic):
        # A matrix for each row is large, and was made for this sum, so it is added to in place.
        room = left.matrix if len(left.matrix) > 1 else None
        return left._replace(
            constant=left.constant + right.constant,
            matrix=np.add(left.matrix, right.matrix, out=room),
            linear=left.linear + right.linear,
        )
    if isinstance(left, tuple):
        return _like(left, map(_add, left, right))
    return None if left is None else left + right


def add_up(results: Iterable[Any]) -> Any:
    """Add summable results in their order, holding two at a time."""
    return reduce(_add, results)
