"""What a loss declares, and what it does on data. Each is half a deviance: 0 at a perfect fit."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np

from bssmf._blocks.base import Block, Blocks, Field
from bssmf._data.base import Summary, Units
from bssmf._data.normal_equations import to_normal_equations
from bssmf._problem.bounds import Bounds
from bssmf._problem.factor import Factor
from bssmf._problem.problem import Transform
from bssmf_kernels.layout import Array, Quadratic, Region, Wanted

Kind = TypeVar("Kind", bound="Loss")
LOSSES: dict[str, type["Loss"]] = {}  # Each class with a name of its own enters itself.


class Centring(NamedTuple):
    """What a method asks of the units."""

    centre: Literal["each row", "all rows"] | float  # a mean to subtract, or a number
    common_scale: bool = False  # whether rows are brought to one range, to share a prior


class Loss(ABC):
    """The class says what is true of the loss. An instance has a problem's bounds and units."""

    name: ClassVar[str]
    refuses: ClassVar[Mapping[str, str]] = {}  # options that have no meaning under it, and why

    # The data that it is for.
    counts: ClassVar[bool] = False  # Entries are nonnegative, and features differ by their rates.
    suits_ratings: ClassVar[bool] = False  # A high value can mean that an item is liked.
    needs_bounds: ClassVar[bool] = False  # They are part of the loss, and not only a limit on W.

    # Its defaults.
    unstored: ClassVar[str] = "missing"
    sample_scale: ClassVar[bool] = False
    component_sum: ClassVar[float | None] = None  # of a free column of W, under a sample scale
    start: ClassVar[Literal["columns", "spectral", "multiplicative"]]
    tol: ClassVar[float]
    quick_work: ClassVar[float]  # in an iteration, up to which a search takes about a second
    trial_slack: ClassVar[float] = 1.0  # times `tol`, at which a search can tell two fits apart

    # How it is minimised.
    quadratic: ClassVar[bool] = False  # One least-squares step on a row is exact.
    transforms: ClassVar[tuple[Transform, ...]] = ()  # of the data, before it gets its units
    least_mixture: ClassVar[float] = 0.0  # keeps it finite where H is not on the simplex
    start_shrinkage: ClassVar[float] = 0.0  # how far a start moves from a sample to the mean

    # What it learns: the names in `learned`, and whether each has m, n or 1 values.
    learns: ClassVar[Mapping[str, str]] = {}
    kept: ClassVar[tuple[Field, ...]] = ()  # in the blocks, during a run

    # How it is tested.
    holds_out: ClassVar[Literal["entries", "counts"]] = "entries"  # or else a part of each count
    error_name: ClassVar[str] = "deviance"
    fold_tol: ClassVar[float | None] = None  # where a held-out error settles before the fit does
    tie: ClassVar[float] = 0.0  # Held-out errors that differ by less than this share are equal.

    bounds: Bounds
    units: Units
    learned: Mapping[str, Array] = {}  # of the noise, in the data's units

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LOSSES[cls.name] = cls

    @classmethod
    @abstractmethod
    def for_data(cls, summary: Summary, bounds: Bounds, centring: Centring) -> "Loss":
        """Return the loss in the units that suit this data."""

    @classmethod
    @abstractmethod
    def for_basis(cls, W: Array, bounds: Bounds, centring: Centring) -> "Loss":
        """Return the loss in the units that suit these components, for data that is yet to come."""

    def in_units(self, units: Units) -> "Loss":
        other = copy.copy(self)
        other.units = units
        return other

    def as_kind(self, kind: type[Kind]) -> Kind:
        """Return a related loss, with this one's bounds and units."""
        other = kind.__new__(kind)
        vars(other).update(vars(self))
        return other

    def with_parameters(self, learned: Mapping[str, Array]) -> "Loss":
        """Return the loss with more that has been learned."""
        other = copy.copy(self)
        other.learned = {**self.learned, **learned}
        return other

    def meet(self, blocks: Blocks, W: Array | None, mixtures: Factor) -> None:
        """Learn what a fit then holds, or a fold-in beside a model's W. H is overwritten."""
        return

    def beside_known(self, n_known: int, rank: int, n_samples: int) -> "Loss":
        """Return what to minimise where some components are known, and others free."""
        return self

    @property
    def uncharged(self) -> "Loss":
        """The loss itself, without what `beside_known` may have added."""
        return self

    def of_columns(self, chosen: Array) -> "Loss":
        """Return the loss of some of the samples."""
        return self

    def after_a_run(self, blocks: Blocks) -> "Loss":
        """Return the loss with the parameters that a fit or a fold-in has left in the blocks."""
        return self

    def offset(self, blocks: Blocks) -> float:
        """Return what its own parameters, as the blocks hold them, add to the objective."""
        return 0.0

    def for_support_selection(self) -> "Loss":
        """Return the loss by which a sample's components are chosen."""
        return self

    @property
    def row_scales(self) -> Array | float:
        """The roots of the rows' weights, which are a part of `units`."""
        return 1.0

    @abstractmethod
    def taylor_model(
        self, block: Block, W: Array, H: Array, rank: int, wanted: Wanted, *, by_column: bool
    ) -> Quadratic:
        """Return the loss in a step from each row of H if `by_column`, and else of W."""

    def normal_equations(
        self, block: Block, W: Array, rank: int, wanted: Wanted, by_column: bool = True
    ) -> Quadratic:
        """Return `taylor_model` at the block's H, with a matrix in place of any entries."""
        near = self.taylor_model(block, W, block.state.H, rank, wanted, by_column=by_column)
        return to_normal_equations(near)

    @property
    def plain(self) -> Any:
        """The loss that serves before anything has been learned."""
        return self

    def descents(
        self, block: Block, x: Array, fixed: Array, rank: int, *, by_column: bool
    ) -> Array:
        """Return minus the gradient at x, which is H if `by_column`, in the solver's units."""
        W, H = (fixed, x) if by_column else (x, fixed)
        plain: Loss = self.plain
        return plain.taylor_model(block, W, H, rank, Wanted.GRADIENT, by_column=by_column).linear

    @classmethod
    def stored(cls, X: Any, mask: Any, unstored: str) -> Any:
        """Return X in the form in which this loss is quickest to evaluate."""
        return X

    @classmethod
    def needs_float64(cls, summary: Summary) -> bool:
        return False

    def check(self, summary: Summary) -> None:
        """Refuse data for which the loss has no meaning."""
        return

    def doubt(self, blocks: Blocks, *, sample_scale: bool) -> str | None:
        """Describe data that it can fit, but that is probably not what the user meant."""
        return None

    @property
    @abstractmethod
    def basis(self) -> Region:
        """Where the rows of W may lie, in the solver's units."""

    @property
    def unit(self) -> float:
        """What a value of 1 in the solver's units is in the data's."""
        return 1.0

    def resolution(self, summary: Summary) -> float:
        """Return the smallest change in the loss that rounding does not hide, if that is large."""
        return 0.0

    def precisely(self, loss: float, blocks: Blocks, W: Array, rank: int) -> float:
        """Return the loss of the blocks' H again, if rounding may have spoiled it."""
        return loss

    def solver_variances(self, means: Array, floor: float) -> Array:
        """Return those of samples of size 1, with this share of the rows' average added."""
        return np.ones((1, 1), means.dtype)

    def best_log_likelihood(self, blocks: Blocks, copies: Array | None = None) -> float | None:
        """Call this before `use_units`. The log-likelihood of a fit is this less its loss."""
        return None

    @abstractmethod
    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        """Return the loss of predicting each row's mean. This may overwrite the blocks' H."""

    @abstractmethod
    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        """Return the loss of factors in the data's units, on blocks that no fit has converted."""

    @classmethod
    def error(cls, mean_deviance: float) -> float:
        """Return the measure that `error_name` names."""
        return mean_deviance

    @classmethod
    def negligible_error(cls, held_out: Summary, dtype: np.dtype) -> float:
        """Return the error that tells where the solver stopped, and nothing of the model."""
        return 0.0

    @classmethod
    def variances(cls, means: Array, a: Array, b: Array) -> Array:
        """Return the variance of entries with these means, up to a common factor."""
        return np.ones_like(means)

    @classmethod
    def feature_weights(cls, average: Array) -> Array:
        """Return how much each feature counts when two components are compared."""
        return np.ones_like(average)

    @classmethod
    def has_linked_rows(cls, a: Array, b: Array) -> bool:
        """Say whether neighbouring rows share their noise, as the SNPs of a genome do."""
        return False
