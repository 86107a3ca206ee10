"""A penalty on W or H as the user sees it, as a `Penalty` in the solver's units.

Its gradient and its Lipschitz constant give a diagonal majorizer, so the rows stay separate
programs. Under a sample scale the user sees the shapes of W and the shares of H. The chain rule
then gives the exact slope, and a curvature that holds near the present point.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bssmf._common.arguments import check_amount
from bssmf._problem.penalties import Frozen, Majorizer, Penalty
from bssmf.penalties import L1, L2, Smooth
from bssmf_kernels.layout import Array

_STEPS = 15  # on one quadratic model. They read no data, and a stiff penalty needs them.
_NOTHING = 1e-12  # A sum below this has no shares.
# A model keeps each penalty's weight under its kind and its factor, as in "L1_H".
KINDS = "L1", "L2", "Smooth", "chosen", "own"


def kind_of(penalty: Any) -> str:
    if type(penalty) not in (L1, L2, Smooth):
        return "own"
    return "chosen" if penalty.weight is None else type(penalty).__name__


def checked(name: str, penalty: Any) -> Any:
    """Return the penalty, or None if its weight is 0."""
    if kind_of(penalty) != "own":
        return None if penalty.weight == 0 else penalty
    methods = (callable(getattr(penalty, one, None)) for one in ("value", "gradient"))
    if isinstance(penalty, type) or not all(methods) or not hasattr(penalty, "lipschitz"):
        raise TypeError(
            f"{name} is {penalty!r}. Give one of bssmf.penalties, such as L2(0.1) or Smooth(), or "
            "an object with value(F), gradient(F) and lipschitz."
        )
    check_amount(f"{name}.lipschitz", penalty.lipschitz)
    return penalty


def is_separable(penalty: Any) -> bool:
    """Say whether it is a sum over the entries, whose majorizer is exact."""
    return type(penalty) in (L1, L2)


class View(NamedTuple):
    """How the user sees the solver's W, and what H is multiplied by."""

    shift: Array  # a column, like the next two
    scale: Array
    row_weights: Array  # in a component's sum
    common: float | None  # the sum of each free component, under a sample scale
    known_sizes: Array

    def basis(self, x: Array) -> tuple[Array, Array]:
        """Return the user's W, and the sizes that its columns were divided by."""
        W, sizes = x / self.scale + self.shift, np.ones(x.shape[1])
        if self.common:
            sums = (W * self.row_weights).sum(axis=0) / self.common
            sizes = np.where(sums > _NOTHING, sums, 1.0)
        sizes[: len(self.known_sizes)] = self.known_sizes
        return W / sizes, sizes


@dataclass(frozen=True)
class Adapter(Penalty):
    given: Any
    unit: float  # of the loss

    def _value(self, F: Array) -> float:
        if not np.isfinite(value := float(self.given.value(F))):
            raise ValueError(
                f"The value of {type(self.given).__name__} is {value}. It must be finite wherever "
                "the factor may lie, at its bounds too."
            )
        return value / self.unit

    def _gradient(self, F: Array) -> Array:
        gradient = np.asarray(self.given.gradient(F), np.float64)
        if gradient.shape != F.shape or not np.isfinite(gradient).all():
            fault = "is not finite" if gradient.shape == F.shape else f"has shape {gradient.shape}"
            raise ValueError(
                f"The gradient of {type(self.given).__name__} {fault}. Return a finite number for "
                f"each entry of F, whose shape is {F.shape}."
            )
        return gradient / self.unit

    def _near(self, x: Array, slopes: Array, stretch: Array) -> Majorizer:
        """`stretch` is how far the user's entry moves with the solver's."""
        diagonal = float(self.given.lipschitz) / self.unit * stretch**2
        diagonal = diagonal[:1] if (diagonal == diagonal[0]).all() else diagonal
        return Majorizer(np.zeros((x.shape[1],) * 2), x.astype(np.float64), slopes, diagonal)


@dataclass(frozen=True)
class OnBasis(Adapter):
    view: View

    @property
    def steps(self) -> int:
        return 1 if is_separable(self.given) and not self.view.common else _STEPS

    def value(self, x: Array) -> float:
        return self._value(self.view.basis(x)[0])

    def majorizer(self, x: Array) -> Majorizer:
        (W, sizes), view = self.view.basis(x), self.view
        gradient = self._gradient(W)
        if view.common:
            gradient = gradient - view.row_weights * (gradient * W).sum(axis=0) / view.common
        stretch = 1 / (view.scale * sizes)
        return self._near(x, gradient * stretch, stretch)


@dataclass(frozen=True)
class OnMixtures(Adapter):
    sizes: Array
    shares: bool  # whether each row is divided by its sum

    @property
    def steps(self) -> int:
        return _STEPS if self.shares else 1

    def seen(self, x: Array) -> tuple[Array, Array]:
        """Return the user's Hᵀ, and what each entry was multiplied by."""
        if not self.shares:
            return x * self.sizes, self.sizes[None]
        sums = (x @ self.sizes)[:, None]
        stretch = self.sizes / np.where(sums > _NOTHING, sums, np.inf)
        return np.where(sums > _NOTHING, x * stretch, 1 / x.shape[1]), stretch

    def _turned(self, rows: Array) -> Array:
        return rows if type(self.given) is Smooth else rows.T

    def value(self, x: Array) -> float:
        return self._value(self._turned(self.seen(x)[0]))

    def majorizer(self, x: Array) -> Majorizer:
        H, stretch = self.seen(x)
        gradient = self._turned(self._gradient(self._turned(H)))
        if not self.shares:
            return self._near(x, gradient * stretch, stretch)
        gradient = gradient - (gradient * H).sum(axis=1, keepdims=True)
        near = self._near(x, gradient * stretch, stretch)
        # A sample's size changes no share. Curvature along it would keep a dark sample dark.
        u = near.diagonal * x - 0.5 * (near.diagonal * x * x).sum(axis=1, keepdims=True) * stretch
        return near._replace(u=(1 - 1e-5) * u, v=stretch)


class Coupling(NamedTuple):
    """A penalty on H that no block can evaluate: it joins samples, or depends on W's sums.

    A solver takes its majorizer at all of H, and each block is given its own rows of that.
    """

    penalty: OnMixtures
    view: View

    def given(self, W: Array) -> OnMixtures:
        return replace(self.penalty, sizes=self.view.basis(W)[1])

    def on_mixtures(self, W: Array, H: Array, weights: Array | float = 1.0) -> Penalty:
        near = self.given(W).majorizer(H)
        scaled = {name: getattr(near, name) * weights for name in ("slopes", "diagonal", "u")}
        return Frozen(near._replace(**scaled))

    def on_basis(self, W: Array, H: Array) -> Penalty | None:
        """A component's shares grow with its sum, as they do with its row of H."""
        penalty, view = self.given(W), self.view
        if not view.common:
            return None
        by_size = (penalty.majorizer(H).slopes * H).sum(axis=0) / (penalty.sizes * view.common)
        slopes = view.row_weights / view.scale * by_size
        return Frozen(Majorizer(np.zeros((W.shape[1],) * 2), W.astype(np.float64), slopes))
