"""The checkpoint file. docs/formats.md has the layout."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.archive import Archive, Refused
from bssmf._common.outputs import check_output, remove_drafts
from bssmf._run.migrations import ADDED_SETTINGS
from bssmf_kernels.layout import Array

FORMAT = Archive("checkpoint", 5, "Name another file, or delete it to start afresh.")


class Run(NamedTuple):
    """One of a fit's starts, as far as it has got."""

    number: int
    generator: dict[str, Any]  # the random generator's state before the start was drawn
    arrays: dict[str, Array]


def state_of(rng: np.random.Generator) -> dict[str, Any]:
    """Return the state in the types that JSON has."""
    return dict(json.loads(json.dumps(rng.bit_generator.state, default=np.ndarray.tolist)))


def begun_with(path: Any) -> dict[str, Any]:
    """Return the identity of the fit that this checkpoint holds, if there is one."""
    if not Path(path).is_file():
        return {}
    with FORMAT.reading(Path(path), header_only=True) as (header, _):
        return dict(ADDED_SETTINGS | header["fit"])


class Checkpoint:
    def __init__(self, path: Path, identity: dict[str, Any], n_runs: int) -> None:
        """`identity` is all that the result depends on, and `n_runs` the most starts."""
        self.path, self._identity, self.n_runs = path, identity, n_runs

    def read(self) -> list[Run]:
        """Return the best of the earlier runs, if there is one, and then the latest."""
        check_output(self.path, FORMAT.output)
        remove_drafts(self.path)
        if not self.path.exists():
            return []
        with FORMAT.reading(self.path) as (header, arrays):
            self._check_same_fit(ADDED_SETTINGS | header["fit"])
            runs = [
                Run(number, generator, _under(f"{number}.", arrays))
                for number, generator in header["runs"]
            ]
            numbers = [run.number for run in runs]
            in_range = [k for k in set(numbers) if isinstance(k, int) and 0 <= k < self.n_runs]
            if not numbers or numbers != sorted(in_range):
                raise ValueError("its runs are out of range or order")
            return runs

    def _check_same_fit(self, theirs: dict[str, Any]) -> None:
        if others := [name for name, ours in self._identity.items() if theirs[name] != ours]:
            raise Refused(
                f"is the checkpoint of a fit with another {', '.join(others)}. Repeat that call "
                f"exactly to resume it. {FORMAT.remedy}"
            )

    def write(self, runs: list[Run]) -> None:
        header = {"fit": self._identity, "runs": [run[:2] for run in runs]}
        arrays = {f"{run.number}.{name}": run.arrays[name] for run in runs for name in run.arrays}
        FORMAT.write(self.path, header, arrays)


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
