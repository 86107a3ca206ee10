from dataclasses import replace

import numpy as np
import pytest

from bssmf import bssmf
from bssmf._model import fitted_of
from bssmf._model.marks import components


def marks(W, a, b):
    model = bssmf(np.array(W), 2, a, b, max_iter=1, tol=0)
    return components(replace(fitted_of(model), W=np.array(W), H=np.eye(2)), 5)[0]


@pytest.mark.parametrize("bounds", [(1, 5), (-1e6, 1e6), (0, np.inf)])
def test_a_feature_that_is_nearly_the_average_marks_nothing(bounds):
    _, high, low = marks([[4.05, 4.07], [5, 1], [3.01, 3]], *bounds)
    assert ([mark.name for mark in high], low) == (["1"], [])


def test_a_mark_is_printed_with_enough_digits_to_show():
    assert marks([[1000.6, 1000.2]], None, None).high[0].texts() == ["1000.6", "1000.4"]
