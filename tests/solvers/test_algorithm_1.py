import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from bssmf import bssmf, mf, nmf

X = reference.mixtures()[0]
START = reference.start(X.shape, 5)
FIXED = {"init": START, "max_iter": 20, "tol": 0}


def assert_same(model, factors):
    assert_allclose(model.W, factors[0], rtol=0, atol=1e-8)
    assert_allclose(model.H, factors[1], rtol=0, atol=1e-8)


@pytest.mark.parametrize("center", [True, False, 0.3])
@pytest.mark.parametrize("inner", [1, 4])
@pytest.mark.parametrize("kind", reference.KINDS)
def test_every_form_of_data_follows_the_printed_algorithm(kind, inner, center):
    M = reference.weights(kind, X.shape)
    centre = X[M > 0].mean() if center is True else float(center)
    expected = reference.algorithm_1(X, M, *START, 0, 1, outer=20, inner=inner, centre=centre)
    for form in reference.FORMS.values():
        model = bssmf(
            **form(X, M), r=5, a=0, b=1, solver="titan", inner_iter=inner, center=center, **FIXED
        )
        assert_same(model, expected)
        assert model.loss == pytest.approx(reference.loss(X, M, *model), rel=1e-9)


@pytest.mark.parametrize("kind", reference.KINDS)
def test_palm_is_the_algorithm_without_inertia_and_never_raises_the_loss(kind):
    M = reference.weights(kind, X.shape)
    model = bssmf(X, 5, 0, 1, M, solver="palm", inner_iter=2, center=False, **FIXED)
    assert_same(model, reference.algorithm_1(X, M, *START, 0, 1, outer=20, inner=2, inertia=False))
    assert (np.diff(model.history) < 0).all()


@pytest.mark.parametrize(("fit", "low"), [(nmf, 0), (mf, -np.inf)])
@pytest.mark.parametrize("kind", reference.KINDS)
def test_nmf_and_mf_change_only_the_constraints(fit, low, kind):
    M = reference.weights(kind, X.shape)
    expected = reference.algorithm_1(
        X, M, *START, low, np.inf, outer=20, inner=2, mix=lambda H: np.maximum(H, low)
    )
    assert_same(fit(X, 5, M, solver="titan", inner_iter=2, **FIXED), expected)


def test_infinite_bounds_leave_the_basis_free():
    M = np.ones(X.shape)
    model = bssmf(X, 5, -np.inf, np.inf, solver="titan", inner_iter=3, center=False, **FIXED)
    assert_same(model, reference.algorithm_1(X, M, *START, -np.inf, np.inf, outer=20, inner=3))
    assert model.W.min() < 0
