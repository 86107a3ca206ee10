"""The arguments of a call: each is checked once, and then whether they combine."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from bssmf._common.arguments import check_amount, check_choice, check_count
from bssmf._fitted.fitted import Fitted
from bssmf._problem.adapters import checked
from bssmf._problem.factor import Known
from bssmf._problem.losses import LOSSES, Loss
from bssmf._problem.losses.base import Centring
from bssmf._run.checkpoint import begun_with
from bssmf._solvers.alternating import Alternating
from bssmf._solvers.archetypes import Archetypes
from bssmf._solvers.base import PENALTIES, Solver
from bssmf._solvers.learned.solver import Learned
from bssmf._solvers.newton import Newton
from bssmf._solvers.titan import Palm, Titan
from bssmf.penalties import L1, L2
from bssmf_kernels.layout import Array

# The value by which a call leaves each of these keywords open.
OPEN = dict.fromkeys(["loss", "prior", "n_init"], "auto") | dict.fromkeys(
    ["unstored", "sample_scale", "archetypal", "min_volume"]
)

# The first solver whose option is set is used. The last is the default.
SOLVERS: tuple[type[Solver], ...] = Newton, Learned, Archetypes, Titan, Alternating
_PROPORTIONS = "its H holds no proportions"
# The options that have no meaning in each model, and why.
_MODEL_REFUSES = {
    "bssmf": {},
    "nmf": {
        "sample_scale": "its H already holds each sample's scale",
        "bounds_on": "it has no bounds to move",
        "known_H": _PROPORTIONS,
        "archetypal": _PROPORTIONS,
    },
}
_MODEL_REFUSES["mf"] = _MODEL_REFUSES["nmf"] | {
    "min_volume": "any simplex fits as well",
    "sparse_H": "its H has both signs",
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `bssmf`. Until an open keyword is chosen, it has the paper's value.

    None leaves a matter to the solver.
    """

    model: str
    rank: int
    a: Any = None
    b: Any = None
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
    # The rest are no keywords.
    open: frozenset[str] = frozenset()
    reasons: Mapping[str, str] = field(default_factory=dict)  # of the keywords that were chosen
    simplices: Any = None  # They come with the data.
    # Once `known_W` and `known_H` are lined up with X: the names of their components, and the rows
    # of X that `known_W` has, unless it has all.
    names: tuple[list[Any], list[Any]] = ([], [])
    kept: Array | None = None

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
    def of(cls, model: str, rank: int, a: Any, b: Any, options: Mapping[str, Any]) -> "Settings":
        def is_open(name: str) -> bool:
            value = options.get(name, OPEN[name])
            return isinstance(value, str | None) and value == OPEN[name]

        names = frozenset(filter(is_open, OPEN))
        given = {name: value for name, value in options.items() if name not in names}
        return cls(model, rank, a, b, open=names, **given)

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
        return cls(about.model, len(model.H), loss=about.loss, **options)

    @property
    def chosen(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OPEN if name in self.reasons}

    def is_given(self, name: str) -> bool:
        return name not in self.open and name not in self.reasons

    def allows(self, **keywords: Any) -> bool:
        """Say whether each keyword is open or has this value, and all combine with the others."""
        if any(getattr(self, name) != keywords[name] for name in keywords.keys() - self.open):
            return False
        try:
            solver_for(replace(self, **keywords))
        except ValueError:
            return False
        return True

    def choosing(self, reason: str, **keywords: Any) -> "Settings":
        """Fill in those of the keywords that are open."""
        keywords = {name: value for name, value in keywords.items() if name in self.open}
        reasons = {**self.reasons, **dict.fromkeys(keywords, reason)}
        return replace(self, open=self.open.difference(keywords), reasons=reasons, **keywords)

    def preferring(self, reason: str, **keywords: Any) -> "Settings":
        """Choose all of the keywords if that is allowed, and else none."""
        return self.choosing(reason, **keywords) if self.allows(**keywords) else self

    @property
    def is_bounded(self) -> bool:
        """Whether the user gave a bound. Those of `nmf` and `mf` say nothing of the data."""
        return self.model == "bssmf" and (self.a is not None or self.b is not None)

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


def options_of(settings: Settings) -> dict[str, str]:
    """Return the choices that not every solver can take, and how a message names each."""
    chosen = {
        settings.model: settings.model != "bssmf" and f"{settings.model}()",
        "loss": not settings.loss_type.quadratic and f"loss={settings.loss!r}",
        "solver": settings.solver != "auto" and f"solver={settings.solver!r}",
        "prior": settings.prior and f"prior={settings.prior!r}",
        "archetypal": settings.archetypal and "archetypal=True",
        "sparse_H": settings.sparse_H and "sparse_H=True",
        "min_volume": settings.min_volume and f"min_volume={settings.min_volume}",
        "sample_scale": settings.has_sample_scale and "sample_scale=True",
        "bounds_on": settings.bounds_on != "components" and f"bounds_on={settings.bounds_on!r}",
    }
    tables = "known_W", "known_H", "row_features", "column_features", "batch"
    for table in *tables, *sorted(PENALTIES):
        chosen[table] = getattr(settings, table) is not None and table
    return {option: str(name) for option, name in chosen.items() if name}


def _refusals(settings: Settings) -> list[tuple[str, Mapping[str, str]]]:
    """Return each part of the model by name, with the options that it rules out, and why."""
    parts = [
        (f"{settings.model}()", _MODEL_REFUSES[settings.model]),
        (f"loss={settings.loss!r}", settings.loss_type.refuses),
    ]
    if settings.batch is not None:
        parts.append(("batch", {"sparse_H": "a factor could stand in for a component"}))
    if settings.sample_weight is not None:
        refused = dict.fromkeys(["batch", "penalty_H", "archetypal"], "it takes each sample once")
        parts.append(("sample_weight", refused))
    if settings.simplices is not None:
        refused = dict.fromkeys(
            ["solver", "sample_scale", "bounds_on"], "their probabilities sum to 1"
        )
        parts.append(("answers in categories", refused))
    if settings.penalised:
        refused = {
            "prior": "each regularises the fit in its own way",
            "sparse_H": "it chooses components by the loss alone",
            "batch": "its factors rescale the rows of W",
        }
        parts.append(("penalty_H" if settings.penalty_W is None else "penalty_W", refused))
    if settings.divides_by_brightness:
        reason = "each sample is then divided by its brightness"
        refused = dict.fromkeys(["known_W", "known_H"], reason)
        parts.append(("min_volume or archetypal under sample_scale", refused))
    if settings.prior and not settings.loss_type.quadratic:
        refused = dict.fromkeys(["min_volume", "known_H", "sparse_H"], "it smooths the result")
        if settings.loss_type.counts and settings.solved_as != "nmf":
            refused = {"loss": "a topic's prior needs a scale for each sample"}
        parts.append((f"prior={settings.prior!r}", refused))
    return parts


def solver_for(settings: Settings) -> type[Solver]:
    """Return the solver that the settings ask for, or refuse options that do not combine."""
    options = options_of(settings)
    for part, refused in _refusals(settings):
        for option in (option for option in options if option in refused):
            raise ValueError(
                f"{options[option]} does not combine with {part}: {refused[option]}. Leave one of "
                "them out."
            )
    solver = next(one for one in SOLVERS if one.asked_by is None or one.asked_by in options)
    for option in (one for one in options if one != solver.asked_by and one not in solver.takes):
        if option == "batch" and solver is not Newton:
            raise ValueError(
                "batch is for counts. Give raw counts and loss='poisson', or leave it out."
            )
        if solver.asked_by is None:  # Whatever the default solver does not take, a prior does.
            if "prior" in settings.loss_type.refuses:
                options = options | {"loss": f"loss={settings.loss!r}"}
            for other in sorted(options.keys() - Learned.takes):
                raise ValueError(
                    f"{options[option]} needs a prior, which does not combine with "
                    f"{options[other]}. Leave one of them out."
                )
            raise ValueError(f"{options[option]} needs prior='learned'. Add that, or leave it out.")
        raise ValueError(
            f"{options[option]} does not combine with {options[str(solver.asked_by)]}. Leave one "
            "of them out."
        )
    return Palm if settings.solver == "palm" else solver
