import subprocess
import sys

import numpy as np
import pytest
from numba import typeof
from numba.core.itanium_mangler import mangle_type
from numpy.testing import assert_allclose, assert_array_equal

from bssmf_kernels import dense, sparse, statistics
from bssmf_kernels.layout import pad, span
from bssmf_kernels.runtime import threads
from tests.kernels import cases

SHAPES = [(1, 1), (65, 257), (9, 2500), (1100, 7)]


@pytest.mark.parametrize("dtype", cases.DTYPES)
@pytest.mark.parametrize("width", [1, 16, 21, 32, 77])
@pytest.mark.parametrize("carried", ["", "v", "w", "vw"])
def test_sparse_product_matches_the_dense_one(width, dtype, carried):
    rng = np.random.default_rng(0)
    seen, F = cases.pattern(30, 50, rng), rng.random((50, width))
    values, weights = (rng.random(seen.shape) if key in carried else None for key in "vw")
    expected = seen * (1 if values is None else values) * (1 if weights is None else weights) @ F
    found = sparse.product(cases.lines_of(seen, dtype, values, weights), pad(F, dtype))
    assert_allclose(found, pad(expected), **cases.tolerance(dtype))


def source(shape, per_row, dtype, blank):
    """Return a source with NaN and a mask, and the matrix that it stands for, with NaN holes."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.9, rng.random(shape), np.nan).astype(dtype)
    values[rng.random(shape) < 0.5 * (np.arange(shape[0])[:, None] % 3)] = 0
    observed = rng.random(shape) < 0.9
    shift, scale = rng.uniform(0.5, 2, (2, shape[not per_row])).astype(dtype)
    along = (slice(None), None) if per_row else slice(None)
    meant = np.where(observed, (values - shift[along]) * scale[along], np.nan)
    return dense.Source(values, observed.view(np.uint8), shift, scale, per_row, dtype(blank)), meant


@pytest.mark.parametrize("dtype", cases.DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("narrow", [False, True])
def test_dense_product_centres_scales_and_skips_holes(
    shape, per_row, transpose, dtype, narrow, monkeypatch
):
    monkeypatch.setattr(dense, "BEATS_BLAS", narrow)
    monkeypatch.setattr(dense, "_plan", dense._plan.__wrapped__)
    given, meant = source(shape, per_row, dtype, 0)
    meant = np.nan_to_num(meant.T if transpose else meant).astype(float)
    F = pad(np.random.default_rng(1).random((meant.shape[1], 11)), dtype)
    found = dense.product(given, F, 11, transpose=transpose)
    assert_allclose(found, meant @ F, **cases.tolerance(dtype))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_row", [False, True])
def test_tally_matches_numpy(shape, per_row):
    given, meant = source(shape, per_row, np.float64, np.nan)
    count, total, squares, low, high = statistics.statistics(given)
    axis = int(per_row)
    assert_array_equal(count, (~np.isnan(meant)).sum(axis))
    assert_allclose(total, np.nansum(meant, axis))
    assert_allclose(squares, np.nansum(meant**2, axis))
    assert_array_equal(low, np.fmin.reduce(meant, axis, initial=np.inf))
    assert_array_equal(high, np.fmax.reduce(meant, axis, initial=-np.inf))


def test_work_is_cut_by_entries_and_covers_every_row():
    pointer = np.r_[0, np.cumsum([1000] * 10 + [1] * 990)]
    work = threads.split(1000, 1, pointer, 100)
    assert (work.cuts[0], work.cuts[-1]) == (0, 1000)
    assert (np.diff(work.cuts) >= 0).all()
    assert work.workers == 1 or work.cuts[1] < 10


def test_the_symbol_of_a_build_depends_on_its_width_alone():
    """Otherwise code that was cached by one process could be linked for another width."""
    code = "import numba; from numba.core.itanium_mangler import mangle_type\n"
    code += "from bssmf_kernels.layout import span; numba.typeof(span(9))\n"
    code += "print(mangle_type(numba.typeof(span(2))))"
    elsewhere = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    assert elsewhere == mangle_type(typeof(span(2))) != mangle_type(typeof(span(3)))
