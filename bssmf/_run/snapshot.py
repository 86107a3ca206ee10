"""A solver's state as named arrays, and back again."""

import numpy as np

from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array, realigned


class Mismatch(ValueError):
    """An array that this solver could not have written."""


def take(solver: Solver) -> dict[str, Array]:
    """Return all that the next iteration depends on. The arrays are not copies."""
    arrays = {"history": np.array(solver.history), "objectives": np.array(solver.objectives)}
    arrays |= {name: np.asarray(value) for name, value in solver.state().items() if np.size(value)}
    return arrays | {f"columns.{name}": solver.of_columns(name) for name in solver.saved_columns}


def put_back(solver: Solver, arrays: dict[str, Array]) -> None:
    """Overwrite a new solver's state.

    Each array must have the shape and type of the one that it replaces, since the kernels check
    no index.
    """
    solver.take_sizes_from(arrays)
    task, steps = solver.task, np.empty(np.size(arrays.get("history", ())))
    solver.history = _like(steps, "history", arrays).tolist()
    solver.objectives = _like(steps, "objectives", arrays).tolist()
    state, afresh = solver.state(), set(solver.newer_state) - arrays.keys()
    for name, value in state.items():
        if np.size(value) and name not in afresh:
            found = _like(np.asarray(value), name, arrays)
            state[name] = realigned(np.array(found, order="C")) if found.ndim else float(found)
    sizes = _resize_known(solver, state["W"])
    for name in solver.saved_columns:
        shape = task.blocks.shape[1], solver.column_width(name)
        if f"columns.{name}" not in afresh:
            rows = np.broadcast_to(task.blocks.dtype.type(0), shape)
            task.blocks.scatter(name, _like(rows, f"columns.{name}", arrays) * sizes)
    solver.restore(state)


def _resize_known(solver: Solver, W: Array) -> Array | float:
    """Earlier releases held known components in other units. Return H's multipliers."""
    task, count = solver.task, solver.task.known.n_components
    if not count or np.array_equal(W[:, :count], solver.W[:, :count]):
        return 1.0
    W[:, :count], sizes = solver.W[:, :count], np.ones(task.rank)
    sizes[:count] /= task.known.sizes
    return sizes


def _like(model: Array, name: str, arrays: dict[str, Array]) -> Array:
    found = arrays.get(name)
    if found is None or (found.shape, found.dtype) != (model.shape, model.dtype):
        raise Mismatch(f"{name} does not agree with this fit")
    if not np.isfinite(found).all():
        raise Mismatch(f"{name} is not finite")
    return found
