"""Large, noisy data is fitted in single precision, and nothing in the result shows it."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from bssmf import bssmf, load, nmf

RNG = np.random.default_rng(0)
W, H = RNG.uniform(0.1, 0.9, (800, 4)), RNG.dirichlet([0.3] * 4, 900).T
NOISY = W @ H + RNG.normal(0, 0.1, (800, 900))
NOISY[0] = 0.1  # No number of single precision lies between this row's bounds.
STARS = np.rint(1 + 4 * NOISY).clip(1, 5) * (RNG.random(NOISY.shape) < 0.8)
SHADES = RNG.uniform(0.5, 2, 900)
FITS = {
    "dense": (bssmf, NOISY, {}),
    "scaled": (
        bssmf,
        NOISY * SHADES,
        {"sample_scale": True, "archetypal": True, "loss": "squared"},
    ),
    "sparse": (nmf, sparse.csr_array(NOISY.clip(0)), {"unstored": "zero"}),
    "counts": (bssmf, sparse.csc_array(RNG.poisson(9 * W @ H)), {"loss": "poisson"}),
    "ratings": (bssmf, sparse.csr_array(STARS), {"a": 1, "b": 5, "prior": "learned"}),
}


@pytest.mark.parametrize("name", FITS)
def test_the_result_is_that_of_double_precision(name, tmp_path):
    fit, X, options = FITS[name]
    options = options | {"random_state": 0, "n_init": 1, "callback": lambda now: now.iteration == 8}
    single, double = fit(X, 4, **options), fit(X, 4, tol=1e-9, **options)
    assert single.W.dtype == single.H.dtype == np.float64
    assert 0 < abs(single.loss / double.loss - 1) < 1e-4
    assert_array_equal([single.a, single.b], [double.a, double.b])
    assert ((single.a <= single.W.T) & (single.b >= single.W.T)).all()
    assert np.std(single.reconstruct() - double.reconstruct()) < 0.01 * np.std(double.reconstruct())
    if fit is bssmf:
        assert_allclose(single.H.sum(axis=0), 1, atol=1e-14)
    single.save(tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").transform(X), single.transform(X))


def test_large_exact_data_is_still_recovered_to_rounding():
    pure = np.c_[np.eye(4), H]
    model = bssmf(W @ pure, 4, random_state=0)
    assert np.abs(model.reconstruct() - W @ pure).max() < 1e-6
    assert model.loss < 1e-10


@pytest.mark.parametrize("name", FITS)
def test_a_checkpoint_resumes_to_the_same_result(name, tmp_path):
    fit, X, options = FITS[name]
    options = options | {"random_state": 0, "n_init": 1}
    whole = fit(X, 4, callback=lambda now: now.iteration == 4, **options)
    for steps in 2, 4:
        stop = partial(lambda steps, now: now.iteration == steps, steps)
        resumed = fit(X, 4, callback=stop, checkpoint=tmp_path / "fit.npz", **options)
    assert_array_equal(resumed.W, whole.W)


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (NOISY * np.where(np.arange(900) == 5, 1e3, 1), {"loss": "squared"}),
        (NOISY, {"center": 1000.0}),
        (NOISY, {"prior": "learned", "bounds_on": "predictions"}),
    ],
)
def test_what_needs_more_digits_keeps_them(X, options):
    options = options | {"random_state": 0, "n_init": 1, "callback": lambda now: now.iteration == 3}
    assert bssmf(X, 4, **options).loss == bssmf(X, 4, tol=1e-9, **options).loss
