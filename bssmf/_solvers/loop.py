"""The one outer loop: stopping, history, progress and the callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bssmf._resources import someone_is_watching
from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array


@dataclass
class Iterate:
    """What a callback is given. `W` and `H` are made when read, so read them during the call."""

    iteration: int
    loss: float
    _factors: Callable[[], tuple[Array, Array]] | None = field(repr=False)

    @cached_property
    def _pair(self) -> tuple[Array, Array]:
        if self._factors is None:
            raise RuntimeError("The fit has moved on. Read W and H inside the callback.")
        return self._factors()

    @property
    def W(self) -> Array:
        return self._pair[0]

    @property
    def H(self) -> Array:
        return self._pair[1]


class Outcome(NamedTuple):
    history: list[float]
    ending: str  # "converged", "callback", "counted" (tol=0) or "exhausted"


@contextmanager
def _progress(wanted: bool | None, total: int | None) -> Iterator[Callable[[float], None]]:
    if not (someone_is_watching() if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[type-arg, unused-ignore]
        monitor_interval = 0  # Otherwise tqdm leaves a thread behind.

    with Bar(total=total, desc="bssmf", delay=0 if wanted else 1, leave=bool(wanted)) as bar:

        def advance(loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.6g}", refresh=False)
            bar.update()

        yield advance


def run(solver: Solver, factors: Callable[[], tuple[Array, Array]]) -> Outcome:
    """Iterate until the solver settles. `factors` gives the current W and H, for the callback."""
    settings = solver.task.settings
    max_iter = settings.max_iter or solver.max_iter
    tol = solver.tol if settings.tol is None else settings.tol
    history: list[float] = []
    with _progress(settings.progress, None if tol else max_iter) as advance:
        while len(history) < max_iter:
            history.append(solver.iterate())
            advance(history[-1])
            if settings.callback is not None:
                iterate = Iterate(len(history), history[-1], factors)
                stop = settings.callback(iterate)
                iterate._factors = None
                if stop is True or stop is np.True_:
                    return Outcome(history, "callback")
            if tol and solver.settled(tol):
                return Outcome(history, "converged")
    return Outcome(history, "exhausted" if tol else "counted")
