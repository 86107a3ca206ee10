import numpy as np
import pytest

from bssmf import metrics

W = np.random.default_rng(0).random((20, 4))


def test_angles_ignore_order_and_scale_and_mrsa_the_offset_too():
    moved = W[:, [2, 0, 3, 1]] * [1, 5, 0.1, 2]
    assert metrics.match_columns(moved, W).tolist() == [1, 3, 0, 2]
    assert metrics.spectral_angle(moved, W) < 1e-15
    assert metrics.mrsa(moved + 7, W) < 1e-11 < 0.1 < metrics.spectral_angle(moved + 7, W)


def test_known_angles_are_resolved_from_tiny_to_opposite():
    assert metrics.spectral_angle([1, 1e-12], [1, 0]) == pytest.approx(1e-12, abs=0)
    assert metrics.spectral_angle([1, 1], [1, 0]) == pytest.approx(np.pi / 4)
    assert metrics.mrsa([1, 2, 3], [3, 2, 1]) == pytest.approx(100)


def test_rmse_weighs_and_skips_what_is_missing():
    assert metrics.rmse([1, 2, np.nan], [1, 4, 9]) == pytest.approx(np.sqrt(2))
    assert metrics.rmse([1, 2, np.nan], [1, 4, 9], [3, 1, 1]) == pytest.approx(1)
    with pytest.raises(ValueError, match="equal shapes"):
        metrics.rmse(W, W.T)
