"""`init="random"` is the paper's start, whatever else is asked for."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bssmf import bssmf
from bssmf._model import fitted_of
from bssmf._solvers import methods
from tests.fits import FITS, fit


@pytest.mark.parametrize(
    "name", ["poisson", "poisson, known", "some known", "pure samples", "binomial, known"]
)
def test_a_random_start_is_drawn_and_leads_to_a_fit(name, monkeypatch):
    drawn = []

    def noted(*arguments, real=methods.uniform):
        drawn.append(real(*arguments))
        return drawn[-1]

    monkeypatch.setattr(methods, "uniform", noted)
    usual, random = (fit(name, init=init, max_iter=None, tol=None) for init in ("auto", "random"))
    assert len(drawn) == 1
    assert random.history[0] != usual.history[0]
    assert random.converged
    assert random.loss < fitted_of(random).about.baseline_loss
    if (known := FITS[name][2].get("known_W")) is not None:
        assert_array_equal(random.W[:, : known.shape[1]], known)


def test_known_proportions_survive_a_random_start():
    X = FITS["dense"][1]
    model = bssmf(X, 3, known_H=["a", "b"] + [None] * 38, init="random", random_state=0)
    assert_array_equal(model.H[:, :2], np.eye(3)[:, :2])
