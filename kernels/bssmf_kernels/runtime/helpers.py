"""Threads that help with a kernel, and sleep in between.

Ctrl-C can leave a lock of `concurrent.futures` held, and its threads then wait for ever. A helper
here waits only on its queue, whose operations cannot be cut in two.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue


class _Job:
    def __init__(self, call: Callable[[], None]) -> None:
        self.call: Callable[[], None] | None = call
        self.turn, self.error = threading.Lock(), list[BaseException]()

    def attempt(self) -> None:
        if self.turn.acquire(blocking=False):
            try:
                assert self.call is not None
                self.call()
            except BaseException as error:
                self.error.append(error)
            finally:
                self.turn.release()

    def end(self) -> None:
        """Wait for the call if it has begun, and otherwise keep it from beginning."""
        self.turn.acquire()
        self.call = None


class Helpers:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            job.attempt()
        self._jobs.put(None)  # for the next helper

    def run(self, calls: list[Callable[[], None]]) -> None:
        """Make the first call here, and offer the others. The first must leave no work undone."""
        jobs = [_Job(call) for call in calls[1:]]
        with suppress(RuntimeError):  # No thread can start, as when Python is shutting down.
            while len(self._threads) < len(jobs):
                (thread := threading.Thread(target=self._serve, name="bssmf", daemon=True)).start()
                self._threads.append(thread)
        try:
            for job in jobs:
                self._jobs.put(job)
            calls[0]()
        finally:
            for job in jobs:
                job.end()
        for error in (error for job in jobs for error in job.error):
            raise error

    def close(self) -> None:
        self._jobs.put(None)
        for thread in self._threads:
            thread.join()
