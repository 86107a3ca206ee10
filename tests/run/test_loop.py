import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from bssmf import ConvergenceWarning, bssmf

X = reference.mixtures()[0]


def test_running_out_of_iterations_warns_unless_tol_is_zero(solver):
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        assert not bssmf(X, 4, solver=solver, max_iter=3).converged
    model = bssmf(X, 4, solver=solver, max_iter=300, tol=0)
    assert model.n_iter == len(model.history) == 300
    assert model.loss == model.history[-1]


@pytest.mark.parametrize("kind", reference.KINDS)
def test_the_callback_sees_feasible_iterates_with_their_loss_and_can_stop(solver, kind):
    M, seen = reference.weights(kind, X.shape), []

    def watch(now):
        assert now.loss == pytest.approx(reference.loss(X, M, now.W, now.H))
        assert 0 <= now.W.min() <= now.W.max() <= 1
        assert_allclose(np.abs(now.H).sum(axis=0), 1)
        seen.append(now.loss)
        return now.iteration == 4

    model = bssmf(X, 4, 0, 1, M, solver=solver, callback=watch, n_init=3, random_state=0)
    assert model.n_iter == len(seen) == 4
    assert_array_equal(model.history[:-1], seen[:-1])


def test_factors_cannot_be_read_after_the_callback_has_returned():
    kept = []
    bssmf(X, 2, callback=kept.append, max_iter=2, tol=0)
    with pytest.raises(RuntimeError, match="inside the callback"):
        _ = kept[0].W


def test_restarts_keep_the_lowest_loss(solver):
    fixed, rng = {"solver": solver, "max_iter": 3, "tol": 0}, np.random.default_rng(5)
    losses = [bssmf(X, 4, random_state=rng, **fixed).loss for _ in range(4)]
    assert len(set(losses)) == 4
    assert bssmf(X, 4, n_init=4, random_state=5, **fixed).loss == min(losses)


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    bssmf(X, 2, max_iter=5, tol=0)
    assert capsys.readouterr() == ("", "")
    bssmf(X, 2, max_iter=5, tol=0, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "5/5" in err


def test_importing_loads_no_large_library():
    code = (
        "import sys, bssmf; print({'pandas', 'sklearn', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
