"""Variational empirical Bayes: the default solver's iteration, with second moments and a prior."""

from typing import NamedTuple

import numpy as np

from bssmf._blocks.base import Block
from bssmf._data.explicit import expected
from bssmf._problem.task import Task
from bssmf._solvers.base import Solver, State
from bssmf._solvers.learned.pattern import describe_pattern, keep_features
from bssmf._solvers.learned.posterior import Posterior
from bssmf._solvers.learned.prior import Moments, Prior
from bssmf_kernels import gradient
from bssmf_kernels.layout import Array, Quadratic, Region, off_diagonal_twice, pack
from bssmf_kernels.moments import invert, second_moments
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve

_WARM_UP = 5
_EFFORT = Effort(sweeps=6, patience=3, tolerance=1e-3)

# Keys of the checkpoint.
_ROW_PRIOR = "row_prior.coefficients", "row_prior.covariance", "row_prior.penalties"
_COLUMN_PRIOR = "column_prior.coefficients", "column_prior.covariance", "column_prior.penalties"
_ROWS = [f"sweep.rows.{key}" for key in ("constant", "matrix", "linear", "sign")]
_MOMENTS = [
    f"sweep.moments.{key}"
    for key in ("features", "cross", "squares", "covariance", "log_determinant")
]


class _Sweep(NamedTuple):
    """What a pass over the columns adds up."""

    rows: Quadratic
    moments: Moments
    losses: Array


class Learned(Solver):
    max_iter = 1000

    def __init__(self, task: Task, W: Array, rng: np.random.Generator) -> None:
        super().__init__(task, W)
        summary, rank = task.blocks.summary, task.rank
        self.features, self.projection = describe_pattern(task, rng)
        centre = float(task.row_means @ summary.count) / summary.n_observed
        squares = (
            summary.deviations * task.units.scale.astype(float) ** 2
            + summary.count * (task.row_means - centre) ** 2
        )
        self.variance = float(squares.sum()) / summary.n_observed or 1.0
        self.weight = summary.total_weight / summary.n_observed
        # The first guesses are mild, and on the data's own scale. All of them are then learned.
        self.noise = 0.7 * self.variance * self.weight
        simplex = task.mixtures.simplex
        self.row_prior = self._mild_prior(centre, self.variance * (np.eye(rank) + 1), False)
        self.column_prior = self._mild_prior(1 / rank, np.eye(rank) / (3 * rank), simplex)
        self._warm_up()
        self.covariances = pack(np.zeros((rank, rank)), W.dtype)
        self.sweep = self._sweep()
        self.covariances = np.zeros_like(self.sweep.rows.matrix)  # the shape that they will have

    def _mild_prior(self, mean: float, covariance: Array, simplex: bool) -> Prior:
        coefficients = np.zeros((self.features.shape[1], self.task.rank))
        coefficients[0] = mean
        return Prior(coefficients, covariance, np.full(len(coefficients) - 1, 0.1), simplex)

    def _warm_up(self) -> None:
        """Begin with point estimates: uncertain components would collapse onto their mean."""
        task = self.task
        for _ in range(_WARM_UP):
            rows = task.blocks.total(
                _estimate_mixtures, self.W, self.column_prior, self.noise, task.mixtures
            )
            _infer(rows, self.features, self.row_prior, self.noise, task.basis, self.W)

    def _sweep(self) -> _Sweep:
        task = self.task
        arguments = self.W, self.covariances, self.column_prior, self.noise, task.mixtures
        return task.blocks.total(_update_mixtures, *arguments)

    def iterate(self) -> float:
        task, (rows, moments, _) = self.task, self.sweep
        floor = float(np.finfo(self.W.dtype).eps) ** 0.5
        self.noise = self._expected_squares(rows) / task.blocks.summary.n_observed
        self.noise = max(self.noise, self._least_noise)
        self.column_prior, column_evidence = self.column_prior.learn(moments, floor)
        given = self.features, self.row_prior, self.noise
        self.covariances, moments = _covariances(
            _infer(rows, *given, task.basis, self.W), *given, self.W
        )
        self.row_prior, row_evidence = self.row_prior.learn(moments, floor)
        evidence = (row_evidence + column_evidence) / task.blocks.summary.n_observed
        self.objectives.append(0.5 * np.log(self.noise) - evidence)
        self.sweep = self._sweep()
        # An empty row's loss is only rounding, which its own scale could magnify.
        units = (task.blocks.summary.count > 0) * task.units.scale.astype(float) ** -2
        return max(float(self.sweep.losses @ units), 0.0)

    @property
    def _least_noise(self) -> float:
        return 1000 * float(np.finfo(self.W.dtype).eps) * self.variance * self.weight

    def _expected_squares(self, rows: Quadratic) -> float:
        moments = second_moments(self.W, self.covariances, rows.rank)
        curved = np.einsum(
            "ip,ip->p", np.broadcast_to(rows.matrix, moments.shape), moments, dtype=np.float64
        )
        straight = np.einsum("ik,ik->", rows.linear, self.W, dtype=np.float64)
        return float(curved @ off_diagonal_twice(rows.rank) + 2 * (rows.constant.sum() - straight))

    def settled(self, tol: float) -> bool:
        """Say whether the evidence per entry now moves by under `tol` in an iteration.

        On noise-free data it rises without end, so a negligible noise also ends the fit.
        """
        if self.noise <= 1e-3 * tol * self.variance * self.weight:
            return True
        return (
            len(self.objectives) > 5 and float(np.abs(np.diff(self.objectives[-6:])).mean()) <= tol
        )

    def posterior(self) -> Posterior:
        blocks, given = self.task.blocks, (self.W, self.covariances, self.column_prior, self.noise)
        columns = blocks.gather(_column_covariances, *given, blocks.complete)
        return Posterior(
            self.noise,
            self.task.units,
            self.covariances.copy(),
            columns,
            self.column_prior,
            self.projection,
        )

    def state(self) -> State:
        rows, moments, losses = self.sweep
        state = {
            "W": self.W,
            "covariances": self.covariances,
            "noise": self.noise,
            "features": self.features,
            "projection.vectors": self.projection.vectors,
            "sweep.losses": losses,
        }
        for keys, values in (
            (_ROW_PRIOR, self.row_prior.parameters),
            (_COLUMN_PRIOR, self.column_prior.parameters),
            (_ROWS, (rows.constant, rows.matrix, rows.linear, rows.sign)),
            (_MOMENTS, moments),
        ):
            state.update(zip(keys, values, strict=True))
        return state

    def restore(self, state: State) -> None:
        self.W, self.covariances, self.noise = state["W"], state["covariances"], state["noise"]
        self.features = state["features"]
        self.projection = self.projection._replace(vectors=state["projection.vectors"])
        self.row_prior = self.row_prior.with_parameters(*(state[key] for key in _ROW_PRIOR))
        self.column_prior = self.column_prior.with_parameters(
            *(state[key] for key in _COLUMN_PRIOR)
        )
        constant, matrix, linear, _ = (state[key] for key in _ROWS)
        rows = self.sweep.rows._replace(constant=constant, matrix=matrix, linear=linear)
        moments = Moments(*(state[key] for key in _MOMENTS))
        self.sweep = _Sweep(rows, moments, state["sweep.losses"])
        self.task.blocks.total(keep_features, self.projection)


def _column_covariances(
    block: Block, W: Array, row_covariances: Array, prior: Prior, noise: float, shared: bool
) -> Array:
    """Find again what the last sweep found. It does not depend on H, and is too large to keep."""
    rank = len(prior.covariance)
    columns = expected(block.data.problems(W, rank, by_column=True), row_covariances)
    covariances = prior.penalise(columns, block.state["features"], noise).matrix
    invert(covariances, rank, noise, in_plane=prior.simplex)
    if shared:
        return covariances[: block.columns.start == 0]
    return covariances if len(covariances) == block.width else covariances.repeat(block.width, 0)


def _infer(
    problem: Quadratic, features: Array, prior: Prior, noise: float, region: Region, x: Array
) -> Quadratic:
    """Move `x` to its rows' posterior means, and return the problems that gave them."""
    problem = prior.penalise(problem, features, noise)
    solve(problem, region, x, _EFFORT)
    return problem


def _covariances(
    problem: Quadratic, features: Array, prior: Prior, noise: float, x: Array
) -> tuple[Array, Moments]:
    """Turn the matrices of explicit, penalised problems into covariances, in place."""
    log_determinant = invert(problem.matrix, problem.rank, noise, in_plane=prior.simplex)
    return problem.matrix, Moments.of(
        features, x[:, : problem.rank], problem.matrix, log_determinant
    )


def _estimate_mixtures(
    block: Block, W: Array, prior: Prior, noise: float, region: Region
) -> Quadratic:
    H, rank = block.state["H"], len(prior.covariance)
    _infer(
        block.data.problems(W, rank, by_column=True),
        block.state["features"],
        prior,
        noise,
        region,
        H,
    )
    return block.data.problems(H, rank, by_column=False)


def _update_mixtures(
    block: Block, W: Array, row_covariances: Array, prior: Prior, noise: float, region: Region
) -> _Sweep:
    H, features, rank = block.state["H"], block.state["features"], len(prior.covariance)
    columns = expected(block.data.problems(W, rank, by_column=True), row_covariances)
    given = features, prior, noise
    covariances, moments = _covariances(_infer(columns, *given, region, H), *given, H)
    rows = block.data.problems(H, rank, by_column=False)
    return _Sweep(expected(rows, covariances), moments, gradient.losses(rows, W))
