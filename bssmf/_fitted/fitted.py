"""All that a fit leaves behind, for the package's own use. Users get a `Factorization`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from bssmf._blocks.opening import open_blocks
from bssmf._common.arguments import check_choice
from bssmf._common.lazy import cached_property
from bssmf._common.resources import computing
from bssmf._data.pattern import Pattern
from bssmf._fitted.positions import Axis
from bssmf._problem.adapters import KINDS
from bssmf._problem.bounds import Bounds
from bssmf._problem.factor import Factor, mixture_region
from bssmf._problem.losses import LOSSES, Loss
from bssmf._problem.losses.base import Centring
from bssmf._problem.losses.batches import InBatches
from bssmf._problem.sample_weights import count_as_copies
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.side import Side
from bssmf_kernels.layout import Array

_BATCH = 1 << 12  # predictions
_OF_OPTIONS = {
    "prices": "r",
    "pseudo_counts": "r",
    "sample_weight": "n",
    "simplices": "m",
    **InBatches.learns,
}
_OF_OPTIONS |= {f"{kind}_{factor}": "1" for kind in KINDS for factor in "WH"}


def _aggregate(compute: Callable[["Fitted"], Any]) -> Any:
    """Make a property of the samples together, which a model keeps if it is saved without them."""

    def get(model: "Fitted") -> Any:
        return model.aggregates[compute.__name__][()] if model.aggregates else compute(model)

    return cached_property(wraps(compute)(get))


class FitMetadata(NamedTuple):
    """What was fitted, and to what data."""

    model: str
    unstored: str
    min_volume: float
    n_observed: int = 0
    total_weight: float = 0.0
    baseline_loss: float = 0.0  # of predicting each row's mean
    loss: str = "squared"
    log_likelihood: float | None = None
    n_known: int = 0  # columns of W
    bounds_on: str = "components"

    @property
    def loss_type(self) -> type[Loss]:
        return LOSSES[self.loss]

    @property
    def may_learn(self) -> dict[str, str]:
        """What a fit may learn beside its factors, and its axes: m, n, r, 1 or the batches."""
        return {**self.loss_type.learns, **_OF_OPTIONS}

    def error(self, loss: float) -> float:
        """Return the RMSE, or the mean deviance, that this loss on the fitted data stands for."""
        return self.loss_type.error(2 * loss / self.total_weight)


@dataclass(frozen=True, eq=False, repr=False)
class Factors:
    """The fields that users see. `Factorization` describes them."""

    W: Array
    H: Array
    a: Array
    b: Array
    loss: float
    history: Array
    converged: bool
    row_labels: Array | None = None
    column_labels: Array | None = None
    sample_scale: Array | None = field(default=None, kw_only=True)
    component_labels: Array | None = field(default=None, kw_only=True)
    B: Any = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(Factors):
    about: FitMetadata
    seen: Pattern
    notes: dict[str, Any] = field(default_factory=dict)  # from the file and from the command
    known_columns: Array | None = None  # of H, by position
    ruled_out: Array | None = None  # r × n, where `known_H` had zeros among its NaNs
    learned: dict[str, Array] = field(default_factory=dict)
    posterior: Posterior | None = None
    extras: dict[str, Any] = field(default_factory=dict)  # a field's own objects, by name
    objectives: Array | None = None  # what was minimised, by iteration, if it was not the loss
    aggregates: dict[str, Array] = field(default_factory=dict)  # in place of the samples

    def check_has_samples(self, need: str) -> None:
        if self.aggregates:
            raise ValueError(
                f"{need} needs the fit's own samples, and this model was saved without them. Use "
                "the whole model, or give new samples to transform or to recommend_all(X_new=)."
            )

    @property
    def objective(self) -> float:
        """What the fit minimised, at its end."""
        return self.loss if self.objectives is None else float(self.objectives[-1])

    def noting(self, **notes: Any) -> "Fitted":
        return replace(self, notes=self.notes | notes)

    @property
    def choices(self) -> dict[str, dict[str, Any]]:
        """The keywords that were chosen, under each reason."""
        grouped = dict[str, dict[str, Any]]()
        for name, (value, reason) in self.notes.get("chosen", {}).items():
            grouped.setdefault(reason, {})[name] = value
        for name, (kind, weight) in self.penalties.items():
            if kind == "chosen":
                grouped.setdefault("it has the least estimated error", {})[f"{name}.weight"] = (
                    weight
                )
        return grouped

    @property
    def penalties(self) -> dict[str, tuple[str, float]]:
        """The kind and the weight of each penalty, by its keyword."""
        return {
            f"penalty_{factor}": (kind, float(self.learned[f"{kind}_{factor}"][0]))
            for factor in "WH"
            for kind in KINDS
            if f"{kind}_{factor}" in self.learned
        }

    @property
    def ending(self) -> str:
        if self.notes.get("ending") == "predicts":
            return "predictions settled"
        return "converged" if self.converged else "stopped"

    @property
    def sides(self) -> tuple[Side | None, Side | None]:
        """What side information says of a row, and of a column."""
        posterior = self.posterior
        return (posterior.row_side, posterior.column_side) if posterior else (None, None)

    @cached_property
    def rows(self) -> Axis:
        return Axis("row", len(self.W), self.row_labels, bool(self.sides[0]))

    @cached_property
    def columns(self) -> Axis:
        return Axis("column", self.H.shape[1], self.column_labels, bool(self.sides[1]))

    @cached_property
    def mixtures(self) -> Factor:
        """Where a column of H may lie."""
        return Factor(mixture_region(self.about.model, self.W.dtype), len(self.H))

    @_aggregate
    def n_samples(self) -> int:
        return int(self.H.shape[1])

    @_aggregate
    def row_counts(self) -> Array:
        return self.seen.counts(by_column=False)

    @property
    def empty_columns(self) -> Array:
        """Mark the samples that had no entries, or a scale of 0."""
        empty = self.seen.counts(by_column=True) == 0
        empty &= self.about.unstored == "missing" or self.seen.inverted
        return np.asarray(empty if self.sample_scale is None else empty | (self.sample_scale == 0))

    @cached_property
    def amounts(self) -> Array:
        """H, times each sample's scale."""
        return self.H if self.sample_scale is None else self.H * self.sample_scale

    @_aggregate
    def average_mixture(self) -> Array:
        return np.asarray(self.H.mean(axis=1, dtype=np.float64))

    @_aggregate
    def average_use(self) -> Array:
        weights = self.share_weights
        return np.asarray(np.einsum("kj,j->k", np.abs(self.H), weights) / (weights.sum() or 1.0))

    @cached_property
    def share_weights(self) -> Array:
        """What each sample counts for in a mean share: its weight, or 0 if it is empty."""
        return np.where(self.empty_columns, 0.0, self.learned.get("sample_weight", 1.0))

    @property
    def shares(self) -> Array:
        """Each component's mean share."""
        return np.asarray(self.average_use / (self.average_use.sum() or 1.0), np.float64)

    def shares_by(self, codes: Array, count: int) -> Array:
        """Return groups × components. A code of -1 is in no group, and an empty group has NaN."""
        uses = (np.abs(h) * self.share_weights for h in self.H)
        sums = np.array([np.bincount(codes + 1, use, count + 1)[1:] for use in uses]).T
        totals = sums.sum(axis=1, keepdims=True)
        return np.asarray(sums / np.where(totals > 0, totals, np.nan))

    @_aggregate
    def covariance_of_amounts(self) -> Array:
        return np.atleast_2d(np.cov(self.amounts, bias=True))

    @_aggregate
    def average_scale(self) -> float:
        return 1.0 if self.sample_scale is None else float(self.sample_scale.mean())

    @_aggregate
    def average_amounts(self) -> Array:
        return np.asarray(self.amounts.mean(axis=1, dtype=np.float64))

    @cached_property
    def widest_bounds(self) -> tuple[float, float]:
        return self.a.min(), self.b.max()

    @_aggregate
    def typical_scale(self) -> float:
        """What brings W into the data's units."""
        scale = self.sample_scale
        return 1.0 if scale is None or not scale.any() else float(np.median(scale[scale > 0]))

    @property
    def component_names(self) -> list[str]:
        if self.component_labels is None:
            return [f"component {k}" for k in range(len(self.H))]
        return list(map(str, self.component_labels))

    @property
    def component_index(self) -> Any:
        import pandas as pd

        labels = range(len(self.H)) if self.component_labels is None else self.component_labels
        return pd.Index(labels, name="component", tupleize_cols=False)

    @property
    def known_H(self) -> Array | None:
        """The `known_H` of the fit."""
        if self.known_columns is None:
            return None
        known = np.full(self.H.shape, np.nan)
        known[:, self.known_columns] = self.H[:, self.known_columns]
        return known if self.ruled_out is None else np.where(self.ruled_out, 0, known)

    @_aggregate
    def has_a_sparse_pattern(self) -> bool:
        """Whether it knows of only a few entries of each column, as of ratings or clicks."""
        listed = len(self.seen.indices) > 0 and not self.seen.inverted
        return (
            listed
            and self.about.unstored == "missing"
            and len(self.seen.indices) < len(self.W) * self.H.shape[1] / 2
        )

    @property
    def simplices(self) -> Array | None:
        """A number for each row. Those that share one sum to 1, and any other has -1."""
        return self.learned["simplices"].astype(int) - 1 if "simplices" in self.learned else None

    @property
    def has_prior(self) -> bool:
        return self.posterior is not None or "pseudo_counts" in self.learned

    def learned_at(self, axis: str, chosen: Array | slice) -> dict[str, Array]:
        """Return what was learned, of only some rows ("m") or columns ("n")."""
        return {
            name: values[chosen] if self.about.may_learn[name][0] == axis else values
            for name, values in self.learned.items()
        }

    def bounds(self, rows: Array | slice = slice(None)) -> Bounds:
        a, b = self.a[rows], self.b[rows]
        return Bounds(a, b, np.ones(len(a), bool), self.about.bounds_on == "components")

    @property
    def given_bounds(self) -> list[bool]:
        """Say of a and of b whether it was given or follows from the loss, or is only a default."""
        if self.about.loss_type.needs_bounds:
            return [True, True]
        alike = [bool((bound == bound[0]).all()) for bound in (self.a, self.b)]
        return list(self.notes.get("given_bounds", alike))  # Older files do not say.

    def at(self, i: Array, j: Array, with_deviations: bool = False) -> tuple[Array, Array]:
        """Return the predictions at lists of positions, and their deviations if asked."""
        means, deviations = np.empty((2, len(i)), self.W.dtype)
        for start in range(0, len(i), _BATCH):
            part = slice(start, start + _BATCH)
            w, h = self.W[i[part]], self.amounts.T[j[part]]
            means[part] = np.einsum("ek,ek->e", w, h)
            if with_deviations and self.posterior is not None:
                deviations[part] = self.posterior.deviations(i[part], j[part], w, h)
        return np.clip(means, self.a[i], self.b[i]), deviations

    def mean_deviance(self, *data: Any, exposure: float = 1.0) -> float:
        """Score the data that `deviance` takes. Under the squared loss, it is the MSE."""
        deviance, weight = self.deviance(*data, exposure=exposure)
        return deviance / weight

    def deviance(
        self,
        X: Any,
        mask: Any = None,
        unstored: str = "missing",
        n_threads: int | None = None,
        *,
        exposure: float = 1.0,
    ) -> tuple[float, float]:
        """Return the deviance of entries of these columns, and the entries' total weight.

        The samples' weights count. The predictions are multiplied by `exposure`, for counts from a
        smaller sample.
        """
        W, H = self.W * self.typical_scale, self.amounts * (exposure / self.typical_scale)
        loss = self.about.loss_type.for_basis(W, self.bounds(), Centring(0.0)).with_parameters(
            self.learned
        )

        def score() -> float:
            if "sample_weight" in self.learned:
                count_as_copies(blocks, self.learned["sample_weight"])
            return 2 * loss.held_out(blocks, W, H.T)

        with computing(n_threads), open_blocks(X, mask, unstored, self.W.dtype) as blocks:
            return blocks.run(score), blocks.summary.total_weight

    def population(self, unknown: str) -> "Fitted":
        """Return the model to look positions up in. If -1 may occur, it is the average."""
        check_choice("unknown", unknown, ("error", "average"))
        return self._with_averages if unknown == "average" else self

    @cached_property
    def _with_averages(self) -> "Fitted":
        return self.extended(*(np.zeros((1, side.width if side else 0)) for side in self.sides))

    def extended(self, of_rows: Array, of_columns: Array) -> "Fitted":
        """Add a row or a column for each line of encoded features, or else an average one."""
        (row_side, column_side), posterior, scale = self.sides, self.posterior, self.sample_scale
        more, box = (len(of_rows), len(of_columns)), self.bounds().of_basis
        W = np.tile(self.W.mean(axis=0), (more[0], 1))
        H = np.tile(self.average_mixture, (more[1], 1))
        if posterior is not None:
            posterior = posterior.extended(
                self.W, self.H.shape[1], self.covariance_of_amounts, more
            )
        if posterior and row_side and more[0]:
            shift, unit = (part[-1] for part in posterior.units)
            W = np.clip(row_side.means(of_rows) / unit + shift, box.a.min(), box.b.max())
        if column_side:
            H = column_side.means(of_columns).clip(-np.inf if self.about.model == "mf" else 0)
            H /= H.sum(axis=1, keepdims=True) if column_side.prior.simplex else 1
        if scale is not None:
            scale = np.pad(scale, (0, more[1]), constant_values=self.average_scale)
        return replace(
            self,
            W=np.vstack([self.W, W], dtype=self.W.dtype),
            H=np.hstack([self.H, H.T], dtype=self.H.dtype),
            a=np.pad(self.a, (0, more[0]), "minimum"),
            b=np.pad(self.b, (0, more[0]), "maximum"),
            sample_scale=scale,
            posterior=posterior,
            learned={
                name: np.pad(
                    values,
                    [
                        (0, {"m": more[0], "n": more[1]}.get(k, 0))
                        for k in self.about.may_learn[name]
                    ],
                    "median",
                )
                for name, values in self.learned.items()
                if len(values)
            },
        )


# Adds to a model what only one field's users need. It is made before the fit, from X in its units.
Extras = Callable[[Fitted], Fitted]


def noting(**notes: Any) -> Extras:
    """Keep those of the notes that say something."""
    return lambda model: model.noting(**{name: one for name, one in notes.items() if one})
