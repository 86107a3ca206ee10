"""The settings of a fit, checked once."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bssmf._common.arguments import check_amount, check_choice, check_count
from bssmf._fitted.fitted import Fitted
from bssmf._problem.adapters import checked
from bssmf._problem.known import Known
from bssmf._problem.losses import LOSSES, Loss
from bssmf._problem.units import Centring
from bssmf._run.checkpoint import begun_with
from bssmf.penalties import L1, L2


@dataclass(frozen=True)
class Settings:
    """The arguments of `bssmf`, with none left at "auto". None leaves a matter to the solver."""

    model: str
    rank: int
    loss: str = "squared"
    solver: str = "auto"
    unstored: str | None = None
    prior: str | None = None
    min_volume: float = 0.0
    sample_scale: bool | None = None
    known_W: Any = None
    known_H: Any = None
    archetypal: bool = False
    sparse_H: bool = False
    bounds_on: str = "components"
    row_features: Any = None
    column_features: Any = None
    simplices: Any = None  # It comes with the data, and is no keyword.
    sample_weight: Any = None
    batch: Any = None
    penalty_W: Any = None
    penalty_H: Any = None
    init: Any = "auto"
    center: bool | float = True
    max_iter: int | None = None
    inner_iter: int | None = None
    tol: float | None = None
    n_init: int | str = 1
    check: bool = True
    random_state: Any = None
    n_threads: int | None = None
    progress: bool | None = None
    callback: Callable[[Any], Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        check_count("r", self.rank)
        object.__setattr__(self, "rank", int(self.rank))  # Kernels are built for one integer type.
        check_choice("solver", self.solver, ("auto", "titan", "palm"))
        check_choice("unstored", self.unstored, (None, "missing", "zero"))
        check_amount("min_volume", self.min_volume)
        check_choice("prior", self.prior, ("auto", None, "learned"))
        check_choice("loss", self.loss, ("auto", *LOSSES))
        check_choice("bounds_on", self.bounds_on, ("components", "predictions"))
        if self.sample_scale not in (None, True, False):
            raise TypeError(f"sample_scale must be True, False or None, not {self.sample_scale!r}.")
        for name in "archetypal", "sparse_H", "check":
            if getattr(self, name) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if isinstance(self.n_init, str) and not self.searches:
            raise ValueError(f"n_init is {self.n_init!r}. Give a number, 'search' or 'auto'.")
        if not self.searches:
            check_count("n_init", self.n_init)
            object.__setattr__(self, "n_init", int(self.n_init))  # It is written as JSON.
        for name in "max_iter", "inner_iter", "n_threads":
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.tol is not None:
            check_amount("tol", self.tol)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {self.callback!r}.")
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}.")
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        for name in "penalty_W", "penalty_H":
            if (penalty := getattr(self, name)) is not None:
                object.__setattr__(self, name, checked(name, penalty))
        self._check_center()
        self._check_init()

    @classmethod
    def like(cls, model: Fitted, **options: Any) -> "Settings":
        """Return the settings of a further fit of the same kind of model."""
        about, scale = model.about, model.sample_scale is not None
        options |= {"sample_scale": scale, "sparse_H": "prices" in model.learned}
        for name, (kind, weight) in model.penalties.items():
            if kind in ("L1", "L2"):  # No other says anything of a sample by itself.
                options[name] = (L1 if kind == "L1" else L2)(weight)
        if model.has_prior and (options.get("solver", "auto") == "auto" or not model.posterior):
            options["prior"] = "learned"
        return cls(about.model, len(model.H), about.loss, **options)

    @property
    def loss_type(self) -> type[Loss]:
        return LOSSES[self.loss]

    @property
    def searches(self) -> bool:
        return isinstance(self.n_init, str) and self.n_init == "search"

    @property
    def begun_with(self) -> dict[str, Any]:
        """The identity of the fit that the checkpoint holds, if there is one."""
        return begun_with(self.checkpoint) if self.checkpoint else {}

    @property
    def method(self) -> int:
        """The format version whose objective and stopping rule the fit follows."""
        return 4 if self.begun_with.get("method") == 4 else 5

    def was_begun_in(self, dtype: np.dtype) -> bool:
        return dtype.name in self.begun_with.get("X or mask", ())

    @property
    def known(self) -> Known:
        return Known(self.known_W, self.known_H)

    @property
    def penalised(self) -> bool:
        return self.penalty_W is not None or self.penalty_H is not None

    @property
    def allows_subsamples(self) -> bool:
        """Whether nothing is said of single samples or rows, of a penalty, or of the iterations.

        The squared loss has a start of its own on a few columns.
        """
        given = self.sample_weight, self.simplices, self.max_iter, self.inner_iter, self.tol
        plain = not (self.known or self.min_volume or self.penalised or self.loss_type.quadratic)
        return plain and all(one is None for one in given)

    def unstored_as(self, of_data: str | None = None) -> str:
        """Return what the unstored entries are, given what the data says of its own."""
        return self.unstored or of_data or self.loss_type.unstored

    @property
    def has_sample_scale(self) -> bool:
        by_default = self.loss_type.sample_scale and self.model == "bssmf"
        return by_default if self.sample_scale is None else bool(self.sample_scale)

    @property
    def divides_by_brightness(self) -> bool:
        """Whether samples are brought into one plane, for a hull or a least-squares volume."""
        in_a_plane = self.archetypal or (self.min_volume and self.loss_type.quadratic)
        return self.has_sample_scale and bool(in_a_plane)

    @property
    def solved_as(self) -> str:
        """The model that the solver sees. With a scale for each sample, H need not sum to 1."""
        return "nmf" if self.has_sample_scale and not self.divides_by_brightness else self.model

    @property
    def centring(self) -> Centring:
        """A shift leaves the model as it is only where H sums to 1."""
        if self.model != "bssmf" or self.has_sample_scale:
            return Centring(0.0, bool(self.prior))
        if self.prior:
            return Centring("all rows", True)
        if self.center is not True:
            return Centring(float(self.center))
        return Centring("each row" if self.solver == "auto" else "all rows")

    def _check_center(self) -> None:
        if isinstance(self.center, np.bool_):
            object.__setattr__(self, "center", bool(self.center))
        if not isinstance(self.center, Real) or not np.isfinite(float(self.center)):
            raise TypeError(f"center must be True, False or a finite number, not {self.center!r}.")
        if (
            (self.model != "bssmf" or self.has_sample_scale)
            and self.center is not True
            and self.center
        ):
            raise ValueError(
                f"center is {self.center}, but centring would change the {self.solved_as} model, "
                "whose H does not sum to 1. Leave center out."
            )

    def _check_init(self) -> None:
        if isinstance(self.init, str):
            check_choice("init", self.init, ("auto", "random"))
            return
        try:
            W, H = self.init
        except (TypeError, ValueError):
            raise TypeError(
                "init must be 'auto', 'random' or a pair (W, H), where H may be None."
            ) from None
        object.__setattr__(self, "init", (W, H))
        if self.n_init != 1 and not self.searches:
            raise ValueError("n_init restarts would all begin at the given init. Leave one out.")
