"""Bounded simplex-structured matrix factorization: X ≈ WH, with typical samples in W."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bssmf._api.bootstrap import standard_errors
from bssmf._api.fit import ConvergenceWarning, bssmf, mf, nmf
from bssmf._api.profiles import mean_profiles
from bssmf._api.selection import select_rank
from bssmf._api.split import split_columns, split_entries
from bssmf._common import old_names as _old_names
from bssmf._data.answers import from_answers
from bssmf._data.triplets import from_triplets
from bssmf._model import Factorization, load

if TYPE_CHECKING:
    from bssmf._api.estimator import BSSMF as BSSMF
    from bssmf._api.estimator import BSSMFImputer as BSSMFImputer
    from bssmf._files.detect import read

__version__ = "0.4.0"
__all__ = [
    "ConvergenceWarning",
    "Factorization",
    "bssmf",
    "from_answers",
    "from_triplets",
    "load",
    "mean_profiles",
    "mf",
    "nmf",
    "read",
    "select_rank",
    "split_columns",
    "split_entries",
    "standard_errors",
]

_old_names.install()

# These load on first use, because they bring in large libraries.
_SUBMODULES = ("datasets", "identifiability", "metrics", "penalties", "plot")
_HOMES = {"read": "_files.detect", "BSSMF": "_api.estimator", "BSSMFImputer": "_api.estimator"}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"bssmf.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bssmf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bssmf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, *_HOMES})
