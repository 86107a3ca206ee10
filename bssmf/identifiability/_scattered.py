"""The sufficiently scattered condition (SSC): a cheap necessary test, and an exact one."""

import contextlib
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from scipy.optimize import nnls

from bssmf._common.arguments import check_amount
from bssmf._common.resources import free_memory
from bssmf._data.forms import as_dense
from bssmf.identifiability import _polytope
from bssmf.identifiability._polytope import Array, Finding

_MOST_MEMORY = 4 << 30
_FINDINGS = {
    "inside": (
        "yes",
        "No vertex of {x : Hᵀx ≥ 0, Σx = 1} lies outside the unit ball, and no other orthogonal "
        "basis fits.",
    ),
    "outside": (
        "no",
        "The columns are not spread widely enough: the witness x has Hᵀx ≥ 0, Σx = 1 and a norm "
        "above 1.",
    ),
    "rotation": (
        "no",
        "The columns only just reach far enough: they also fit in the cone of the witness, an "
        "orthogonal matrix that is no permutation.",
    ),
    "too close": (
        "unknown",
        "The columns are so near the edge of the condition that rounding would decide.",
    ),
    "degenerate": (
        "unknown",
        "The columns are too nearly degenerate for their convex hull to be trusted.",
    ),
    "time": (
        "unknown",
        "The necessary condition was not refuted, but the search ran out of time. Raise "
        "time_limit.",
    ),
    "memory": ("unknown", "The necessary condition holds, but the search ran out of memory."),
}


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome of a test.

    Attributes
    ----------
    verdict : {"yes", "no", "unknown"}
    reason : str
    witness : ndarray or None
        For some "no": a vector x with Hᵀx ≥ 0, Σx = 1 and ‖x‖ > 1, or an orthogonal matrix.
    component : int or None
        The row that fails the necessary condition, if one does.
    """

    verdict: str
    reason: str
    witness: Array | None = None
    component: int | None = None

    def __str__(self) -> str:
        return f"{self.verdict}: {self.reason}"

    def __bool__(self) -> bool:
        raise TypeError('A verdict may be "unknown". Compare its .verdict with "yes" or "no".')


def _directions(H: Any, tol: float) -> Array:
    """Return H's distinct nonzero columns, scaled to sum to 1."""
    check_amount("tol", tol)
    H = as_dense(H, "H").astype(np.float64)
    largest = np.abs(H).max(axis=0)
    if not np.isfinite(H).all() or (-tol * largest > H).any():
        raise ValueError(
            "H has a negative, NaN or infinite value. Give a nonnegative r × n matrix."
        )
    H = np.where(tol * largest < H, H, 0)[:, largest > 0]
    return np.unique(H / H.sum(axis=0), axis=1)


def _refute_cheaply(H: Array, deadline: float = math.inf) -> Verdict | None:
    r = len(H)
    rank = np.linalg.matrix_rank(H) if H.size else 0
    if rank < r:
        unused = np.flatnonzero(~H.any(axis=1))
        if len(unused):
            return Verdict(
                "no", f"Component {unused[0]} is 0 in every column.", None, int(unused[0])
            )
        return Verdict(
            "no", f"The matrix has {r} rows but rank {rank}: its components are dependent."
        )
    for k, target in enumerate(1 - np.eye(r) if r > 1 else []):
        if time.monotonic() > deadline:
            return Verdict(*_FINDINGS["time"])
        face = H[:, H[k] == 0]
        if not face.size or nnls(face, target, maxiter=100 * r)[1] > 1e-9:
            reason = (
                f"Component {k} is absent from {face.shape[1]} distinct columns, and no mix of "
                "those has equal shares of all the other components."
            )
            return Verdict("no", reason, None, k)
    return None


def passes_necessary_condition(H: Any, *, tol: float = 1e-9) -> bool:
    """Say whether the nonnegative r × n matrix H meets the paper's necessary condition for the SSC.

    H must have rank r and, for each k, the vector of ones with a 0 at k must be a nonnegative
    combination of its columns. Entries below `tol` times their column's largest count as 0.

    Parameters
    ----------
    H : array of shape (r, n)
    tol : float

    Returns
    -------
    bool

    Examples
    --------
    >>> identifiability.passes_necessary_condition(np.eye(3))
    True
    """
    return _refute_cheaply(_directions(H, tol)) is None


def check_ssc(H: Any, time_limit: float = 60.0, *, tol: float = 1e-9) -> Verdict:
    """Decide whether the nonnegative r × n matrix H is sufficiently scattered.

    The problem is NP-hard, so after `time_limit` seconds, or 4 GB, the verdict is "unknown".
    Entries below `tol` times their column's largest count as 0.

    Parameters
    ----------
    H : array of shape (r, n)
    time_limit : float
        In seconds.
    tol : float

    Returns
    -------
    Verdict

    Examples
    --------
    >>> identifiability.check_ssc([[1, 0, 0.5], [0, 1, 0.5]]).verdict
    'yes'
    """
    if time_limit != math.inf:
        check_amount("time_limit", time_limit)
    deadline, H = time.monotonic() + time_limit, _directions(H, tol)
    r, n = H.shape
    if (H == 1).any(axis=1).all():
        return Verdict("yes", "Every component has a pure column.")
    if (refuted := _refute_cheaply(H, deadline)) is not None:
        return refuted
    # A hull in r - 1 dimensions has about this many facets at most.
    tiny = r <= 6 and math.comb(n, (r - 1) // 2) < 20_000
    finding, witness = _polytope.search(H) if tiny else _search_apart(H, deadline)
    return Verdict(*_FINDINGS[finding], witness)


def _search_apart(H: Array, deadline: float) -> Finding:
    """Run the search in a process that can be ended when it takes too much."""
    limit = min(_MOST_MEMORY, free_memory() // 2)
    with tempfile.TemporaryFile() as question, tempfile.TemporaryFile() as answer:
        pickle.dump(H, question)
        question.seek(0)
        command, environment = [sys.executable, _polytope.__file__], {"OPENBLAS_NUM_THREADS": "1"}
        child = subprocess.Popen(
            command, stdin=question, stdout=answer, env=os.environ | environment
        )
        try:
            while child.poll() is None:
                if time.monotonic() > deadline:
                    return "time", None
                with contextlib.suppress(psutil.NoSuchProcess):
                    if psutil.Process(child.pid).memory_info().rss > limit:
                        return "memory", None
                time.sleep(0.02)
        finally:
            child.kill()
            child.wait()
        if child.returncode:
            raise RuntimeError(
                f"The search ended with status {child.returncode}. Its error is above."
            )
        answer.seek(0)
        finding: Finding = pickle.load(answer)
        return finding
