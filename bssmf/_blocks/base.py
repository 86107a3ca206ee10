"""Columns come in blocks. H's update is local to a block, and W's needs only sums over them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from bssmf._common.lazy import cached_property
from bssmf._data.base import Matrix, Summary, Units
from bssmf._data.normal_equations import added, to_normal_equations
from bssmf._data.sample_weights import Reweighting, WithCopies
from bssmf_kernels.layout import Array, Quadratic, pad

Result = TypeVar("Result")

# The entries in a block: few enough to convert at once, and enough to outweigh its sums.
BLOCK_ENTRIES = 1 << 24
NARROWEST = 128  # columns; with fewer, the work on W would outweigh that on X

Record = TypeVar("Record")


class ColumnState:
    """An array here has a padded row for each column of the block."""

    H: Array
    held: Array | None = None  # 1 where a proportion does not move
    scratch: Array  # what one call leaves for the next

    def __init__(self) -> None:
        self._records: dict[type, Any] = {}

    def of(self, kind: type[Record]) -> Record:
        """Return the block's record of this kind. Each solver, loss and transform has its own."""
        if isinstance(self, kind):  # Listing itself would keep H alive until a collection.
            return self
        if kind not in self._records:
            self._records[kind] = kind()
        return self._records[kind]  # type: ignore[no-any-return]

    def take_scratch(self) -> Array:
        return vars(self).pop("scratch")  # type: ignore[no-any-return]


class Field(NamedTuple):
    """An array that each block keeps."""

    name: str
    record: type = ColumnState
    width: int | None = None  # without padding, if that is not the rank


class Block:
    """Some columns of X, and what a solver keeps for each of them, such as their rows of H.

    `data` is read when it is asked for, and released after each call unless the block is kept.
    """

    def __init__(self, read: Callable[[], Matrix], columns: slice, dtype: np.dtype) -> None:
        self.columns, self.width, self.dtype = columns, columns.stop - columns.start, dtype
        self.state = ColumnState()
        self._read: Callable[[], Matrix] | None = read
        self._units: Units | None = None
        self._reweighting: Reweighting | None = None
        self._undivided: Reweighting | None = None  # the same, before any factors
        self._cleaning: Callable[[Matrix], Matrix] | None = None
        self._uncleaned: Matrix | None = None  # of a kept block, until it is converted

    @cached_property
    def data(self) -> Matrix:
        assert self._read is not None
        data = self._read() if self._cleaning is None else self._cleaning(self._read())
        return data if self._units is None else self._counted(data.in_units(self._units))

    def _counted(self, data: Matrix) -> Matrix:
        data = getattr(data, "unweighted", data)
        return cast(Matrix, WithCopies(data, self._reweighting)) if self._reweighting else data

    @property
    def converted(self) -> Matrix:
        """The data in the solver's units, or before `use_units` in its own."""
        if self._units is not None:
            return self.data
        return self.data.in_units(Units.identity(self.data.shape[0], self.dtype))

    @property
    def uncleaned(self) -> Matrix:
        """The data as it was read. Ask before `use_units`."""
        return self._read() if self._read else self._uncleaned or self.data

    def use_cleaning(self, cleaning: Callable[[Matrix], Matrix], cleaned: Matrix) -> None:
        """Have `data` be `cleaning(uncleaned)`, which the caller has just worked out."""
        if self._read is None:
            self._uncleaned, self.data = self.uncleaned, cleaned
        self._cleaning = cleaning

    def own(self, chosen: Array) -> Array:
        """Return where this block has those of some columns of X that it has."""
        start, stop = self.columns.start, self.columns.stop
        return np.asarray(chosen[(start <= chosen) & (chosen < stop)] - start)

    def dense(self, chosen: Array, height: int) -> Array:
        """Return those columns as rows, in the solver's units and with NaN where missing.

        A block that has none of them is not read.
        """
        own = self.own(chosen)
        return self.data.columns(own) if len(own) else np.empty((0, height), self.dtype)

    def keep(self) -> None:
        self.data, self._read = self.data, None

    def release(self) -> None:
        if self._read is not None:
            vars(self).pop("data", None)

    def expect_many_products(self) -> None:
        if self._read is None:
            self.data.expect_many_products()

    def use_units(self, units: Units) -> None:
        self._units, self._uncleaned, self.dtype = units, None, units.dtype
        if self._read is None:
            self.data = self._counted(self.data.in_units(units))

    def use_copies(self, copies: Array, factors: Array | None = None) -> None:
        """Have each column count so many times, and be multiplied, once it is in its units."""
        own = None if factors is None else factors[self.columns].astype(self.dtype)
        self._reweigh(Reweighting(copies[self.columns].astype(self.dtype), own, {}))
        if factors is None:
            self._undivided = self._reweighting

    def undivided(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return `function(block, *arguments)`, for samples that are not multiplied."""
        whole = self._reweighting
        self._reweigh(self._undivided)
        try:
            return function(self, *arguments)
        finally:
            self._reweigh(whole)

    def _reweigh(self, reweighting: Reweighting | None) -> None:
        self._reweighting = reweighting
        if "data" in vars(self) and self._units is not None:
            self.data = self._counted(self.data)


class FirstPass(NamedTuple):
    """What the first pass adds up."""

    summary: Summary
    entry_bytes: int  # of the blocks that are kept
    lists_holes: int  # the blocks that list their missing entries, not their observed ones


class BlockGroup:
    """The blocks that one thread goes through. It keeps those that fit into `max_bytes` bytes."""

    def __init__(self, blocks: Sequence[Block], max_bytes: float = math.inf) -> None:
        self.blocks, self._bytes_left = blocks, max_bytes

    def first_pass(self) -> FirstPass:
        def look(block: Block) -> FirstPass:
            data = block.data
            self._bytes_left -= data.held_bytes()
            if kept := self._bytes_left >= 0:
                block.keep()
            return FirstPass(data.summary, kept * data.entry_bytes(), int(data.lists_holes))

        return self.total(look)

    def each(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        for block in self.blocks:
            yield function(block, *arguments)
            block.release()

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return add_up(map(_summable, self.each(function, *arguments)))

    def scatter(self, name: str, rows: Array, record: type) -> None:
        edges = np.cumsum([block.width for block in self.blocks[:-1]], dtype=int)
        for block, part in zip(self.blocks, np.split(rows, edges), strict=True):
            setattr(block.state.of(record), name, pad(part, block.dtype))


class Blocks(ABC):
    """All of X, wherever it is. A function that is sent to the blocks must be importable."""

    def __init__(self, n_columns: int, dtype: np.dtype, count: int, first_pass: FirstPass) -> None:
        self.summary, self.entry_bytes, self.lists_holes = first_pass
        self.shape, self.dtype, self.count = (len(self.summary.count), n_columns), dtype, count
        self.describe(self.summary)

    def describe(self, summary: Summary) -> None:
        self.summary = summary
        self.density = summary.n_observed / math.prod(self.shape)
        self.gap_free = self.summary.n_observed == math.prod(self.shape)
        self.gap_free_unweighted = self.gap_free and not self.summary.weighted

    @abstractmethod
    def each(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        """Yield `function(block, *arguments)` for each block, in order."""

    @abstractmethod
    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call `function(block, *arguments)` on each block, and add up the results."""

    @abstractmethod
    def scatter(self, name: str, rows: Array, record: type = ColumnState) -> None:
        """Leave a padded copy of each block's own rows in its record of this kind."""

    def fetch(self, name: str, width: int, record: type = ColumnState) -> Array:
        """Return such rows, without their padding."""
        return self.gather(_kept, name, width, record)

    def gather(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Call `function(block, *arguments)` on each block, and stack the results."""
        parts = list(self.each(function, *arguments))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @cached_property
    def column_counts(self) -> Array:
        """The number of observed entries in each column."""
        m, n = self.shape
        return np.full(n, m) if self.gap_free else self.gather(_column_counts)

    def shares_out_rows(self, rank: int) -> bool:
        """Say whether `by_rows` would move less data than adding up W's problems."""
        return False

    def by_rows(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Return `function(data, rows, H, *arguments)` for runs of whole rows of X, in order."""
        raise TypeError("Only a cluster shares out the rows.")

    def use_units(self, units: Units) -> None:
        self.total(Block.use_units, units)

    def run(self, work: Callable[[], Result]) -> Result:
        """Return `work()`, which leaves state in the blocks. It may be begun again on new ones."""
        return work()


def _kept(block: Block, name: str, width: int, record: type) -> Array:
    return getattr(block.state.of(record), name)[:, :width]  # type: ignore[no-any-return]


def _column_counts(block: Block) -> Array:
    return block.data.column_counts()


class LocalBlocks(Blocks):
    """Blocks in this process. Data in memory is a single one."""

    def __init__(self, share: BlockGroup) -> None:
        self._share, last = share, share.blocks[-1]
        super().__init__(last.columns.stop, last.dtype, len(share.blocks), share.first_pass())

    @classmethod
    def of(cls, data: Matrix) -> "LocalBlocks":
        return cls(BlockGroup([Block(lambda: data, slice(0, data.shape[1]), data.dtype)]))

    def each(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        return self._share.each(function, *arguments)

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self.count == 1:  # Nothing is added, so a problem can go on referring to its entries.
            return function(self._share.blocks[0], *arguments)
        return self._share.total(function, *arguments)

    def scatter(self, name: str, rows: Array, record: type = ColumnState) -> None:
        self._share.scatter(name, rows, record)


def _like(parts: tuple[Any, ...], values: Iterable[Any]) -> tuple[Any, ...]:
    return parts._make(values) if hasattr(parts, "_make") else tuple(values)


def _summable(result: Any) -> Any:
    """Return a block's result without any reference to its entries or its rows of H."""
    if isinstance(result, Quadratic):
        return to_normal_equations(result)
    return _like(result, map(_summable, result)) if isinstance(result, tuple) else result


def _add(left: Any, right: Any) -> Any:
    if isinstance(left, Quadratic):
        return added(left, right)
    if isinstance(left, tuple):
        return _like(left, map(_add, left, right))
    return None if left is None else left + right


def add_up(results: Iterable[Any]) -> Any:
    """Add nothing, numbers, arrays, problems or tuples of these, in order and two at a time."""
    return reduce(_add, results)
