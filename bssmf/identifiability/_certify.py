"""The uniqueness theorems, applied to given factors and explained in plain words."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from bssmf._common.arguments import check_choice
from bssmf._data.forms import as_dense
from bssmf._model import Factorization, Fitted, fitted_of
from bssmf._problem.bounds import check_bound
from bssmf.identifiability._polytope import Array
from bssmf.identifiability._scattered import Verdict, check_ssc

_CLAIMS = {
    "bssmf": "WH has no other bounded simplex-structured factorization of this rank, up to order.",
    "nmf": "WH has no other nonnegative factorization of this rank, up to order and scale.",
    "min_volume": (
        "Up to order, this is the one simplex-structured factorization of WH with the least "
        "det(WᵀW)."
    ),
}
_EXACT = 1e-9  # of the loss of predicting each row's mean


@dataclass(frozen=True, eq=False)
class Certificate:
    """Whether the conditions of a uniqueness theorem hold. Print it for the explanation.

    Attributes
    ----------
    verdict : {"yes", "no", "unknown"}
        "no" means that a condition fails, not that the factorization is proved ambiguous.
    conditions : dict of Verdict
        For "H" and for "W".
    caveats : tuple of str
        Why the theorem, which speaks of WH, is silent about the data of a fitted model.
    """

    theorem: str
    conditions: dict[str, Verdict]
    caveats: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        verdicts = {condition.verdict for condition in self.conditions.values()}
        return "no" if "no" in verdicts else "unknown" if "unknown" in verdicts else "yes"

    def __str__(self) -> str:
        summary = {
            "yes": f"Unique. {_CLAIMS[self.theorem]}",
            "no": "Not certified: a condition fails. The conditions are sufficient, not necessary, "
            "so this does not prove that another factorization exists.",
            "unknown": "Undecided: no condition was refuted, but one could not be proved.",
        }[self.verdict]
        if self.verdict == "yes" and self.caveats:
            summary = f"The conditions hold. {_CLAIMS[self.theorem]}"
        basis = {
            "bssmf": "[W − a; b − W]ᵀ is sufficiently scattered",
            "nmf": "Wᵀ is sufficiently scattered",
        }
        questions = {
            "H": "H is sufficiently scattered",
            "W": basis.get(self.theorem, "W has rank r"),
        }
        lines = [f"- {questions[name]}? {found}" for name, found in self.conditions.items()]
        return "\n".join([summary, *lines, *self.caveats])

    __repr__ = __str__
    __bool__ = Verdict.__bool__


def certify(
    W: Any,
    H: Any = None,
    a: Any = None,
    b: Any = None,
    *,
    theorem: str | None = None,
    time_limit: float = 60.0,
    tol: float | None = None,
) -> Certificate:
    """Check the conditions under which the exact factorization WH is unique.

    Parameters
    ----------
    W, H : arrays of shapes (m, r) and (r, n)
        Or a fitted `Factorization` alone, which brings its own bounds and theorem.
    a, b : float or array of shape (m,)
        The bounds, for the "bssmf" theorem. They may be infinite.
    theorem : {"bssmf", "nmf", "min_volume"}, optional
    time_limit : float
        Seconds, for both conditions together.
    tol : float, optional
        A value this close to 0 or to a bound, relatively, is on it. By default 1e-9, and 1e-6 for a
        fitted model.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> identifiability.certify(np.eye(2), np.eye(2), 0, 1).verdict
    'yes'
    """
    deadline = time.monotonic() + time_limit
    caveats: tuple[str, ...] = ()
    if isinstance(W, Factorization):
        if not (H is a is b is None):
            raise TypeError("A fitted model brings its own H, a and b. Pass the model alone.")
        model, box = fitted_of(W), fitted_of(W).bounds().of_basis
        model.check_has_samples("certify")
        theorem, caveats = theorem or _theorem_for(model), _caveats(model)
        W, H, a, b, tol = model.W, model.H, box.a, box.b, 1e-6 if tol is None else tol
    theorem, tol = theorem or "bssmf", 1e-9 if tol is None else tol
    check_choice("theorem", theorem, tuple(_CLAIMS))
    W, H = as_dense(W, "W").astype(float), as_dense(H, "H")
    if W.shape[1] != len(H) or not np.isfinite(W).all():
        raise ValueError(
            f"W has shape {W.shape} and H {H.shape}. Give finite m × r and r × n arrays."
        )
    if theorem == "bssmf" and (a is None or b is None):
        raise ValueError("This theorem depends on the bounds. Give a and b, or another theorem.")
    a, b = (a, b) if theorem == "bssmf" else (0 if theorem == "nmf" else -np.inf, np.inf)
    gaps = _gaps(W, a, b, H.shape[1], tol)
    mixtures = check_ssc(H, time_limit / (1 + (theorem != "min_volume")), tol=tol)
    rank = np.linalg.matrix_rank(W)
    if rank < len(H):
        basis = Verdict("no", f"W has rank {rank}, not {len(H)}.")
    elif theorem == "min_volume" or len(H) == 1:
        basis = Verdict("yes", "W's columns are independent.")
    elif not gaps.size:
        basis = Verdict("no", "There is no finite bound, so the simplex can always be made larger.")
    else:
        basis = check_ssc(gaps, max(deadline - time.monotonic(), 0), tol=tol)
        if basis.component is not None:
            reason = (
                f"Component {basis.component} does not touch its bounds in enough rows, or in "
                "varied enough ones."
            )
            basis = Verdict("no", reason, None, basis.component)
    return Certificate(theorem, {"H": mixtures, "W": basis}, caveats)


def _gaps(W: Array, a: Any, b: Any, n: int, tol: float) -> Array:
    """Return [W − a; b − W]ᵀ, without the rows of an infinite bound."""
    lower, upper = (
        np.array(check_bound(*bound, (len(W), n)))[:, None] for bound in ((a, "a"), (b, "b"))
    )
    gaps = np.vstack([W - lower, upper - W])
    sizes = np.tile(np.where(np.isfinite(upper - lower), upper - lower, np.abs(W).max()), (2, 1))
    if (gaps < -tol * sizes).any():
        row = np.argwhere(gaps < -tol * sizes)[0, 0] % len(W)
        raise ValueError(
            f"W is outside its bounds in row {row}. Give the bounds that it was fitted in."
        )
    return np.where(gaps > tol * sizes, gaps, 0)[np.isfinite(gaps[:, 0])].T


def _theorem_for(model: Fitted) -> str:
    if model.about.model == "mf":
        raise ValueError("An unconstrained factorization is never unique. Fit with bssmf or nmf.")
    return "min_volume" if model.about.min_volume else model.about.model


def _caveats(model: Fitted) -> tuple[str, ...]:
    about, caveats = model.about, []
    if model.loss > _EXACT * about.baseline_loss:
        caveats.append(
            f"The fit is inexact ({about.loss_type.error_name} {about.error(model.loss):.3g}), "
            "so the theorem is silent about your data. For noisy data, see "
            "identifiability.stability."
        )
    if missing := len(model.W) * model.H.shape[1] - about.n_observed:
        caveats.append(
            f"{missing:,} entries were missing, and the theorem is silent about missing data."
        )
    return tuple(caveats)
