"""Bounded simplex-structured matrix factorization: X ≈ WH, with typical samples in W."""

from importlib import import_module
from typing import Any

from bssmf._fit import ConvergenceWarning, bssmf, mf, nmf
from bssmf._labels import from_triplets
from bssmf._model import Factorization
from bssmf._selection import select_rank
from bssmf._split import split_columns, split_entries

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Factorization",
    "bssmf",
    "from_triplets",
    "mf",
    "nmf",
    "select_rank",
    "split_columns",
    "split_entries",
]

# These load on first use, because they bring in large libraries.
_SUBMODULES = ("datasets", "identifiability", "metrics", "plot")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"bssmf.{name}")
    raise AttributeError(f"module 'bssmf' has no attribute {name!r}")
