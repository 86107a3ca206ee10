"""A loss and a penalty that are written outside the package fit, save and fold in."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bssmf import bssmf, load, select_rank
from bssmf._api.choices import open_data
from bssmf._api.fit import solved
from bssmf._data.base import Units
from bssmf._data.normal_equations import without_entries
from bssmf._model import as_factorization, fitted_of
from bssmf._problem.factor import Known
from bssmf._problem.losses import LOSSES
from bssmf._problem.losses.likelihood import Likelihood
from bssmf._problem.losses.parametric import Parametric
from bssmf._problem.penalties import Majorizer, Penalty
from bssmf._run.fold_in import fold_in
from bssmf._setup.posing import posed_by
from bssmf._setup.settings import Settings
from bssmf_kernels.layout import pack, pad

rng = np.random.default_rng(0)
W, H = rng.uniform(0.2, 0.8, (200, 3)), rng.dirichlet(np.full(3, 0.3), 120).T
LEAST = 1e-4  # variance, at which a perfect fit has a loss of 0
NOISE = np.resize([0.02, 0.3], 120)
X = W @ H + NOISE * rng.standard_normal((200, 120))


class Gaussian(Likelihood):
    start, tol, quick_work = "spectral", 1e-7, 0

    def __init__(self, bounds, means):
        self.bounds, self.units = bounds, Units.identity(len(means), bounds.a.dtype)

    @property
    def basis(self):
        return self.bounds.region(self.units)

    def saturated(self, rows, values):
        return np.full(np.shape(values), -0.5 * np.log(2 * np.pi * LEAST))

    def precisions(self, block):
        return np.ones(block.width)

    def residuals(self, block, W, H):
        x = block.data.columns(np.arange(block.width)).T
        return np.nan_to_num(x - W @ H.T), ~np.isnan(x)

    def taylor_model(self, block, W, H, rank, wanted, *, by_column):
        R, seen = self.residuals(block, W, H)
        M = seen * self.precisions(block)
        R, M, F = (R.T, M.T, W[:, :rank]) if by_column else (R, M, H[:, :rank])
        hessians = pack(np.einsum("ij,jk,jl->ikl", M, F, F), W.dtype)
        return without_entries(0.5 * (M * R * R).sum(axis=1), hessians, pad((M * R) @ F), rank)


@pytest.fixture(scope="module")
def heteroscedastic():
    class Heteroscedastic(Parametric, Gaussian):
        """Each sample has its own variance."""

        name, learns, first_value = "heteroscedastic", MappingProxyType({"variance": "n"}), 1.0

        @property
        def plain(self):
            return self.as_kind(Gaussian)

        def precisions(self, block):
            return 1 / self.values(block)

        def estimate(self, block, W, rank, leverages):
            R, seen = self.residuals(block, W, block.state.H)
            self.values(block)[:] = np.maximum((R * R).sum(axis=0) / seen.sum(axis=0), LEAST)

        def offset(self, blocks):
            return float(0.5 * blocks.column_counts @ np.log(self.all_values(blocks) / LEAST))

    yield Heteroscedastic.name
    del LOSSES[Heteroscedastic.name]


def test_a_new_loss_learns_its_parameter_and_gains_by_it(heteroscedastic):
    new, old = (
        bssmf(X, 3, -2, 3, loss=one, random_state=0) for one in (heteroscedastic, "squared")
    )
    assert_allclose(np.sqrt(fitted_of(new).learned["variance"]), NOISE, rtol=0.25)
    errors = [np.abs(model.reconstruct() - W @ H)[:, ::2].mean() for model in (new, old)]
    assert errors[0] < 0.5 * errors[1]
    assert select_rank(X, [2, 3], -2, 3, loss=heteroscedastic, random_state=0).best == 3


def test_a_new_loss_is_saved_and_folds_in(heteroscedastic, tmp_path):
    model = bssmf(X, 3, -2, 3, loss=heteroscedastic, random_state=0)
    model.save(tmp_path / "model.npz")
    again = load(tmp_path / "model.npz")
    assert_array_equal(fitted_of(again).learned["variance"], fitted_of(model).learned["variance"])
    assert_allclose(again.transform(X), model.H, atol=2e-3)


def test_a_new_loss_resumes_from_a_checkpoint(heteroscedastic, tmp_path):
    options = {"loss": heteroscedastic, "max_iter": 12, "tol": 0, "random_state": 0}
    whole = bssmf(X, 3, **options)
    options["checkpoint"] = tmp_path / "fit"
    bssmf(X, 3, **options, callback=lambda now: now.iteration == 6)
    assert_array_equal(bssmf(X, 3, **options).W, whole.W)


class Ridge(Penalty):
    """Half the squared distance to equal proportions, times a strength."""

    def __init__(self, strength):
        self.strength = strength

    def value(self, x):
        return 0.5 * self.strength * float(np.sum((x - 1 / 3) ** 2))

    def majorizer(self, x):
        return Majorizer(self.strength * np.eye(3), np.full(x.shape, 1 / 3))


def penalised(data, settings):
    posed = posed_by(data, settings)
    penalty = Ridge(30 / posed.problem.loss.unit)
    return posed._replace(problem=replace(posed.problem, penalty_H=penalty))


@pytest.mark.parametrize("loss", ["squared", "binomial"])
def test_a_new_penalty_on_H_is_minimised_in_a_fit_and_in_a_fold_in(loss, tmp_path):
    calls = np.random.default_rng(1).binomial(2, W[:14] @ H).astype(float)
    options = {"loss": loss, "known_W": 2 * W[:14], "tol": 1e-13, "random_state": 0}
    with open_data(calls, None, settings := Settings.of("bssmf", 3, 0, 2, options)) as opened:
        as_factorization(solved(penalised(*opened))[0]).save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    with open_data(calls, None, settings) as opened:
        problem, runs, *_ = penalised(*opened)
        problem = replace(problem, known=Known(), fixed_W=model.W)
        folded = fold_in(problem, runs, model.H.mean(axis=1), None).H.T
    for found in model.H, folded:
        Y = model.W @ found
        slopes = Y - calls if loss == "squared" else (Y - calls) * 2 / (Y * (2 - Y))
        # Inside the simplex, the gradient is the same for every component.
        assert found.min() > 0.01
        assert_allclose(np.ptp(model.W.T @ slopes + 30 * (found - 1 / 3), axis=0), 0, atol=1e-3)
