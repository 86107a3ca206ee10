"""The kernels of the likelihoods, against NumPy, and with their arrays fenced in."""

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import xlogy

import reference
from bssmf._data.csr import from_csr
from bssmf._data.normal_equations import to_normal_equations
from bssmf_kernels import codes, dense, dense_newton, sparse_newton
from bssmf_kernels.layout import Wanted, line_span, pad, unpack
from bssmf_kernels.losses import Binomial, NegativeBinomial, Poisson
from bssmf_kernels.panel_terms import Genotypes
from bssmf_kernels.runtime.access import load, store
from bssmf_kernels.runtime.logarithm import log
from tests.kernels.test_intrinsics import check  # noqa: F401

SHAPES = [(1, 1), (3, 67), (65, 16), (300, 257), (2100, 5)]
LINE = line_span(1)


def binomial(x, y):
    value = xlogy(x, x / y) + xlogy(1 - x, (1 - x) / (1 - y))
    return value, (y - x) / y / (1 - y), x / y**2 + (1 - x) / (1 - y) ** 2


def poisson(x, y):
    return xlogy(x, x / y) - x + y, 1 - x / y, x / y**2


LOSSES = {"binomial": (Binomial(1e-7), binomial), "poisson": (Poisson(1e-15), poisson)}


def factors(shape, rank, dtype):
    rng = np.random.default_rng(rank)
    W, H = rng.uniform(0.02, 0.98, (shape[0], rank)), rng.dirichlet(np.ones(rank), shape[1])
    return pad(W, dtype), pad(H, dtype)


def assert_derivatives(compute, formulas, X, M, rank, dtype, run):
    W, H = factors(X.shape, rank, dtype)
    terms = M * np.nan_to_num(formulas(X, W.astype(float) @ H.T)) * ~np.isnan(X)
    for by_column, x, fixed in (False, W, H), (True, H, W):
        value, slope, curvature = terms.swapaxes(1, 2) if by_column else terms
        found, F = compute(x, fixed, rank, by_column=by_column), fixed[:, :rank].astype(float)
        close = {"rtol": 100 * np.finfo(dtype).eps, "atol": 100 * np.finfo(dtype).eps * len(F)}
        assert_allclose(found.constant, value.sum(axis=1), **close)
        assert_allclose(found.linear, -slope @ fixed, **close)
        assert_allclose(
            unpack(to_normal_equations(found).matrix, rank),
            np.einsum("ij,jk,jl->ikl", curvature, F, F),
            **close,
        )
        assert_array_equal(
            compute(x, fixed, rank, by_column=by_column, wanted=Wanted.LOSS).constant,
            found.constant,
        )
        run(
            lambda x=x, fixed=fixed, by_column=by_column: compute(
                x, fixed, rank, by_column=by_column
            )
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logarithm_is_right_to_rounding(dtype):
    @njit
    def in_place(rows, span):
        for row in range(len(rows)):
            store(rows, row, 0, log(load(rows, row, 0, span)))

    x = np.r_[np.geomspace(1e-37, 1e37, 800), np.linspace(0.5, 2, 799), 1].astype(dtype)
    found = x.reshape(-1, 64 // x.itemsize).copy()
    in_place(found, LINE)
    assert_allclose(found.ravel(), np.log(x.astype(float)), rtol=3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rank", [1, 2, 5, 9])
def test_genotypes_have_the_derivatives_of_two_draws(check, shape, rank):  # noqa: F811
    G = reference.genotypes(*shape)[0]
    shift = 2 * (np.arange(len(G), dtype="f4") % 2)
    source = codes.Codes(
        reference.two_bits(G, 3), shape[1], shift, (1 - shift) / 2, np.float32("nan")
    )

    def compute(*arguments, **options):
        return dense_newton.derivatives(
            Genotypes(2.0**-21), source, np.full(len(G), 2.0), *arguments, **options
        )

    assert_derivatives(compute, binomial, np.abs(G.T - shift).T / 2, 2, rank, np.float32, check)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("per_row", [True, False])
@pytest.mark.parametrize("loss", LOSSES)
def test_dense_derivatives(check, shape, per_row, loss):  # noqa: F811
    X = np.where(reference.weights("few holes", shape), reference.mixtures(*shape)[0], np.nan)
    weights, stored = np.linspace(1, 3, len(X)), np.ascontiguousarray(X if per_row else X.T)
    source = dense.Source(
        stored, np.empty((0, 0), "u1"), 0 * weights, 1 + 0 * weights, per_row, np.nan
    )

    def compute(*arguments, **options):
        return dense_newton.derivatives(LOSSES[loss][0], source, weights, *arguments, **options)

    assert_derivatives(compute, LOSSES[loss][1], X, weights[:, None], 4, np.float64, check)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("rank", "dtype", "loss"), [(3, np.float32, "poisson"), (11, np.float64, "binomial")]
)
def test_sparse_derivatives(check, shape, rank, dtype, loss):  # noqa: F811
    X, M = reference.mixtures(*shape)[0], reference.weights("weighted", shape)
    weights = np.linspace(1, 3, len(X))

    def compute(*arguments, by_column, **options):
        values, own = (
            sparse.csr_array(reference.stored(A.T, M.T) if by_column else reference.stored(A, M))
            for A in (X, M)
        )
        lines = from_csr(values, dtype)._replace(weights=own.data.astype(dtype))
        return sparse_newton.derivatives(
            LOSSES[loss][0], lines, weights, *arguments, by_column=by_column, **options
        )

    assert_derivatives(compute, LOSSES[loss][1], X, M * weights[:, None], rank, dtype, check)


@pytest.mark.parametrize("shape", SHAPES)
def test_codes_are_counted_and_multiplied_as_their_values(check, shape):  # noqa: F811
    G, (W, H) = reference.genotypes(*shape)[0], factors(shape, 3, np.float32)
    packed = reference.two_bits(G, 2)
    assert_array_equal(
        codes.count_genotypes(packed, shape[1]).T, [(k == G).sum(axis=1) for k in range(3)]
    )
    source = codes.Codes(packed, shape[1], W[:, 0].copy(), W[:, 1].copy(), np.float32(0))
    centred = np.nan_to_num((G - W[:, :1]) * W[:, 1:2])
    assert_allclose(dense.product(source, H, 3, transpose=False), centred @ H, atol=1e-3)
    assert_allclose(dense.product(source, W, 3, transpose=True), centred.T @ W, atol=1e-3)
    check(
        lambda: [
            codes.count_genotypes(packed, shape[1]),
            dense.product(source, H, 3, transpose=False),
        ]
    )


def test_folds_hide_each_call_once_and_about_evenly():
    packed = np.full((300, 50), 0b11_10_00_11, np.uint8)
    sides = np.array([codes.divide(packed, 7, k / 5, (k + 1) / 5) for k in range(5)])
    calls = sides[..., None] >> np.array([0, 2, 4, 6], "u1") & 3
    assert_array_equal(
        np.where(calls[:, 0] == 1, calls[:, 1], calls[:, 0]),
        np.broadcast_to([3, 0, 2, 3], calls[:, 0].shape),
    )
    hidden = calls[:, 0] == 1
    assert_array_equal(hidden, calls[:, 1] != 1)
    assert (hidden.sum(axis=0) == 1).all()
    assert_allclose(hidden.mean(axis=(1, 2)), 0.2, atol=0.015)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("listed", [False, True])
def test_each_sample_has_its_own_dispersion(dtype, listed, check):  # noqa: F811
    rng = np.random.default_rng(0)
    X = rng.poisson(1, (37, 70)).astype(dtype)
    dispersions = np.r_[0, 1e-9, rng.random(68)].astype(dtype)

    def formulas(x, y):
        a = np.maximum(dispersions.astype(float), 1e-100)
        value = xlogy(x, x / y) - (x + 1 / a) * (np.log1p(a * x) - np.log1p(a * y))
        exact = x / y**2 - a * (1 + a * x) / (1 + a * y) ** 2
        return value, (y - x) / (y + a * y * y), np.maximum(exact, x / y**2 / (1 + a * y))

    def compute(*factors, by_column, **options):
        loss, options = NegativeBinomial(1e-15, dispersions), options | {"by_column": by_column}
        if not listed:
            source = dense.Source(
                X, np.empty((0, 0), "u1"), 0 * X[:, 0], 1 + 0 * X[:, 0], True, dtype(np.nan)
            )
            return dense_newton.derivatives(loss, source, np.ones(37), *factors, **options)
        stored = sparse.csr_array((X.T if by_column else X) + 1)
        stored.data -= 1
        lines = from_csr(stored, dtype)
        return sparse_newton.derivatives(loss, lines, np.ones(37), *factors, **options)

    assert_derivatives(compute, formulas, X.astype(float), 1, 5, dtype, check)


@pytest.mark.parametrize("listed", [False, True])
def test_copies_weigh_the_fixed_rows(listed):
    rng, rank = np.random.default_rng(0), 5
    X, copies, (W, H) = (
        1 + rng.poisson(2.0, (20, 70)),
        rng.random(70),
        factors((20, 70), rank, float),
    )
    source = from_csr(sparse.csr_array(X), np.dtype(float)) if listed else dense.plain(1.0 * X)
    found = (sparse_newton if listed else dense_newton).derivatives(
        Poisson(1e-15), source, np.ones(20), W, H, rank, by_column=False, copies=copies
    )
    _, slope, curvature = np.multiply(poisson(X, W @ H.T), copies)
    assert_allclose(found.linear, -slope @ H)
    hessians = np.einsum("ij,jk,jl->ikl", curvature, H[:, :rank], H[:, :rank])
    assert_allclose(unpack(to_normal_equations(found).matrix, rank), hessians)
