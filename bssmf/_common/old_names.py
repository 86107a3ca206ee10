"""Private modules that released pickles name, and where their contents are now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

_MOVED = {
    "bssmf._about": ["_fitted.fitted"],
    "bssmf._data.matrix": ["_common.old_names"],
    "bssmf._data.summary": ["_data.base"],
    "bssmf._estimator": ["_api.estimator"],
    "bssmf._fit": ["_api.fit"],
    "bssmf._labels": ["_data.labels", "_data.triplets"],
    "bssmf._positions": ["_fitted.positions"],
    "bssmf._recommend": ["_fields.ratings.recommend"],
    "bssmf._model.positions": ["_fitted.positions"],
    "bssmf._model.recommend": ["_fields.ratings.recommend"],
    "bssmf._selection": ["_api.selection"],
    "bssmf._solvers.pattern": ["_solvers.learned.pattern"],
    "bssmf._solvers.posterior": ["_solvers.learned.posterior"],
    "bssmf._solvers.prior": ["_solvers.learned.prior"],
    "bssmf._split": ["_api.split"],
}
_RENAMED = {"FitMetadata": "About"}


class Seen(NamedTuple):
    """What 0.1.0 pickled in place of a `Pattern`."""

    pointer: Any
    indices: Any
    inverted: bool


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for new in _MOVED[module.__name__]:
            contents = vars(import_module(f"bssmf.{new}"))
            vars(module).update(
                {_RENAMED.get(name, name): contents[name] for name in contents if name[:2] != "__"}
            )


def install() -> None:
    """Let pickle import the old names. Nothing is loaded until it asks for one."""
    sys.meta_path.append(_OldNames())
