"""When a fit is saved, and how it is taken up again.

A start is not saved. It is drawn again from the same random state, and then overwritten.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import count, takewhile
from typing import Any

import numpy as np

from bssmf._common.warning import warn
from bssmf._run import snapshot
from bssmf._run.checkpoint import FORMAT, Checkpoint, Run, state_of
from bssmf._run.solve import NoCheckpoints
from bssmf._solvers.base import Solver

# Save after a tenth of the time so far, or this many seconds, but spend at most a twentieth on it.
_LONGEST_GAP, _WORK_PER_SAVE = 10.0, 20


class CheckpointSchedule(NoCheckpoints):
    _solver: Solver
    _run: Run

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._earlier = checkpoint, checkpoint.read()
        self._best: list[Run] = []
        self._began = self._due = time.monotonic()
        self._iterating = self._warned = False

    def starts(self, has: Callable[[int], bool], rng: np.random.Generator) -> Iterator[int]:
        first = self._earlier[-1].number + 1 if self._earlier else 0
        while self._earlier:
            self._run = self._earlier.pop(0)
            with FORMAT.reporting_damage(self._checkpoint.path):
                rng.bit_generator.state = self._run.generator
            yield self._run.number
        for number in takewhile(has, count(first)):
            self._run = Run(number, state_of(rng), {})
            yield number

    @contextmanager
    def saving(self, solver: Solver) -> Iterator[None]:
        self._solver = solver
        if self._run.arrays:
            try:
                snapshot.put_back(solver, self._run.arrays)
            except snapshot.Mismatch:
                with FORMAT.reporting_damage(self._checkpoint.path):
                    raise
        try:
            yield
        except BaseException:
            with suppress(Exception):  # What stopped the fit matters more.
                self._save()
            raise
        self._save()

    @contextmanager
    def iteration(self) -> Iterator[None]:
        if time.monotonic() >= self._due:
            self._save()
        with _interrupt_deferred() if self._unsaved else nullcontext():
            self._iterating = True
            yield
            self._iterating = False

    def mark_best(self) -> None:
        self._best = [self._run]

    @property
    def _unsaved(self) -> bool:
        return len(self._solver.history) > len(self._run.arrays.get("history", ()))

    def _save(self) -> None:
        if self._iterating or not self._unsaved:
            return
        before, arrays = time.monotonic(), snapshot.take(self._solver)
        if self._checkpoint.n_runs > 1:  # The best start's state outlasts its solver.
            arrays = {name: array.copy() for name, array in arrays.items()}
        run = self._run._replace(arrays=arrays)
        try:
            self._checkpoint.write([*self._best, run])
        except OSError as error:
            self._warn_once(error)
        self._run, now = run, time.monotonic()
        gap = min((now - self._began) / 10, _LONGEST_GAP)
        self._due = now + max(gap, _WORK_PER_SAVE * (now - before))

    def _warn_once(self, error: OSError) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"Could not save {self._checkpoint.path} ({error.strerror or error}). The fit goes "
                "on, and the file stays as it was. Make room, and a later save will succeed.",
            )


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Put off a first Ctrl-C to the end of the block. A second one acts at once."""
    handler, held = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def hold(*arguments: Any) -> None:
        held.append(arguments)
        if len(held) > 1:
            handler(*held.pop())

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
