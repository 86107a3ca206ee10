"""Rotational ambiguity: how far the proportions can move while WH stays the same.

Every other factorization of WH is (W T⁻¹)(T H), for a T whose columns sum to 1. Noise pushes some
entries of a fit against their bounds, where they would seem to pin T. So, as in chemometrics,
each entry may pass its bound by an allowance: two of its standard errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from bssmf._model import Factorization, Fitted, fitted_of
from bssmf.identifiability._polytope import Array

WIDE = 0.1  # the mean range of a proportion
_ALLOWANCE = 2.0
_HIGHEST_SEARCHED_RANK = 8
_SWEEPS, _STEPS, _ROUNDS, _NEAREST = 2, 5, 3, 12


@dataclass(frozen=True, eq=False, repr=False)
class Ambiguity:
    """The range of the proportions over the equally good factorizations that were found.

    Attributes
    ----------
    low, high : ndarray, shape (r, n)
        The true range is at least this wide.
    names : list of str
    rests_on : str
        What was assumed in place of default bounds, in words. It is empty if both were given.
    """

    low: Array
    high: Array
    names: list[str]
    rests_on: str = ""

    @property
    def width(self) -> Array:
        """Each component's range, as a mean over the samples."""
        return np.asarray((self.high - self.low).mean(axis=1))

    @property
    def wide(self) -> bool:
        """Whether a component's proportions can move by more than 0.1, on average."""
        return bool(self.width.max() > WIDE)

    def __str__(self) -> str:
        k = int(self.width.argmax())
        low, high = self.low[k].mean(), self.high[k].mean()
        if not self.wide:
            text = (
                "No fit as good was found that changes a typical sample's share by more than "
                f"{max(high - low, 0.001):.1%} of the whole, so the shares look settled."
            )
            return f"{text} {self.rests_on}".strip()
        span = "almost anything" if high - low > 0.9 else f"anything from {low:.0%} to {high:.0%}"
        return (
            "The data does not settle the components, so do not quote their shares. In fits that "
            f"are as good, a typical sample's share of {self.names[k]} is {span}. To settle them, "
            "give known components, pure samples, tighter bounds or a lower rank, or ask for "
            f"archetypes or a volume penalty. {self.rests_on}"
        ).strip()

    def __repr__(self) -> str:
        return f"<Ambiguity: {self.width.round(3).tolist()}>"


class _Limits(NamedTuple):
    """The factors, and their bounds with the allowances."""

    W: Array
    H: Array
    lower: Array  # m × r
    upper: Array
    least: Array  # r × 1, of H
    fixed: Array  # r × any: the known mixtures, which T must leave as they are

    def allows(self, T: Array) -> bool:
        W = self.W @ np.linalg.inv(T)
        return bool(
            (self.lower <= W).all() and (self.upper >= W).all() and (self.least <= T @ self.H).all()
        )


def ambiguity(model: Factorization, *, thorough: bool = True) -> Ambiguity:
    """Measure how far the proportions can move while WH stays the same and feasible.

    Restarts can agree where this range is wide. Known components and proportions stay fixed.
    A volume penalty, a prior or archetypes choose an answer in the range, and do not narrow it.
    Nor do default bounds, since a pure component may lie beyond the data. In their place, W is
    only taken to be nonnegative if the data is.

    Each component is moved towards and away from each other one. If `thorough`, and up to r = 8,
    linear programs then move them all at once.

    Parameters
    ----------
    model : Factorization
        From `bssmf` or `nmf`.
    thorough : bool

    Returns
    -------
    Ambiguity

    Examples
    --------
    >>> from bssmf.identifiability import ambiguity
    >>> X = np.outer([0.4, 0.6], [0, 0.5, 1]) + np.outer([0.6, 0.4], [1, 0.5, 0])
    >>> ambiguity(bssmf(X, 2, 0, 1)).wide, ambiguity(bssmf(X, 2, 0.4, 0.6)).wide
    (True, False)
    """
    if not isinstance(model, Factorization) or fitted_of(model).about.model == "mf":
        raise TypeError("ambiguity needs a model from bssmf() or nmf(): mf() has no proportions.")
    fitted = fitted_of(model)
    fitted.check_has_samples("ambiguity")
    a, b, rests_on = _trusted_bounds(fitted)
    limits = _limits(fitted, a, b)
    low, high, rank = limits.H.copy(), limits.H.copy(), len(limits.H)
    searched = thorough and 1 < rank <= _HIGHEST_SEARCHED_RANK
    for T in [*_along_edges(limits), *(_all_at_once(limits) if searched else ())]:
        H = T @ limits.H
        low, high = np.minimum(low, H), np.maximum(high, H)
    return Ambiguity(low.clip(0, 1), high.clip(0, 1), fitted.component_names, rests_on)


def _trusted_bounds(model: Fitted) -> tuple[Array, Array, str]:
    """Return two columns, and what they assume beyond what the user and the loss have said."""
    box, (has_a, has_b) = model.bounds().of_basis, model.given_bounds
    nonnegative = bool(box.a.min() >= 0)
    a = np.where(has_a, box.a, 0.0 if nonnegative else -np.inf).astype(float)
    b = np.where(has_b, box.b, np.inf).astype(float)
    missing = (
        "bounds were" if not (has_a or has_b) else "upper bound was" if has_a else "lower bound was"
    )
    assumed = "need only be nonnegative" if nonnegative and not has_a else "had no such limit"
    rests_on = f"No {missing} given, so the components in this check {assumed}."
    return a[:, None], b[:, None], "" if has_a and has_b else rests_on


def _limits(model: Fitted, a: Array, b: Array) -> _Limits:
    about, W, amounts = model.about, model.W.astype(float), model.amounts.astype(float)
    (m, rank), n = W.shape, amounts.shape[1]
    if about.model == "nmf":  # Its proportions are of components that sum to 1.
        sums = np.maximum(W.sum(axis=0), 1e-300)
        W, amounts = W / sums, amounts * sums[:, None]
    scale = amounts.sum(axis=0)
    H = np.where(scale > 0, amounts / np.maximum(scale, 1e-300), 1 / rank)

    means = W @ amounts.mean(axis=1, keepdims=True)
    noise = np.maximum(about.loss_type.variances(means, a, b), 1e-300)
    spare = max(about.n_observed - (rank - 1) * n - (rank - about.n_known) * m, 1)
    variance = 2 * model.loss / spare * m * n / about.total_weight
    centred = (W - W.mean(axis=1, keepdims=True)) / np.sqrt(noise) * scale.mean()
    of_W, of_H = (
        _ALLOWANCE * np.sqrt(variance * np.abs(np.linalg.pinv(gram, 1e-12).diagonal()))
        for gram in (amounts @ amounts.T, centred.T @ centred)
    )
    rounding = 8 * np.finfo(model.W.dtype).eps
    if not all(model.given_bounds):  # A default bound is one noisy entry, and has pulled W along.
        of_W = of_W + np.sqrt(variance)
    slack = np.sqrt(noise) * of_W + rounding * np.abs(W).max()
    known = H[:, [] if model.known_columns is None else model.known_columns]
    fixed = np.c_[np.eye(rank)[:, : about.n_known], known]
    axes, sizes, _ = np.linalg.svd(fixed @ fixed.T)
    return _Limits(W, H, a - slack, b + slack, -of_H[:, None] - rounding, axes[:, sizes > 1e-9])


def _along_edges(limits: _Limits) -> Iterator[Array]:
    """Raise, and lower, each component's share by moving one component at a time."""
    rank, bounds = len(limits.H), (limits.lower.T.copy(), limits.upper.T.copy())
    movable = np.abs(limits.fixed).max(axis=1, initial=0) < 1e-9
    for k, sign in product(range(rank), (1, -1)):
        W, H, T = limits.W.T.copy(), limits.H.copy(), np.eye(rank)
        others = [other for other in range(rank) if other != k]
        moves = [(k, other, sign < 0) for other in others] + [
            (other, k, sign > 0) for other in others
        ]
        for one, other, outwards in moves * _SWEEPS:
            if not movable[one]:
                continue
            away = W[one] - W[other]
            if outwards:
                room = np.where(away > 0, bounds[1][one] - W[one], W[one] - bounds[0][one])
                passed = 1 / (1 + max((np.abs(away) / np.maximum(room, 1e-30)).max(), 0.1))
            else:
                passed = -1 / max(
                    (H[one] / np.maximum(H[other] - limits.least[other], 1e-30)).max(), 0.1
                )
            W[one] += away * (passed / (1 - passed))
            for rows in H, T:
                rows[other] += passed * rows[one]
                rows[one] *= 1 - passed
        yield T


def _all_at_once(limits: _Limits) -> Iterator[Array]:
    """Push each component's share up and down, in the average sample and in its purest one."""
    H, rank = limits.H, len(limits.H)
    if limits.fixed.shape[1] == rank:
        return
    for k, sign in product(range(rank), (1, -1)):
        for sample in H.mean(axis=1), H[:, H[k].argmax()]:
            T, reach = np.eye(rank), 0.2
            for _ in range(_STEPS):
                step = _linear_step(limits, T, sign * np.outer(np.eye(rank)[k], T @ sample), reach)
                shares = [s for s in (0.95, 0.5, 0.1) if limits.allows(T + s * step @ T)]
                if not shares or np.abs(step).max() < 1e-4:
                    reach /= 4
                    if shares:
                        break
                    continue
                T = T + shares[0] * step @ T
            yield T


def _linear_step(limits: _Limits, T: Array, gain: Array, reach: float) -> Array:
    """Return the best small E, for H + EH and about W - WE. Limits are added as they are broken."""
    from scipy.optimize import linprog

    W, H, rank = limits.W @ np.linalg.inv(T), T @ limits.H, len(T)
    unit, size = np.eye(rank), np.abs(W - W.mean(axis=1, keepdims=True)).max() or 1.0
    equal = np.r_[np.kron(np.ones((1, rank)), unit), np.kron(unit, limits.fixed.T)]
    rows, rooms = [np.zeros(rank * rank)], [0.0]
    step = np.zeros((rank, rank))
    for _ in range(_ROUNDS):
        moved, mixed = W - W @ step, H + step @ H
        for k in range(rank):
            for j in _least(mixed[k]):
                rows.append(-np.outer(unit[k], H[:, j]).ravel())
                rooms.append(H[k, j] - limits.least[k, 0])
            for sign, bound in (1, limits.lower[:, k]), (-1, limits.upper[:, k]):
                for i in _least(sign * (moved[:, k] - bound)):
                    rows.append(sign * np.outer(W[i] - W[i].mean(), unit[k]).ravel() / size)
                    rooms.append(min(sign * (W[i, k] - bound[i]) / size, 1e9))
        found = linprog(
            -gain.ravel(), rows, np.maximum(rooms, 0), equal, np.zeros(len(equal)), (-reach, reach)
        )
        if found.x is None:
            break
        step = found.x.reshape(rank, rank)
        if limits.allows(T + 0.95 * step @ T):
            break
    return step


def _least(values: Array) -> Array:
    return np.argpartition(values, min(_NEAREST, len(values) - 1))[:_NEAREST]
