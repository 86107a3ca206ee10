"""From wherever X is, to its blocks."""

import math
import sys
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks import base as blocks
from bssmf._blocks.base import Blocks, LocalBlocks
from bssmf._blocks.chunks import Chunks
from bssmf._blocks.source import Source
from bssmf._common.resources import free_memory
from bssmf._common.warning import warn
from bssmf._data.annotated import Backed
from bssmf._data.base import is_mapped
from bssmf._data.forms import as_mask, as_matrix, check_mask_shape, check_matrix, working_dtype

# What a streamed X may keep between passes: lists of holes, or the blocks of a small Zarr array.
KEPT_BYTES = 1 << 28


def is_dask(X: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(X, sys.modules["dask.array"].Array)


def _is_zarr(X: Any) -> bool:
    return "zarr" in sys.modules and isinstance(X, sys.modules["zarr"].Array)


@contextmanager
def open_blocks(
    X: Any, mask: Any, unstored: str, dtype: np.dtype | None = None
) -> Iterator[Blocks]:
    """Check X and its mask, and go over them once."""
    if not (is_dask(X) or _is_zarr(X) or is_mapped(X) or isinstance(X, Backed)):
        yield LocalBlocks.of(as_matrix(X, mask, unstored, dtype))
        return
    X = _by_columns(X, "X", sum_duplicates=unstored == "zero")
    if mask is not None:
        mask = _by_columns(mask, "mask", sum_duplicates=False)
        check_mask_shape(mask.shape, X.shape)
    source = Source(X, mask, unstored, dtype or working_dtype(X.dtype))
    if _is_zarr(X):
        with ThreadPoolExecutor(1, "bssmf") as ahead:
            yield LocalBlocks(source.share(_even_edges(X), KEPT_BYTES, ahead))
    elif not isinstance(X, Chunks):
        yield LocalBlocks(source.share(_even_edges(X), KEPT_BYTES))
    elif (client := _current_client()) is None:
        yield LocalBlocks(source.share(X.edges(1), free_memory() // 4))
    else:
        from bssmf._blocks.cluster import ClusterBlocks
        from bssmf._blocks.workers import explaining_a_closed_client

        with explaining_a_closed_client(client), closing(ClusterBlocks(client, source)) as found:
            yield found


def first_chunk(X: Any) -> Any:
    """Return a corner of a Dask array, since what that says of its chunks is often a guess."""
    if (client := _current_client()) is None:
        return X.blocks[0, 0].compute()
    from bssmf._blocks.workers import explaining_a_closed_client, wait_for_a_worker

    with explaining_a_closed_client(client):
        wait_for_a_worker(client)
        return X.blocks[0, 0].compute()


def _by_columns(given: Any, name: str, *, sum_duplicates: bool) -> Any:
    """Return something that gives a run of its columns without reading the rest."""
    if is_dask(given):
        return Chunks(given, name, sum_duplicates)
    if _is_zarr(given) or is_mapped(given) or isinstance(given, Backed):
        check_matrix(given, name)
        return given
    given = as_mask(given)
    return given.tocsc() if sparse.issparse(given) else given


def _current_client() -> Any:
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # Inside a task, waiting for other tasks could take the last free thread.
    with suppress(ValueError):
        return distributed.get_client()
    return None


def _zarr_columns(X: Any) -> tuple[int, Sequence[int]]:
    """Return the width of the widest chunk, and the edges of all. The last may lie beyond X."""
    try:
        chunk = min(X.chunks[1], X.shape[1])
    except NotImplementedError:  # The chunks are rectilinear: each has a width of its own.
        widths = X.read_chunk_sizes[1]
        return max(widths), [0, *accumulate(widths)]
    return chunk, range(0, X.shape[1] + chunk, chunk)


def _even_edges(X: Any) -> list[int]:
    m, n = X.shape
    height = max(X.stored // n, 1) if isinstance(X, Backed) else m
    width = max(blocks.BLOCK_ENTRIES // height, blocks.NARROWEST)
    if _is_zarr(X) and width < n:
        chunk, chunk_edges = _zarr_columns(X)
        if chunk <= 2 * width:
            edges, place = [0], 0
            while edges[-1] < n:  # As many whole chunks as fit, and at least one.
                place = max(bisect_right(chunk_edges, edges[-1] + width) - 1, place + 1)
                edges.append(min(chunk_edges[place], n))
            return edges
        warn(
            f"X's chunks are {chunk:,} columns wide, so each is read {math.ceil(chunk / width)} "
            f"times in an iteration. Store X in chunks of at most {width:,} columns.",
        )
    count = math.ceil(n / width)
    return [n * part // count for part in range(count + 1)]
