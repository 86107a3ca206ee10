"""What runs on a Dask worker: a share of the blocks, and the calls that reach it."""

from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from bssmf._blocks.base import Block, BlockGroup, add_up
from bssmf._common.resources import computing
from bssmf._data.base import Matrix
from bssmf._data.forms import as_matrix
from bssmf_kernels.layout import realigned

_BY_NAME: "WeakValueDictionary[str, WorkerGroup]" = WeakValueDictionary()


class WorkerLost(Exception):
    """A share is gone, with its worker."""


class Opaque:
    """Arguments that Dask is to carry without looking inside."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


class WorkerGroup(BlockGroup):
    """A share that the tasks on its worker find by name, for as long as Dask holds it."""

    rows: tuple[Matrix, slice]  # some whole rows of X, once they have been shared out

    def __init__(self, name: str, parts: list[Any], reading: Opaque) -> None:
        runs, unstored, dtype = reading.arguments
        reads = (partial(as_matrix, X, mask, unstored, dtype) for X, mask in parts)
        super().__init__([Block(*pair, dtype) for pair in zip(reads, runs, strict=True)])
        self.calls = 0
        _BY_NAME[name] = self

    def listed(self, *call: Any) -> list[Any]:
        return list(self.each(*call))


def call_share(name: str, number: int, call: Opaque, *results: Any) -> Any:
    """Call a method of a share, on the one thread of its worker that a task has.

    The `results` of other tasks follow its arguments.
    """
    share = _BY_NAME.get(name)
    if share is None or share.calls != number:  # A call changes H, so it cannot be repeated.
        raise WorkerLost
    share.calls += 1
    method, *arguments = call.arguments
    with computing(1):
        return method(share, *map(realigned, arguments), *results)


def add_shares(*results: Any) -> Any:
    return add_up(results)
