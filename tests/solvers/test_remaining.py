import numpy as np
import pytest

from benchmarks import data
from bssmf import bssmf
from bssmf._solvers.alternating import share_left

STEPS = np.arange(1.0, 91)


@pytest.mark.parametrize("power", [0.7, 1, 2])
def test_the_estimate_is_exact_for_a_gap_that_closes_like_a_power(power):
    gaps = 1e-3 * (STEPS / 90) ** -power
    assert share_left(list(1 + gaps)) == pytest.approx(1e-3, rel=0.01)


def test_steady_progress_and_a_recent_drop_are_never_taken_for_the_end():
    assert share_left(list(1 - 1e-6 * STEPS)) == np.inf
    assert share_left([2.0] * 5 + [1.0] * 9) == np.inf


def test_a_large_fit_stops_early_and_near_the_end_unless_tol_is_given():
    X = data.skewed_ratings(110_000, (700, 1200))
    early, late = (
        bssmf(X, 12, 1, 5, tol=tol, prior=None, n_init=1, random_state=0) for tol in (None, 1e-4)
    )
    assert early.converged
    assert early.n_iter < late.n_iter / 2
    assert early.loss < 1.005 * late.loss
