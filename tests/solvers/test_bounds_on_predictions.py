import numpy as np
import pytest

from bssmf import bssmf
from bssmf.metrics import rmse

rng = np.random.default_rng(0)
TRUTH = 3 + 0.35 * rng.standard_normal((150, 6)) @ rng.standard_normal((6, 500))
LEVELS = np.resize([0.15, 0.6], 500)
NOISY = (TRUTH + LEVELS * rng.standard_normal(TRUTH.shape)).clip(1, 5)
HIDDEN = rng.random(TRUTH.shape) < 0.7


@pytest.fixture(scope="module")
def models():
    options = {"prior": "learned", "random_state": 0}
    return {
        on: bssmf(NOISY, 7, 1, 5, ~HIDDEN, bounds_on=on, **options)
        for on in ("components", "predictions")
    }


def test_w_leaves_the_bounds_and_the_predictions_do_not_and_are_better(models):
    boxed, free = models.values()
    assert free.W.max() > 5 >= free.reconstruct().max()
    assert free.W.min() < 1 <= free.reconstruct().min()
    assert free.H.min() >= 0
    np.testing.assert_allclose(free.H.sum(axis=0), 1)
    errors = [
        rmse(TRUTH.clip(1, 5)[HIDDEN], model.reconstruct()[HIDDEN]) for model in (free, boxed)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_transform_repeats_the_fit(models):
    free = models["predictions"]
    assert rmse(free.W @ free.H, free.W @ free.transform(NOISY, ~HIDDEN)) < 0.02


def test_calm_and_noisy_columns_each_get_intervals_that_hold(models):
    rows, columns = HIDDEN.nonzero()
    mean, std = models["predictions"].predict(rows, columns, return_std=True)
    inside = np.abs(NOISY[HIDDEN] - mean) < 1.645 * std
    assert std[columns % 2 == 1].mean() > 2 * std[columns % 2 == 0].mean()
    assert all(0.85 < inside[columns % 2 == kind].mean() < 0.97 for kind in (0, 1))
