"""A solver's state as named arrays, and back again."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array, realigned


class Mismatch(ValueError):
    """An array that this solver could not have written."""


def take(solver: Solver) -> dict[str, Array]:
    """Return all that the next iteration depends on. The arrays are not copies."""
    arrays = {"history": np.array(solver.history), "objectives": np.array(solver.objectives)}
    for name in solver.remembered:
        arrays.update(_flatten(name, getattr(solver, name)))
    for name in solver.remembered_by_blocks:
        arrays[f"columns.{name}"] = solver.of_columns(name)
    return arrays


def put_back(solver: Solver, arrays: dict[str, Array]) -> None:
    """Overwrite a new solver's state. Each array must be like the one that it replaces."""
    task, steps = solver.task, np.empty(np.size(arrays.get("history", ())))
    solver.history = _like(steps, "history", arrays).tolist()
    solver.objectives = _like(steps, "objectives", arrays).tolist()
    for name in solver.remembered:
        setattr(solver, name, _filled(name, getattr(solver, name), arrays))
    rows = np.broadcast_to(task.blocks.dtype.type(0), (task.blocks.shape[1], task.rank))
    for name in solver.remembered_by_blocks:
        task.blocks.give(name, _like(rows, f"columns.{name}", arrays))
    solver.resume()


def _parts(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {part.name: getattr(value, part.name) for part in fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else {}


def _is_state(value: Any) -> bool:
    """Sizes, flags and indices follow from the settings, so no file can make a kernel stray."""
    return bool(np.size(value)) and np.asarray(value).dtype.kind == "f"


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if parts := _parts(value):
        for key, part in parts.items():
            yield from _flatten(f"{name}.{key}", part)
    elif _is_state(value):
        yield name, np.asarray(value)


def _filled(name: str, value: Any, arrays: dict[str, Array]) -> Any:
    if parts := _parts(value):
        parts = {key: _filled(f"{name}.{key}", part, arrays) for key, part in parts.items()}
        return value._replace(**parts) if hasattr(value, "_replace") else replace(value, **parts)
    if not _is_state(value):
        return value
    found = _like(np.asarray(value), name, arrays)
    return realigned(np.array(found, order="C")) if found.ndim else float(found)


def _like(model: Array, name: str, arrays: dict[str, Array]) -> Array:
    found = arrays.get(name)
    if found is None or (found.shape, found.dtype) != (model.shape, model.dtype):
        raise Mismatch(f"{name} does not agree with this fit")
    if not np.isfinite(found).all():
        raise Mismatch(f"{name} is not finite")
    return found
