"""The one outer loop: stopping, history, progress, the callback and checkpoints."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._common.resources import is_interactive
from bssmf._solvers.base import Solver
from bssmf_kernels.layout import Array


@dataclass
class Iterate:
    """What a callback is given. `W` and `H` are made when read, so read them during the call."""

    iteration: int
    loss: float
    _factors: Callable[[], tuple[Any, ...]] | None = field(repr=False)

    @cached_property
    def _pair(self) -> tuple[Any, ...]:
        if self._factors is None:
            raise RuntimeError("The fit has moved on. Read W and H inside the callback.")
        return self._factors()

    @property
    def W(self) -> Array:
        return self._pair[0]

    @property
    def H(self) -> Array:
        return self._pair[1]


class Callback:
    """Tells the callback of each iteration once, even if lost work has to be done again."""

    def __init__(self, callback: Callable[[Iterate], Any] | None) -> None:
        self._callback, self._reported, self._stopped = callback, (0, 0), False

    def stops(self, start: int, solver: Solver, factors: Callable[[], tuple[Any, ...]]) -> bool:
        now = start, len(solver.history)
        if self._callback is not None and now > self._reported:
            iterate = Iterate(now[1], solver.history[-1], factors)
            answer = self._callback(iterate)
            iterate._factors = None
            self._reported, self._stopped = now, answer is True or answer is np.True_
        return self._stopped and now == self._reported


class NoCheckpoints:
    """Keeps nothing, for a fit without a checkpoint."""

    def starts(self, has: Callable[[int], bool], rng: np.random.Generator) -> Iterator[int]:
        """Yield the number of each start that is still to be run, with `rng` ready to draw it."""
        yield from takewhile(has, count())

    def saving(self, solver: Solver) -> Any:
        """Return the context of a run. It first brings the solver to where it was."""
        return nullcontext()

    def iteration(self) -> Any:
        """Return the context of an iteration, inside which the solver cannot be saved."""
        return nullcontext()

    def mark_best(self) -> None:
        """Note that the run that has just ended is the best so far."""


@contextmanager
def _progress(
    wanted: bool | None, done: int, total: int | None
) -> Iterator[Callable[[float], None]]:
    if not (is_interactive() if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[type-arg, unused-ignore]
        monitor_interval = 0  # Otherwise tqdm leaves a thread behind.

    Bar.set_lock(threading.RLock())  # Its own lock would fix multiprocessing's start method.
    with Bar(
        total=total, initial=done, desc="bssmf", delay=0 if wanted else 1, leave=bool(wanted)
    ) as bar:

        def advance(loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.6g}", refresh=False)
            bar.update()

        yield advance


def run(
    solver: Solver,
    stops: Callable[[], bool],
    gives_up: Callable[[Solver], bool],
    schedule: NoCheckpoints,
    progress: bool | None,
) -> str:
    """Iterate. Return "callback", "counted" (tol=0), "exhausted", "given up" or its ending."""
    budget, history = solver.problem.budget, solver.history
    max_iter = budget.max_iter or solver.max_iter
    tol = solver.tol if budget.tol is None else budget.tol
    with _progress(progress, len(history), None if tol else max_iter) as advance:
        while not (history and tol and solver.settled(tol)):
            if len(history) >= max_iter:
                return "exhausted" if tol else "counted"
            if gives_up(solver):
                return "given up"
            with schedule.iteration():
                history.append(solver.iterate())
            advance(history[-1])
            if stops():
                return "callback"
    return solver.ending(tol)
