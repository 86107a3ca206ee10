"""The squared loss, on data whose gross errors have been found and discounted."""

from dataclasses import replace
from types import MappingProxyType
from typing import cast

import numpy as np

from bssmf._blocks.base import Blocks
from bssmf._data.base import Units
from bssmf._problem.learning_outliers import learn_outliers, with_rare_kinds
from bssmf._problem.losses.squared import Squared, sum_of_errors
from bssmf._problem.outliers import OutlierModel, Rules, clean
from bssmf._problem.problem import Problem, Transform
from bssmf_kernels.layout import Array, Region


class Cleaning(Transform):
    """Replace gross errors by what the other entries predict, and weigh bad rows down.

    A row's weight becomes part of its units, so its W is found as quickly as any other's.
    """

    def apply(self, problem: Problem) -> Problem:
        blocks, loss, W = problem.blocks, cast(Squared, problem.loss), problem.all_of_W
        if "row_noise" in loss.learned:
            assert W is not None  # Only a fold-in has it.
            rules = Rules.of(blocks, float(np.abs(W).max()))
            outliers = OutlierModel(W, loss.learned["row_noise"], np.square(loss.row_scales), rules)
        else:
            outliers = learn_outliers(blocks, problem.rank, W)
        verdict = clean(blocks, outliers)
        if wider := with_rare_kinds(blocks, outliers, np.flatnonzero(verdict.trust == 0)):
            verdict = clean(blocks, wider)
        scales, (shift, scale) = np.sqrt(outliers.row_weights), loss.units_for(blocks.summary)
        doubts = verdict.row_doubt / np.maximum(blocks.summary.count, 1)
        learned = {
            "row_weights": outliers.row_weights * (1 - doubts).clip(0, 1),
            "column_weights": verdict.trust.clip(0, 1),
            "row_noise": outliers.noise,
            "row_scales": scales,
            "n_gross": np.array([verdict.n_gross]),
        }
        units = Units(shift, (scale * scales).astype(scale.dtype))
        return replace(problem, loss=loss.in_units(units).with_parameters(learned))


class Robust(Squared):
    name, transforms = "robust", (Cleaning(),)
    learns = MappingProxyType(
        dict.fromkeys(["row_weights", "row_noise", "row_scales"], "m")
        | {"column_weights": "n", "n_gross": "1"}
    )
    refuses = MappingProxyType({"prior": "the prior has its own model of the noise"})

    @property
    def row_scales(self) -> Array | float:
        return self.learned.get("row_scales", 1.0)

    def doubt(self, blocks: Blocks, *, sample_scale: bool) -> str | None:
        """Values far outside the others are what it expects."""

    def baseline(self, blocks: Blocks, mixtures: Region, rank: int) -> float:
        summary = blocks.summary
        squares = float(np.sum(summary.deviations * self.row_scales**2))
        return 0.5 * squares * summary.total_weight / summary.n_observed

    def held_out(self, blocks: Blocks, W: Array, H: Array) -> float:
        """Judge by the mean absolute error, scaled to be the RMSE of normal errors."""
        weight = blocks.summary.total_weight
        return float(np.pi / 4 * sum_of_errors(blocks, W, H, self.bounds, 1) ** 2 / weight)
