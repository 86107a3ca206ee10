import numpy as np
import pytest
from numpy.testing import assert_allclose

from bssmf_kernels.extrapolation import extrapolate
from bssmf_kernels.layout import pad
from tests.kernels import cases


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [3, 17])
def test_a_factor_is_rescaled_extrapolated_and_clipped(rank, dtype):
    rng = np.random.default_rng(0)
    (x, old), (sizes, old_sizes, momenta) = rng.random((2, 50, rank)), rng.random((3, rank))
    lower, upper = rng.choice([-np.inf, 0.25], 50), rng.choice([np.inf, 0.5], 50)
    moved, ahead = pad(x, dtype), pad(old, dtype)
    factors = pad(np.array([sizes, old_sizes, momenta]))
    extrapolate(moved, ahead, factors, cases.box(lower, upper, dtype), rank)

    expected = x * sizes + momenta * (x * sizes - old * old_sizes)
    assert_allclose(moved, pad(x * sizes), **cases.tolerance(dtype))
    assert_allclose(ahead, pad(expected.T.clip(lower, upper).T), **cases.tolerance(dtype))
