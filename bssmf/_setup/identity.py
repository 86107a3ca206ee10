"""What ties a checkpoint to one fit."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bssmf._blocks.base import Block, Blocks
from bssmf._problem.adapters import kind_of
from bssmf._problem.bounds import Bounds
from bssmf._run.checkpoint import FORMAT as FORMAT
from bssmf._run.checkpoint import begun_with, state_of
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import Array

_NAMES = ("model", "loss", "solver", "unstored", "prior", "bounds_on")
_CHOICES = ("loss", "prior", "n_init", "unstored", "sample_scale", "archetypal", "min_volume")
_COUNTS = ("rank", "max_iter", "inner_iter")


def _hashed(*arrays: Array) -> str:
    checksum = hashlib.sha256()
    for array in arrays:
        checksum.update(np.ascontiguousarray(array, "<f8").data)
    return checksum.hexdigest()[:16]


def _digest_of(blocks: Blocks) -> str:
    """Return a checksum of X that is the same however it is cut. Call this before `use_units`.

    It is the sum, modulo 2⁶⁴, of a hash of each entry's place, value and weight.
    """
    return f"{blocks.total(_digest, blocks.shape[1]) % 2**64:016x}"


def _digest(block: Block, n_columns: int) -> int:
    total = 0
    for rows, columns, values, weights in block.data.batches():
        places = rows * n_columns + (columns.astype(np.int64) + block.columns.start)
        hashed = _mix(_mix(places.view(np.uint64) + _bits(weights)) ^ _bits(values))
        total += int(hashed.sum(where=~np.isnan(values)))
    return total


def _bits(values: Array | float) -> Array:
    return np.asarray(values, np.float64).view(np.uint64)


def _mix(words: Array) -> Array:
    """Let every bit affect every other, in place. The constants are those of SplitMix64."""
    words ^= words >> 30
    words *= 0xBF58476D1CE4E5B9
    words ^= words >> 27
    words *= 0x94D049BB133111EB
    words ^= words >> 31
    return words


def _of_penalty(penalty: Any, shape: tuple[int, int]) -> list[Any] | None:
    """The user's own is known by its value at one point."""
    if penalty is None:
        return None
    if (kind := kind_of(penalty)) == "own":
        F = np.random.default_rng(0).random(shape)
        return [type(penalty).__name__, float(penalty.lipschitz), f"{penalty.value(F):.10g}"]
    edges = getattr(penalty, "_laplacian", None)
    graph = None if edges is None else _hashed(*sparse.find(edges))
    return [kind, penalty.weight and float(penalty.weight), graph]


def identity_of(
    blocks: Blocks, bounds: Bounds, settings: Settings, rng: np.random.Generator
) -> dict[str, Any]:
    """Return all that the result depends on. Threads, blocks and callbacks are not part of it."""
    given = vars(settings)
    return {
        "X or mask": [*blocks.shape, blocks.dtype.name, _digest_of(blocks)],
        "a or b": _hashed(bounds.a, bounds.b, bounds.given),
        **{name: given[name] for name in _NAMES},
        **{name: given[name] and int(given[name]) for name in _COUNTS},
        "method": settings.method,
        "n_init": settings.n_init,
        "tol": None if settings.tol is None else float(settings.tol),
        "min_volume": float(settings.min_volume),
        "sample_scale": settings.has_sample_scale,
        "archetypal": bool(settings.archetypal),
        "sparse_H": bool(settings.sparse_H),
        **{
            name: None if given[name] is None else _hashed(given[name])
            for name in ("known_W", "known_H", "sample_weight", "simplices")
        },
        **{
            name: None if given[name] is None else _hashed(given[name].values)
            for name in ("row_features", "column_features")
        },
        "batch": None if settings.batch is None else _hashed(settings.batch.codes),
        "penalty_W": _of_penalty(settings.penalty_W, (blocks.shape[0], settings.rank)),
        "penalty_H": _of_penalty(settings.penalty_H, (settings.rank, blocks.shape[1])),
        "center": "mean" if settings.center is True else float(settings.center),
        "init": settings.init
        if isinstance(settings.init, str)
        else _hashed(*(one for one in settings.init if one is not None)),
        "random_state": None if settings.random_state is None else state_of(rng),
    }


def choices_in(path: Any) -> dict[str, Any]:
    if not (fit := begun_with(path)):
        return {}
    with FORMAT.reporting_damage(Path(path)):
        choices = {name: fit[name] for name in _CHOICES}
        Settings("bssmf", 1, **choices)
    return choices


def was_begun_with(settings: Settings, bounds: Bounds) -> bool:
    fit = settings.begun_with
    return bool(fit) and fit.get("a or b") == _hashed(bounds.a, bounds.b, bounds.given)
