"""Variational empirical Bayes: the default solver's iteration, with second moments and a prior."""

from dataclasses import replace
from typing import Any

import numpy as np

from bssmf._blocks.base import Blocks, Field
from bssmf._data.complete import gram
from bssmf._data.features import width_of
from bssmf._problem.factor import Factor
from bssmf._problem.problem import Problem
from bssmf._solvers.base import FoldIn, Solver, State
from bssmf._solvers.learned import columns, widening
from bssmf._solvers.learned.axes import AlongAxes
from bssmf._solvers.learned.frame import Frame
from bssmf._solvers.learned.inference import FactorPosterior, Inference, make_feasible, reweighted
from bssmf._solvers.learned.noise import NoiseLevels, Residuals, likeliest
from bssmf._solvers.learned.pattern import (
    MOST_VECTORS,
    PriorState,
    count_vectors,
    describe_pattern,
    keep_features,
)
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.prior import Moments, Prior
from bssmf._solvers.learned.row_prior import RowPrior
from bssmf._solvers.learned.side import learn_side
from bssmf_kernels.layout import LANES, Array, pack, pad
from bssmf_kernels.moments import rehearse
from bssmf_kernels.qp import Effort
from bssmf_kernels.runtime.ahead import compiling_ahead

FULL_RANK = 32  # Up to here, each row has a whole covariance. Above, it is held in a `Frame`.
# What a frame may leave out of its block. The mild first prior spreads that over all the axes.
_LEFT_OUT_AT_FIRST, _LEFT_OUT = 0.1, 0.005
_WARM_UP = 5
_EFFORT = Effort(sweeps=6, patience=3, tolerance=1e-3)
_MOST_RELAXATION = 1.8
_PATIENCE = 300  # iterations, in which a small fit waits for its components
_WINDOW = 3  # iterations, over which the stopping rule averages

# Keys of the checkpoint.
_ROW_PRIOR = "row_prior.coefficients", "row_prior.covariance", "row_prior.penalties"
_COLUMN_PRIOR = "column_prior.coefficients", "column_prior.covariance", "column_prior.penalties"
_FRAMES = "frame", "next_frame"
_ROWS = [f"sweep.rows.{key}" for key in ("constant", "matrix", "linear", "sign")]
_MOMENTS = [
    f"sweep.moments.{key}"
    for key in ("features", "cross", "squares", "covariance", "log_determinant")
]


class Learned(Solver):
    asked_by = "prior"
    takes = frozenset({"nmf", "mf", "bounds_on", "row_features", "column_features"})
    max_iter, lighter = 1000, "prior=None"

    def __init__(self, problem: Problem, W: Array, rng: np.random.Generator) -> None:
        super().__init__(problem, W)
        self.tol = 5e-4
        self.along_axes = problem.rank > FULL_RANK and not problem.blocks.gap_free_unweighted
        self.step = 1.0  # how far W last moved, as a share of how much its columns differ
        with compiling_ahead(rehearse, W.dtype.name):
            self._begin(count_vectors(problem), rng)

    @classmethod
    def extra_bytes(cls, blocks: Blocks, rank: int, row: int, packed: int) -> int:
        if blocks.gap_free_unweighted:
            return 0
        return 24 * MOST_VECTORS + (4 * packed if rank <= FULL_RANK else packed + 8 * row)

    @classmethod
    def can_wait(cls, problem: Problem) -> bool:
        """Say whether hundreds of iterations are cheap. Thin data is fitted for its predictions."""
        limit = problem.loss.quick_work / (1 if problem.blocks.density >= 0.5 else 50)
        return cls.work(problem.blocks, problem.loss, problem.rank) <= limit

    @classmethod
    def fold_in(cls, problem: Problem, W: Array, posterior: Posterior | None, seed: Any) -> FoldIn:
        if problem.column_features is not None:
            problem.blocks.scatter("side", problem.column_features.values, PriorState)
        return columns.infer_new, (posterior,)

    @property
    def minimises_the_loss(self) -> bool:
        return False

    @property
    def basis(self) -> Factor:
        """A Gaussian prior, unlike a Dirichlet one, would let a probability reach 0."""
        basis, problem = super().basis, self.problem
        groups = basis.simplices and basis.simplices.with_floor(
            problem.blocks.summary, problem.rank
        )
        return basis._replace(simplices=groups)

    def _begin(self, n_vectors: int, rng: np.random.Generator) -> None:
        problem, W = self.problem, self.W
        summary, rank = problem.blocks.summary, problem.rank
        self.features, self.projection = describe_pattern(problem, n_vectors, rng)
        self.gram = self.features.T @ self.features
        centre = float(problem.row_means @ summary.count) / summary.n_observed
        squares = (
            summary.deviations * problem.units.scale.astype(float) ** 2
            + summary.count * (problem.row_means - centre) ** 2
        )
        self.variance = float(squares.sum()) / summary.n_observed or 1.0
        self.weight = summary.total_weight / summary.n_observed
        self.relaxation, spread = 1.0, np.eye(rank)
        self.levels: Array | None = None
        if not problem.loss.bounds.on_components:
            widening.widen_basis(W[:, :rank])
            problem.blocks.total(widening.narrow_mixtures, rank)
            spread *= widening.WIDE**2
        # Under a box, a row that the box keeps from fitting would pass for a noisy one.
        if (
            not problem.blocks.gap_free_unweighted
            and not np.isfinite(problem.basis.region[1:3]).any()
        ):
            self.levels = np.ones(len(W))
            self.saved_columns = Field("H"), Field("levels", PriorState, 1)
            problem.blocks.scatter("levels", np.ones((problem.blocks.shape[1], 1)), PriorState)
        # The first guesses are mild, and on the data's own scale. All of them are then learned.
        self.noise = 0.7 * self.variance * self.weight
        self.row_prior = Prior.mild(len(self.gram), centre, self.variance * (spread + 1), False)
        self.column_prior = Prior.mild(
            self.projection.width + width_of(problem.column_features),
            1 / rank,
            np.linalg.inv(3 * rank * spread),
            problem.mixtures.simplex,
        )
        self.frame: Frame | None = None  # of W's covariances
        self.next_frame: Frame | None = None  # of W's problems
        self.covariances = W[:0] if self.along_axes else pack(np.zeros((rank, rank)), W.dtype)
        if self.along_axes and problem.mixtures.simplex:
            problem.blocks.total(columns.centre_zeros, rank)
        self._warm_up()
        self._sweep(0.0)
        if not self.along_axes:
            # A checkpoint is compared with these, so they need the shape that they will have.
            self.covariances = np.zeros_like(self.sweep.rows.matrix)

    @property
    def _W_posterior(self) -> FactorPosterior:
        return FactorPosterior(self.W, self.covariances, self.levels, self.frame)

    def _inference(self, prior: Prior, factor: Factor, frame: Frame | None) -> Inference:
        given = prior, self.noise, factor, _EFFORT, self.relaxation
        return Inference(*given, None) if frame is None else AlongAxes(*given, frame)

    @property
    def _W_inference(self) -> Inference:
        return self._inference(self.row_prior, self.basis, self.next_frame)

    @property
    def _H_inference(self) -> Inference:
        frame, rank = None, self.problem.rank
        if self.along_axes:
            squares = gram(self.W, rank) / len(self.W)
            frame = self._frame(self.column_prior, squares, self._W_posterior.mean_covariance(rank))
        return self._inference(self.column_prior, self.mixtures, frame)

    def _frame(self, prior: Prior, squares: Array, covariance: Array) -> Frame | None:
        if not self.along_axes:
            return None
        precision = self.weight / self.noise
        left_out = _LEFT_OUT if len(self.objectives) > 1 else _LEFT_OUT_AT_FIRST
        return Frame.of(prior, precision * squares, precision * covariance, left_out)

    def _warm_up(self) -> None:
        """Begin with point estimates: uncertain components would collapse onto their mean."""
        blocks = self.problem.blocks
        for _ in range(_WARM_UP):
            if self.along_axes:  # W's axes depend on all of H, so they take a pass of their own.
                squares = blocks.total(columns.estimate_mixtures, self.W, self._H_inference)
                mean = squares / blocks.shape[1]
                self.next_frame = self._frame(self.row_prior, mean, 0 * squares)
            first = None if self.along_axes else self._H_inference
            rows = blocks.total(columns.rows_at_estimate, self.W, first, self._W_inference)
            self._W_inference.move(rows, self.features, self.W)

    def _sweep(self, strength: float) -> None:
        given = self._W_posterior, self._H_inference, self._W_inference, strength
        self.sweep: columns.Sweep = self.problem.blocks.total(columns.update_mixtures, *given)

    def iterate(self) -> float:
        problem, sweep = self.problem, self.sweep
        floor = float(np.finfo(self.W.dtype).eps) ** 0.5
        evidence = sweep.bound + self._learn_noise()
        self.column_prior, column_evidence = self.column_prior.learn(sweep.moments, floor)
        rows = sweep.rows if self.levels is None else reweighted(sweep.rows, self.levels)
        before = self.W[:, : problem.rank].copy()
        self.covariances, determinant = self._W_inference.update(rows, self.features, self.W)
        self.frame, means = self.next_frame, self.W[:, : problem.rank]
        spread = np.linalg.norm(
            means - means.mean(axis=1, keepdims=True) * problem.mixtures.simplex
        )
        least = 0.1 * np.sqrt(self.variance * means.size)  # The components may all be alike.
        self.step = float(np.linalg.norm(means - before) / max(spread, least))
        covariance = self._W_posterior.mean_covariance(problem.rank)
        moments = Moments.of(self.features, self.gram, means, covariance, determinant)
        self.row_prior, row_evidence = self.row_prior.learn(moments, floor)
        evidence += row_evidence + column_evidence
        self.objectives.append(
            0.5 * np.log(self.noise) - evidence / problem.blocks.summary.n_observed
        )
        # Alternating updates converge slowly, so over-relax both while the objective improves.
        if len(self.objectives) > 2 and self.objectives[-1] > self.objectives[-2]:
            self.relaxation = (1 + self.relaxation) / 2
        elif len(self.objectives) > 1:
            self.relaxation = min(self.relaxation + 0.4, _MOST_RELAXATION)
        n = sweep.moments.features[0, 0]
        self.next_frame = self._frame(
            self.row_prior, sweep.moments.squares / n, sweep.moments.covariance / n
        )
        self._sweep(likeliest(sweep.strengths))
        return self._loss(self.sweep.losses)

    def _loss(self, row_losses: Array) -> float:
        # An empty row's loss is only rounding, which its own scale could magnify.
        units = (self.problem.blocks.summary.count > 0) * self.problem.units.scale.astype(
            float
        ) ** -2
        return max(float(row_losses @ units), 0.0)

    def _row_squares(self) -> Array:
        return self._W_inference.squares(self.sweep.rows, self._W_posterior)

    def _learn_noise(self) -> float:
        """Return what the rows' levels add to the evidence bound."""
        summary, squares, bound = self.problem.blocks.summary, self._row_squares(), 0.0
        least = 1000 * float(np.finfo(self.W.dtype).eps) * self.variance * self.weight
        if self.levels is not None:
            noise = max(float(squares @ (1 / self.levels)) / summary.n_observed, least)
            left = Residuals(summary.count, np.maximum(squares, 0) / noise)
            strength = likeliest(left.evidence())
            self.levels, bound = left.levels(strength), left.bound(strength)
            squares = squares / self.levels
        self.noise = max(float(squares.sum()) / summary.n_observed, least)
        return bound

    def settled(self, tol: float) -> bool:
        """Say whether the evidence per entry now moves by under `tol` in an iteration.

        The components then drift on for hundreds of iterations, which hardly changes a prediction.
        Only a small fit waits for them, or one that was given a `tol`.
        """
        problem, changes = self.problem, np.abs(np.diff(self.objectives[-_WINDOW - 1 :]))
        if self._is_exact(tol):
            return True
        if len(self.objectives) <= 5 or float(changes.mean()) > tol:
            return False
        waits = self.can_wait(problem) and len(self.objectives) < _PATIENCE
        return self.ending(tol) == "converged" or not (waits or problem.budget.tol)

    def ending(self, tol: float) -> str:
        return "converged" if self.step <= 2 * tol or self._is_exact(tol) else "predicts"

    def _is_exact(self, tol: float) -> bool:
        """On noise-free data the evidence rises without end."""
        return self.noise <= 2e-4 * tol * self.variance * self.weight

    def finish(self, loss: float) -> float:
        """Give H its optimum for the final W, and put the posterior together."""
        problem, blocks = self.problem, self.problem.blocks
        given = self._W_posterior, replace(self._H_inference, relaxation=1.0)
        losses, strengths = blocks.total(columns.finish_mixtures, *given)
        rows = Residuals(blocks.summary.count, np.maximum(self._row_squares(), 0) / self.noise)
        strength = likeliest(strengths)
        levels = NoiseLevels(
            rows.levels(likeliest(rows.evidence())) if self.levels is None else self.levels,
            Residuals(problem.blocks.column_counts, blocks.gather(columns.take_squares)).levels(
                strength
            ),
            strength,
            self.levels is not None,
        )
        self.W, H = pad(self.W), self.H.copy()
        covariances = blocks.gather(columns.take_covariances, blocks.gap_free_unweighted)
        posterior = Posterior(
            self.noise,
            problem.units,
            given[0].packed_covariances(problem.bounds.a.dtype),
            FactorPosterior(H, covariances, None, given[1].frame).packed_covariances(
                problem.bounds.a.dtype
            ),
            self.column_prior,
            self.projection,
            levels,
        )
        if not problem.loss.bounds.on_components:
            posterior = widening.draw_in(self.W[:, : problem.rank], H, posterior)
        row_prior = RowPrior.learned(
            self.features[:, : self.projection.width],
            blocks.summary.count,
            self.W[:, : problem.rank],
            posterior.row_covariances,
        )
        self.posterior = self._with_sides(replace(posterior, row_prior=row_prior), H)
        blocks.scatter("H", H)
        return self._loss(losses)

    def _with_sides(self, posterior: Posterior, H: Array) -> Posterior:
        """Learn what the features alone say, and give that to whatever has no entries."""
        problem, W = self.problem, self.W[:, : self.problem.rank]
        if (rows := problem.row_features) is not None:
            counts = problem.blocks.summary.count
            side = learn_side(rows, W, posterior.row_covariances, counts, False)
            W[counts == 0] = make_feasible(side.means(rows.values), problem.basis.region)[
                counts == 0
            ]
            posterior = replace(posterior, row_side=side)
        if (others := problem.column_features) is not None:
            counts, region = problem.blocks.column_counts, problem.mixtures.region
            side = learn_side(others, H, posterior.column_covariances, counts, region.simplex)
            H[counts == 0] = make_feasible(side.means(others.values[counts == 0]), region)
            posterior = replace(posterior, column_side=side)
        return posterior

    def state(self) -> State:
        rows, moments, losses, strengths, bound = self.sweep
        state = {
            "W": self.W,
            "covariances": self.covariances,
            "noise": self.noise,
            "relaxation": self.relaxation,
            "step": self.step,
            "features": self.features,
            "projection.vectors": self.projection.vectors,
            "sweep.losses": losses,
            "sweep.strengths": strengths,
            "sweep.bound": bound,
        }
        for keys, values in (
            (_ROW_PRIOR, self.row_prior.parameters),
            (_COLUMN_PRIOR, self.column_prior.parameters),
            (_ROWS, (rows.constant, rows.matrix, rows.linear, rows.sign)),
            (_MOMENTS, moments),
        ):
            state.update(zip(keys, values, strict=True))
        for name, frame in zip(_FRAMES, (self.frame, self.next_frame), strict=True):
            if frame is not None:
                state |= {f"{name}.axes": frame.axes, f"{name}.leading": float(frame.leading)}
        return state if self.levels is None else state | {"levels": self.levels}

    def take_sizes_from(self, saved: dict[str, Array]) -> None:
        count = np.size(saved.get("projection.vectors", ())) // len(self.W)
        present = self.projection.vectors.shape[1]
        more_vectors = count in range(present + LANES, MOST_VECTORS + 1, LANES)
        if more_vectors or (self.along_axes and "frame.axes" not in saved):
            self.along_axes &= "frame.axes" in saved
            self._begin(count if more_vectors else present, np.random.default_rng(0))
        if (frame := self.next_frame) is not None:
            sizes = (np.ravel(saved.get(f"{name}.leading", 0))[0] for name in _FRAMES)
            self.frame, self.next_frame = (
                frame._replace(leading=int(size))
                if size in range(1, self.problem.rank + 1)
                else frame
                for size in sizes
            )
            self.covariances = self.frame.zeros(len(self.W), self.W.dtype)
            rows = self.sweep.rows._replace(matrix=self.next_frame.zeros(len(self.W), self.W.dtype))
            self.sweep = self.sweep._replace(rows=rows)

    def restore(self, state: State) -> None:
        self.W, self.covariances, self.noise = state["W"], state["covariances"], state["noise"]
        self.relaxation, self.levels = state["relaxation"], state.get("levels")
        self.features, self.step = state["features"], state["step"]
        if self.frame and self.next_frame:
            self.frame = self.frame._replace(axes=state["frame.axes"])
            self.next_frame = self.next_frame._replace(axes=state["next_frame.axes"])
        self.gram = self.features.T @ self.features
        self.projection = self.projection._replace(vectors=state["projection.vectors"])
        self.row_prior = self.row_prior.with_parameters(*(state[key] for key in _ROW_PRIOR))
        self.column_prior = self.column_prior.with_parameters(
            *(state[key] for key in _COLUMN_PRIOR)
        )
        constant, matrix, linear, _ = (state[key] for key in _ROWS)
        self.sweep = columns.Sweep(
            self.sweep.rows._replace(constant=constant, matrix=matrix, linear=linear),
            Moments(*(state[key] for key in _MOMENTS)),
            *(state[f"sweep.{key}"] for key in ("losses", "strengths", "bound")),
        )
        side = width_of(self.problem.column_features)
        self.problem.blocks.total(keep_features, self.projection, side)
