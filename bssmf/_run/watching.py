"""Telling the user how a run goes: the callback, and the progress bar."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bssmf._common.lazy import cached_property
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

    def __init__(self, callback: Callable[[Iterate], Any]) -> None:
        self._callback, self._reported, self._stopped = callback, (0, 0), False

    def stops(self, start: int, solver: Solver, factors: Callable[[], tuple[Any, ...]]) -> bool:
        now = start, len(solver.history)
        if now > self._reported:
            iterate = Iterate(now[1], solver.history[-1], factors)
            answer = self._callback(iterate)
            iterate._factors = None
            self._reported, self._stopped = now, answer is True or answer is np.True_
        return self._stopped and now == self._reported


@contextmanager
def progress_bar(asked: bool, done: int, total: int | None) -> Iterator[Callable[[float], None]]:
    """Unless it was `asked` for, it shows only after a second, and is then cleared."""
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[type-arg, unused-ignore]
        monitor_interval = 0  # Otherwise tqdm leaves a thread behind.

    Bar.set_lock(threading.RLock())  # Its own lock would fix multiprocessing's start method.
    with Bar(total=total, initial=done, desc="bssmf", delay=0 if asked else 1, leave=asked) as bar:

        def advance(loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.6g}", refresh=False)
            bar.update()

        yield advance
