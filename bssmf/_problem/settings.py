"""The settings of a fit, checked once."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bssmf._common.arguments import check_amount, check_choice, check_count


@dataclass(frozen=True)
class Settings:
    """The arguments of `bssmf`, which documents them. None leaves the choice to the solver."""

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
    bounds_on: str = "components"
    row_features: Any = None
    column_features: Any = None
    init: Any = "auto"
    center: bool | float = True
    max_iter: int | None = None
    inner_iter: int | None = None
    tol: float | None = None
    n_init: int = 1
    random_state: Any = None
    n_threads: int | None = None
    progress: bool | None = None
    callback: Callable[[Any], Any] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    # These are no keywords.
    may_pool_bounds: bool = True  # The imputer keeps to each feature's own range.
    is_a_trial: bool = False  # A fit to a fold or a resample never recommends.
    is_a_resample: bool = False  # Its values were checked by the fit that it repeats.

    def __post_init__(self) -> None:
        check_count("r", self.rank)
        object.__setattr__(self, "rank", int(self.rank))  # Kernels are built for one integer type.
        check_choice("solver", self.solver, ("auto", "titan", "palm"))
        check_choice("unstored", self.unstored, (None, "missing", "zero"))
        check_amount("min_volume", self.min_volume)
        check_choice("prior", self.prior, (None, "learned"))
        if self.min_volume and (self.prior or self.model != "bssmf"):
            raise ValueError("min_volume needs bssmf() without a prior. Leave one of them out.")
        check_count("n_init", self.n_init)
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
        self._check_prior()
        self._check_loss()
        self._check_scale()
        self._check_combinations()
        self._check_center()
        self._check_init()

    def reading(self, own: str | None) -> str:
        """Return what the unstored entries are, given what the data says of its own."""
        return self.unstored or own or ("zero" if self.loss == "poisson" else "missing")

    @property
    def scaled(self) -> bool:
        """Whether each sample has a scale of its own."""
        by_default = self.loss == "poisson" and self.model == "bssmf"
        return by_default if self.sample_scale is None else bool(self.sample_scale)

    @property
    def solved_as(self) -> str:
        """The model that the solver sees. With a scale for each sample, H need not sum to 1."""
        return "nmf" if self.scaled and not self.divided else self.model

    @property
    def divided(self) -> bool:
        """Whether each sample is divided by its brightness: a volume or a hull needs one scale."""
        return self.scaled and bool(self.min_volume or self.archetypal)

    @property
    def n_known(self) -> int:
        """The number of known columns of W."""
        return 0 if self.known_W is None else int(np.shape(self.known_W)[1])

    def _check_prior(self) -> None:
        check_choice("bounds_on", self.bounds_on, ("components", "predictions"))
        if self.prior and self.solver != "auto":
            raise ValueError(
                f"solver={self.solver!r} cannot learn a prior. Leave out solver or prior."
            )
        if self.bounds_on == "predictions" and self.model != "bssmf":
            raise ValueError(f"bounds_on='predictions' needs bssmf(), not {self.model}().")
        for name, used in {
            "bounds_on='predictions'": self.bounds_on == "predictions",
            "row_features": self.row_features is not None,
            "column_features": self.column_features is not None,
        }.items():
            if used and not self.prior:
                raise ValueError(f"{name} needs prior='learned'. Add that, or leave it out.")

    def _check_loss(self) -> None:
        check_choice("loss", self.loss, ("squared", "binomial", "poisson"))
        if self.loss == "squared":
            return
        if self.model == "mf" or (self.model, self.loss) == ("nmf", "binomial"):
            raise ValueError(
                f"loss={self.loss!r} needs bounds that {self.model}() does not have. Use bssmf()."
            )
        for name, default in (
            ("solver", "auto"),
            ("prior", None),
            ("min_volume", 0),
            ("archetypal", False),
        ):
            if getattr(self, name) != default:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} needs the squared loss, not "
                    f"loss={self.loss!r}. Leave one of them out."
                )

    def _check_scale(self) -> None:
        if self.sample_scale not in (None, True, False):
            raise TypeError(f"sample_scale must be True, False or None, not {self.sample_scale!r}.")
        if self.scaled and self.model != "bssmf":
            raise ValueError(
                f"{self.model}()'s H already holds each sample's scale. Leave out sample_scale."
            )
        if self.scaled and self.loss == "binomial":
            raise ValueError(
                f"sample_scale=True does not combine with loss={self.loss!r}. Leave one of them "
                f"out."
            )

    def _check_combinations(self) -> None:
        if self.archetypal not in (True, False):
            raise TypeError(f"archetypal must be True or False, not {self.archetypal!r}.")
        used = {
            f"{self.model}()": self.model != "bssmf",
            "prior='learned'": self.prior,
            f"solver={self.solver!r}": self.solver != "auto",
            "known_W": self.known_W is not None,
            "known_H": self.known_H is not None,
            "archetypal=True": self.archetypal,
            "sample_scale=True": self.scaled,
            "min_volume or archetypal under sample_scale": self.divided,
        }
        model, prior, solver, known_W, known_H, archetypal, scaled, divided = used
        for name, others in {
            known_W: (prior, solver, archetypal, divided),
            known_H: (model, prior, solver, divided),
            archetypal: (model, prior, solver),
            scaled: (prior, solver),
        }.items():
            for other in others:
                if used[name] and used[other]:
                    raise ValueError(
                        f"{name} does not combine with {other}. Leave one of them out."
                    )

    def _check_center(self) -> None:
        if isinstance(self.center, np.bool_):
            object.__setattr__(self, "center", bool(self.center))
        if not isinstance(self.center, Real) or not np.isfinite(float(self.center)):
            raise TypeError(f"center must be True, False or a finite number, not {self.center!r}.")
        if (self.model != "bssmf" or self.scaled) and self.center is not True and self.center:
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
            raise TypeError("init must be 'auto', 'random' or a pair (W, H).") from None
        object.__setattr__(self, "init", (W, H))
        if self.n_init > 1:
            raise ValueError("n_init restarts would all begin at the given init. Leave one out.")
